//! Which nodes are a ring's members, and which of them should lead.

use std::collections::HashMap;

use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::wire::{AddRing, ClusterMap, Node, RingSpec, ServiceKind};
use tarn_proto::{Error, Result, limits};

/// How many members a ring grows to unless it was given another number.
const ENOUGH_MEMBERS: u32 = 3;

/// Gives a new cluster its first rings, one for each service.
pub fn found(map: &mut ClusterMap, members: Vec<NodeId>) -> Result<()> {
    if map.rings.is_empty() {
        let services = [
            ServiceKind::Cluster,
            ServiceKind::Naming,
            ServiceKind::PartialFiles,
            ServiceKind::Extents,
            ServiceKind::Secrets,
        ];
        for (index, service) in services.into_iter().enumerate() {
            // The first member founds the ring, and so leads it.
            let members = members.iter().cycle().skip(index).take(members.len());
            map.rings.push(RingSpec {
                id: RingId(RingId::CLUSTER.0 + index as u32),
                service: service.into(),
                members: members.copied().collect(),
                enough: ENOUGH_MEMBERS,
                ..RingSpec::default()
            });
        }
    }
    Ok(())
}

pub fn add_ring(map: &mut ClusterMap, request: AddRing) -> Result<RingSpec> {
    if matches!(
        request.service(),
        ServiceKind::Cluster | ServiceKind::Secrets
    ) || ![0, 1, 3, 5, 7].contains(&request.members)
    {
        return Err(Error::invalid(
            "a new ring is for naming, partial-files or extents, and has 1, 3, 5 or 7 members",
        ));
    }
    limits::check(map.rings.len() + 1, RingId::LAST.0 as usize, "rings")?;
    let enough = if request.members == 0 {
        ENOUGH_MEMBERS
    } else {
        request.members
    };
    let eligible = || {
        map.present()
            .filter(|node| node.metadata && node.is_active())
    };
    let candidates: Vec<_> = eligible().filter(|node| node.up).collect();
    let needed = if request.members == 0 {
        eligible().count().clamp(1, enough as usize)
    } else {
        enough as usize
    };
    if candidates.len() < needed {
        return Err(Error::invalid(format!(
            "the ring needs {needed} metadata nodes that are up, and there are {}",
            candidates.len()
        )));
    }
    let mut members = choose(map, candidates, needed);
    let led = count(leaders(map).map(|(_, leader)| leader));
    members.sort_by_key(|node| led.get(node));
    let ring = RingSpec {
        id: RingId(map.rings.len() as u32 + 1),
        service: request.service,
        members,
        voters: Vec::new(),
        enough,
        since: map.version + 1,
    };
    map.rings.push(ring.clone());
    Ok(ring)
}

/// Nodes in different racks, then on different hosts, and among equals those in the fewest rings.
fn choose(map: &ClusterMap, mut candidates: Vec<&Node>, wanted: usize) -> Vec<NodeId> {
    let seats = count(
        map.rings
            .iter()
            .flat_map(|ring| ring.members.iter().copied()),
    );
    let mut chosen: Vec<&Node> = Vec::new();
    while chosen.len() < wanted
        && let Some(best) = candidates
            .iter()
            .copied()
            .min_by_key(|node| (node.crowding(&chosen), seats.get(&node.id)))
    {
        candidates.retain(|node| node.id != best.id);
        chosen.push(best);
    }
    chosen.iter().map(|node| node.id).collect()
}

/// Who should lead each ring: in turn, the member that leads the fewest so far. Whether a node is up
/// does not count, so that one failure does not move the leaders of other nodes.
pub fn leaders(map: &ClusterMap) -> impl Iterator<Item = (RingId, NodeId)> {
    let mut led = HashMap::<NodeId, usize>::new();
    map.rings.iter().filter_map(move |ring| {
        let leader = *ring
            .members
            .iter()
            .min_by_key(|node| led.get(node).copied())?;
        *led.entry(leader).or_default() += 1;
        Some((ring.id, leader))
    })
}

fn count(nodes: impl Iterator<Item = NodeId>) -> HashMap<NodeId, usize> {
    let mut counts = HashMap::new();
    for node in nodes {
        *counts.entry(node).or_default() += 1;
    }
    counts
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn rings_span_racks_and_nodes_share_their_seats_and_leaders() {
        let node = |id: u64| Node {
            id: NodeId(id),
            rack: (id % 3).to_string(),
            host: id.to_string(),
            metadata: true,
            up: true,
            ..Node::default()
        };
        let mut map = ClusterMap {
            nodes: (0..9).map(node).collect(),
            ..ClusterMap::default()
        };
        let mut add = |members| {
            add_ring(
                &mut map,
                AddRing {
                    service: ServiceKind::Naming.into(),
                    members,
                },
            )
        };
        for members in [0, 5, 7, 1, 3].repeat(9) {
            let ring = add(members).unwrap();
            let racks: HashSet<_> = ring.members.iter().map(|node| node.0 % 3).collect();
            assert_eq!(
                (ring.members.len(), racks.len()),
                (ring.enough as usize, ring.members.len().min(3))
            );
        }
        assert!(add(2).is_err() && add(9).is_err());
        let seats = count(map.rings.iter().flat_map(|ring| ring.members.clone()));
        for counts in [seats, count(leaders(&map).map(|(_, leader)| leader))] {
            let least = counts.values().min().unwrap();
            let most = counts.values().max().unwrap();
            assert!(counts.len() == 9 && most - least <= 2, "{counts:?}");
        }
    }
}
