//! Which nodes get the replicas of a new extent.

use rand::Rng;
use rand::seq::SliceRandom;
use tarn_proto::ids::NodeId;
use tarn_proto::v1::Tier;
use tarn_proto::wire::{Node, Replica};

/// Adds replicas on `candidates` to `chosen` until there are `wanted`.
///
/// The first goes to `writer` if it can, so that data crosses one link less. Each further one goes to
/// the rack, and then the host, that has the fewest so far; among equals, to a node with the `tier`.
pub fn choose<'a>(
    chosen: &mut Vec<&'a Node>,
    mut candidates: Vec<&'a Node>,
    wanted: usize,
    writer: NodeId,
    tier: Tier,
    rng: &mut impl Rng,
) {
    candidates.shuffle(rng);
    while chosen.len() < wanted {
        let cost = |node: &Node| {
            (
                node.crowding(chosen),
                node.id != writer,
                !node.writable.contains(&tier.into()),
            )
        };
        let Some(best) = (0..candidates.len()).min_by_key(|index| cost(candidates[*index])) else {
            return;
        };
        chosen.push(candidates.swap_remove(best));
    }
}

/// A replica on `node`: on `tier` if that has room, and otherwise wherever there is.
pub fn replica_on(node: &Node, tier: Tier) -> Replica {
    let tier = node
        .writable()
        .find(|other| *other == tier)
        .or(node.writable().next())
        .unwrap_or(tier);
    Replica {
        node: node.id,
        tier: tier.into(),
        behind: None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::prelude::*;

    use super::*;

    fn distinct<'a>(nodes: &[&'a Node], key: impl Fn(&'a Node) -> &'a str) -> usize {
        nodes
            .iter()
            .map(|node| key(node))
            .collect::<HashSet<_>>()
            .len()
    }

    #[test]
    fn replicas_start_at_the_writer_and_spread_over_racks_then_hosts() {
        let mut rng = StdRng::seed_from_u64(5);
        for _ in 0..500 {
            let racks = rng.random_range(1..5);
            let node = |id| {
                let rack = rng.random_range(0..racks).to_string();
                let host = format!("{rack}-{}", rng.random_range(0..3));
                Node {
                    id: NodeId(id),
                    rack,
                    host,
                    ..Node::default()
                }
            };
            let nodes: Vec<_> = (0..8).map(node).collect();
            let all: Vec<_> = nodes.iter().take(rng.random_range(1..=8)).collect();
            let mut chosen = Vec::new();
            choose(&mut chosen, all.clone(), 3, NodeId(0), Tier::Ssd, &mut rng);

            assert_eq!(chosen[0].id, NodeId(0));
            assert_eq!(
                chosen
                    .iter()
                    .map(|node| node.id)
                    .collect::<HashSet<_>>()
                    .len(),
                all.len().min(3)
            );
            assert_eq!(
                distinct(&chosen, |node| &node.rack),
                distinct(&all, |node| &node.rack).min(3)
            );
            if racks == 1 {
                assert_eq!(
                    distinct(&chosen, |node| &node.host),
                    distinct(&all, |node| &node.host).min(3)
                );
            }
        }
    }

    #[test]
    fn a_node_without_the_tier_uses_what_it_has() {
        let node = |tiers: &[Tier]| Node {
            writable: tiers.iter().map(|tier| *tier as i32).collect(),
            ..Node::default()
        };
        assert_eq!(
            replica_on(&node(&[Tier::Ssd, Tier::Hdd]), Tier::Hdd).tier(),
            Tier::Hdd
        );
        assert_eq!(replica_on(&node(&[Tier::Ssd]), Tier::Hdd).tier(), Tier::Ssd);
    }
}
