//! The cluster's background work. One gateway at a time is on duty for it, and all of it is safe if
//! two think that they are.

mod census;
mod collector;
mod keeper;
mod plan;
mod rebalance;
mod repair;

use std::sync::Arc;

use tarn_proto::ids::RingId;
use tarn_proto::jobs::Jobs;
use tarn_proto::wire::{Extent, ExtentName, ScanExtents, ServiceKind};
use tarn_proto::{Result, limits};

use super::Store;

impl Store {
    /// Starts this role's background work.
    pub fn start_jobs(self: &Arc<Self>, jobs: &mut Jobs) {
        jobs.start(keeper::TailKeeper::new(self.clone()));
        jobs.start(collector::Collector(self.clone()));
        jobs.start(census::Census::new(self.clone()));
        jobs.start(repair::Repairer::new(self.clone()));
        jobs.start(rebalance::Rebalancer(self.clone()));
    }

    fn is_on_duty(&self) -> bool {
        let map = self.peers.map();
        map.present()
            .find(|node| node.up && node.gateway.is_some())
            .is_some_and(|first| first.id == self.peers.me())
    }
}

/// Goes through the extents of every ring, a page at a time.
pub struct Scan {
    rings: Vec<RingId>,
    request: ScanExtents,
}

impl Scan {
    pub fn new(store: &Store, flawed_only: bool) -> Self {
        let rings = store.peers.map().rings_of(ServiceKind::Extents).collect();
        Self {
            rings,
            request: ScanExtents {
                after: ExtentName::default(),
                flawed_only,
            },
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<Extent>>> {
        let Some(ring) = self.rings.last() else {
            return Ok(None);
        };
        let page = store.rings.call(*ring, &self.request).await?.extents;
        self.request.after = match page.last().filter(|_| page.len() == limits::PAGE) {
            Some(last) => last.name(),
            None => self
                .rings
                .pop()
                .map(|_| ExtentName::default())
                .unwrap_or_default(),
        };
        Ok(Some(page))
    }
}
