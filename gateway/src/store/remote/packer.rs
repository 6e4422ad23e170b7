//! Writing packs.
//!
//! 1. Copy: read each extent's blocks, authenticate them, and stream them to all the pack's storage
//!    accounts. If one fails, start again elsewhere, under another name; likewise without any extent
//!    that cannot be read.
//! 2. Verify: read the pack back from each, and require that each still has its identity.
//! 3. Commit: enter it in the table of packs, then point the extents at it.
//! 4. Delete: have the nodes release the replicas that are no longer listed.
//!
//! A packer can die anywhere. What it leaves is an object that `sweep` finds, a pack that `tidy` finds
//! empty, or replicas that their nodes offer to repair.

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use tarn_proto::block::Block;
use tarn_proto::cluster_settings::Grouping;
use tarn_proto::ids::RingId;
use tarn_proto::v1::TierProgress;
use tarn_proto::wire::pack_index::Item;
use tarn_proto::wire::tier_change::{Attach, Change};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, faults, limits};

use super::or_remote;
use super::pack::{self, CHUNK_BYTES};
use super::read::Window;
use super::upload::{Attempt, PART_BYTES, Upload};
use crate::store::{FAN_OUT, Store};

/// For all packs that a gateway is writing.
pub const MEMORY_MIB: usize = 160;
/// In one pack.
const MOST_EXTENTS: usize = 200_000;
const PACKS_AT_ONCE: usize = 32;
/// Extents whose first blocks are fetched together.
const EXTENTS_AT_ONCE: usize = 8;

/// Gathers the extents of one account for packs that have so many copies.
pub struct Packer {
    copies: usize,
    /// Whether their replicas go. Otherwise they only change packs.
    vacates: bool,
    waiting: Vec<Extent>,
    bytes: u64,
}

fn stored(extent: &Extent) -> u64 {
    extent.seal.unwrap_or_default().stored
}

