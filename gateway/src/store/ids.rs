//! New ids, from leases on the rings that they will belong to.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_proto::ids::RingId;
use tarn_proto::wire::{LeaseIds, ServiceKind};
use tarn_proto::{Error, Result};

use super::Store;

const LEASE_SIZE: u64 = 1 << 14;
/// Ids are handed out only early in their lease, which leaves the work that uses one time to finish.
const FRESH: Duration = Duration::from_secs(5 * 60);

/// The latest lease from each ring.
#[derive(Default)]
pub struct Pools {
    pools: Mutex<HashMap<RingId, Pool>>,
    renewals: Mutex<HashMap<RingId, Arc<Renewal>>>,
}

/// Held by the one request that asks a ring for a lease. It has the last failure, and when that came.
type Renewal = tokio::sync::Mutex<Option<(Instant, Error)>>;

struct Pool {
    unused: Range<u64>,
    /// The lease began after this.
    asked: Instant,
}

impl Pools {
    pub fn clear(&self) {
        self.pools.lock().clear();
    }

    fn take(&self, ring: RingId) -> Option<u64> {
        let mut pools = self.pools.lock();
        let pool = pools
            .get_mut(&ring)
            .filter(|pool| pool.asked.elapsed() < FRESH)?;
        pool.unused.next()
    }
}

impl Store {
    /// An id that `ring` has issued.
    pub(super) async fn id_from<T: From<u64>>(&self, ring: RingId) -> Result<T> {
        match self.ids.take(ring) {
            Some(id) => Ok(id.into()),
            None => Ok(Box::pin(self.id_from_new_lease(ring)).await?.into()),
        }
    }

    /// The requests that find a pool empty together share one lease, or the failure to get it.
    async fn id_from_new_lease(&self, ring: RingId) -> Result<u64> {
        let arrived = Instant::now();
        let renewal = self.ids.renewals.lock().entry(ring).or_default().clone();
        let mut failure = renewal.lock().await;
        if let Some(id) = self.ids.take(ring) {
            return Ok(id);
        }
        if let Some((_, error)) = failure.as_ref().filter(|(when, _)| *when > arrived) {
            return Err(error.clone());
        }
        let asked = Instant::now();
        let lease = self
            .rings
            .call(ring, &LeaseIds { count: LEASE_SIZE })
            .await
            .inspect_err(|error| *failure = Some((Instant::now(), error.clone())))?;
        let unused = lease.first + 1..lease.first + lease.count;
        self.ids.pools.lock().insert(ring, Pool { unused, asked });
        Ok(lease.first)
    }

    /// An id in some ring of `service`.
    pub(super) async fn new_id<T: From<u64>>(&self, service: ServiceKind) -> Result<T> {
        self.id_from(self.any_ring(service)?).await
    }
}
