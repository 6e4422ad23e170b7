//! The cluster's background work. One gateway at a time is on duty for it, and all of it is safe if
//! two think that they are.

mod balancer;
mod census;
mod coalescer;
mod collector;
mod duty;
mod keeper;
mod plan;
mod rebalance;
mod repair;
mod scan;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::Jobs;
use tarn_proto::wire::{ReadClock, ServiceKind};
use tarn_proto::{Error, Result};

pub use self::scan::{OpenFilePages, Scan};
use super::Store;
use super::remote::RemoteWatcher;

/// What each ring that a job polls adds to its pause.
const PAUSE_PER_RING: Duration = Duration::from_millis(100);

impl Store {
    pub(super) fn start_upkeep(self: &Arc<Self>, jobs: &mut Jobs) {
        jobs.start(duty::DutyChooser::new(self.gateway.clone()));
        jobs.start(RemoteWatcher::new(self.clone()));
        jobs.start(keeper::TailKeeper::new(self.clone()));
        jobs.start(collector::Collector(self.clone()));
        jobs.start(census::Census::new(self.clone()));
        jobs.start(coalescer::Coalescer(self.clone()));
        jobs.start(repair::Repairer::new(self.clone()));
        jobs.start(rebalance::Rebalancer(self.clone()));
        jobs.start(balancer::Balancer::new(self.clone()));
    }

    /// A time that the clocks of a majority of the cluster ring have reached, so that one clock that
    /// is wrong ends nothing's retention.
    pub(super) async fn agreed_time(&self) -> Result<u64> {
        let voters = self.peers.map().voters(RingId::CLUSTER);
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

    /// The pause of a job that asks every ring of `services` in each round, so that idle rings cost little.
    fn polling_pause(&self, least: Duration, services: &[ServiceKind]) -> Duration {
        let rings: usize = services
            .iter()
            .map(|service| self.rings_of(*service).len())
            .sum();
        least.max(PAUSE_PER_RING * rings as u32)
    }
}
