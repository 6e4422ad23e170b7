//! Finding the packs that the table lacks: a dead packer's, or all since the backup that was restored.
//!
//! Such a pack is never deleted for being unknown. It is entered in the table, and its index gives a copy
//! to each extent that has none. If that leaves it empty, it goes as any other does.

use std::collections::{BTreeMap, HashMap, HashSet};

use futures::TryStreamExt;
use object_store::path::Path as ObjectPath;
use tarn_proto::ids::RingId;
use tarn_proto::v1::SweepRemotesResponse;
use tarn_proto::wire::pack_index::Item;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::bucket::Bucket;
use super::pack;
use crate::store::Store;

/// A younger pack may still be with its packer.
const LEFT_ALONE_MS: u64 = 3_600_000;
const LONGEST_INDEX: u64 = 128 << 20;

impl Store {
    /// Adopts the unknown packs in every storage account: with `all`, the youngest too.
    pub async fn sweep_remotes(&self, all: bool) -> Result<SweepRemotesResponse> {
        let mut total = SweepRemotesResponse::default();
        let mut outcome = Ok(());
        for id in Vec::from_iter(self.peers.map().remotes.iter().map(|spec| spec.remote.id)) {
            let sweep = async {
                let is_there = async { self.bucket(id).await?.is_identified().await };
                if self.is_given_up(id).await? && is_there.await != Ok(true) {
                    self.remotes.health_of(id).clear();
                    return Ok(());
                }
                let bucket = self.confirmed_bucket(id).await?;
                self.sweep_bucket(&bucket, all, &mut total).await
            };
            outcome = outcome.and(sweep.await);
        }
        outcome.map(|()| total)
    }

    /// Its extents may have lost their replicas after the backup, and not know of it.
    pub(super) fn was_cut_off_by_restore(&self, pack: &Pack) -> bool {
        pack.mark.is_none()
            && pack
                .attaching
                .is_some_and(|epoch| epoch != self.peers.cluster().epoch)
    }

    /// The rows that the table has of those packs.
    async fn known_packs(&self, ids: Vec<u64>) -> Result<Vec<Pack>> {
        let known = self.rings.call(RingId::PACKS, &GetPacks { ids }).await?;
        Ok(known.packs)
    }

    async fn sweep_bucket(
        &self,
        bucket: &Bucket,
        all: bool,
        total: &mut SweepRemotesResponse,
    ) -> Result<()> {
        let cluster = self.peers.cluster();
        let mut outcome = Ok(());
        let before = if all {
            u64::MAX
        } else {
            tarn_proto::now()
                .saturating_sub(LEFT_ALONE_MS)
                .max(cluster.restored)
        };
        let mut pages = bucket.list(&pack::prefix(cluster.id));
        while let Some(page) = pages.try_next().await? {
            outcome = outcome.and(self.sweep_markers(bucket, &page).await);
            let mut found = Vec::new();
            for (path, bytes) in &page {
                if let Some((account, name)) = pack::parse(cluster.id, path, pack::object)
                    && name.time < before
                {
                    found.push(Pack {
                        name,
                        account,
                        remotes: vec![bucket.id()],
                        bytes: *bytes,
                        ..Pack::default()
                    });
                }
            }
            let ids = found.iter().map(|pack| pack.name.id).collect();
            let mut known = self.known_packs(ids).await?;
            known.retain(|pack| {
                pack.remotes.contains(&bucket.id()) && !self.was_cut_off_by_restore(pack)
            });
            let known = HashSet::<u64>::from_iter(known.iter().map(|pack| pack.name.id));
            found.retain(|pack| !known.contains(&pack.name.id));
            for mut pack in found {
                let id = pack.name.id;
                pack.registered = tarn_proto::now();
                match self.adopt(bucket, pack).await {
                    Ok(extents) => {
                        total.packs += 1;
                        total.extents += extents;
                    }
                    Err(error) => outcome = Err(error.about(format_args!("pack {id:016x}"))),
                }
            }
        }
        outcome
    }

    /// Deletes the markers that the table does not bear out. After a restore, their packs may be alive again.
    async fn sweep_markers(&self, bucket: &Bucket, page: &[(ObjectPath, u64)]) -> Result<()> {
        let mut markers = HashMap::new();
        for (path, _) in page {
            if let Some((_, name)) = pack::parse(self.peers.cluster().id, path, pack::marker) {
                markers.insert(name.id, path);
            }
        }
        let packs = self.known_packs(markers.keys().copied().collect()).await?;
        for pack in packs.iter().filter(|pack| pack.mark.is_some()) {
            markers.remove(&pack.name.id);
        }
        for marker in markers.into_values() {
            bucket.delete(marker).await?;
        }
        Ok(())
    }

    /// Returns how many extents have got a copy. The pack is entered last, so that one whose adoption is
    /// cut off is found again. Its blocks are verified when they are read, and before any replica goes.
    async fn adopt(&self, bucket: &Bucket, pack: Pack) -> Result<u64> {
        let object = pack::object(self.peers.cluster().id, &pack.account, pack.name);
        let body = pack.name.index_offset;
        if !(1..=LONGEST_INDEX).contains(&pack.bytes.saturating_sub(body)) {
            return Err(Error::data_loss("its index is not where its name says"));
        }
        let index = pack::decode_index(&bucket.get(&object, body..pack.bytes).await?)?;
        let mut adopted = 0;
        for items in index.items.chunks(limits::PAGE) {
            let mut copies = Vec::new();
            let mut extents = self.extents_named(items).await?;
            for (item, extent) in &mut extents {
                if extent.account != pack.account
                    || extent.seal.map(|seal| seal.length) != Some(item.seal.length)
                {
                    continue;
                }
                let mut copy = pack::copy_at(&pack, item);
                match &extent.remote {
                    None => {}
                    Some(known) if known.pack == pack.name => {
                        let others = known.remotes.iter().filter(|id| **id != bucket.id());
                        copy.remotes.extend(others);
                    }
                    // After the restore of a backup that was no longer kept, its pack may be gone.
                    Some(known) => {
                        let all_damaged = vec![Ok(Condition::Damaged); known.remotes.len()];
                        if self.check_remote(extent, false).await != all_damaged {
                            continue;
                        }
                    }
                }
                // It may have been coalesced since the backup.
                extent.seal = Some(item.seal);
                copies.push((&*extent, copy));
            }
            adopted += self
                .attach_copies(&copies, false, self.newest_extent_ring())
                .await?
                .extents;
        }
        self.put_pack(pack).await?;
        Ok(adopted)
    }

    /// The extents of `items` that still exist.
    async fn extents_named<'a>(&self, items: &'a [Item]) -> Result<Vec<(&'a Item, Extent)>> {
        let mut by_ring = BTreeMap::<RingId, Vec<&Item>>::new();
        let mut extents = Vec::new();
        for item in items {
            let ring = item.extent.partial.ring();
            by_ring.entry(ring).or_default().push(item);
        }
        self.catch_up().await?;
        // A ring that was added after the backup is gone, or its id is another's.
        by_ring.retain(|ring, _| {
            self.peers
                .map()
                .require_ring(*ring, ServiceKind::Extents)
                .is_ok()
        });
        for (ring, items) in by_ring {
            let fates = self
                .rings
                .fates(ring, &Vec::from_iter(items.iter().map(|item| item.extent)))
                .await?;
            extents.extend(
                items
                    .into_iter()
                    .zip(fates)
                    .filter_map(|(item, fate)| Some((item, fate.extent?))),
            );
        }
        Ok(extents)
    }
}
