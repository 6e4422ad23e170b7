//! Live tails: adding a block to one, measuring it, and closing it.
//!
//! A tail is a partial file, of which only the last extent is open. Blocks go straight to that
//! extent's primary. Whenever the primary cannot go on, because the extent is full or anything has
//! failed, the extent is sealed and the next one started.
//!
//! Closing takes four steps: stop the partial file from taking extents, seal the last, attach the
//! partial file to the file's layout, and mark the entry idle. Each can be repeated, so whoever finds
//! a tail half closed does them all again.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;
use tarn_proto::block::Block;
use tarn_proto::ids::{NodeId, PartialId, RequestId};
use tarn_proto::transport::Backoff;
use tarn_proto::wire::block_appended::Outcome;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};
use tokio::sync::Mutex;

use super::{FAN_OUT, PATIENCE, Store};

/// The extent that each tail had open when this gateway last looked. Its lock lets one of the
/// gateway's requests replace the extent while the others wait.
pub struct OpenExtents(Cache<PartialId, Arc<Mutex<Option<Arc<Extent>>>>>);

impl Default for OpenExtents {
    fn default() -> Self {
        Self(Cache::new(16_384))
    }
}

impl OpenExtents {
    fn slot(&self, partial: PartialId) -> Arc<Mutex<Option<Arc<Extent>>>> {
        let Ok(slot) = self.0.get_or_insert_with(&partial, || {
            Ok::<_, std::convert::Infallible>(Arc::default())
        });
        slot
    }
}

/// A block on its way into a file.
pub struct Piece {
    pub block: Block,
    /// Where in the file it must go.
    pub offset: Option<u64>,
    /// The blocks before it may still be on their way.
    pub pipelined: bool,
}

/// Where in its file a block is, and the primary that took it just now.
pub struct Landed {
    pub offset: u64,
    pub primary: Option<NodeId>,
}

impl Store {
    /// Adds `piece` to the tail that starts at `base` in its file, unless an earlier attempt has.
    /// `searched` is the offset in the tail below which none can be. `None` means that the tail is
    /// closing.
    pub(super) async fn land(
        &self,
        partial: PartialId,
        base: u64,
        searched: &mut u64,
        piece: &Piece,
    ) -> Result<Option<Landed>> {
        let mut backoff = Backoff::new(PATIENCE);
        while let Some(extent) = self.open_extent(partial).await? {
            // This is what stops an attempt that was delayed until after its own retry.
            if let Some(offset) = self
                .find_append(
                    partial,
                    *searched..extent.offset,
                    piece.block.header().append,
                )
                .await?
            {
                return Ok(Some(Landed {
                    offset: base + offset,
                    primary: None,
                }));
            }
            *searched = extent.offset.max(*searched);

            let (start, primary) = (base + extent.offset, primary(&extent)?);
            let within = piece.offset.map(|offset| offset.checked_sub(start));
            let request = AppendBlock {
                extent: extent.id,
                block: piece.block.stored().clone(),
                // An offset before this extent is wrong too, and the primary knows the length to report.
                offset: within.map(|offset| offset.unwrap_or(u64::MAX)),
                pipelined: piece.pipelined && within != Some(None),
            };
            match self
                .peers
                .call(primary, &request)
                .await
                .map(|reply| reply.outcome)
            {
                Ok(Some(Outcome::Offset(offset))) => {
                    return Ok(Some(Landed {
                        offset: start + offset,
                        primary: Some(primary),
                    }));
                }
                Ok(Some(Outcome::Length(length))) if self.is_open(&extent).await? => {
                    return Err(Error::stale_offset(
                        piece.offset.unwrap_or_default(),
                        start + length,
                    ));
                }
                Ok(_) => self.retire(&extent).await?,
                Err(error) => {
                    self.retire(&extent).await?;
                    backoff.after(Error::unavailable(error.to_string())).await?;
                }
            }
        }
        Ok(None)
    }

    /// Looks for `append` in the sealed extents that overlap `range`, and returns its offset in
    /// the partial file.
    pub(super) async fn find_append(
        &self,
        partial: PartialId,
        mut range: Range<u64>,
        append: RequestId,
    ) -> Result<Option<u64>> {
        while !range.is_empty() {
            let ranges = vec![PartialRange {
                partial,
                start: range.start,
                end: range.end,
            }];
            let extents = self
                .rings
                .call(partial.ring(), &ListExtents { ranges, limit: 0 })
                .await?
                .extents;
            range.start = extents.last().map_or(range.end, Extent::end);
            for extent in &extents {
                let Some(Seal { length, .. }) = extent.seal else {
                    break;
                };
                let request = FindAppend {
                    extent: extent.id,
                    append,
                    length,
                };
                let (found, _) = self.ask_any_replica(extent, &request, Ok).await?;
                let Some(offset) = found.offset else { continue };
                // The seal may have kept a block that was never acknowledged, on one replica only.
                if extent.holders().count() < self.options.min_replicas.min(extent.replicas.len()) {
                    return Err(Error::unavailable("the data is not on enough replicas yet"));
                }
                return Ok(Some(extent.offset + offset));
            }
        }
        Ok(None)
    }

