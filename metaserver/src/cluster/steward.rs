//! What each ring's leader does to give the ring the members and the leader that the map wants.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::Result;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::{Peers, Rings};
use tarn_proto::wire::{GetMap, Nothing, ReportVoters};

use super::placement;
use crate::ring::Ring;

/// How long the node that should lead has to be fit for it, so that one that keeps failing does not.
const PROBATION: Duration = Duration::from_secs(5);

pub struct Steward {
    ring: Arc<Ring>,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    heir_fit_since: Option<Instant>,
}

impl Steward {
    pub fn new(ring: Arc<Ring>, peers: Arc<Peers>, rings: Arc<Rings>) -> Self {
        Self {
            ring,
            peers,
            rings,
            heir_fit_since: None,
        }
    }

    async fn spread_leaders(&mut self) {
        let map = self.peers.map();
        let ring = &self.ring;
        let heir = placement::leaders(&map)
            .find(|(id, _)| *id == ring.id())
            .map(|(_, heir)| heir);
        let Some(heir) = heir.filter(|heir| {
            *heir != self.peers.me()
                && map.node(*heir).is_some_and(|node| node.up)
                && !self.peers.is_unreachable(*heir)
                && ring.is_caught_up(*heir)
        }) else {
            self.heir_fit_since = None;
            return;
        };
        if self
            .heir_fit_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            >= PROBATION
        {
            self.heir_fit_since = None;
            ring.hand_to(heir).await;
        }
    }
}

impl Job for Steward {
    const NAME: &'static str = "change members";

    fn pause(&self) -> Duration {
        Duration::from_millis(250)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let ring = &self.ring;
        let id = self.ring.id();
        if ring.is_leader() && ring.format() < self.peers.format() {
            // Any call switches the ring to the active format, but an idle ring gets none.
            self.rings.call(id, &Nothing {}).await?;
        }
        let set = |nodes: &[_]| nodes.iter().copied().collect::<BTreeSet<_>>();
        let is_settled = |spec: &tarn_proto::wire::RingSpec| {
            ring.has_members(&set(&spec.members)) && set(&spec.voters) == ring.voters()
        };
        if !ring.is_leader() || self.peers.map().ring(id).is_none_or(is_settled) {
            progress.set_remaining(0);
            if ring.is_leader() {
                self.spread_leaders().await
            } else {
                self.heir_fit_since = None
            }
            return Ok(());
        }
        // This node's copy of the map may be old.
        let map = self.rings.call(RingId::CLUSTER, &GetMap {}).await?;
        let Some(spec) = map.ring(id) else {
            return Ok(());
        };
        if set(&spec.voters) != ring.voters() {
            let report = ReportVoters {
                ring: id,
                voters: ring.voters().into_iter().collect(),
            };
            return self.rings.call(RingId::CLUSTER, &report).await;
        }
        let wanted = set(&spec.members);
        progress.set_remaining(wanted.symmetric_difference(&ring.voters()).count());
        progress.advance(ring.approach(&wanted).await?);
        Ok(())
    }
}
