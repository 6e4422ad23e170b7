//! A bound on the memory of the requests that are under way. Past it, requests are shed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tarn_proto::{Error, Result, metrics};

/// What any request is taken to need besides its data.
const REQUEST_BYTES: usize = 32 << 10;

pub struct Budget {
    limit: usize,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    total: usize,
    by_account: HashMap<String, usize>,
}

/// A request's part of the budget, which it has until this is dropped.
pub struct Claim {
    budget: Arc<Budget>,
    account: String,
    is_exempt: bool,
    bytes: Mutex<usize>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: Mutex::default(),
        })
    }

    /// Whether no request is under way.
    pub fn is_unused(&self) -> bool {
        self.used.lock().total == 0
    }

    /// An exempt request is counted, but not shed unless it is large.
    pub fn claim(self: &Arc<Self>, account: &str, is_exempt: bool) -> Result<Claim> {
        let claim = Claim {
            budget: self.clone(),
            account: account.into(),
            is_exempt,
            bytes: Mutex::new(0),
        };
        claim.grow_to(0).map(|()| claim)
    }
}

impl Claim {
    /// Makes room for `data` bytes. An account gets at most half of what the others leave.
    pub fn grow_to(&self, data: usize) -> Result<()> {
        let mut bytes = self.bytes.lock();
        let mut used = self.budget.used.lock();
        let more = (REQUEST_BYTES + data).saturating_sub(*bytes);
        let Used { total, by_account } = &mut *used;
        let own = by_account.entry(self.account.clone()).or_default();
        if more > 0
            && !(self.is_exempt && data <= REQUEST_BYTES)
            && 2 * (*own + more) + (*total - *own) > self.budget.limit
        {
            metrics::THROTTLED.with_label_values(&["memory"]).inc();
            return Err(Error::throttled(
                "the gateway is overloaded",
                Duration::from_millis(rand::random_range(50..250)),
            ));
        }
        *total += more;
        *own += more;
        *bytes += more;
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let bytes = *self.bytes.get_mut();
        let mut used = self.budget.used.lock();
        used.total -= bytes;
        if let Some(own) = used.by_account.get_mut(&self.account) {
            *own -= bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_that_takes_all_it_can_leaves_room_for_the_next() {
        let budget = Budget::new(64 * REQUEST_BYTES);
        let fill =
            |account| Vec::from_iter(std::iter::from_fn(|| budget.claim(account, false).ok()));
        let claims = ["a", "b", "c"].map(fill);
        assert_eq!(claims.each_ref().map(Vec::len), [32, 16, 8]);
        assert!(claims[0][0].grow_to(1).unwrap_err().retry_after().is_some());
        assert!(budget.claim("a", true).is_ok());
        drop(claims);
        assert_eq!(fill("c").len(), 32);
    }
}
