//! Has a node's replicas count again after the node has taken a new id.
//!
//! The extents still list those replicas under the old id. Repair would get there too, but it treats each as a new copy,
//! and reads both it and another replica in full. This job only looks that a replica is there, as the census does
//! after any restart, and then changes the id. Whatever it misses is left to repair.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::Result;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::{Peers, Rings};
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{
    CheckReplica, Condition, Extent, ExtentName, ExtentSet, Nodes, ScanExtents, ServiceKind,
};

/// Enough for the ring to commit many changes with one sync.
const EXTENTS_AT_ONCE: usize = 128;

pub struct Inheritance {
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    /// The ids that this node's name had before.
    former: Vec<NodeId>,
    /// The rings that are not done, each with the last extent that is.
    left: Vec<(RingId, ExtentName)>,
}

impl Inheritance {
    /// `None` unless this node, which is called `name`, has replaced another of that name.
    pub fn new(name: &str, peers: Arc<Peers>, rings: Arc<Rings>) -> Option<Self> {
        let map = peers.map();
        let former = map
            .nodes
            .iter()
            .filter(|node| node.name == name && map.is_removed(node.id));
        let former = Vec::from_iter(former.map(|node| node.id));
        let left = map
            .rings
            .iter()
            .filter(|ring| ring.service() == ServiceKind::Extents);
        let left = left.map(|ring| (ring.id, ExtentName::default())).collect();
        (!former.is_empty()).then_some(Self {
            peers,
            rings,
            former,
            left,
        })
    }

    async fn inherit(&self, extent: Extent, progress: &Progress) -> Result<()> {
        let me = self.peers.me();
        let old = extent
            .replicas
            .iter()
            .find(|replica| self.former.contains(&replica.node) && !replica.behind());
        let Some((old, seal)) = old.zip(extent.seal) else {
            return Ok(());
        };
        let check = CheckReplica {
            extent: extent.id,
            length: seal.length,
            deep: false,
        };
        let checked = self.peers.call(me, &check).await;
        if !checked.is_ok_and(|checked| checked.condition() == Condition::Intact) {
            return Ok(());
        }
        let change = |node, change| self.rings.change_replica(extent.name(), node, change);
        // Repair takes the old id off the list first. So while that is listed, repair has deleted nothing here.
        let listed = change(me, Change::Add(old.tier)).await?;
        if listed.is_some_and(|extent| extent.holders().any(|holder| holder == old.node)) {
            change(me, Change::Confirm(old.tier)).await?;
            change(old.node, Change::RemoveKeeping(Nodes { nodes: vec![me] })).await?;
            progress.advance(1);
        }
        Ok(())
    }
}

impl Job for Inheritance {
    const NAME: &'static str = "inherit replicas";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        while let Some(&(ring, after)) = self.left.last() {
            let scan = ScanExtents {
                after,
                set: ExtentSet::All.into(),
            };
            let page = self.rings.call(ring, &scan).await?.extents;
            let last = page.last().map(Extent::name);
            stream::iter(page)
                .map(|extent| self.inherit(extent, progress))
                .buffer_unordered(EXTENTS_AT_ONCE)
                .try_collect::<()>()
                .await?;
            self.left.pop();
            self.left.extend(last.map(|last| (ring, last)));
        }
        Ok(())
    }
}
