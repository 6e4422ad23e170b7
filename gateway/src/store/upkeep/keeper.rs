//! Closes the tails that nobody uses: those of dead writers, and those that appenders have left idle.
//!
//! It goes by what it has itself seen stand still, so no two clocks are compared. Closing a tail is
//! always safe, so it does not matter if two gateways do this for a while.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tarn_proto::Result;
use tarn_proto::ids::PartialId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::{OpenFile, ServiceKind};

use super::OpenFilePages;
use crate::store::{FAN_OUT, Store};

/// A number that rises while a tail is in use, and since when it has not.
#[derive(Clone, Copy)]
struct Stillness {
    value: u64,
    since: Instant,
}

impl Stillness {
    /// Whether the number, which is `value` now, has stood still for `patience`.
    fn note(this: &mut Option<Self>, value: u64, patience: Duration) -> bool {
        this.take_if(|before| before.value != value);
        this.get_or_insert_with(|| Self {
            value,
            since: Instant::now(),
        })
        .since
        .elapsed()
            >= patience
    }
}

#[derive(Clone, Copy, Default)]
struct Sighting {
    length: Option<Stillness>,
    renewals: Option<Stillness>,
}

pub struct TailKeeper {
    store: Arc<Store>,
    seen: HashMap<PartialId, Sighting>,
}

impl TailKeeper {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            seen: HashMap::new(),
        }
    }

    /// Closes `open` if it is due, and otherwise returns what to remember of it.
    async fn look_at(&self, open: OpenFile) -> Result<Option<Sighting>> {
        let store = &self.store;
        let settings = store.peers.settings();
        let partial = open.tail.partial;
        let mut seen = self.seen.get(&partial).copied().unwrap_or_default();
        if open.tail.is_leased()
            && Stillness::note(
                &mut seen.renewals,
                open.tail.renewals(),
                settings.lease_timeout,
            )
        {
            return store.close_tail(open).await.map(|_| None);
        }
        let due = seen
            .length
            .is_none_or(|length| length.since.elapsed() >= settings.tail_idle);
        if due
            && Stillness::note(
                &mut seen.length,
                store.measure(partial).await?.length,
                settings.tail_idle,
            )
        {
            if !open.tail.is_leased() {
                return store.close_tail(open).await.map(|_| None);
            }
            // The writer keeps its lease, but only a sealed extent is scrubbed and repaired.
            if let Some(extent) = store.partial(partial).await?.open {
                store.retire(&extent).await?;
            }
            seen.length = None;
        }
        Ok(Some(seen))
    }
}

impl Job for TailKeeper {
    const NAME: &'static str = "close idle tails";

    fn pause(&self) -> Duration {
        let settings = self.store.peers.settings();
        settings.lease_timeout.min(settings.tail_idle) / 10
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        if !self.store.is_on_duty() {
            self.seen.clear();
            return Ok(());
        }
        let rings = self.store.available_rings(ServiceKind::Naming);
        let mut seen = HashMap::new();
        let mut pages = OpenFilePages::new(rings);
        let mut outcome = Ok(());
        // Writers cannot renew while the ring is away, so that time does not count against them.
        while let Some(page) = pages
            .next(&self.store)
            .await
            .inspect_err(|_| self.seen.clear())?
        {
            let keeper = &*self;
            let looks = stream::iter(page)
                .map(|open| async move { (open.tail.partial, keeper.look_at(open).await) });
            for (partial, look) in looks.buffer_unordered(FAN_OUT).collect::<Vec<_>>().await {
                match look {
                    Ok(None) => progress.advance(1),
                    Ok(Some(sighting)) => {
                        seen.insert(partial, sighting);
                    }
                    Err(error) => {
                        outcome = Err(error);
                        if let Some(before) = self.seen.get(&partial) {
                            seen.insert(partial, *before);
                        }
                    }
                }
            }
        }
        self.seen = seen;
        outcome
    }
}
