//! Opening a file, by its path or a handle, and finding the extents that hold a range of it.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use bytes::Bytes;
use tarn_proto::access::READ;
use tarn_proto::ids::{PartialId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, limits};

use super::{Observed, Store};

/// After this, a handle counts only while its path leads to the file and the caller may read that.
const HANDLE_LIFE_MS: u64 = 86_400_000;

/// A file to read or locate.
pub enum Source {
    /// The file as it is now.
    Path(Path),
    /// The file as it was when it was located.
    Handle(Bytes),
}

/// The part of a file that one extent holds.
#[derive(Clone)]
pub struct Span {
    pub in_file: Range<u64>,
    /// Where it starts in the extent.
    pub skip: u64,
    pub extent: Extent,
}

/// A file at one moment, and the first spans of the range that was asked for.
pub struct Opened {
    pub path: Option<Path>,
    pub file: Option<Observed>,
    pub handle: ReadHandle,
    pub spans: Vec<Span>,
}

impl Store {
    pub(super) async fn open(
        &self,
        source: &Source,
        range: Range<u64>,
        limit: u32,
    ) -> Result<Opened> {
        match source {
            Source::Handle(handle) => {
                let (handle, path) = self.open_handle(handle).await?;
                Ok(Opened {
                    path,
                    file: None,
                    spans: self.spans(&handle, range, limit).await?,
                    handle,
                })
            }
            Source::Path(path) => {
                let attempt = || async {
                    let file = self.observe_path(path).await?;
                    self.open_observed(file, range.clone(), limit).await
                };
                self.persist(attempt).await
            }
        }
    }

    /// As [`Self::open`], but a reader who keeps to one extent spares the extent manager.
    pub(super) async fn open_to_read(
        &self,
        source: &Source,
        range: Range<u64>,
        limit: u32,
    ) -> Result<Opened> {
        let Source::Handle(handle) = source else {
            return self.open(source, range, limit).await;
        };
        let (handle, path) = self.open_handle(handle).await?;
        let spans = match self.recent_spans.get(&handle, &range) {
            // Only the layout can tell whether the file has been truncated.
            Some(span) => self
                .references(&handle, &range, 1)
                .await
                .map(|_| vec![span])?,
            None => {
                let spans = self.spans(&handle, range.clone(), limit).await?;
                self.recent_spans.add(&handle, &range, &spans);
                spans
            }
        };
        Ok(Opened {
            path,
            file: None,
            handle,
            spans,
        })
    }

    async fn open_handle(&self, handle: &[u8]) -> Result<(ReadHandle, Option<Path>)> {
        let (handle, path) = self.unpack::<ReadHandle>(handle)?;
        if tarn_proto::now().saturating_sub(handle.issued) > HANDLE_LIFE_MS {
            let path = path
                .as_ref()
                .ok_or_else(|| Error::at("the file", ErrorKind::Changed))?;
            self.require_still_readable(path, &handle).await?;
        }
        Ok((handle, path))
    }

    async fn require_still_readable(&self, path: &Path, handle: &ReadHandle) -> Result<()> {
        match self.lookup(path).await {
            Ok(found) if found.entry.id == handle.file => {
                self.caller.require(path, &found.access, READ)
            }
            Err(error) if !error.is_absence() => Err(error),
            _ => Err(Error::at(path, ErrorKind::Changed)),
        }
    }

    /// The error is transient if the file has changed since it was observed.
    pub(super) async fn open_observed(
        &self,
        file: Observed,
        range: Range<u64>,
        limit: u32,
    ) -> Result<Opened> {
        let path = &file.path;
        let handle = file.handle();
        if file.entry.folder {
            return Err(Error::at(path, ErrorKind::NotAFile));
        }
        self.caller.require(path, &file.access, READ)?;
        match self.spans(&handle, range, limit).await {
            Ok(spans) => Ok(Opened {
                path: Some(path.clone()),
                file: Some(file),
                handle,
                spans,
            }),
            Err(error) if error.kind() == ErrorKind::Changed => {
                Err(Error::unavailable("keeps changing").about(path))
            }
            Err(error) => Err(error.about(path)),
        }
    }

    /// The first spans that overlap `range`, without gaps. There is at least one unless the range
    /// lies outside the file.
    pub(super) async fn spans(
        &self,
        handle: &ReadHandle,
        range: Range<u64>,
        limit: u32,
    ) -> Result<Vec<Span>> {
        let range = range.start..range.end.min(handle.length);
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let references = self.references(handle, &range, limit).await?;
        let mut extents = self.extents(&references, &range, limit).await?;

        let mut spans = Vec::new();
        let mut next = range.start;
        for reference in references {
            let partial_end = reference.partial_offset + reference.length;
            for extent in extents.remove(&reference.partial).unwrap_or_default() {
                let in_partial =
                    extent.offset.max(reference.partial_offset)..extent.end().min(partial_end);
                let in_file = |offset: u64| {
                    reference.offset + offset.saturating_sub(reference.partial_offset)
                };
                let in_file = in_file(in_partial.start)..in_file(in_partial.end);
                // Once a ring's page has run out, nothing that follows fits.
                if in_file.contains(&next) && spans.len() < limits::page(limit) {
                    next = in_file.end;
                    spans.push(Span {
                        in_file,
                        skip: in_partial.start - extent.offset,
                        extent,
                    });
                }
            }
        }
        if spans.is_empty() {
            Err(Error::at("the file", ErrorKind::Changed))
        } else {
            Ok(spans)
        }
    }

    pub(super) async fn references(
        &self,
        handle: &ReadHandle,
        range: &Range<u64>,
        limit: u32,
    ) -> Result<Vec<Reference>> {
        let ReadHandle {
            file,
            cuts,
            length,
            tail_offset,
            tail,
            ..
        } = *handle;
        let mut references = Vec::new();
        if range.start < tail_offset {
            let ranges = vec![FileRange {
                file,
                cuts,
                start: range.start,
                end: range.end.min(tail_offset),
            }];
            references = self
                .rings
                .call(file.ring(), &ListReferences { ranges, limit })
                .await?
                .references;
        }
        if let Some(partial) = tail.filter(|_| range.end > tail_offset) {
            references.push(Reference {
                offset: tail_offset,
                partial,
                partial_offset: 0,
                length: length - tail_offset,
            });
        }
        Ok(references)
    }

    async fn extents(
        &self,
        references: &[Reference],
        range: &Range<u64>,
        limit: u32,
    ) -> Result<HashMap<PartialId, Vec<Extent>>> {
        let mut by_ring = BTreeMap::<RingId, Vec<PartialRange>>::new();
        for reference in references {
            by_ring
                .entry(reference.partial.ring())
                .or_default()
                .push(reference.clip(range));
        }
        let mut extents = HashMap::<_, Vec<_>>::new();
        for (ring, ranges) in by_ring {
            for extent in self
                .rings
                .extents(ring, &ListExtents { ranges, limit })
                .await?
                .extents
            {
                extents.entry(extent.partial).or_default().push(extent);
            }
        }
        Ok(extents)
    }
}
