//! The cluster's background work. One gateway at a time is on duty for it, and all of it is safe if
//! two think that they are.

mod balancer;
mod census;
mod coalescer;
mod collector;
mod keeper;
mod plan;
mod rebalance;
mod repair;

use std::sync::Arc;
use std::time::Duration;

use tarn_proto::ids::{EntryId, RingId};
use tarn_proto::jobs::Jobs;
use tarn_proto::wire::{
    Extent, ExtentName, ExtentSet, ListOpenFiles, OpenFile, ScanExtents, ServiceKind,
};
use tarn_proto::{Result, limits};

use super::{Gateway, Store};

impl Gateway {
    pub(super) fn is_on_duty(&self) -> bool {
        let map = self.peers.map();
        map.present()
            .find(|node| node.up && node.gateway.is_some())
            .is_some_and(|first| first.id == self.peers.me())
    }
}

impl Store {
    pub(super) fn start_upkeep(self: &Arc<Self>, jobs: &mut Jobs) {
        jobs.start(keeper::TailKeeper::new(self.clone()));
        jobs.start(collector::Collector(self.clone()));
        jobs.start(census::Census::new(self.clone()));
        jobs.start(coalescer::Coalescer(self.clone()));
        jobs.start(repair::Repairer::new(self.clone()));
        jobs.start(rebalance::Rebalancer(self.clone()));
        jobs.start(balancer::Balancer::new(self.clone()));
    }

    /// The pause of a job that asks every ring of `services` in each round, so that idle rings cost little.
    fn polling_pause(&self, least: Duration, services: &[ServiceKind]) -> Duration {
        let rings: usize = services
            .iter()
            .map(|service| self.rings_of(*service).len())
            .sum();
        least.max(Duration::from_millis(100) * rings as u32)
    }

    /// The rings of `service` but for those that are known to be away, which must hold up no other.
    pub(super) fn available_rings(&self, service: ServiceKind) -> Vec<RingId> {
        let mut rings = self.rings_of(service);
        rings.retain(|ring| self.rings.is_available(*ring));
        rings
    }
}

/// Goes through the extents of every ring in reach, a page at a time.
pub struct Scan {
    rings: Vec<RingId>,
    request: ScanExtents,
    /// Whether it has yet to start, and includes every extent of every ring.
    is_fresh: bool,
    arrivals_before: Option<Vec<u64>>,
}

impl Scan {
    pub fn new(store: &Store, set: ExtentSet) -> Self {
        let rings = store.available_rings(ServiceKind::Extents);
        Self {
            is_fresh: set == ExtentSet::All && rings == store.rings_of(ServiceKind::Extents),
            rings,
            request: ScanExtents {
                after: ExtentName::default(),
                set: set.into(),
            },
            arrivals_before: None,
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<Extent>>> {
        if std::mem::take(&mut self.is_fresh) {
            let moves = store.arrivals(ServiceKind::Extents).await?;
            self.arrivals_before = Some(moves).filter(|moves| moves.len() == self.rings.len());
        }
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

    /// After the last page: whether no extent was missed, in a ring that is away or by changing rings.
    pub async fn was_complete(&self, store: &Store) -> bool {
        self.arrivals_before.is_some()
            && store.arrivals(ServiceKind::Extents).await.ok() == self.arrivals_before
    }
}

/// Goes through the files that have a live tail, a page at a time.
pub struct OpenFilePages {
    rings: Vec<RingId>,
    after: EntryId,
}

impl OpenFilePages {
    pub fn new(rings: Vec<RingId>) -> Self {
        Self {
            rings,
            after: EntryId::default(),
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<OpenFile>>> {
        let Some(ring) = self.rings.last() else {
            return Ok(None);
        };
        let page = store
            .rings
            .call(*ring, &ListOpenFiles { after: self.after })
            .await?
            .files;
        self.after = match page.last().filter(|_| page.len() == limits::PAGE) {
            Some(last) => last.file,
            None => self
                .rings
                .pop()
                .map(|_| EntryId::default())
                .unwrap_or_default(),
        };
        Ok(Some(page))
    }
}
