//! Gives every extent the replicas that it should have, the most endangered first. Draining a node is
//! the same work, since its replicas no longer count.
//!
//! A new replica is listed as behind, filled and verified by its node, and only then confirmed. One is
//! removed only after another has just been read in full and the rest have been seen to exist.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use tarn_proto::ids::{ExtentId, NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::Tier;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{
    self, Condition, Extent, ExtentSet, ExtentTally, MarkDrained, Node, ReleaseReplica,
    RestoreReplica, Standing,
};
use tarn_proto::{Error, Result, faults};

use super::Scan;
use super::plan::{Nodes, Step};
use crate::store::{Store, placement};

/// The most extents in one round, which then looks again at what is most urgent.
const BATCH: usize = 4096;
const REPAIRS_AT_ONCE: usize = 8;
const STEPS_PER_EXTENT: usize = 16;
/// How long an extent that could not be repaired gives way to others.
const REST: Duration = Duration::from_secs(5);
/// The least time between two full scans that only count.
const RECOUNT: Duration = Duration::from_secs(10);
/// Nor do they take more than one part in so many of the time.
const RECOUNT_SHARE: u32 = 20;
/// How long a gateway may go on placing replicas by an old map.
const STALE_MAP: Duration = Duration::from_secs(2);

impl Store {
    /// Where a new replica of `extent` should be.
    fn tier_of(&self, extent: &Extent) -> Tier {
        let tier = extent
            .tier
            .map(|_| extent.tier())
            .or(extent.replicas.first().map(|replica| replica.tier()));
        tier.unwrap_or(self.peers.settings().tier)
    }

    /// Repairs one extent now, taking no node for dead.
    pub(in crate::store) async fn mend(&self, extent: wire::ExtentName) -> Result<()> {
        self.repair(
            &Nodes {
                map: &self.peers.map(),
                dead: &HashSet::new(),
            },
            extent,
        )
        .await
    }

    /// Adds a replica of a sealed extent on `node`.
    pub(in crate::store) async fn copy_replica(&self, extent: &Extent, node: &Node) -> Result<()> {
        let tier = self.tier_of(extent);
        let change = Some(Change::Add(placement::replica_on(node, tier).tier));
        let wanted = Some(self.wanted_replicas(extent) as u32);
        self.rings
            .change_extent(&wire::ChangeReplica {
                extent: extent.name(),
                node: node.id,
                change,
                wanted,
            })
            .await?;
        faults::point("repair.listed").await?;
        self.restore_replica(extent, node.id).await
    }

    async fn restore_replica(&self, extent: &Extent, node: NodeId) -> Result<()> {
        if faults::is_on("hold-repair") {
            return Err(tarn_proto::Error::unavailable("an injected fault"));
        }
        let extent = extent.name();
        self.peers.call(node, &RestoreReplica { extent }).await
    }

    /// Removes the replica on `node`, if all of `kept` are really there and the last of them reads well,
    /// or, if none is kept, a remote copy does.
    pub(super) async fn remove_replica(
        &self,
        extent: &Extent,
        node: NodeId,
        kept: Vec<NodeId>,
    ) -> Result<()> {
        let length = extent.seal.unwrap_or_default().length;
        let checks = kept
            .iter()
            .map(|other| self.check_replica(extent, *other, length, Some(other) == kept.last()));
        let is_safe = if kept.is_empty() {
            let conditions = self.check_remote(extent, true).await;
            conditions.contains(&Ok(Condition::Intact))
        } else {
            let conditions = join_all(checks).await;
            conditions
                .iter()
                .all(|condition| *condition == Ok(Condition::Intact))
        };
        if !is_safe {
            return Err(Error::unavailable(
                "a copy that would be kept is not intact",
            ));
        }
        self.rings
            .change_replica(
                extent.name(),
                node,
                Change::RemoveKeeping(wire::Nodes { nodes: kept }),
            )
            .await?;
        faults::point("repair.unlisted").await?;
        self.peers
            .call(
                node,
                &ReleaseReplica {
                    extent: extent.name(),
                },
            )
            .await
            .ok();
        Ok(())
    }

