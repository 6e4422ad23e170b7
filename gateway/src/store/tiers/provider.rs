//! What every tier does to take an extent over: copy, verify, commit, and only then delete.
//!
//! Each commit is one change of the extent's row, and none leaves it without a copy. A move that is cut off
//! leaves an extent that is not yet as its policy wants, so the next tour takes it up again.

use std::collections::BTreeMap;

use futures::future::join_all;
use futures::{StreamExt, stream};
use tarn_proto::v1::{Tier, TierPolicy, TierProgress};
use tarn_proto::wire::tier_change::{Change, Wish};
use tarn_proto::wire::{Condition, Extent, ExtentName, MigrateReplica, TierChange};
use tarn_proto::{Error, Result, faults, limits};

use crate::store::layout::Span;
use crate::store::remote::Packer;
use crate::store::{Store, placement};

const MOVES_AT_ONCE: usize = 8;

/// Sealed extents, each with its policy.
type Batch = Vec<(Extent, TierPolicy)>;

/// A tier. An extent keeps its id and its stored blocks in each.
trait Provider {
    /// Whether `extent` is here as its policy wants and nowhere else, or as nearly as a backup lets it be.
    fn has(&self, store: &Store, extent: &Extent, policy: &TierPolicy) -> bool;

    /// Brings extents here, now or together with later ones.
    fn receive(&mut self, store: &Store, batch: Batch)
    -> impl Future<Output = TierProgress> + Send;
}

/// All tiers, for the extents of one account.
#[derive(Default)]
pub struct Providers {
    pub packs: Packs,
}

impl Providers {
    /// The tier that `extent` has yet to go to.
    pub fn goal(
        &self,
        store: &Store,
        extent: &Extent,
        policy: &TierPolicy,
        now: u64,
    ) -> Option<Tier> {
        let tier = policy.tier_at(
            extent
                .seal
                .map_or(0, |seal| now.saturating_sub(seal.modified)),
        );
        let is_there = if tier == Tier::Remote {
            self.packs.has(store, extent, policy)
        } else {
            Disks(tier).has(store, extent, policy)
        };
        (!is_there).then_some(tier)
    }

    pub async fn receive(
        &mut self,
        store: &Store,
        spans: Vec<(Span, Option<TierPolicy>)>,
        now: u64,
    ) -> TierProgress {
        let mut batches = BTreeMap::<Tier, Batch>::new();
        let mut total = TierProgress::default();
        for (Span { extent, .. }, policy) in spans {
            if let Some(policy) = policy.filter(|_| extent.seal.is_some())
                && let Some(tier) = self.goal(store, &extent, &policy, now)
            {
                batches.entry(tier).or_default().push((extent, policy));
            }
        }
        for (tier, batch) in batches {
            total += if tier == Tier::Remote {
                self.packs.receive(store, batch).await
            } else {
                Disks(tier).receive(store, batch).await
            };
        }
        total
    }
}

/// The nodes' disks of one kind.
struct Disks(Tier);

impl Provider for Disks {
    /// Replicas that are merely missing are repair's business.
    fn has(&self, store: &Store, extent: &Extent, policy: &TierPolicy) -> bool {
        let can_stay = |node| {
            store
                .peers
                .map()
                .node(node)
                .is_some_and(|node| node.writable.contains(&self.0.into()))
        };
        if store.was_open_in_backup(extent) && !extent.holders().all(can_stay) {
            return true;
        }

        // A policy without a number of replicas leaves that to the cluster.
        let is_count_right = if extent.exact() {
            policy.replicas > 0 && extent.wanted == policy.replicas
        } else {
            policy.replicas == 0
        };
        extent.remote.is_none()
            && is_count_right
            && extent
                .replicas
                .iter()
                .all(|replica| replica.tier() == self.0)
    }

    async fn receive(&mut self, store: &Store, batch: Batch) -> TierProgress {
        let disks = &*self;
        let mut total = TierProgress::default();
        let take = |(extent, policy): (Extent, TierPolicy)| async move {
            TierProgress::of(&extent, disks.take(store, &extent, policy).await)
        };
        let mut moves = stream::iter(batch)
            .map(take)
            .buffer_unordered(MOVES_AT_ONCE);
        while let Some(progress) = moves.next().await {
            total += progress;
        }
        total
    }
}

impl Disks {
    async fn take(&self, store: &Store, extent: &Extent, policy: TierPolicy) -> Result<()> {
        let replicas = if policy.replicas > 0 {
            policy.replicas
        } else {
            store.peers.settings().replicas as u32
        };
        let mut count = extent.replicas.len();
        loop {
            let outcome = self.place(store, extent.name(), policy, replicas).await;
            if count <= replicas as usize {
                return outcome;
            }
            // Repair removes surplus replicas meanwhile, and may have removed the very ones that were being moved.
            let now = store.rings.fate(extent.name()).await?.extent;
            let left = now.map(|extent| extent.replicas).unwrap_or_default();
            if left.len() >= count
                || outcome.is_ok() && left.iter().all(|replica| replica.tier() == self.0)
            {
                return outcome;
            }
            count = left.len();
        }
    }

