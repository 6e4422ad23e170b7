//! The state of the cluster, from asking every node. It needs no ring to have a quorum.

use futures::{StreamExt, stream};
use tarn_proto::ids::NodeId;
use tarn_proto::transport;
use tarn_proto::v1::{MemberStatus, NodeState, NodeStatus, RingStatus, StatusResponse};
use tarn_proto::wire::{ClusterMap, Node, NodeReport, Probe, RingSpec, Standing};

use super::Store;

const PROBES_AT_ONCE: usize = 256;

impl Store {
    /// Describes the nodes, in order of name, and the rings.
    pub async fn status(&self) -> StatusResponse {
        let map = self.peers.map();
        let probe = |node: Node| async move {
            let report =
                transport::within(2 * transport::SILENCE, self.peers.call(node.id, &Probe {}))
                    .await;
            (node, report.ok())
        };
        let mut nodes: Vec<_> = stream::iter(Vec::from_iter(map.present().cloned()))
            .map(probe)
            .buffer_unordered(PROBES_AT_ONCE)
            .collect()
            .await;
        // By length first, so that node-10 follows node-9.
        nodes.sort_by_cached_key(|(node, _)| (node.name.len(), node.name.clone()));
        StatusResponse {
            cluster: self.options.cluster.clone(),
            backups: map.backups.clone(),
            rebalancing: map.rebalancing,
            collector_paused: map.collector_paused,
            balancer_paused: map.balancer_paused,
            rings: map
                .rings
                .iter()
                .map(|ring| ring_status(&map, ring, &nodes))
                .collect(),
            nodes: nodes
                .into_iter()
                .map(|(node, report)| node_status(node, report))
                .collect(),
        }
    }
}

fn node_status(node: Node, report: Option<NodeReport>) -> NodeStatus {
    let roles = [
        ("metadata", node.metadata),
        ("storage", node.storage),
        ("gateway", node.gateway.is_some()),
    ];
    let state = match (node.up && report.is_some(), node.is_active()) {
        (false, _) => NodeState::Down,
        (true, false) => NodeState::Draining,
        (true, true) => NodeState::Up,
    };
    let NodeReport { disks, jobs, .. } = report.unwrap_or_default();
    NodeStatus {
        drained: node.standing() == Standing::Drained,
        name: node.name,
        state: state.into(),
        host: node.host,
        rack: node.rack,
        roles: roles
            .into_iter()
            .filter(|(_, has)| *has)
            .map(|(role, _)| role.to_owned())
            .collect(),
        gateway: node.gateway.unwrap_or_default(),
        disks,
        jobs,
    }
}

fn ring_status(
    map: &ClusterMap,
    ring: &RingSpec,
    nodes: &[(Node, Option<NodeReport>)],
) -> RingStatus {
    let members = nodes.iter().filter_map(|(node, report)| {
        let report = report
            .as_ref()
            .filter(|_| ring.hosts().any(|host| host == node.id))?;
        Some((
            &node.name,
            report.rings.iter().find(|member| member.ring == ring.id)?,
        ))
    });
    let leader = members
        .clone()
        .filter(|(_, member)| member.leading)
        .max_by_key(|(_, member)| member.term);
    let members = members.map(|(name, member)| MemberStatus {
        node: name.clone(),
        applied: member.applied,
        purged: member.purged,
        snapshots_installed: member.snapshots_installed,
    });
    // A wiped node returns under its name before its old self has lost the vote.
    let voter = |node: &NodeId| match map.is_removed(*node) {
        true => format!("{} (removed)", map.name_of(*node)),
        false => map.name_of(*node),
    };
    RingStatus {
        id: ring.id.0,
        voters: ring.voters.iter().map(voter).collect(),
        wanted: ring.members.iter().map(|node| map.name_of(*node)).collect(),
        service: ring.service().name().to_owned(),
        leader: leader.map(|(name, _)| name.clone()).unwrap_or_default(),
        members: members.collect(),
        size: leader.map_or(0, |(_, member)| member.size),
        load: leader.map_or(0, |(_, member)| member.load),
    }
}