    async fn take_step(&self, nodes: &Nodes<'_>, extent: &Extent, step: Step) -> Result<()> {
        let sound = extent
            .replicas
            .iter()
            .filter(|replica| !replica.behind() && nodes.lasts(replica));
        let mut sound: Vec<_> = sound
            .filter_map(|replica| nodes.map.node(replica.node))
            .collect();
        match step {
            Step::Seal => self.retire(extent).await,
            Step::Restore(node) => self.restore_replica(extent, node).await,
            Step::Copy => {
                let count = sound.len();
                let candidates = nodes.candidates(extent).collect();
                placement::choose(
                    &mut sound,
                    candidates,
                    count + 1,
                    NodeId::default(),
                    self.tier_of(extent),
                    &mut rand::rng(),
                );
                self.copy_replica(
                    extent,
                    sound
                        .get(count)
                        .ok_or_else(|| Error::unavailable("no node has room"))?,
                )
                .await
            }
            Step::Remove(node) => {
                let kept = sound
                    .iter()
                    .filter(|other| other.up && other.id != node)
                    .map(|other| other.id)
                    .collect();
                self.remove_replica(extent, node, kept).await
            }
        }
    }

    /// Takes steps until the extent needs no more, or none of those that it needs works.
    async fn repair(&self, nodes: &Nodes<'_>, extent: wire::ExtentName) -> Result<()> {
        'steps: for _ in 0..STEPS_PER_EXTENT {
            let Some(extent) = self.rings.fate(extent).await?.extent else {
                break;
            };
            if self.moving.lock().contains(&extent.id) {
                break;
            }
            let mut outcome = Ok(());
            for step in nodes.steps(&extent, self.wanted_replicas(&extent)) {
                match self.take_step(nodes, &extent, step).await {
                    Ok(()) => continue 'steps,
                    Err(error) => {
                        outcome = Err(Error::unavailable(format!("extent {}: {error}", extent.id)))
                    }
                }
            }
            // Someone else may have taken the step meanwhile.
            if outcome.is_ok()
                || self.rings.fate(extent.name()).await?.extent.as_ref() == Some(&extent)
            {
                return outcome;
            }
        }
        Ok(())
    }
}

pub struct Repairer {
    store: Arc<Store>,
    down_since: HashMap<NodeId, Instant>,
    /// The version of the map and the dead nodes that every extent was last found to agree with.
    /// While they stand, only the extents that are known to be flawed need a look.
    settled: Option<(u64, HashSet<NodeId>)>,
    /// The version of the map that this gateway last saw.
    map_version: u64,
    /// When it first saw that.
    map_seen: Instant,
    resting: HashMap<ExtentId, Instant>,
    /// [`Survey::away`] of the last full scan.
    away: ExtentTally,
    /// Until when that is believed, unless it is nothing.
    recount_at: Instant,
}

impl Repairer {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            down_since: HashMap::new(),
            settled: None,
            map_version: 0,
            map_seen: Instant::now(),
            resting: HashMap::new(),
            away: ExtentTally::default(),
            recount_at: Instant::now(),
        }
    }

    fn dead_nodes(&mut self, map: &wire::ClusterMap) -> HashSet<NodeId> {
        let mut down_since = HashMap::new();
        for node in map.nodes.iter().filter(|node| !node.up) {
            let since = self.down_since.get(&node.id).copied();
            down_since.insert(node.id, since.unwrap_or_else(Instant::now));
        }
        self.down_since = down_since;
        self.down_since
            .iter()
            .filter(|(_, since)| since.elapsed() >= self.store.peers.settings().dead_after)
            .map(|(node, _)| *node)
            .collect()
    }

    async fn survey(&self, nodes: &Nodes<'_>, flawed_only: bool) -> Result<Survey> {
        let store = &self.store;
        let mut found = Survey::default();
        let mut scan = Scan::new(
            store,
            if flawed_only {
                ExtentSet::Flawed
            } else {
                ExtentSet::All
            },
        );
        while let Some(mut page) = scan.next(store).await? {
            found.used.extend(
                page.iter()
                    .flat_map(|extent| &extent.replicas)
                    .map(|replica| replica.node),
            );
            for extent in &page {
                let tally = if extent.is_flawed() {
                    &mut found.flawed
                } else {
                    &mut found.away
                };
                nodes.tally(extent, store.wanted_replicas(extent), tally);
            }
            page.retain(|extent| {
                !nodes
                    .steps(extent, store.wanted_replicas(extent))
                    .is_empty()
            });
            found.count += page.len();
            found.unflawed += page.iter().filter(|extent| !extent.is_flawed()).count();
            found.urgent.extend(
                page.into_iter()
                    .filter(|extent| !self.resting.contains_key(&extent.id)),
            );
            found
                .urgent
                .sort_by_cached_key(|extent| nodes.readable(extent));
            found.urgent.truncate(BATCH);
        }
        found.is_complete = scan.was_complete(store).await;
        Ok(found)
    }
}

