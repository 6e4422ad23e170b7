//! Moves extents to where their policies want them. It keeps no state but how long it has been waiting
//! for packs to fill: each round looks at all that has a policy, so any can be cut off or run twice.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::ids::EntryId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::TierProgress;
use tarn_proto::wire::{Extent, Found, ListPolicies, ServiceKind};
use tarn_proto::{Path, Result};

use super::provider::Providers;
use super::tour::{Purpose, Tour};
use crate::store::Store;
use crate::store::walk::Walk;

/// After so many times `coalesce_after`, an extent of small blocks moves as it is.
const COALESCER_GRACE: u64 = 3;

/// Each account's extents are moved by one gateway.
pub struct Mover {
    store: Arc<Store>,
    /// Since when each account has had extents that wait for a pack.
    waiting: HashMap<String, Instant>,
    /// How long the last round only looked.
    looked_for: Duration,
}

impl Mover {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            waiting: HashMap::new(),
            looked_for: Duration::ZERO,
        }
    }

    /// Goes through all that has a policy in `account`.
    async fn tend(&mut self, account: &str, progress: &Progress) -> Result<()> {
        let store = self.store.gateway.acting_in(account);
        let mut providers = Providers::default();
        let now = store.agreed_time().await?;
        let mut total = TierProgress::default();
        let mut outcome = Ok(());
        for ring in store.available_rings(ServiceKind::Naming) {
            let mut after = EntryId::default();
            while let items = store
                .rings
                .call(
                    ring,
                    &ListPolicies {
                        account: account.into(),
                        after,
                    },
                )
                .await?
                .found
                && let Some(last) = items.last()
            {
                after = last.entry.id;
                for found in items {
                    // One tour that fails holds up no other policy.
                    outcome = outcome.and(
                        self.tour(&store, found, &mut providers, now, &mut total)
                            .await,
                    );
                }
            }
        }
        let since = self.waiting.remove(account).unwrap_or_else(Instant::now);
        if since.elapsed() >= store.peers.settings().pack_wait {
            let rest = providers.packs.flush(&store, true).await;
            if rest.failed > 0 {
                self.waiting.insert(account.into(), since);
            }
            total += rest;
        } else if !providers.packs.is_empty() {
            self.waiting.insert(account.into(), since);
        }
        progress.advance(total.extents as usize);
        outcome.and(total.outcome())
    }

    async fn tour(
        &mut self,
        store: &Store,
        top: Found,
        providers: &mut Providers,
        now: u64,
        total: &mut TierProgress,
    ) -> Result<()> {
        let mut tour = Tour::new(Walk::new(vec![(Path::root(), top)]), Purpose::MoveInTime);
        while let start = Instant::now()
            && let Some(mut spans) = tour.next(store).await?
        {
            // In a pack, small blocks would stay small, so the coalescer has a while to go first.
            let is_late = |extent: &Extent| {
                now.abs_diff(extent.open.unwrap_or_default().until)
                    > COALESCER_GRACE * store.peers.settings().coalesce_after.as_millis() as u64
            };
            spans.retain(|(span, _)| !span.extent.is_fragmented() || is_late(&span.extent));
            self.looked_for += start.elapsed();
            *total += tour.take_failures();
            *total += providers.receive(store, spans, now).await;
        }
        Ok(())
    }
}

impl Job for Mover {
    const NAME: &'static str = "move between tiers";

    /// Looking takes at most a tenth of its time.
    fn pause(&self) -> Duration {
        let settings = self.store.peers.settings();
        settings
            .tier_every
            .min(settings.pack_wait)
            .max(9 * self.looked_for)
            .max(Duration::from_millis(200))
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let map = self.store.peers.map();
        let me = self.store.peers.me();
        let mut outcome = Ok(());
        self.looked_for = Duration::ZERO;
        for account in map
            .accounts
            .iter()
            .filter(|account| account.has_policies)
            .map(|account| &account.settings.name)
        {
            if map
                .gateway_for(crc32fast::hash(account.as_bytes()).into())
                .is_some_and(|node| node.id == me)
            {
                outcome = outcome.and(
                    self.tend(account, progress)
                        .await
                        .map_err(|error| error.about(format_args!("account {account}"))),
                );
            }
        }
        outcome
    }
}
