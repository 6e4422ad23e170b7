//! What the storage accounts hold, and what their requests have cost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tarn_proto::Result;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::{Remote, RemoteStatus, RemoteUse};
use tarn_proto::wire::{AddRemoteUse, GetMap, GetRemoteUses, RemoteSpec};

use crate::store::{Gateway, Store};

impl Store {
    /// All storage accounts, with what they hold and have cost.
    pub async fn list_remotes(&self) -> Result<Vec<RemoteStatus>> {
        self.add_configured_remotes().await?;
        let uses = self
            .rings
            .call(RingId::CLUSTER, &GetRemoteUses {})
            .await?
            .by_id;
        let mut held = HashMap::<u32, (u64, u64)>::new();
        let mut after = 0;
        while let packs = self.packs_after(after).await?
            && let Some(last) = packs.last()
        {
            after = last.name.id;
            for pack in &packs {
                for id in &pack.remotes {
                    let (count, bytes) = held.entry(*id).or_default();
                    *count += 1;
                    *bytes += pack.bytes;
                }
            }
        }
        let describe = |RemoteSpec { remote, .. }| {
            let Remote { id, prices, .. } = remote;
            let prices = prices.unwrap_or_default();
            let used = uses.get(&id).copied().unwrap_or_default();
            let (packs, bytes) = held.get(&id).copied().unwrap_or_default();
            RemoteStatus {
                remote: Some(remote),
                packs,
                bytes,
                used: Some(used),
                request_cost: ((used.writes + used.lists) as f64 * prices.thousand_writes
                    + used.reads as f64 * prices.thousand_reads)
                    / 1000.0,
                monthly_cost: bytes as f64 / f64::from(1 << 30) * prices.gib_month,
                tripped: self.remotes.health_of(id).cause().is_some(),
            }
        };
        Ok(self
            .rings
            .call(RingId::CLUSTER, &GetMap {})
            .await?
            .remotes
            .into_iter()
            .map(describe)
            .collect())
    }
}

/// Adds this gateway's requests to the storage accounts' totals.
pub struct UseReporter {
    gateway: Arc<Gateway>,
    /// A command whose answer has not come.
    pending: Option<(RequestId, AddRemoteUse)>,
}

impl UseReporter {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self {
            gateway,
            pending: None,
        }
    }
}

impl Job for UseReporter {
    const NAME: &'static str = "count remote requests";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let (id, command) = self.pending.get_or_insert_with(|| {
            let mut command = AddRemoteUse::default();
            for (id, bucket) in self.gateway.remotes.buckets.lock().iter() {
                let used = std::mem::take(&mut *bucket.unreported.lock());
                if used != RemoteUse::default() {
                    command.uses.by_id.insert(*id, used);
                }
            }
            (RequestId::random(), command)
        });
        if !command.uses.by_id.is_empty() {
            self.gateway
                .rings
                .once(RingId::CLUSTER, *id, command)
                .await?;
            progress.advance(1);
        }
        self.pending = None;
        Ok(())
    }
}