    /// Gives the extent this many `replicas` in this tier.
    async fn place(
        &self,
        store: &Store,
        name: ExtentName,
        policy: TierPolicy,
        replicas: u32,
    ) -> Result<()> {
        let tier = self.0;
        let map = store.peers.map();
        let wish = Wish {
            tier: tier.into(),
            replicas,
            exact: policy.replicas > 0,
        };
        let Some(extent) = change_tier(store, name, Change::Wish(wish)).await? else {
            return Ok(());
        };
        faults::point("tier.wished").await?;

        // Within their nodes where that can be, and otherwise to other nodes.
        let length = extent.seal.unwrap_or_default().length;
        let able = map
            .present()
            .filter(|node| node.up && node.is_active() && node.writable.contains(&tier.into()));
        let (holding, others): (Vec<_>, Vec<_>) =
            able.partition(|node| extent.replica_on(node.id).is_some());
        let is_there = |node| {
            extent
                .replica_on(node)
                .is_some_and(|replica| replica.tier() == tier)
        };
        let mut chosen = Vec::from_iter(map.present().filter(|node| is_there(node.id)));
        let there = chosen.len();
        let movable = holding
            .into_iter()
            .filter(|node| !is_there(node.id))
            .collect();
        for candidates in [movable, others] {
            placement::choose(
                &mut chosen,
                candidates,
                replicas as usize,
                Default::default(),
                tier,
                &mut rand::rng(),
            );
        }
        for node in &chosen[there..] {
            match extent.replica_on(node.id) {
                Some(_) => {
                    store
                        .peers
                        .call(
                            node.id,
                            &MigrateReplica {
                                extent: name,
                                tier: tier.into(),
                                length,
                            },
                        )
                        .await?
                }
                None => store.copy_replica(&extent, node).await?,
            }
        }
        store.mend(name).await?;
        if chosen.len() < replicas as usize {
            return Err(Error::unavailable(format!(
                "{replicas} replicas need as many nodes with room on {}, and there are {}",
                tier.name(),
                chosen.len()
            )));
        }

        match store.rings.fate(name).await?.extent {
            Some(extent) if extent.remote.is_some() => detach(store, &extent).await,
            _ => Ok(()),
        }
    }
}

/// Returns the extent as it is afterwards, unless it is gone.
async fn change_tier(store: &Store, extent: ExtentName, change: Change) -> Result<Option<Extent>> {
    let change = TierChange {
        extent,
        change: Some(change),
    };
    Ok(store.rings.change_tiers(&[change]).await?.pop().flatten())
}

/// Gives up an extent's remote copy, once all its replicas have been read in full.
async fn detach(store: &Store, extent: &Extent) -> Result<()> {
    let length = extent.seal.unwrap_or_default().length;
    // After a restore, the list may name replicas that are long gone.
    let checks = extent
        .holders()
        .map(|node| store.check_replica(extent, node, length, true));
    let conditions = join_all(checks).await;
    faults::point("tier.recalled").await?;
    let are_intact = conditions
        .iter()
        .all(|condition| *condition == Ok(Condition::Intact));
    if are_intact
        && change_tier(store, extent.name(), Change::Detach(true))
            .await?
            .is_none_or(|after| after.remote.is_none())
    {
        Ok(())
    } else {
        Err(Error::unavailable(format!(
            "extent {}: its replicas are not all whole yet",
            extent.id
        )))
    }
}

/// Object storage. Extents wait for their pack to fill, with those that want as many copies.
#[derive(Default)]
pub struct Packs(BTreeMap<usize, Packer>);

impl Provider for Packs {
    fn has(&self, store: &Store, extent: &Extent, policy: &TierPolicy) -> bool {
        has_copies(extent, policy) && (extent.wanted == 0 || store.was_open_in_backup(extent))
    }

    async fn receive(&mut self, store: &Store, batch: Batch) -> TierProgress {
        let (packed, unpacked): (Batch, Batch) = batch
            .into_iter()
            .partition(|(extent, policy)| has_copies(extent, policy));
        for (extent, policy) in unpacked {
            self.0
                .entry(policy.copies())
                .or_insert_with(|| Packer::new(policy.copies(), true))
                .add(extent);
        }
        let mut total = self.flush(store, false).await;

        // Only their replicas have to go, if the copy from back then is still good.
        let mut good = Vec::new();
        for (extent, policy) in &packed {
            if store.check_remote(extent, true).await
                == vec![Ok(Condition::Intact); policy.copies()]
            {
                good.extend(extent.remote.clone().map(|copy| (extent, copy)))
            } else {
                total += TierProgress::of(
                    extent,
                    Err(Error::unavailable(format!(
                        "extent {}: its remote copy cannot be verified",
                        extent.id
                    ))),
                )
            }
        }
        for page in good.chunks(limits::PAGE) {
            total += store
                .attach_copies(page, true, store.newest_extent_ring())
                .await
                .unwrap_or_else(|error| TierProgress::failed(page.len(), &error));
        }
        total
    }
}

fn has_copies(extent: &Extent, policy: &TierPolicy) -> bool {
    extent
        .remote
        .as_ref()
        .is_some_and(|copy| copy.remotes.len() == policy.copies())
}

impl Packs {
    pub fn is_empty(&self) -> bool {
        self.0.values().all(Packer::is_empty)
    }

    /// Writes the packs that are full, and with `all` the rest too.
    pub async fn flush(&mut self, store: &Store, all: bool) -> TierProgress {
        let mut total = TierProgress::default();
        for packer in self.0.values_mut() {
            total += packer.flush(store, all).await;
        }
        total
    }
}
