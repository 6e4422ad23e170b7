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
use tarn_proto::{Error, Result, faults};

use crate::store::{FAN_OUT, Store};

impl Store {
    /// A time that the clocks of a majority of the cluster ring have reached, so that one clock that
    /// is wrong ends nothing's retention.
    pub(in crate::store) async fn agreed_time(&self) -> Result<u64> {
        let voters = self
            .peers
            .map()
            .ring(RingId::CLUSTER)
            .map(|ring| ring.voters.clone())
            .unwrap_or_default();
        let clocks = join_all(
            voters
                .iter()
                .map(|node| self.peers.call(*node, &ReadClock {})),
        )
        .await;
        let mut times: Vec<_> = clocks
            .into_iter()
            .flatten()
            .map(|clock| clock.value)
            .collect();
        times.sort();
        times
            .into_iter()
            .rev()
            .nth(voters.len() / 2)
            .ok_or_else(|| Error::unavailable("too few nodes have told the time"))
    }

    /// Takes apart what is past undeleting. A file whose tail cannot be closed waits, and holds up no other.
    async fn reap(&self, cutoffs: Cutoffs, progress: &Progress) -> Result<()> {
        let (naming, mut dropped) = (self.naming()?, Vec::new());
        while self.rings.call(naming, &ReapDue { cutoffs }).await?.value {
            let Reaped {
                files,
                tails,
                advanced,
            } = self.rings.call(naming, &Reap { cutoffs, dropped }).await?;
            faults::point("collect.reaped").await?;
            self.drop_files(&files).await?;
            progress.advance(files.len());
            let closes = stream::iter(tails)
                .map(|open| self.fence(vec![open]))
                .buffer_unordered(FAN_OUT)
                .collect::<Vec<_>>()
                .await;
            if !advanced && closes.iter().all(Result::is_err) {
                return closes.into_iter().collect();
            }
            dropped = files;
        }
        Ok(())
    }

    /// Frees all that is due.
    pub(in crate::store) async fn collect(
        &self,
        cutoffs: Cutoffs,
        now: u64,
        progress: &Progress,
    ) -> Result<()> {
        let (reaped, map) = (self.reap(cutoffs, progress).await, self.peers.map());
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
        reaped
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

pub struct Collector(pub Arc<Store>);

impl Job for Collector {
    const NAME: &'static str = "collect";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let (store, map) = (&self.0, self.0.peers.map());
        if !store.is_on_duty() || map.collector_paused {
            return Ok(());
        }
        let now = store.agreed_time().await?;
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
