//! Live tails: adding a block to one, measuring it, and closing it.
//!
//! A tail is a partial file, of which only the last extent is open. Blocks go straight to that
//! extent's primary. Whenever the primary cannot go on, because the extent is full or anything has
//! failed, the extent is sealed and the next one started. An extent that a small block starts is in the
//! datanodes' logs, and its primary calls it full when the file's blocks are no longer of that kind.
//!
//! Closing takes four steps: stop the partial file from taking extents, seal the last, attach the
//! partial file to the file's layout, and mark the entry idle. Each can be repeated, so whoever finds
//! a tail half closed does them all again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;
use tarn_proto::ids::{NodeId, PartialId, RequestId, RingId};
use tarn_proto::transport::Backoff;
use tarn_proto::v1::TierPolicy;
use tarn_proto::wire::append_block::Place;
use tarn_proto::wire::block_appended::Outcome;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, faults, limits};
use tokio::sync::Mutex;

use super::remote::or_remote;
use super::{FAN_OUT, PATIENCE, Store};

const TAILS_KNOWN: usize = 16_384;

/// The extent that each tail had open when this gateway last looked. Its lock lets one of the
/// gateway's requests replace the extent while the others wait.
pub struct OpenExtents(Cache<PartialId, Arc<Mutex<Option<Known>>>>);

#[derive(Clone)]
struct Known {
    extent: Arc<Extent>,
    since: Instant,
}

impl Default for OpenExtents {
    fn default() -> Self {
        Self(Cache::new(TAILS_KNOWN))
    }
}

impl OpenExtents {
    fn slot(&self, partial: PartialId) -> Arc<Mutex<Option<Known>>> {
        let Ok(slot) = self.0.get_or_insert_with(&partial, || {
            Ok::<_, std::convert::Infallible>(Arc::default())
        });
        slot
    }
}

/// Bytes on their way into a file, as one block. They are encrypted for each extent that is tried.
pub struct Piece {
    pub data: Bytes,
    pub append: RequestId,
    /// Where in the file it must go.
    pub offset: Option<u64>,
    /// The blocks before it may still be on their way.
    pub pipelined: bool,
    /// Whether a primary has failed to say what became of it.
    pub in_doubt: AtomicBool,
}

