//! What a ring's leader does so that no intent depends on its gateway.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tarn_proto::ids::{IntentId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::Rings;
use tarn_proto::wire::{
    FinishIntents, ListPrepared, ListUndelivered, MarkDelivered, Tidy, TidyDue,
};
use tarn_proto::{Result, limits};

use crate::ring::Ring;

/// Takes the ring's commits to their participants.
pub struct Courier {
    ring: Arc<Ring>,
    rings: Arc<Rings>,
}

impl Courier {
    pub fn new(ring: Arc<Ring>, rings: Arc<Rings>) -> Self {
        Self { ring, rings }
    }
}

impl Job for Courier {
    const NAME: &'static str = "deliver decisions";

    fn pause(&self) -> Duration {
        Duration::from_millis(500)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let here = self.ring.id();
        let mut after = IntentId::default();
        let mut unreachable = BTreeSet::new();
        while self.ring.is_leader() && self.ring.peek(super::has_undelivered) {
            let mut page = self
                .rings
                .call(here, &ListUndelivered { after })
                .await?
                .intents;
            let Some(last) = page.last() else { break };
            let more = page.len() == limits::PAGE;
            after = last.id;

            let mut by_ring = BTreeMap::<RingId, FinishIntents>::new();
            for intent in &page {
                for ring in &intent.participants {
                    by_ring.entry(*ring).or_default().committed.push(intent.id);
                }
            }
            for (ring, outcomes) in by_ring {
                // One ring without a quorum must not hold up the intents that it has no part in.
                if !unreachable.contains(&ring)
                    && self.rings.finish_all(ring, &outcomes).await.is_err()
                {
                    unreachable.insert(ring);
                }
            }
            page.retain(|intent| {
                !intent
                    .participants
                    .iter()
                    .any(|ring| unreachable.contains(ring))
            });
            self.rings
                .call(
                    here,
                    &MarkDelivered {
                        intents: page.iter().map(|intent| intent.id).collect(),
                    },
                )
                .await?;
            progress.advance(page.len());
            if !more {
                break;
            }
        }
        Ok(())
    }
}

/// Ends the intents that hold locks in the ring for long, and tidies its leases and decisions.
pub struct Sweeper {
    ring: Arc<Ring>,
    rings: Arc<Rings>,
    /// Those that the last round saw. What is still there gets a closer look.
    seen: Vec<IntentId>,
}

impl Sweeper {
    const AT_ONCE: usize = 64;

    pub fn new(ring: Arc<Ring>, rings: Arc<Rings>) -> Self {
        Self {
            ring,
            rings,
            seen: Vec::new(),
        }
    }

    /// All of them, in order, so that those which cannot be ended hide no others.
    async fn prepared(&self) -> Result<Vec<IntentId>> {
        let mut all = Vec::new();
        loop {
            let after = all.last().copied().unwrap_or_default();
            let page = self
                .rings
                .call(self.ring.id(), &ListPrepared { after })
                .await?
                .intents;
            all.extend(&page);
            if page.len() < limits::PAGE {
                return Ok(all);
            }
        }
    }
}

impl Job for Sweeper {
    const NAME: &'static str = "sweep intents";

    fn pause(&self) -> Duration {
        Duration::from_secs(3)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let here = self.ring.id();
        let rings = &self.rings;
        if !self.ring.is_leader() {
            return Ok(());
        }
        while rings
            .call(
                here,
                &TidyDue {
                    now: tarn_proto::now(),
                },
            )
            .await?
            .value
        {
            rings.call(here, &Tidy::default()).await?;
        }
        let prepared = self.prepared().await?;
        let mut lingering = std::mem::replace(&mut self.seen, prepared);
        lingering.retain(|intent| self.seen.binary_search(intent).is_ok());
        progress.set_remaining(lingering.len());
        let outcomes = stream::iter(lingering)
            .map(|intent| rings.resolve(here, intent))
            .buffer_unordered(Self::AT_ONCE);
        for ended in outcomes.collect::<Vec<_>>().await {
            progress.advance(ended?.into());
        }
        Ok(())
    }
}
