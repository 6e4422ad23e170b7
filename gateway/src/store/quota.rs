//! Quotas of space and entries.
//!
//! The rings count what each account has. A gateway asks them once a second while the account writes, and
//! in between adds what it has itself let through. So a quota can be passed by what the other gateways
//! let through in a second, and no write waits for a count that all must agree on.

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

use super::{FAN_OUT, Store};

const FRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Tallies(Mutex<HashMap<String, Arc<tokio::sync::Mutex<Tally>>>>);

#[derive(Default)]
struct Tally {
    holdings: Holdings,
    asked: Option<Instant>,
    /// Whether it includes requests that may have failed.
    is_estimate: bool,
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
        let mut tally = tally.lock().await;
        if tally.asked.is_none_or(|when| when.elapsed() > FRESH)
            || tally.is_estimate && excess(&quota, tally.holdings, more).is_some()
        {
            // A ring that is away stops no write to the others.
            let holdings = transport::within(transport::SILENCE, Box::pin(self.holdings()))
                .await
                .unwrap_or(tally.holdings);
            *tally = Tally {
                holdings,
                asked: Some(Instant::now()),
                is_estimate: false,
            };
        }
        if let Some((limit, what)) = excess(&quota, tally.holdings, more) {
            let message = format!(
                "the account {account} would be over its quota of {limit} {what}, in which what was deleted counts until it is freed"
            );
            return Err(Error::new(ErrorKind::QuotaExceeded, message));
        }
        tally.holdings.space += more.space;
        tally.holdings.entries += more.entries;
        tally.is_estimate = true;
        Ok(())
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
