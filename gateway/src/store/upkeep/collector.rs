//! Frees what metadata positively says is dead, from the names down to the replicas.
//!
//! Each service lists what it has given up until the next has taken it on, so the work can be cut off
//! anywhere. A replica that misses its deletion is found by its node's audit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use tarn_proto::ids::{EntryId, NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::ChangeRequest;
use tarn_proto::v1::change_request::Change;
use tarn_proto::wire::*;
use tarn_proto::{Result, faults, limits};

use crate::store::{FAN_OUT, Store};

impl Store {
    /// Takes apart what is past undeleting in one ring, and tells whether there was any. An entry that
    /// has to wait, as for a tail that cannot be closed, holds up no other.
    async fn reap(&self, ring: RingId, cutoffs: Cutoffs, progress: &Progress) -> Result<bool> {
        let mut dropped = Vec::new();
        let mut had_work = false;
        while self.rings.call(ring, &ReapDue { cutoffs }).await?.value {
            let reaped = self.rings.call(ring, &Reap { cutoffs, dropped }).await?;
            faults::point("collect.reaped").await?;

            let closes = stream::iter(reaped.tails).map(|open| self.fence(vec![open]));
            let mut outcomes: Vec<_> = closes.buffer_unordered(FAN_OUT).collect().await;
            for folder in reaped.granted {
                outcomes.push(self.revoke_below(ring, folder).await);
            }
            self.drop_files(&reaped.files).await?;
            progress.advance(reaped.files.len());
            dropped = reaped.files;
            had_work = true;
            for folder in reaped.folders {
                let doomed = self.doom_shares(&folder).await;
                if doomed.is_ok() {
                    dropped.push(folder.entry.id);
                }
                outcomes.push(doomed);
            }
            if !reaped.advanced && outcomes.iter().all(Result::is_err) {
                return outcomes.into_iter().collect::<Result<()>>().map(|()| false);
            }
        }
        Ok(had_work)
    }

    async fn doom_shares(&self, folder: &Found) -> Result<()> {
        for guest in folder.guests() {
            self.require_available(guest)?;
            self.rings
                .call(
                    guest,
                    &DoomShares {
                        folder: folder.entry.id,
                    },
                )
                .await?;
        }
        Ok(())
    }

    /// Frees all that is due, and what was cut off longer ago than `grace`. A ring that fails does not stop the others.
    pub(in crate::store) async fn collect(
        &self,
        cutoffs: Cutoffs,
        now: u64,
        grace: Duration,
        progress: &Progress,
    ) -> Result<()> {
        let mut outcome = Ok(());
        // One ring's work can make work for another.
        for _ in 0..=limits::PATH_DEPTH {
            let rings = self.rings_of(ServiceKind::Naming);
            let mut had_work = false;
            for ring in &rings {
                let reaped = self
                    .if_available(*ring, self.reap(*ring, cutoffs, progress))
                    .await;
                had_work |= matches!(reaped, Ok(true));
                outcome = outcome.and(reaped.map(drop));
            }
            if !had_work || rings.len() == 1 {
                break;
            }
        }
        for ring in self.rings_of(ServiceKind::PartialFiles) {
            outcome = outcome.and(
                self.if_available(ring, self.collect_layouts(ring, now, grace))
                    .await,
            );
        }
        outcome = outcome.and(
            self.if_available(RingId::UPLOADS, self.sweep_uploads(now))
                .await,
        );
        for ring in self.rings_of(ServiceKind::Extents) {
            outcome = outcome.and(
                self.if_available(ring, self.sweep_partials(ring, now))
                    .await,
            );
        }
        outcome
    }

    async fn if_available<T>(
        &self,
        ring: RingId,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.require_available(ring)?;
        work.await
    }

