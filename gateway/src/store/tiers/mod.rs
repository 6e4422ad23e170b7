//! Tiers: users give policies to folders, and extents follow them.

mod mover;
mod provider;
mod tour;

use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use tarn_proto::ids::RequestId;
use tarn_proto::v1::{GetTierResponse, Tier, TierPolicy, TierProgress, TierSummary};
use tarn_proto::wire::change_account::Change;
use tarn_proto::wire::{
    CacheExtent, Extent, FindPolicy, Found, PolicyChange, PreparePolicy, SetPolicy,
};
use tarn_proto::{Error, Path, Result};

pub use self::mover::Mover;
use self::provider::Providers;
use self::tour::{Purpose, Tour};
use super::admission::Direction;
use super::work::{Work, report};
use super::{Store, Ticket};

const FETCHES_AT_ONCE: usize = 8;

impl Store {
    fn has_policies(&self) -> bool {
        self.peers
            .map()
            .account(&self.caller.account)
            .is_some_and(|account| account.has_policies)
    }

    /// The policy under which a new file at `path` starts. Being wrong only costs a move.
    /// With `keeps_own`, that is the policy of a file that it replaces.
    pub(super) async fn policy_for(&self, path: &Path, keeps_own: bool) -> Option<TierPolicy> {
        if !self.has_policies() {
            return None;
        }
        let query = FindPolicy {
            path: path.into(),
            keeps_own: Some(keeps_own),
        };
        self.ask(path, &query).await.ok()?.policy
    }

    /// Checks a policy that an entry is about to get, and notes that its account has policies.
    async fn admit_policy(&self, policy: Option<TierPolicy>) -> Result<PolicyChange> {
        if let Some(policy) = &policy {
            policy.check()?;
            self.detail(policy.to_string());
            if policy.goes_remote()
                && self.peers.map().remotes.is_empty()
                && self.options.remote.urls.is_empty()
            {
                return Err(Error::invalid(
                    "the cluster has no storage account; set remote.urls, or see `tarn admin remote add`",
                ));
            }
            if !self.has_policies() {
                self.change_own(RequestId::random(), Change::NotePolicies(true))
                    .await?;
            }
        }
        Ok(PolicyChange { policy })
    }

    /// Gives an entry a policy, or has it inherit.
    pub async fn set_tier(
        &self,
        ticket: Ticket,
        path: &Path,
        policy: Option<TierPolicy>,
    ) -> Result<()> {
        let change = self.admit_policy(policy).await?;
        let command = |intent| SetPolicy {
            path: path.into(),
            change,
            intent,
        };
        self.change_inherited(ticket, path, command, |intent| PreparePolicy {
            intent,
            path: path.into(),
            change,
        })
        .await
    }

    /// The same, but it fails with `ConditionFailed` unless the entry `holds` at the moment of the change.
    pub async fn set_tier_if(
        &self,
        ticket: Ticket,
        path: &Path,
        policy: Option<TierPolicy>,
        holds: impl Fn(&Found) -> bool,
    ) -> Result<()> {
        let change = self.admit_policy(policy).await?;
        let command = |intent| SetPolicy {
            path: path.into(),
            change,
            intent,
        };
        let step = |intent| PreparePolicy {
            intent,
            path: path.into(),
            change,
        };
        self.change_if(ticket, path, command, step, holds).await
    }

    /// The policy that an entry has or inherits.
    pub async fn tier(&self, path: &Path) -> Result<GetTierResponse> {
        let found = self.lookup(path).await?;
        Ok(GetTierResponse {
            policy: found.policy,
            inherited: found.policy.is_some() && found.entry.policy.is_none(),
        })
    }

    /// Running totals of the bytes below `path` in each tier.
    pub async fn summarize_tiers(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<TierSummary>> + use<>> {
        let tour = Tour::new(self.walk(path).await?, Purpose::Count);
        let total = TierSummary::default();
        Ok(report(self, Summary { tour, total }))
    }

    /// Moves what is below `path` now, and reports how far that is.
    pub async fn apply_tiers(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<TierProgress>> + use<>> {
        let tour = Tour::new(self.walk(path).await?, Purpose::MoveNow);
        let now = self.agreed_time().await?;
        Ok(report(
            self,
            Apply {
                tour,
                now,
                providers: Providers::default(),
                total: TierProgress::default(),
            },
        ))
    }

    /// Has the remote extents below `path` cached, and reports how far that is.
    pub async fn prefetch(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<TierProgress>> + use<>> {
        let tour = Tour::new(self.walk(path).await?, Purpose::Fetch);
        let total = TierProgress::default();
        Ok(report(self, Prefetch { tour, total }))
    }

    async fn cache(&self, extent: Extent) -> TierProgress {
        self.until_turn(Direction::Read).await;
        self.charge(
            Direction::Read,
            extent.seal.unwrap_or_default().length as usize,
        );
        let gateway = self
            .peers
            .map()
            .gateway_for(extent.id.0)
            .map_or(self.peers.me(), |node| node.id);
        let request = CacheExtent { extent };
        TierProgress::of(&request.extent, self.peers.call(gateway, &request).await)
    }
}

struct Summary {
    tour: Tour,
    total: TierSummary,
}

impl Work for Summary {
    type Total = TierSummary;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(spans) = self.tour.next(store).await? else {
            return Ok(false);
        };
        let total = &mut self.total;
        let now = tarn_proto::now();
        for (span, policy) in spans {
            let extent = &span.extent;
            let length = span.in_file.end - span.in_file.start;
            let is_on = |tier| {
                extent
                    .replicas
                    .iter()
                    .any(|replica| replica.tier() == tier && !replica.behind())
            };
            let is_pending = policy.is_some_and(|policy| {
                Providers::default()
                    .goal(store, extent, &policy, now)
                    .is_some()
            });
            let counts = [
                (&mut total.ssd, is_on(Tier::Ssd)),
                (&mut total.hdd, is_on(Tier::Hdd)),
                (&mut total.remote, extent.remote.is_some()),
                (&mut total.pending, is_pending),
            ];
            for (count, holds) in counts {
                if holds {
                    *count += length;
                }
            }
        }
        Ok(true)
    }

    fn total(&self) -> TierSummary {
        self.total
    }
}

struct Prefetch {
    tour: Tour,
    total: TierProgress,
}

impl Work for Prefetch {
    type Total = TierProgress;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(spans) = self.tour.next(store).await? else {
            return Ok(false);
        };
        let remote = Vec::from_iter(
            spans
                .into_iter()
                .map(|(span, _)| span.extent)
                .filter(|extent| extent.replicas.is_empty()),
        );
        let mut fetches = stream::iter(remote)
            .map(|extent| store.cache(extent))
            .buffer_unordered(FETCHES_AT_ONCE);
        while let Some(progress) = fetches.next().await {
            self.total += progress;
        }
        Ok(true)
    }

    fn total(&self) -> TierProgress {
        self.total.clone()
    }
}

struct Apply {
    tour: Tour,
    now: u64,
    providers: Providers,
    total: TierProgress,
}

impl Work for Apply {
    type Total = TierProgress;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(spans) = self.tour.next(store).await? else {
            self.total += self.providers.packs.flush(store, true).await;
            return Ok(false);
        };
        self.total += self.tour.take_failures();
        self.total += self.providers.receive(store, spans, self.now).await;
        Ok(true)
    }

    fn total(&self) -> TierProgress {
        self.total.clone()
    }
}