    /// The length of a tail, with every acknowledged append in it.
    pub(super) async fn measure(&self, partial: PartialId) -> Result<Measurement> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let PartialState { file, open } = self.partial(partial).await?;
            let Some(extent) = open else {
                return Ok(Measurement {
                    length: file.length,
                    modified: file.modified,
                });
            };
            match self
                .peers
                .call(primary(&extent)?, &MeasureExtent { extent: extent.id })
                .await
            {
                // A primary that is cut off does not know that it was sealed, so this is asked after.
                Ok(open) if self.is_open(&extent).await? => {
                    return Ok(Measurement {
                        length: extent.offset + open.length,
                        modified: open.modified.max(file.modified),
                    });
                }
                Ok(_) => {}
                Err(_) => self.retire(&extent).await?,
            }
            backoff
                .after(Error::unavailable("its last extent keeps changing"))
                .await?;
        }
    }

    /// An offset in a tail below which no append that starts now can land.
    pub(super) async fn sealed_length(&self, partial: PartialId) -> Result<u64> {
        let known = self
            .open_extents
            .slot(partial)
            .try_lock()
            .ok()
            .and_then(|known| known.clone());
        match known {
            Some(extent) => Ok(extent.offset),
            None => Ok(self.partial(partial).await?.file.length),
        }
    }

    /// Closes tails to make way for a command that needs their files idle.
    pub(super) async fn fence(&self, tails: Vec<OpenFile>) -> Result<()> {
        self.rings
            .call(
                self.naming()?,
                &HoldFiles {
                    files: tails.iter().map(|open| open.file).collect(),
                },
            )
            .await?;
        stream::iter(tails)
            .map(|open| self.close_tail(open))
            .buffer_unordered(FAN_OUT)
            .map_ok(drop)
            .try_collect()
            .await
    }

    /// Closes a tail, if nobody has yet, and returns its final length.
    pub(super) async fn close_tail(&self, open: OpenFile) -> Result<Measurement> {
        let close = self.attach(open).await?;
        match self.rings.call(self.naming()?, &close).await {
            Err(error) if error.kind() != ErrorKind::LeaseLost => Err(error),
            _ => Ok(Measurement {
                length: close.length,
                modified: close.modified,
            }),
        }
    }

    /// Does all of closing a tail but the last step, which it returns.
    pub(super) async fn attach(&self, open: OpenFile) -> Result<CloseTail> {
        let OpenFile {
            file,
            tail: Tail { partial, .. },
            generation,
            offset,
        } = open;
        let PartialFile {
            length, modified, ..
        } = self.close_partial(partial).await?;
        self.rings
            .call(
                file.ring(),
                &AttachTail {
                    file,
                    tail: PastTail {
                        generation,
                        partial,
                        offset,
                    },
                    length,
                },
            )
            .await?;
        Ok(CloseTail {
            file,
            partial,
            length,
            modified,
        })
    }

    /// Ends a partial file for good.
    pub(super) async fn close_partial(&self, partial: PartialId) -> Result<PartialFile> {
        let mut state = self
            .rings
            .call(partial.ring(), &ClosePartial { partial })
            .await?;
        if let Some(extent) = &state.open {
            state = self.seal_extent(extent).await?;
        }
        self.open_extents.0.remove(&partial);
        Ok(state.file)
    }

    pub(super) async fn partial(&self, partial: PartialId) -> Result<PartialState> {
        self.rings
            .call(partial.ring(), &GetPartial { partial })
            .await
    }

    pub(super) async fn is_open(&self, extent: &Extent) -> Result<bool> {
        Ok(self
            .partial(extent.partial)
            .await?
            .open
            .is_some_and(|open| open.id == extent.id))
    }

    /// The extent to append to, started if need be. It may have been sealed since it was cached.
    async fn open_extent(&self, partial: PartialId) -> Result<Option<Arc<Extent>>> {
        let slot = self.open_extents.slot(partial);
        let mut known = slot.lock().await;
        if known.is_none() {
            let mut state = self.partial(partial).await?;
            while state.open.is_none() && !state.file.closed {
                state = self.add_extent(partial, state.file).await?;
            }
            *known = state.open.filter(|_| !state.file.closed).map(Arc::new);
        }
        Ok(known.clone())
    }

    async fn add_extent(&self, partial: PartialId, file: PartialFile) -> Result<PartialState> {
        let create = |extent: &Extent, index: usize| CreateReplica {
            extent: extent.name(),
            tier: extent.replicas[index].tier,
            primary: (index == 0).then(|| PrimaryDuties {
                secondaries: extent.holders().skip(1).collect(),
                max_length: self.options.extent_bytes,
            }),
        };
        let extent = self.start_replicas(partial, file.length, create).await?;
        // With an id, so that the answer is from the moment it took effect and not from a later one,
        // at which the extent could be sealed and would look as if it had lost.
        let request = AddExtent {
            extent,
            sequence: file.sequence,
        };
        let state = self
            .rings
            .once(partial.ring(), RequestId::random(), &request)
            .await?;
        if state
            .open
            .as_ref()
            .is_none_or(|open| open.id != request.extent.id)
        {
            self.abandon(&request.extent);
        }
        Ok(state)
    }

    /// Makes sure that `extent` is sealed, and forgotten here.
    async fn retire(&self, extent: &Extent) -> Result<()> {
        let slot = self.open_extents.slot(extent.partial);
        let mut known = slot.lock().await;
        if known
            .as_ref()
            .is_some_and(|known| known.offset > extent.offset)
        {
            return Ok(());
        }
        *known = None;
        if self.is_open(extent).await? {
            self.seal_extent(extent).await?;
        }
        Ok(())
    }
}

fn primary(extent: &Extent) -> Result<NodeId> {
    extent
        .holders()
        .next()
        .ok_or_else(|| Error::internal(format!("extent {} has no replicas", extent.id)))
}