/// What a scan found.
#[derive(Default)]
struct Survey {
    urgent: Vec<Extent>,
    /// How many extents need work.
    count: usize,
    /// How many of those only a full scan finds.
    unflawed: usize,
    /// What the extents lack that are known to be flawed.
    flawed: ExtentTally,
    /// And the others, whose replicas are on nodes that are down.
    away: ExtentTally,
    /// The nodes that have replicas.
    used: HashSet<NodeId>,
    /// Whether it has seen every extent.
    is_complete: bool,
}

impl Job for Repairer {
    const NAME: &'static str = "repair";

    fn pause(&self) -> Duration {
        self.store
            .polling_pause(Duration::from_millis(500), &[wire::ServiceKind::Extents])
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let map = self.store.peers.map();
        let dead = self.dead_nodes(&map);
        if self.map_version != map.version {
            self.map_version = map.version;
            self.map_seen = Instant::now();
            // What could not be repaired before may be possible now.
            self.resting.clear();
        }
        if !self.store.is_on_duty() {
            self.settled = None;
            self.store.findings.lock().extents = None;
            progress.set_remaining(0);
            return Ok(());
        }
        self.resting.retain(|_, since| since.elapsed() < REST);
        let nodes = &Nodes {
            map: &map,
            dead: &dead,
        };
        let state = Some((map.version, dead.clone()));
        let start = Instant::now();
        let census = self.store.findings.lock().census;
        // Some of those extents may have been freed since.
        let is_counted = self.away == ExtentTally::default() || start < self.recount_at;
        let is_settled = self.settled == state && is_counted;
        let map_is_known = self.map_seen.elapsed() >= STALE_MAP;
        let Survey {
            urgent,
            count,
            unflawed,
            flawed,
            away,
            used,
            is_complete,
        } = self.survey(nodes, is_settled).await?;
        if is_complete {
            self.away = away;
            self.recount_at = start + RECOUNT.max(RECOUNT_SHARE * start.elapsed());
        } else if !is_settled {
            // A ring that is away may have all that the last scan counted.
            self.away.missing = self.away.missing.max(away.missing);
            self.away.under_replicated = self.away.under_replicated.max(away.under_replicated);
            self.settled = None;
        }
        let is_current = (is_complete || is_settled) && census == map.version;
        self.store.findings.lock().extents = Some(ExtentTally {
            missing: flawed.missing + self.away.missing,
            under_replicated: flawed.under_replicated + self.away.under_replicated,
            map_version: if is_current { map.version } else { 0 },
        });
        progress.set_remaining(count);

        let store = &*self.store;
        let mut outcome = Ok(());
        if is_complete && map_is_known {
            let draining = map
                .nodes
                .iter()
                .filter(|node| node.standing() == Standing::Draining);
            let mut draining: Vec<_> = draining.map(|node| node.id).collect();
            self.settled = state.filter(|_| unflawed == 0 && draining.is_empty());
            if let Some(node) = draining
                .iter()
                .find(|node| count == 0 && used.contains(node))
            {
                outcome = Err(Error::unavailable(format!(
                    "no node can take the replicas of {}; add one",
                    map.name_of(*node)
                )));
            }
            draining.retain(|node| !used.contains(node));
            for node in draining {
                store
                    .rings
                    .call(RingId::CLUSTER, &MarkDrained { node })
                    .await?;
            }
        }
        // After a change other extents may be more urgent, but a map that keeps changing must not stop all repair.
        let deadline = Instant::now() + RECOUNT.max(start.elapsed());
        let is_wanted =
            |_: &Extent| Instant::now() < deadline || store.peers.map().version == map.version;
        let repairs = stream::iter(urgent.into_iter().take_while(is_wanted))
            .map(|extent| async move { (extent.id, store.repair(nodes, extent.name()).await) });
        let mut repairs = repairs.buffer_unordered(REPAIRS_AT_ONCE);
        while let Some((extent, result)) = repairs.next().await {
            match result {
                Ok(()) => progress.advance(1),
                Err(_) => {
                    self.resting.insert(extent, Instant::now());
                    outcome = result;
                }
            }
        }
        outcome
    }
}
