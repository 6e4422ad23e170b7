//! Moves replicas until each node's share of the bytes matches its share of the capacity.
//!
//! Every move narrows the gap between two nodes, so it ends; and it keeps no state but a flag in the
//! map, which it clears when a whole pass finds nothing to move.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::Result;
use tarn_proto::ids::{ExtentId, NodeId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::ChangeRequest;
use tarn_proto::v1::change_request::Change;
use tarn_proto::wire::{Extent, ExtentSet, Node};

use super::Scan;
use crate::store::Store;

/// Gaps below this part of a node's mean load are left alone.
const TOLERANCE: f64 = 0.05;
const MOVES_AT_ONCE: usize = 4;

/// How many bytes each node has above its share.
struct Balance<'a> {
    excess: HashMap<NodeId, (&'a Node, f64)>,
    tolerance: f64,
}

impl<'a> Balance<'a> {
    fn new(nodes: Vec<&'a Node>, loads: &HashMap<NodeId, u64>) -> Self {
        let load = |node: &Node| loads.get(&node.id).copied().unwrap_or(0) as f64;
        let total: f64 = nodes.iter().map(|node| load(node)).sum();
        let capacity: f64 = nodes.iter().map(|node| node.capacity as f64).sum();
        let excess = nodes.iter().map(|node| {
            (
                node.id,
                (*node, load(node) - total * node.capacity as f64 / capacity),
            )
        });
        Self {
            excess: excess.collect(),
            tolerance: TOLERANCE * total / nodes.len() as f64,
        }
    }

    /// Finds a move for one replica of `extent`, and counts it as made.
    fn plan(&mut self, extent: &Extent) -> Option<(NodeId, &'a Node)> {
        let size = extent.seal.filter(|_| !extent.is_flawed())?.stored as f64;
        let holders: Vec<_> = extent
            .holders()
            .map(|node| self.excess.get(&node).copied())
            .collect::<Option<_>>()?;
        let (from, over) = holders
            .iter()
            .copied()
            .max_by(|(_, a), (_, b)| a.total_cmp(b))?;
        let crowding = |node: &Node| {
            let others = || {
                holders
                    .iter()
                    .map(|(other, _)| other)
                    .filter(|other| other.id != from.id)
            };
            (
                others().filter(|other| other.rack == node.rack).count(),
                others().filter(|other| other.host == node.host).count(),
            )
        };
        let fits = |node: &Node| {
            extent.replica_on(node.id).is_none()
                && node
                    .writable
                    .iter()
                    .any(|tier| extent.tier.is_none_or(|wished| wished == *tier))
                && crowding(node) <= crowding(from)
        };
        let (to, under) = self
            .excess
            .values()
            .copied()
            .filter(|(node, _)| fits(node))
            .min_by(|(_, a), (_, b)| a.total_cmp(b))?;
        if over - under <= size + self.tolerance {
            return None;
        }
        self.excess
            .extend([(from.id, (from, over - size)), (to.id, (to, under + size))]);
        Some((from.id, to))
    }
}

/// Keeps repair away from an extent.
struct Moving<'a>(&'a Store, ExtentId);

impl<'a> Moving<'a> {
    fn new(store: &'a Store, extent: ExtentId) -> Self {
        store.moving.lock().insert(extent);
        Self(store, extent)
    }
}

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.moving.lock().remove(&self.1);
    }
}

pub struct Rebalancer(pub Arc<Store>);

impl Rebalancer {
    async fn relocate(&self, extent: Extent, from: NodeId, to: &Node) -> Result<()> {
        let store = &self.0;
        let _moving = Moving::new(store, extent.id);
        store.copy_replica(&extent, to).await?;
        // Another gateway's repair may have seen one too many by now, and removed another.
        let Some(extent) = store.rings.fate(extent.name()).await?.extent else {
            return Ok(());
        };
        let kept: Vec<_> = extent.holders().filter(|node| *node != from).collect();
        if kept.len() >= store.wanted_replicas(&extent) {
            store.remove_replica(&extent, from, kept).await
        } else {
            Ok(())
        }
    }
}

impl Job for Rebalancer {
    const NAME: &'static str = "rebalance";

    fn pause(&self) -> Duration {
        Duration::from_millis(500)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &*self.0;
        let map = self.0.peers.map();
        let is_wanted = || store.peers.map().rebalancing && store.is_on_duty();
        let mut scan = Scan::new(store, ExtentSet::All);
        let mut loads = HashMap::new();
        while is_wanted()
            && let Some(page) = scan.next(store).await?
        {
            for extent in page {
                for node in extent.holders() {
                    *loads.entry(node).or_default() += extent.seal.unwrap_or_default().stored;
                }
            }
        }
        let nodes = map
            .nodes
            .iter()
            .filter(|node| node.storage && node.up && node.is_active() && node.capacity > 0);
        let mut scan = Scan::new(store, ExtentSet::All);
        let mut balance = Balance::new(nodes.collect(), &loads);
        let mut moved = false;
        while is_wanted() {
            let Some(page) = scan.next(store).await? else {
                // A ring that is away may have extents to move.
                if !moved && scan.was_complete(store).await {
                    let change = Some(Change::Rebalance(false));
                    store.change(ChangeRequest { change }).await?;
                }
                return Ok(());
            };
            let planned = page.into_iter().filter_map(|extent| {
                balance
                    .plan(&extent)
                    .map(|(from, to)| self.relocate(extent, from, to))
            });
            let moves = Vec::from_iter(planned);
            moved |= !moves.is_empty();
            progress.set_remaining(moves.len());
            let moves = stream::iter(moves)
                .buffer_unordered(MOVES_AT_ONCE)
                .map_ok(|()| progress.advance(1));
            moves.try_collect::<()>().await?;
        }
        progress.set_remaining(0);
        Ok(())
    }
}
