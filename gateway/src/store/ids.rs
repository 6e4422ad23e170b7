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

#[derive(Default)]
pub struct Pools(Mutex<HashMap<RingId, (Range<u64>, Instant)>>);

impl Pools {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    fn take(&self, ring: RingId) -> Option<u64> {
        self.0
            .lock()
            .get_mut(&ring)
            .filter(|(_, leased)| leased.elapsed() < FRESH)?
            .0
            .next()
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
        self.ids
            .0
            .lock()
            .insert(ring, (lease.first + 1..lease.first + lease.count, asked));
        Ok(lease.first.into())
    }

    /// An id in some ring of `service`.
    pub(super) async fn new_id<T: From<u64>>(&self, service: ServiceKind) -> Result<T> {
        self.id_from(self.any_ring(service)?).await
    }
}
