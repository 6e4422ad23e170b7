//! Closes the tails that nobody uses: those of dead writers, and those that appenders have left idle.
//!
//! It goes by what it has itself seen stand still, so no two clocks are compared. Closing a tail is
//! always safe, so it does not matter if two gateways do this for a while.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::jobs::Job;
use tarn_proto::wire::{ListOpenFiles, OpenFile};
use tarn_proto::{Result, limits};

use super::{FAN_OUT, Store};

/// A number that rises while a tail is in use, and since when it has not.
#[derive(Clone, Copy)]
struct Sighting {
    progress: u64,
    since: Instant,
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

    fn is_on_duty(&self) -> bool {
        let map = self.store.peers.map();
        map.nodes
            .iter()
            .find(|node| node.up && node.gateway.is_some())
            .is_some_and(|first| first.id == self.store.peers.me())
    }

    /// Closes `open` if it is due, and otherwise returns what to remember of it.
    async fn look_at(&self, open: OpenFile) -> Result<Option<Sighting>> {
        let (store, before) = (&self.store, self.seen.get(&open.tail.partial).copied());
        let patience = if open.tail.is_leased() {
            store.options.lease_timeout
        } else {
            store.options.tail_idle
        };
        let due = before.is_none_or(|before| before.since.elapsed() >= patience);
        let progress = match open.tail.is_leased() {
            true => open.tail.renewals(),
            false if due => store.measure(open.tail.partial).await?.length,
            false => return Ok(before),
        };
        match before.filter(|before| before.progress == progress) {
            None => Ok(Some(Sighting {
                progress,
                since: Instant::now(),
            })),
            Some(_) if due => store.close_tail(open).await.map(|_| None),
            unchanged => Ok(unchanged),
        }
    }
}

impl Job for TailKeeper {
    const NAME: &'static str = "close idle tails";

    fn pause(&self) -> Duration {
        let options = &self.store.options;
        options.lease_timeout.min(options.tail_idle) / 10
    }

    async fn round(&mut self) -> Result<()> {
        let (mut seen, mut after, mut outcome) = (HashMap::new(), EntryId::default(), Ok(()));
        while self.is_on_duty() {
            let page = self
                .store
                .rings
                .call(self.store.naming()?, &ListOpenFiles { after })
                .await;
            // Writers cannot renew while the ring is away, so that time does not count against them.
            let page = page.inspect_err(|_| self.seen.clear())?.files;
            let (last, keeper) = (
                page.last().filter(|_| page.len() == limits::PAGE).copied(),
                &*self,
            );
            let looks = stream::iter(page)
                .map(|open| async move { (open.tail.partial, keeper.look_at(open).await) });
            for (partial, look) in looks.buffer_unordered(FAN_OUT).collect::<Vec<_>>().await {
                let sighting = look.unwrap_or_else(|error| {
                    outcome = Err(error);
                    self.seen.get(&partial).copied()
                });
                seen.extend(sighting.map(|sighting| (partial, sighting)));
            }
            let Some(last) = last else { break };
            after = last.file;
        }
        self.seen = seen;
        outcome
    }
}
