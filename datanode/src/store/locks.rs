//! A lock for each extent, so that work which hangs along with one disk holds up no other replica.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tarn_proto::Result;
use tarn_proto::ids::ExtentId;

const SHARDS: usize = 64;
/// How often a thread that waits asks whether that is still worth it.
const RECONSIDER: Duration = Duration::from_millis(500);

pub struct Locks([Shard; SHARDS]);

#[derive(Default)]
struct Shard {
    held: Mutex<HashSet<ExtentId>>,
    released: Condvar,
}

#[must_use]
pub struct Lock<'a> {
    shard: &'a Shard,
    extent: ExtentId,
}

impl Locks {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Shard::default()))
    }

    /// Waits for the lock of `extent`, for as long as `go_on` succeeds.
    pub fn take(&self, extent: ExtentId, go_on: impl Fn() -> Result<()>) -> Result<Lock<'_>> {
        let shard = &self.0[extent.0 as usize % SHARDS];
        let mut held = shard.held.lock();
        let is_held = |held: &mut HashSet<ExtentId>| held.contains(&extent);
        while !held.insert(extent) {
            let wait = shard
                .released
                .wait_while_for(&mut held, is_held, RECONSIDER);
            if wait.timed_out() {
                go_on()?;
            }
        }
        Ok(Lock { shard, extent })
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.shard.held.lock().remove(&self.extent);
        self.shard.released.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use tarn_proto::Error;

    use super::*;

    #[test]
    fn a_lock_that_is_never_released_holds_up_only_its_own_extent() {
        let locks = Locks::new();
        let take = |id| locks.take(ExtentId(id), || Err(Error::unavailable("hung")));
        let stuck = take(1).unwrap();
        assert!(take(1 + SHARDS as u64).is_ok());
        assert!(take(1).is_err());
        drop(stuck);
        assert!(take(1).is_ok());
    }
}
