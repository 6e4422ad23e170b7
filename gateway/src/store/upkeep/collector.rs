//! Frees what metadata positively says is dead, from the names down to the replicas.
//!
//! Each service lists what it has given up until the next has taken it on, so the work can be cut off
//! anywhere. A replica that misses its deletion is found by its node's audit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tarn_proto::ids::{EntryId, NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::ChangeRequest;
use tarn_proto::v1::change_request::Change;
use tarn_proto::wire::*;
use tarn_proto::{Result, faults};

use crate::store::Store;

impl Store {
    /// Frees all that is due.
    pub(in crate::store) async fn collect(
        &self,
        cutoffs: Cutoffs,
        now: u64,
        progress: &Progress,
    ) -> Result<()> {
        let (naming, map) = (self.naming()?, self.peers.map());
        let mut dropped = Vec::new();
        while self.rings.call(naming, &ReapDue { cutoffs }).await?.value {
            let reap = Reap { cutoffs, dropped };
            dropped = self
                .past_tails(|| self.rings.call(naming, &reap))
                .await?
                .files;
            faults::point("collect.reaped").await?;
            self.drop_files(&dropped).await?;
            progress.advance(dropped.len());
        }
        let sweep = SweepLayouts {
            now,
            staged_life_ms: self.staged_life().as_millis() as u64,
        };
        // A backup that this map does not know of yet has a later era than its version.
        let before_era = map
            .backups
            .iter()
            .map(|backup| backup.id)
            .min()
            .unwrap_or(map.version + 1);
        for ring in Vec::from_iter(map.rings_of(ServiceKind::PartialFiles)) {
            while self
                .rings
                .call(ring, &SweepLayoutsDue { sweep })
                .await?
                .value
            {
                self.rings.call(ring, &sweep).await?;
            }
            while let items = self
                .rings
                .call(ring, &ListDropped { before_era })
                .await?
                .items
                && !items.is_empty()
            {
                faults::point("collect.dropped").await?;
                self.remove_extents(&items).await?;
                self.rings.call(ring, &ForgetDropped { items }).await?;
            }
        }
        for ring in Vec::from_iter(map.rings_of(ServiceKind::Extents)) {
            while self
                .rings
                .call(ring, &SweepPartialsDue { now })
                .await?
                .value
            {
                self.rings.call(ring, &SweepPartials { now }).await?;
            }
        }
        Ok(())
    }

    async fn drop_files(&self, files: &[EntryId]) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, DropFiles>::new();
        files
            .iter()
            .for_each(|file| by_ring.entry(file.ring()).or_default().files.push(*file));
        for (ring, request) in by_ring {
            while !self.rings.call(ring, &request).await?.value {}
        }
        Ok(())
    }

    async fn remove_extents(&self, items: &[Dropped]) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, CollectExtents>::new();
        items.iter().for_each(|item| {
            by_ring
                .entry(item.partial.ring())
                .or_default()
                .dropped
                .push(*item)
        });
        for (ring, request) in by_ring {
            while let extents = self.rings.call(ring, &request).await?.extents
                && !extents.is_empty()
            {
                faults::point("collect.removed").await?;
                let mut by_node = BTreeMap::<NodeId, DeleteReplicas>::new();
                for extent in extents {
                    extent.replicas.iter().for_each(|replica| {
                        by_node
                            .entry(replica.node)
                            .or_default()
                            .extents
                            .push(extent.id)
                    });
                }
                join_all(
                    by_node
                        .iter()
                        .map(|(node, request)| self.peers.call(*node, request)),
                )
                .await;
            }
        }
        Ok(())
    }
}

/// The wall clock, but running at between half and twice the speed of time, so that a clock that
/// is wrong for a while does not end everything's retention at once.
struct WaryClock {
    time: u64,
    read: Instant,
}

impl WaryClock {
    fn at(&mut self, wall: u64, now: Instant) -> u64 {
        let elapsed = now
            .duration_since(std::mem::replace(&mut self.read, now))
            .as_millis() as u64;
        self.time = wall.clamp(self.time + elapsed / 2, self.time + 2 * elapsed);
        self.time.min(wall)
    }
}

pub struct Collector {
    store: Arc<Store>,
    clock: WaryClock,
}

impl Collector {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            clock: WaryClock {
                time: tarn_proto::now(),
                read: Instant::now(),
            },
        }
    }
}

impl Job for Collector {
    const NAME: &'static str = "collect";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let (store, now) = (
            &self.store,
            self.clock.at(tarn_proto::now(), Instant::now()),
        );
        let map = store.peers.map();
        if !store.is_on_duty() || map.collector_paused {
            return Ok(());
        }
        for backup in map.backups.iter().filter(|backup| backup.expires < now) {
            store
                .change(ChangeRequest {
                    change: Some(Change::ReleaseBackup(backup.id)),
                })
                .await?;
        }
        let deleted = now.saturating_sub(store.options.retention.as_millis() as u64);
        store
            .collect(
                Cutoffs {
                    deleted,
                    expired: now,
                },
                now,
                progress,
            )
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_follows_a_jump_ahead_slowly_and_is_never_ahead_of_the_wall() {
        let start = Instant::now();
        let mut clock = WaryClock {
            time: 5000,
            read: start,
        };
        assert_eq!(clock.at(6000, start + Duration::from_secs(1)), 6000);
        assert_eq!(clock.at(u64::MAX, start + Duration::from_secs(2)), 8000);
        assert_eq!(clock.at(0, start + Duration::from_secs(3)), 0);
        assert_eq!(clock.at(9000, start + Duration::from_secs(4)), 9000);
    }
}
