//! What an extent needs next, from its replicas and the state of their nodes.

use std::collections::HashSet;

use tarn_proto::ids::NodeId;
use tarn_proto::wire::{ClusterMap, Extent, ExtentTally, Node, Replica};

/// The nodes, as repair sees them.
pub struct Nodes<'a> {
    pub map: &'a ClusterMap,
    /// Those that have been down for so long that nobody waits for them.
    pub dead: &'a HashSet<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Only a sealed extent can be repaired.
    Seal,
    /// Make this node's replica whole.
    Restore(NodeId),
    /// Add a replica on another node.
    Copy,
    /// Take this node's replica away.
    Remove(NodeId),
}

impl Nodes<'_> {
    fn is_up(&self, replica: &Replica) -> bool {
        self.map.node(replica.node).is_some_and(|node| node.up)
    }

    /// Whether the replica's node is there to stay. One that this map does not have yet is new.
    pub fn lasts(&self, replica: &Replica) -> bool {
        !self.dead.contains(&replica.node)
            && self.map.node(replica.node).is_none_or(Node::is_active)
    }

    /// How many replicas of `extent` can be read now. The fewer, the sooner it is repaired.
    pub fn readable(&self, extent: &Extent) -> usize {
        extent
            .replicas
            .iter()
            .filter(|replica| !replica.behind() && self.is_up(replica))
            .count()
    }

    /// Counts `extent` if it has fewer than `target` replicas that can be read.
    pub fn tally(&self, extent: &Extent, target: usize, tally: &mut ExtentTally) {
        match self.readable(extent) {
            0 if extent.remote.is_none() => tally.missing += 1,
            readable if readable < target => tally.under_replicated += 1,
            _ => {}
        }
    }

    /// The nodes that could take a replica of `extent`.
    pub fn candidates(&self, extent: &Extent) -> impl Iterator<Item = &Node> {
        let has_room = |node: &&Node| node.up && node.has_room();
        self.map
            .nodes
            .iter()
            .filter(has_room)
            .filter(|node| extent.replica_on(node.id).is_none())
    }

    /// The steps that would bring `extent` closer to `target` replicas, the best first.
    pub fn steps(&self, extent: &Extent, target: usize) -> Vec<Step> {
        let replicas = || extent.replicas.iter();
        let sound = || replicas().filter(|replica| !replica.behind() && self.lasts(replica));
        // A node that is down for a moment is waited for, with whatever it has.
        let awaited = replicas()
            .filter(|replica| replica.behind() && self.lasts(replica) && !self.is_up(replica))
            .count();
        let can_copy = sound().count() + awaited < target
            && self.candidates(extent).next().is_some()
            && (extent.remote.is_some() || replicas().any(|replica| self.is_up(replica)));
        if extent.seal.is_none() {
            let needs_repair = can_copy || sound().count() < extent.replicas.len();
            return Vec::from_iter(needs_repair.then_some(Step::Seal));
        }
        let mut steps = Vec::new();
        if sound().count() < target {
            // On a node that is leaving too, if that is the only way to get a good one.
            let mendable = replicas().filter(|replica| {
                replica.behind()
                    && self.is_up(replica)
                    && (self.lasts(replica) || self.readable(extent) == 0)
            });
            steps.extend(mendable.map(|replica| Step::Restore(replica.node)));
            // Without one good replica, copies would only spread what cannot be finished.
            if can_copy && (self.readable(extent) > 0 || extent.replicas.len() < 2 * target) {
                steps.push(Step::Copy);
            }
        }
        let kept = sound().filter(|replica| self.is_up(replica)).count();
        let crowding = |replica: &&Replica| {
            let rack = |replica: &Replica| self.map.node(replica.node).map(|node| &node.rack);
            (
                extent.tier.is_some_and(|tier| tier != replica.tier),
                sound().filter(|other| rack(other) == rack(replica)).count(),
            )
        };
        let surplus = match replicas().find(|replica| replica.behind() || !self.lasts(replica)) {
            Some(unsound) if kept >= target => Some(unsound),
            // One in the wrong tier, or else the oldest of those in the fullest rack.
            None if kept > target => sound()
                .filter(|replica| self.is_up(replica))
                .rev()
                .max_by_key(crowding),
            _ => replicas().find(|replica| kept > 0 && self.map.is_removed(replica.node)),
        };
        steps.extend(surplus.map(|replica| Step::Remove(replica.node)));
        steps
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use tarn_proto::wire::{Seal, Standing};

    use super::*;

    fn random_cluster(rng: &mut StdRng) -> (ClusterMap, HashSet<NodeId>, Extent) {
        let node = |id| {
            let standing = *[
                Standing::Active,
                Standing::Active,
                Standing::Active,
                Standing::Draining,
                Standing::Removed,
            ]
            .choose(rng)
            .unwrap();
            let up = standing != Standing::Removed && rng.random_bool(0.75);
            let rack = rng.random_range(0..3).to_string();
            Node {
                id: NodeId(id),
                storage: true,
                up,
                standing: standing.into(),
                rack,
                writable: vec![1],
                ..Node::default()
            }
        };
        let map = ClusterMap {
            nodes: (0..7).map(node).collect(),
            ..ClusterMap::default()
        };
        let dead = map
            .nodes
            .iter()
            .filter(|node| !node.up && rng.random())
            .map(|node| node.id)
            .collect();
        let mut replicas: Vec<_> = (0..7)
            .map(|id| Replica {
                node: NodeId(id),
                tier: 1,
                behind: Some(rng.random_bool(0.3)),
            })
            .collect();
        replicas.retain(|_| rng.random());
        (
            map,
            dead,
            Extent {
                replicas,
                seal: Some(Seal::default()),
                ..Extent::default()
            },
        )
    }

    #[test]
    fn repair_ends_and_never_leaves_fewer_good_replicas_than_it_should() {
        let mut rng = StdRng::seed_from_u64(8);
        for round in 0..5000 {
            let (map, dead, mut extent) = random_cluster(&mut rng);
            let nodes = Nodes {
                map: &map,
                dead: &dead,
            };
            let had_one = nodes.readable(&extent) > 0;
            for taken in 0.. {
                let before = nodes.readable(&extent);
                let Some(step) = nodes.steps(&extent, 3).first().copied() else {
                    break;
                };
                match step {
                    Step::Seal => unreachable!(),
                    Step::Restore(node) => extent
                        .replicas
                        .iter_mut()
                        .filter(|replica| replica.node == node)
                        .for_each(|replica| replica.behind = None),
                    Step::Copy => {
                        let node = nodes.candidates(&extent).next().unwrap().id;
                        extent.replicas.push(Replica {
                            node,
                            tier: 1,
                            behind: None,
                        });
                    }
                    Step::Remove(node) => extent.replicas.retain(|replica| replica.node != node),
                }
                assert!(
                    nodes.readable(&extent) >= before.min(3) && taken < 20,
                    "round {round}: {step:?}"
                );
            }
            let lasting = extent
                .replicas
                .iter()
                .filter(|replica| nodes.lasts(replica))
                .count();
            assert!(
                !had_one || lasting >= 3 || nodes.candidates(&extent).next().is_none(),
                "round {round}"
            );
        }
    }
}
