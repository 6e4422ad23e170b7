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
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::bucket::Bucket;
use super::pack;
use crate::store::Store;

/// A younger one may still be with its packer.
const LEFT_ALONE_MS: u64 = 3_600_000;
const LONGEST_INDEX: u64 = 128 << 20;

impl Store {
    /// With `all`, the youngest too.
    pub async fn sweep_remotes(&self, all: bool) -> Result<SweepRemotesResponse> {
        let mut total = SweepRemotesResponse::default();
        let mut outcome = Ok(());
        for id in Vec::from_iter(self.peers.map().remotes.iter().map(|spec| spec.remote.id)) {
            let sweep = async {
                self.sweep_bucket(&*self.bucket(id).await?, all, &mut total)
                    .await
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
            let found = page.iter().filter_map(|(path, bytes)| {
                Some((pack::parse(cluster.id, path, pack::object)?, *bytes))
            });
            let found = Vec::from_iter(found.filter(|((_, name), _)| name.time < before));
            let known = self
                .rings
                .call(
                    RingId::PACKS,
                    &GetPacks {
                        ids: found.iter().map(|((_, name), _)| name.id).collect(),
                    },
                )
                .await?
                .packs;
            let known = HashSet::<u64>::from_iter(
                known
                    .iter()
                    .filter(|pack| {
                        pack.remotes.contains(&bucket.id()) && !self.was_cut_off_by_restore(pack)
                    })
                    .map(|pack| pack.name.id),
            );
            for ((account, name), bytes) in found
                .into_iter()
                .filter(|((_, name), _)| !known.contains(&name.id))
            {
                let pack = Pack {
                    name,
                    account,
                    remotes: vec![bucket.id()],
                    bytes,
                    registered: tarn_proto::now(),
                    ..Pack::default()
                };
                match self.adopt(bucket, pack).await {
                    Ok(extents) => {
                        (total.packs, total.extents) = (total.packs + 1, total.extents + extents)
                    }
                    Err(error) => outcome = Err(error.about(format_args!("pack {:016x}", name.id))),
                }
            }
        }
        outcome
    }

    /// Deletes the markers that the table does not bear out. After a restore, their packs may be alive again.
    async fn sweep_markers(&self, bucket: &Bucket, page: &[(ObjectPath, u64)]) -> Result<()> {
        let id = |path| {
            Some((
                pack::parse(self.peers.cluster().id, path, pack::marker)?
                    .1
                    .id,
                path,
            ))
        };
        let mut markers = HashMap::<_, _>::from_iter(page.iter().filter_map(|(path, _)| id(path)));
        let packs = self
            .rings
            .call(
                RingId::PACKS,
                &GetPacks {
                    ids: markers.keys().copied().collect(),
                },
            )
            .await?
            .packs;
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
            return Err(Error::new(
                ErrorKind::DataLoss,
                "its index is not where its name says",
            ));
        }
        let index = pack::decode_index(&bucket.get(&object, body..pack.bytes).await?)?;
        let mut adopted = 0;
        for items in index.items.chunks(limits::PAGE) {
            let mut copies = Vec::new();
            let mut extents = self.extents_named(items).await?;
            for (item, extent) in &mut extents {
                let mut copy = RemoteCopy {
                    pack: pack.name,
                    remotes: pack.remotes.clone(),
                    position: item.position,
                    chunks: item.chunks.clone(),
                };
                match &extent.remote {
                    _ if extent.account != pack.account
                        || extent.seal.map(|seal| seal.length) != Some(item.seal.length) =>
                    {
                        continue;
                    }
                    None => {}
                    Some(known) if known.pack == pack.name => copy
                        .remotes
                        .extend(known.remotes.iter().filter(|id| **id != bucket.id())),
                    // After the restore of a backup that was no longer kept, its pack may be gone.
                    Some(_)
                        if self.check_remote(extent, false).await
                            == vec![
                                Condition::Damaged;
                                extent
                                    .remote
                                    .iter()
                                    .flat_map(|known| &known.remotes)
                                    .count()
                            ] => {}
                    Some(_) => continue,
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
        self.rings
            .call(RingId::PACKS, &PutPack { pack })
            .await
            .map(|()| adopted)
    }

    /// Those that still exist.
    async fn extents_named<'a>(&self, items: &'a [Item]) -> Result<Vec<(&'a Item, Extent)>> {
        let mut by_ring = BTreeMap::<RingId, Vec<&Item>>::new();
        let mut extents = Vec::new();
        items.iter().for_each(|item| {
            by_ring
                .entry(item.extent.partial.ring())
                .or_default()
                .push(item)
        });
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
