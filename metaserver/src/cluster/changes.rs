//! How nodes join and leave, and what else an operator can change, as functions on the map.

use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::text::Escaped;
use tarn_proto::v1::RingMember;
use tarn_proto::v1::change_request::Change;
use tarn_proto::wire::{ChangeCluster, ClusterMap, Node, RingSpec, Standing};
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::{settings, upgrade};

const MOST_MEMBERS: usize = 7;

pub fn apply(map: &mut ClusterMap, request: ChangeCluster) -> Result<()> {
    match request
        .change
        .change
        .ok_or_else(|| Error::invalid("the request names no change"))?
    {
        Change::Drain(name) => drain(map, named(map, &name)?, request.replicas as usize)?,
        Change::Undrain(name) => {
            node_mut(map, named(map, &name)?.id)?.set_standing(Standing::Active)
        }
        Change::Remove(name) => {
            let node = named(map, &name)?;
            if node.up && node.standing() != Standing::Drained {
                return Err(Error::invalid(format!(
                    "{name}: is up and not drained; drain it first"
                )));
            }
            retire(map, node.id, None)?;
            settings::follow_files(map, |_| false);
        }
        Change::AddMember(member) => {
            let node = named(map, &member.node)?;
            if !(node.metadata && node.up && node.is_active()) {
                return Err(Error::invalid(format!(
                    "{}: must be up, not draining, and have the metadata role",
                    node.name
                )));
            }
            for ring in rings(map, &member)?.filter(|ring| !ring.members.contains(&node.id)) {
                ring.members.push(node.id);
                limits::check(ring.members.len(), MOST_MEMBERS, "members in a ring")?;
            }
        }
        Change::RemoveMember(member) => {
            let node = named(map, &member.node)?;
            let before = map.clone();
            rings(map, &member)?.try_for_each(|ring| leave(&before, ring, node.id, None))?;
        }
        Change::Remote(change) => super::remotes::set_state(map, change)?,
        Change::Rebalance(on) => map.rebalancing = on,
        Change::PauseCollector(paused) => map.collector_paused = paused,
        Change::PauseBalancer(paused) => map.balancer_paused = paused,
        Change::ReleaseBackup(id) => {
            let index = map.backups.iter().position(|backup| backup.id == id);
            map.backups.remove(index.ok_or_else(|| {
                Error::new(ErrorKind::NotFound, format!("no backup {id} is being kept"))
            })?);
        }
    }
    Ok(())
}

/// Adds a node, or takes on what a known one now says of itself.
pub fn register(map: &mut ClusterMap, mut node: Node) -> Result<()> {
    if map.is_removed(node.id) {
        return Err(Error::new(
            ErrorKind::NotFound,
            "the node was removed from the cluster; empty its folder to join again",
        ));
    }
    upgrade::require_prepared(map, &node)?;
    let is_new = map.node(node.id).is_none();
    let gains_role = node.metadata && map.node(node.id).is_none_or(|known| !known.metadata);
    node.standing = map
        .node(node.id)
        .map_or(Standing::Active.into(), |known| known.standing);
    let namesake = map
        .present()
        .find(|other| other.name == node.name && other.id != node.id)
        .cloned();
    match namesake {
        // The same node after its folder was wiped. It must not vote under its old id.
        Some(old) if is_new && !old.up => {
            retire(map, old.id, Some(node.id).filter(|_| node.metadata))?
        }
        Some(_) => {
            let message = format!(
                "the cluster has another node called {}; choose a new node.name",
                node.name
            );
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        None => {}
    }
    for ring in map
        .rings
        .iter_mut()
        .filter(|ring| ring.members.len() < ring.enough as usize)
    {
        if gains_role && node.is_active() && !ring.members.contains(&node.id) {
            ring.members.push(node.id);
        }
    }
    let old_file = map.node(node.id).and_then(|known| known.settings.clone());
    // A node that has not heard of the upgrade yet sends no settings.
    node.settings = node.settings.or_else(|| old_file.clone());
    let files = old_file.zip(node.settings.clone());
    map.nodes.retain(|known| known.id != node.id);
    map.nodes.push(node);
    settings::follow_files(map, |key| {
        files
            .as_ref()
            .is_some_and(|(old, new)| key.value_in(old) != key.value_in(new))
    });
    Ok(())
}

fn node_mut(map: &mut ClusterMap, id: NodeId) -> Result<&mut Node> {
    map.nodes
        .iter_mut()
        .find(|node| node.id == id)
        .ok_or_else(|| Error::internal(format!("there is no node {id}")))
}

fn named(map: &ClusterMap, name: &str) -> Result<Node> {
    let node = map.present().find(|node| node.name == name).cloned();
    node.ok_or_else(|| {
        Error::new(
            ErrorKind::NotFound,
            format!("{:.255}: no such node", Escaped(name).to_string()),
        )
    })
}

/// The ring that `member` names, or all rings for 0.
fn rings<'a>(
    map: &'a mut ClusterMap,
    member: &RingMember,
) -> Result<impl Iterator<Item = &'a mut RingSpec> + use<'a>> {
    let id = member.ring;
    if id != 0 && map.rings.iter().all(|ring| ring.id.0 != id) {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("there is no ring {id}"),
        ));
    }
    Ok(map
        .rings
        .iter_mut()
        .filter(move |ring| id == 0 || ring.id.0 == id))
}