    async fn collect_layouts(&self, ring: RingId, now: u64, grace: Duration) -> Result<()> {
        let sweep = SweepLayouts {
            now,
            staged_life_ms: self.staged_life().as_millis() as u64,
        };
        while self
            .rings
            .call(ring, &SweepLayoutsDue { sweep })
            .await?
            .value
        {
            self.rings.call(ring, &sweep).await?;
        }
        let map = self.peers.map();
        // A backup that this map does not know of yet has a later era than its version.
        let before_era = map
            .backups
            .iter()
            .map(|backup| backup.id)
            .min()
            .unwrap_or(map.version + 1);
        // A later time is from a clock that is a little ahead, or else from one that is wrong.
        let grace = grace.as_millis() as u64;
        let list = ListDropped {
            before_era,
            spared_from: now.saturating_sub(grace),
            spared_until: now + grace,
        };
        // A ring is told of no backup that is older than itself, yet concat can bring it that backup's data.
        while map.ring(ring).is_some_and(|ring| ring.since < before_era)
            && let items = self.rings.call(ring, &list).await?.items
            && !items.is_empty()
        {
            faults::point("collect.dropped").await?;
            self.remove_extents(&items).await?;
            self.rings.call(ring, &ForgetDropped { items }).await?;
        }
        Ok(())
    }

    async fn sweep_partials(&self, ring: RingId, now: u64) -> Result<()> {
        while self
            .rings
            .call(ring, &SweepPartialsDue { now })
            .await?
            .value
        {
            self.rings.call(ring, &SweepPartials { now }).await?;
        }
        Ok(())
    }

    async fn drop_files(&self, files: &[EntryId]) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, DropFiles>::new();
        for file in files {
            by_ring.entry(file.ring()).or_default().files.push(*file);
        }
        for (ring, request) in by_ring {
            while !self.rings.call(ring, &request).await?.value {}
        }
        Ok(())
    }

    async fn delete_replicas(&self, extents: &[Extent]) {
        let mut by_node = BTreeMap::<NodeId, DeleteReplicas>::new();
        for extent in extents {
            for replica in &extent.replicas {
                let request = by_node.entry(replica.node).or_default();
                request.extents.push(extent.id);
            }
        }
        let deletions = by_node
            .iter()
            .map(|(node, request)| self.peers.call(*node, request));
        join_all(deletions).await;
    }

    async fn remove_extents(&self, items: &[Dropped]) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, CollectExtents>::new();
        for item in items {
            let ring = item.partial.ring();
            by_ring.entry(ring).or_default().dropped.push(*item);
        }
        for (ring, request) in by_ring {
            while let Extents { extents, moved, .. } = self.rings.call(ring, &request).await?
                && !(extents.is_empty() && moved.is_empty())
            {
                faults::point("collect.removed").await?;
                self.delete_replicas(&extents).await;
                for moved in moved {
                    self.move_range(moved.range, ring).await?;
                }
            }
        }
        Ok(())
    }
}

pub struct Collector(pub Arc<Store>);

impl Job for Collector {
    const NAME: &'static str = "collect";

    fn pause(&self) -> Duration {
        use ServiceKind::*;
        self.0
            .polling_pause(Duration::from_secs(1), &[Naming, PartialFiles, Extents])
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &self.0;
        let map = store.peers.map();
        if !store.is_on_duty() || map.collector_paused {
            return Ok(());
        }
        let Some(settings) = store.peers.confirmed_settings() else {
            return Ok(());
        };
        let now = store.agreed_time().await?;
        for backup in map.backups.iter().filter(|backup| backup.expires < now) {
            store
                .change(ChangeRequest {
                    change: Some(Change::ReleaseBackup(backup.id)),
                })
                .await?;
        }
        let deleted = now.saturating_sub(settings.retention.as_millis() as u64);
        store
            .collect(
                Cutoffs {
                    deleted,
                    expired: now,
                },
                now,
                settings.retention.min(limits::RETRY_WINDOW),
                progress,
            )
            .await
    }
}
