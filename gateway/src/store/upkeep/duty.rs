//! Which gateway is on duty: the first that is up, unless another can reach more of the cluster.
//!
//! A gateway's *handicap* is the number of storage nodes, rings and storage accounts that it cannot reach.
//! It stands in the gateway's report, as what this job has `remaining`. While the first gateway has none, the
//! others only ask for that report. Otherwise each measures its own, and the lowest has the duty.
//!
//! Nothing is agreed on, so gateways that cannot reach each other may both be on duty, which is safe. A gateway
//! of an older release reports no handicap and is on duty exactly if it is the first, so it is never counted on
//! to take over.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tarn_proto::ids::NodeId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::{ClusterMap, Probe, ReadClock};
use tarn_proto::{Result, transport};

use crate::store::Gateway;

/// How long a gateway has to stay the best before the duty moves. Gateways notice a fault that they all
/// have at different times.
const STEADY_FOR: Duration = Duration::from_secs(6);
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// What each gateway adds to the pause, since all of them ask the first.
const PAUSE_PER_GATEWAY: Duration = Duration::from_millis(100);

impl Gateway {
    /// Whether the cluster's background work is this gateway's.
    pub(in crate::store) fn is_on_duty(&self) -> bool {
        let map = self.peers.map();
        let up = || map.gateways().map(|node| node.id);
        let deputy = self
            .deputy
            .lock()
            .filter(|deputy| up().any(|id| id == *deputy));
        deputy.or(up().next()) == Some(self.peers.me())
    }
}

pub struct DutyChooser {
    gateway: Arc<Gateway>,
    /// The deputy that the last rounds have chosen, and since when they have.
    choice: (Option<NodeId>, Instant),
}

impl DutyChooser {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self {
            gateway,
            choice: (None, Instant::now()),
        }
    }

    async fn own_handicap(&self, map: &ClusterMap) -> u64 {
        let gateway = &self.gateway;
        let nodes = map.present().filter(|node| node.storage && node.up);
        let call = |node| transport::within(ANSWER_TIME, gateway.peers.call(node, &ReadClock {}));
        let answers = join_all(nodes.map(|node| call(node.id))).await;
        let silent = answers.iter().filter(|answer| answer.is_err()).count();
        let rings = map.rings.iter();
        let away = rings.filter(|ring| !gateway.rings.is_available(ring.id));
        (silent + away.count() + gateway.failing_remotes().len()) as u64
    }

    /// What another gateway reports, unless it is of an older release.
    async fn handicap_of(&self, node: NodeId) -> Result<Option<u64>> {
        let probe = self.gateway.peers.call(node, &Probe {});
        let jobs = transport::within(ANSWER_TIME, probe).await?.jobs;
        let job = jobs.iter().find(|job| job.name == Self::NAME);
        Ok(job.map(|job| job.remaining))
    }

    /// The gateway that should be on duty, unless that is the first.
    async fn choose(&self, progress: &Progress) -> Option<NodeId> {
        let map = self.gateway.peers.map();
        let me = self.gateway.peers.me();
        let first = map.gateways().next()?.id;
        if first != me && matches!(self.handicap_of(first).await, Ok(None | Some(0))) {
            progress.set_remaining(0);
            return None;
        }
        let own = self.own_handicap(&map).await;
        progress.set_remaining(own as usize);
        if first == me && own == 0 {
            return None;
        }
        let rank = async |node| Some((self.handicap_of(node).await.ok()??, node));
        let ranks = join_all(map.gateways().map(|node| rank(node.id))).await;
        let (_, best) = ranks.into_iter().flatten().min()?;
        (best != first).then_some(best)
    }
}

impl Job for DutyChooser {
    const NAME: &'static str = "choose who is on duty";

    fn pause(&self) -> Duration {
        let gateways = self.gateway.peers.map().gateways().count();
        Duration::from_secs(2).max(PAUSE_PER_GATEWAY * gateways as u32)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let deputy = self.choose(progress).await;
        if deputy != self.choice.0 {
            self.choice = (deputy, Instant::now());
        }
        if self.choice.1.elapsed() < STEADY_FOR {
            return Ok(());
        }
        let before = std::mem::replace(&mut *self.gateway.deputy.lock(), deputy);
        match deputy {
            _ if deputy == before => {}
            Some(node) => {
                let node = self.gateway.peers.map().name_of(node);
                tracing::warn!(
                    node,
                    "upkeep moves to a gateway that reaches more of the cluster"
                );
            }
            None => tracing::info!("upkeep returns to the first gateway"),
        }
        Ok(())
    }
}
