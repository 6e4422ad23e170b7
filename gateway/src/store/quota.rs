//! Quotas of space and entries.
//!
//! The rings count what each account has. A gateway asks them once a second while the account writes, and
//! in between adds what it has itself let through. So a quota can be passed by what the other gateways
//! let through in a second, and no write waits for a count that all must agree on.
//!
//! While a ring is away the gateway goes on from its last count. If it has none, it refuses the write for now.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{try_join, try_join_all};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tarn_proto::peer::RingOperation;
use tarn_proto::v1::{Holdings, Quota};
use tarn_proto::wire::{CountEntries, Extent, GetSpace, MeasureExtent, ServiceKind};
use tarn_proto::{Error, ErrorKind, Result, transport};

use super::{FAN_OUT, PATIENCE, Store};

const FRESH: Duration = Duration::from_secs(1);
/// A count that is this young still serves while another request takes the next.
const USABLE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Tallies(Mutex<HashMap<String, Arc<Tally>>>);

#[derive(Default)]
struct Tally {
    count: Mutex<Count>,
    /// Held while the rings are asked.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Count {
    /// What the rings last said, or else why they never have.
    counted: Option<Result<Holdings>>,
    /// What this gateway has let through since, including requests that may have failed.
    admitted: Holdings,
    /// When they last answered or failed to.
    asked: Option<Instant>,
    /// Whether they have failed to.
    is_away: bool,
}

impl Count {
    fn holdings(&self) -> Result<Holdings> {
        let uncounted = || Err(Error::unavailable("it was not asked"));
        let counted = self.counted.clone().unwrap_or_else(uncounted)?;
        Ok(Holdings {
            space: counted.space.saturating_add(self.admitted.space),
            entries: counted.entries.saturating_add(self.admitted.entries),
        })
    }

    /// Whether it is good enough, at up to this `age`, to decide about `more`. An estimate refuses a write only
    /// while the rings cannot be asked.
    fn decides(&self, age: Duration, quota: &Quota, more: Holdings) -> bool {
        let is_over = |has| excess(quota, has, more).is_some();
        self.asked.is_some_and(|when| when.elapsed() <= age)
            && (self.is_away
                || self.admitted == Holdings::default()
                || !self.holdings().is_ok_and(is_over))
    }

    fn admit(&mut self, account: &str, quota: &Quota, more: Holdings) -> Result<()> {
        let holdings = self.holdings().map_err(|error| {
            Error::unavailable(format!(
                "the account {account} has a quota, and what it holds cannot be counted: {error}"
            ))
        })?;
        if let Some((limit, what)) = excess(quota, holdings, more) {
            let message = format!(
                "the account {account} would be over its quota of {limit} {what}, in which what was deleted counts until it is freed"
            );
            return Err(Error::new(ErrorKind::QuotaExceeded, message));
        }
        self.admitted.space += more.space;
        self.admitted.entries += more.entries;
        Ok(())
    }
}

/// The limit that `more` would take an account past, and what it is a limit of. 0 is no limit.
fn excess(quota: &Quota, has: Holdings, more: Holdings) -> Option<(u64, &'static str)> {
    let passes =
        |limit: u64, has: u64, more: u64| limit > 0 && more > 0 && has.saturating_add(more) > limit;
    if passes(quota.space(), has.space, more.space) {
        Some((quota.space(), "bytes"))
    } else if passes(quota.entries(), has.entries, more.entries) {
        Some((quota.entries(), "files and folders"))
    } else {
        None
    }
}

impl Store {
    /// Requires that the caller's account may have so many more bytes and entries.
    pub(super) async fn require_room(&self, space: usize, entries: u64) -> Result<()> {
        let account = &self.caller.account;
        let more = Holdings {
            space: space as u64,
            entries,
        };
        let quota = self
            .peers
            .map()
            .account(account)
            .and_then(|account| account.settings.quota)
            .unwrap_or_default();
        // No count is needed if the request would pass even with the most that an account can have.
        let most = Holdings {
            space: u64::MAX,
            entries: u64::MAX,
        };
        if excess(&quota, most, more).is_none() {
            return Ok(());
        }
        let tally = self
            .tallies
            .0
            .lock()
            .entry(account.clone())
            .or_default()
            .clone();
        let decide = |age| {
            let mut count = tally.count.lock();
            let decides = count.decides(age, &quota, more);
            decides.then(|| count.admit(account, &quota, more))
        };
        let is_being_counted = tally.turn.try_lock().is_err();
        if let Some(outcome) = decide(if is_being_counted { USABLE } else { FRESH }) {
            return outcome;
        }
        let _turn = tally.turn.lock().await;
        if let Some(outcome) = decide(FRESH) {
            return outcome;
        }
        Box::pin(self.recount(&tally)).await;
        tally.count.lock().admit(account, &quota, more)
    }

    async fn recount(&self, tally: &Tally) {
        let has_count = tally.count.lock().holdings().is_ok();
        // With a count to go on from, a ring that is away stops no write to the others.
        let patience = if has_count {
            transport::SILENCE
        } else {
            PATIENCE
        };
        let counted = transport::within(patience, self.holdings()).await;
        let mut count = tally.count.lock();
        count.asked = Some(Instant::now());
        count.is_away = counted.is_err();
        if counted.is_ok() || !has_count {
            count.counted = Some(counted);
            count.admitted = Holdings::default();
        }
    }

    /// What the caller's account has now.
    pub async fn holdings(&self) -> Result<Holdings> {
        let account = || self.caller.account.clone();
        let count = CountEntries { account: account() };
        let measure = GetSpace { account: account() };
        let (counts, spaces) = try_join(
            self.ask_each(ServiceKind::Naming, &count),
            self.ask_each(ServiceKind::Extents, &measure),
        )
        .await?;
        let sealed: u64 = spaces.iter().map(|space| space.sealed).sum();
        let open = Vec::from_iter(spaces.into_iter().flat_map(|space| space.open));
        let lengths: Vec<_> = stream::iter(open)
            .map(|extent| self.open_length(extent))
            .buffer_unordered(FAN_OUT)
            .collect()
            .await;
        Ok(Holdings {
            space: sealed + lengths.into_iter().flatten().sum::<u64>(),
            entries: counts.iter().map(|count| count.value).sum(),
        })
    }

    async fn ask_each<O: RingOperation>(
        &self,
        service: ServiceKind,
        query: &O,
    ) -> Result<Vec<O::Reply>> {
        let ask = |ring| async move {
            self.require_available(ring)?;
            self.rings.call(ring, query).await
        };
        try_join_all(self.rings_of(service).into_iter().map(ask)).await
    }

    /// An extent whose primary does not answer is about to be sealed, and counts from then on.
    async fn open_length(&self, extent: Extent) -> Option<u64> {
        let measured = self
            .peers
            .call(
                extent.replicas.first()?.node,
                &MeasureExtent { extent: extent.id },
            )
            .await;
        Some(measured.ok()?.length)
    }
}