fn drain(map: &mut ClusterMap, node: Node, replicas: usize) -> Result<()> {
    let others = || {
        map.present()
            .filter(|other| other.id != node.id && other.is_active())
    };
    if node.storage && others().filter(|other| other.storage).count() < replicas {
        return Err(Error::invalid(format!(
            "{}: extents need {replicas} storage nodes besides it; add a node first",
            node.name
        )));
    }
    if node.is_active() {
        hand_over_votes(map, node.id, None)?;
        node_mut(map, node.id)?.set_standing(Standing::Draining);
    }
    Ok(())
}

pub fn mark_down(map: &mut ClusterMap, id: NodeId) -> Result<()> {
    node_mut(map, id)?.up = false;
    Ok(())
}

pub fn mark_drained(map: &mut ClusterMap, id: NodeId) -> Result<()> {
    let votes = map
        .rings
        .iter()
        .any(|ring| ring.hosts().any(|host| host == id));
    let node = node_mut(map, id)?;
    if node.standing() == Standing::Draining && !votes {
        node.set_standing(Standing::Drained);
    }
    Ok(())
}

/// Removes a node for good.
fn retire(map: &mut ClusterMap, id: NodeId, successor: Option<NodeId>) -> Result<()> {
    // It will be refused for good, so no ring may still need its vote.
    for ring in map.rings.iter().filter(|ring| ring.voters.contains(&id)) {
        require_majority(map, ring.id, &ring.voters, id)?;
    }
    hand_over_votes(map, id, successor)?;
    let node = node_mut(map, id)?;
    node.set_standing(Standing::Removed);
    node.up = false;
    Ok(())
}

/// Gives a node's place in each ring to `successor`, or else to another metadata node if there is one.
fn hand_over_votes(map: &mut ClusterMap, id: NodeId, successor: Option<NodeId>) -> Result<()> {
    let before = map.clone();
    for ring in map
        .rings
        .iter_mut()
        .filter(|ring| ring.members.contains(&id))
    {
        let spare = before.present().filter(|node| {
            node.metadata && node.up && node.is_active() && !ring.members.contains(&node.id)
        });
        let in_rack = |node: &&Node| {
            ring.members
                .iter()
                .filter_map(|member| before.node(*member))
                .filter(|member| member.id != id && member.rack == node.rack)
                .count()
        };
        let successor = successor.or(spare.min_by_key(in_rack).map(|node| node.id));
        leave(&before, ring, id, successor)?;
    }
    Ok(())
}

fn leave(
    map: &ClusterMap,
    ring: &mut RingSpec,
    id: NodeId,
    successor: Option<NodeId>,
) -> Result<()> {
    ring.members
        .retain(|member| *member != id && Some(*member) != successor);
    ring.members.extend(successor);
    require_majority(map, ring.id, &ring.members, id)
}

fn require_majority(
    map: &ClusterMap,
    ring: RingId,
    members: &[NodeId],
    without: NodeId,
) -> Result<()> {
    let up = members
        .iter()
        .filter(|member| **member != without && map.node(**member).is_none_or(|node| node.up));
    if 2 * up.count() <= members.len() {
        return Err(Error::invalid(format!(
            "{}: without it, {ring} would have no majority that is up",
            map.name_of(without)
        )));
    }
    Ok(())
}