impl Packer {
    pub fn new(copies: usize, vacates: bool) -> Self {
        Self {
            copies,
            vacates,
            waiting: Vec::new(),
            bytes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn add(&mut self, extent: Extent) {
        self.bytes += stored(&extent);
        self.waiting.push(extent);
    }

    /// Writes the packs that are full, and with `all` the rest too.
    pub async fn flush(&mut self, store: &Store, all: bool) -> TierProgress {
        let settings = store.peers.settings();
        let is_due = |packer: &Self| {
            packer.bytes >= settings.pack_bytes
                || packer.waiting.len() >= MOST_EXTENTS
                || all && !packer.is_empty()
        };
        if is_due(self) && self.vacates && settings.grouping == Grouping::Arrival {
            self.waiting
                .sort_by_key(|extent| extent.seal.map(|seal| seal.modified));
        }
        let mut packs = Vec::new();
        while is_due(self) {
            let mut bytes = 0;
            let fitting = self.waiting.iter().take(MOST_EXTENTS).take_while(|extent| {
                bytes += stored(extent);
                bytes <= settings.pack_bytes
            });
            let extents = Vec::from_iter(self.waiting.drain(..fitting.count().max(1)));
            self.bytes -= extents.iter().map(stored).sum::<u64>();
            packs.push(extents);
        }
        let copies = self.copies;
        let vacates = self.vacates;
        let mut total = TierProgress::default();
        let mut written = stream::iter(packs)
            .map(|extents| store.move_to_pack(extents, copies, vacates))
            .buffer_unordered(PACKS_AT_ONCE);
        while let Some(progress) = written.next().await {
            total += progress;
        }
        total
    }
}

impl Store {
    async fn move_to_pack(
        &self,
        mut extents: Vec<Extent>,
        copies: usize,
        vacates: bool,
    ) -> TierProgress {
        let count = extents.len() as u64;
        let mut progress = TierProgress::default();
        let outcome = async {
            let newest_ring = self.newest_extent_ring();
            let Some((pack, items)) = self.write_pack(&mut extents, copies, &mut progress).await?
            else {
                return Ok(());
            };
            faults::point("pack.stored").await?;
            self.put_pack(Pack {
                attaching: Some(self.peers.cluster().epoch),
                ..pack.clone()
            })
            .await?;
            faults::point("pack.registered").await?;
            let copies = items.iter().map(|item| pack::copy_at(&pack, item));
            let copies = Vec::from_iter(extents.iter().zip(copies));
            for page in copies.chunks(limits::PAGE) {
                progress += self.attach_copies(page, vacates, newest_ring).await?;
            }
            self.put_pack(pack).await
        };
        if let Err(error) = outcome.await {
            // At least one, or an error after the last extent would go unreported.
            progress.failed = (count - progress.extents).max(1);
            progress.failure = error.to_string();
        }
        progress
    }

    /// Enters `pack` in the table of packs, or adds to its row.
    pub(super) async fn put_pack(&self, pack: Pack) -> Result<()> {
        self.rings.call(RingId::PACKS, &PutPack { pack }).await
    }

    pub(in crate::store) fn newest_extent_ring(&self) -> RingId {
        self.rings_of(ServiceKind::Extents)
            .into_iter()
            .max()
            .unwrap_or(RingId::PACKS)
    }

    /// Steps 3 and 4, for up to a page of extents.
    pub(in crate::store) async fn attach_copies(
        &self,
        copies: &[(&Extent, RemoteCopy)],
        vacates: bool,
        newest_ring: RingId,
    ) -> Result<TierProgress> {
        let change = |(extent, copy): &(&Extent, RemoteCopy)| {
            let attach = Attach {
                copy: copy.clone(),
                seal: extent.seal.unwrap_or_default(),
                replacing: extent.pack(),
                newest_ring,
                vacate: vacates && !self.was_open_in_backup(extent),
            };
            TierChange {
                extent: extent.name(),
                change: Some(Change::Attach(attach)),
            }
        };
        let after = self
            .rings
            .change_tiers(&Vec::from_iter(copies.iter().map(change)))
            .await?;
        faults::point("pack.attached").await?;
        let mut progress = TierProgress::default();
        let mut releases = Vec::new();
        for ((before, copy), after) in copies.iter().zip(after) {
            // Someone else may have moved it or deleted it meanwhile, which is as good.
            let Some(after) = after else {
                progress += TierProgress::of(before, Ok(()));
                continue;
            };
            let outcome = if after.pack() == before.pack() && after.pack() != Some(copy.pack.id) {
                Err(Error::unavailable("its pack was given up meanwhile"))
            } else {
                Ok(())
            };
            progress += TierProgress::of(before, outcome);
            for replica in &before.replicas {
                if after.replica_on(replica.node).is_none() {
                    let extent = before.name();
                    releases.push((replica.node, ReleaseReplica { extent }));
                }
            }
        }
        let release = async |(node, request)| drop(self.peers.call(node, &request).await);
        stream::iter(Vec::from_iter(releases.into_iter().map(release)))
            .buffer_unordered(FAN_OUT)
            .collect::<()>()
            .await;
        Ok(progress)
    }

    /// Such an extent can be sealed after a restore only if its replicas are still there.
    pub(in crate::store) fn was_open_in_backup(&self, extent: &Extent) -> bool {
        const MARGIN_MS: u64 = 60_000;
        let during = extent
            .open
            .map(|open| open.from.saturating_sub(MARGIN_MS)..open.until.saturating_add(MARGIN_MS));
        during.is_some_and(|during| {
            self.peers
                .map()
                .backups
                .iter()
                .any(|backup| during.contains(&backup.created))
        })
    }

    /// Steps 1 and 2. The extents that cannot be read go from `extents` to `progress`.
    async fn write_pack(
        &self,
        extents: &mut Vec<Extent>,
        copies: usize,
        progress: &mut TierProgress,
    ) -> Result<Option<(Pack, Vec<Item>)>> {
        let bytes = |extents: &[Extent]| extents.iter().map(stored).sum::<u64>();
        let mut failed = Vec::new();
        let _memory = self
            .remotes
            .memory
            .acquire_many((bytes(extents).min(2 * PART_BYTES as u64) >> 20) as u32 + 1)
            .await;
        while !extents.is_empty() {
            let buckets = self.place_pack(copies, &failed).await?;
            if let Some(failure) = self.first_unconfirmed(&buckets).await {
                failed.push(failure);
                continue;
            }
            faults::point("pack.placed").await?;
            let name = PackName {
                id: rand::random_range(1..=u64::MAX),
                time: tarn_proto::now(),
                writer: self.peers.me(),
                index_offset: bytes(extents),
            };
            let account = self.caller.account.clone();
            let remotes = buckets.iter().map(|bucket| bucket.id()).collect();
            let mut upload = Upload::new(
                pack::object(self.peers.cluster().id, &account, name),
                buckets,
            );
            match self.fill_pack(&mut upload, extents).await {
                Ok(items) if items.iter().all(Result::is_ok) => {
                    let pack = Pack {
                        name,
                        account,
                        remotes,
                        bytes: upload.length,
                        registered: tarn_proto::now(),
                        ..Pack::default()
                    };
                    return Ok(Some((pack, items.into_iter().flatten().collect())));
                }
                Ok(items) => {
                    for (extent, item) in std::mem::take(extents).into_iter().zip(items) {
                        match item {
                            Ok(_) => extents.push(extent),
                            Err(error) => *progress += TierProgress::of(&extent, Err(error)),
                        }
                    }
                }
                Err(failure) => failed.push(failure),
            }
            upload.abandon().await;
        }
        Ok(None)
    }

    /// Each extent's item, or why it cannot be read. It finishes the upload only if all can.
    async fn fill_pack(
        &self,
        upload: &mut Upload,
        extents: &[Extent],
    ) -> Attempt<Vec<Result<Item>>> {
        let window = Window::default();
        let mut items = Vec::new();
        // A fetch that was left waiting during an upload would keep the window, and time out.
        for group in extents.chunks(EXTENTS_AT_ONCE) {
            let starts = join_all(
                group
                    .iter()
                    .map(|extent| self.blocks_of(extent, 0, &window)),
            )
            .await;
            for (extent, first) in group.iter().zip(starts) {
                items.push(self.pack_extent(upload, extent, first, &window).await?);
            }
        }
        if items.iter().all(Result::is_ok) {
            let index = PackIndex {
                version: pack::VERSION,
                items: items.iter().flatten().cloned().collect(),
            };
            upload.write(&pack::encode_index(&index)).await?;
            upload.finish().await?;
        }
        Ok(items)
    }

    async fn pack_extent(
        &self,
        upload: &mut Upload,
        extent: &Extent,
        mut next: Result<Vec<Block>>,
        window: &Window,
    ) -> Attempt<Result<Item>> {
        let seal = extent.seal.unwrap_or_default();
        let position = upload.length;
        let mut offset = 0;
        let mut chunks = vec![Chunk::default()];
        let mismatch = || {
            Error::data_loss(format!(
                "extent {}: its blocks are not as long as its seal says",
                extent.id
            ))
        };
        while offset < seal.length {
            let blocks = match next {
                Ok(blocks) => blocks,
                Err(error) => return Ok(Err(error)),
            };
            for block in blocks {
                let length = block.label().length() as u32;
                let stored = block.stored().len() as u32;
                if upload.length + u64::from(stored) > position + seal.stored {
                    return Ok(Err(mismatch()));
                }
                upload.write(block.stored()).await?;
                offset += u64::from(length);
                match chunks
                    .last_mut()
                    .filter(|last| last.length.max(last.stored) < CHUNK_BYTES)
                {
                    Some(last) => {
                        last.length += length;
                        last.stored += stored;
                    }
                    None => chunks.push(Chunk { length, stored }),
                }
            }
            next = if offset < seal.length {
                self.blocks_of(extent, offset, window).await
            } else {
                Ok(Vec::new())
            };
        }
        if offset != seal.length || upload.length != position + seal.stored {
            return Ok(Err(mismatch()));
        }
        // The seal says where the last one ends.
        chunks.pop();
        Ok(Ok(Item {
            extent: extent.name(),
            seal,
            key: extent.key,
            position,
            chunks,
        }))
    }

    /// One or more authentic blocks from the one at `start`: from a replica, or else from the present pack.
    async fn blocks_of(&self, extent: &Extent, start: u64, window: &Window) -> Result<Vec<Block>> {
        let keys = self.keys_with(&extent.account, extent.key).await?;
        let key = keys.for_extent(extent)?;
        let accept = |Blocks { blocks }| {
            let mut offset = start;
            let check = |stored: Bytes| {
                let block = Block::verify(stored)?;
                block.authenticate(key, offset)?;
                offset += block.label().length() as u64;
                Ok(block)
            };
            let blocks: Vec<_> = blocks.into_iter().map(check).collect::<Result<_>>()?;
            if blocks.is_empty() {
                return Err(Error::data_loss("the replica is incomplete"));
            }
            Ok(blocks)
        };
        let request = FetchBlocks {
            extent: extent.id,
            start,
            end: extent.seal.unwrap_or_default().length,
            coalesced: extent.is_coalesced(),
        };
        let from_disks = self
            .ask_listed_replicas(extent, &request, &accept)
            .await
            .map(|(blocks, _)| blocks);
        or_remote(extent, from_disks, || {
            self.remote_blocks(extent, start, Some(window))
        })
        .await
    }
}
