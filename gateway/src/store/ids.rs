//! New ids, from leases on the rings that they will belong to.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_proto::Result;
use tarn_proto::ids::RingId;
use tarn_proto::wire::{LeaseIds, ServiceKind};

use super::Store;

const LEASE_SIZE: u64 = 1 << 14;
/// Ids are handed out only early in their lease, which leaves the work that uses one time to finish.
const FRESH: Duration = Duration::from_secs(5 * 60);

/// The latest lease from each ring.
#[derive(Default)]
pub struct Pools(Mutex<HashMap<RingId, Pool>>);

struct Pool {
    unused: Range<u64>,
    /// The lease began after this.
    asked: Instant,
}

impl Pools {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    fn take(&self, ring: RingId) -> Option<u64> {
        let mut pools = self.0.lock();
        let pool = pools
            .get_mut(&ring)
            .filter(|pool| pool.asked.elapsed() < FRESH)?;
        pool.unused.next()
    }
}

impl Store {
    /// An id that `ring` has issued.
    pub(super) async fn id_from<T: From<u64>>(&self, ring: RingId) -> Result<T> {
        if let Some(id) = self.ids.take(ring) {
            return Ok(id.into());
        }
        let asked = Instant::now();
        let lease = self
            .rings
            .call(ring, &LeaseIds { count: LEASE_SIZE })
            .await?;
        let unused = lease.first + 1..lease.first + lease.count;
        self.ids.0.lock().insert(ring, Pool { unused, asked });
        Ok(lease.first.into())
    }

    /// An id in some ring of `service`.
    pub(super) async fn new_id<T: From<u64>>(&self, service: ServiceKind) -> Result<T> {
        self.id_from(self.any_ring(service)?).await
    }
}