impl Piece {
    pub fn new(data: Bytes, append: RequestId, offset: Option<u64>, pipelined: bool) -> Self {
        Self {
            data,
            append,
            offset,
            pipelined,
            in_doubt: AtomicBool::new(false),
        }
    }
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
        policy: Option<TierPolicy>,
    ) -> Result<Option<Landed>> {
        let mut backoff = Backoff::new(PATIENCE);
        let is_small = piece.data.len() as u64 <= self.peers.settings().small_bytes;
        while let Some(extent) = self.open_extent(partial, policy, is_small).await? {
            // This is what stops an attempt that was delayed until after its own retry.
            if let Some(offset) = self
                .find_append(partial, *searched..extent.offset, piece.append)
                .await?
            {
                return Ok(Some(Landed {
                    offset: base + offset,
                    primary: None,
                }));
            }
            *searched = extent.offset.max(*searched);

            let start = base + extent.offset;
            let primary = primary(&extent)?;
            let within = piece.offset.map(|offset| offset.checked_sub(start));
            // An offset before this extent is wrong too, and the primary knows the length to report.
            let offset = within.map(|offset| offset.unwrap_or(u64::MAX));
            let (block, placing_key) = self
                .encode(piece.data.clone(), piece.append, &extent, offset)
                .await?;
            let place = match offset {
                Some(offset) => Some(Place::Offset(offset)),
                None => {
                    placing_key.map(|key| Place::PlacingKey(Bytes::copy_from_slice(key.expose())))
                }
            };
            let request = AppendBlock {
                extent: extent.id,
                block: block.stored().clone(),
                place,
                pipelined: piece.pipelined && within != Some(None),
            };
            faults::point("append.routed").await?;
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
                    piece.in_doubt.store(true, Ordering::Relaxed);
                    self.retire(&extent).await?;
                    let again = Error::unavailable(error.to_string());
                    let give_up = |again| {
                        if error.kind() == ErrorKind::NoSpace {
                            error
                        } else {
                            again
                        }
                    };
                    backoff.after(again).await.map_err(give_up)?;
                }
            }
        }
        Ok(None)
    }

    /// Seals the tail's open extent, so that [`Self::find_append`] sees all that has landed.
    pub(super) async fn make_searchable(&self, partial: PartialId) -> Result<()> {
        match self.partial(partial).await?.open {
            Some(open) => self.retire(&open).await,
            None => Ok(()),
        }
    }

    /// Looks for `append` in the sealed extents that overlap `range`, and returns its offset in
    /// the partial file.
    pub(super) async fn find_append(
        &self,
        partial: PartialId,
        mut range: Range<u64>,
        append: RequestId,
    ) -> Result<Option<u64>> {
        while !range.is_empty() && !faults::is_on("forget-requests") {
            let ranges = vec![PartialRange {
                partial,
                start: range.start,
                end: range.end,
            }];
            let Extents {
                extents, collected, ..
            } = self
                .rings
                .extents(partial.ring(), &ListExtents { ranges, limit: 0 })
                .await?;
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
                let collected_meanwhile = |error: Error| {
                    if error.kind() == ErrorKind::Changed {
                        retry_expired()
                    } else {
                        error
                    }
                };
                let request = &request;
                let search = |extent: Arc<Extent>| async move {
                    if extent.is_coalesced() {
                        return Err(retry_expired());
                    }
                    let from_disks = self
                        .ask_listed_replicas(&extent, request, &Ok)
                        .await
                        .map(|(found, _)| found.offset);
                    or_remote(&extent, from_disks, || {
                        self.find_remote_append(&extent, append)
                    })
                    .await
                };
                let found = Box::pin(self.wherever(Arc::new(extent.clone()), search))
                    .await
                    .map_err(collected_meanwhile)?;
                let Some(offset) = found else { continue };
                // The seal may have kept a block that was never acknowledged, on one replica only.
                if extent.remote.is_none()
                    && extent.holders().count()
                        < self
                            .peers
                            .settings()
                            .required_replicas()
                            .min(extent.replicas.len())
                {
                    return Err(Error::unavailable("the data is not on enough replicas yet"));
                }
                return Ok(Some(extent.offset + offset));
            }
            if collected && extents.len() < limits::PAGE {
                return Err(retry_expired());
            }
        }
        Ok(None)
    }

    /// The length of a tail, with every acknowledged append in it.
    pub(super) async fn measure(&self, partial: PartialId) -> Result<Measurement> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let PartialState { file, open, .. } = self.partial(partial).await?;
            // A checkpoint does not know how long an open extent was.
            let Some(extent) = open.filter(|_| self.mirror.is_none()) else {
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
        match known.filter(|known| self.is_recent(known)) {
            Some(known) => Ok(known.extent.offset),
            None => Ok(self.partial(partial).await?.file.length),
        }
    }

    /// An append that tried an extent which is coalesced by now could not tell that it had not landed there.
    fn is_recent(&self, known: &Known) -> bool {
        known.since.elapsed() < self.peers.settings().coalesce_after / 4
    }

    /// Whether this gateway has an extent of the tail at hand.
    pub(super) fn knows_tail(&self, partial: PartialId) -> bool {
        self.open_extents
            .slot(partial)
            .try_lock()
            .is_ok_and(|known| known.is_some())
    }

    /// Closes tails to make way for a command that needs their files idle.
    pub(super) async fn fence(&self, tails: Vec<OpenFile>) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, HoldFiles>::new();
        for open in &tails {
            by_ring.entry(open.ring).or_default().files.push(open.file);
        }
        for (ring, hold) in by_ring {
            self.rings.call(ring, &hold).await?;
        }
        stream::iter(tails)
            .map(|open| self.close_tail(open))
            .buffer_unordered(FAN_OUT)
            .map_ok(drop)
            .try_collect()
            .await
    }

    /// Closes a tail, if nobody has yet, and returns its final length. If the entry has changed rings
    /// meanwhile, the last step is left to whoever meets it there.
    pub(super) async fn close_tail(&self, open: OpenFile) -> Result<Measurement> {
        let close = self.attach(open).await?;
        faults::point("tail.attached").await?;
        match self.rings.call(open.ring, &close).await {
            Err(error) if error.kind() != ErrorKind::LeaseLost && !error.is_elsewhere() => {
                Err(error)
            }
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
            ..
        } = open;
        let PartialFile {
            length, modified, ..
        } = self.close_partial(partial).await?;
        faults::point("tail.sealed").await?;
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
        faults::point("tail.closed").await?;
        if let Some(extent) = &state.open {
            state = Box::pin(self.seal_extent(extent)).await?;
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
    async fn open_extent(
        &self,
        partial: PartialId,
        policy: Option<TierPolicy>,
        small: bool,
    ) -> Result<Option<Arc<Extent>>> {
        let slot = self.open_extents.slot(partial);
        let mut known = slot.lock().await;
        if !known.as_ref().is_some_and(|known| self.is_recent(known)) {
            let since = Instant::now();
            let mut state = self.partial(partial).await?;
            while state.open.is_none() && !state.file.closed {
                state = Box::pin(self.add_extent(partial, state.file, policy, small)).await?;
            }
            *known = state.open.filter(|_| !state.file.closed).map(|open| Known {
                extent: Arc::new(open),
                since,
            });
        }
        Ok(known.as_ref().map(|known| known.extent.clone()))
    }

    async fn add_extent(
        &self,
        partial: PartialId,
        file: PartialFile,
        policy: Option<TierPolicy>,
        small: bool,
    ) -> Result<PartialState> {
        let requests = |extent: Extent| {
            let create = |(index, replica): (usize, &Replica)| CreateReplica {
                extent: extent.name(),
                tier: replica.tier,
                small,
                primary: (index == 0).then(|| PrimaryDuties {
                    secondaries: extent.holders().skip(1).collect(),
                    max_length: self.peers.settings().extent_bytes,
                    small_bytes: self.peers.settings().small_bytes,
                }),
            };
            std::future::ready(Ok(extent.replicas.iter().enumerate().map(create).collect()))
        };
        let (extent, _) = self
            .start_replicas(partial, file.length, policy, requests)
            .await?;
        faults::point("extent.created").await?;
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
    pub(super) async fn retire(&self, extent: &Extent) -> Result<()> {
        let slot = self.open_extents.slot(extent.partial);
        let mut known = slot.lock().await;
        if known
            .as_ref()
            .is_some_and(|known| known.extent.offset > extent.offset)
        {
            return Ok(());
        }
        *known = None;
        if self.is_open(extent).await? {
            Box::pin(self.seal_extent(extent)).await?;
        }
        Ok(())
    }
}

fn primary(extent: &Extent) -> Result<NodeId> {
    extent
        .replicas
        .first()
        .map(|replica| replica.node)
        .ok_or_else(|| Error::internal(format!("extent {} has no replicas", extent.id)))
}

pub fn retry_expired() -> Error {
    Error::new(
        ErrorKind::RetryExpired,
        "it is too late to tell whether an earlier attempt has happened",
    )
}
