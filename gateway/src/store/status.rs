//! The state of the cluster, from asking every node. It needs no ring to have a quorum.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use tarn_proto::ids::NodeId;
use tarn_proto::transport;
use tarn_proto::v1::{
    ExtentCounts, IndexStatus, MemberStatus, NodeState, NodeStatus, RingStatus, StatusResponse,
};
use tarn_proto::wire::{
    Activity, ClusterMap, ExtentTally, Node, NodeReport, Probe, RingSpec, Standing,
};

use super::diagnosis::Patient;
use super::{Gateway, Store};

const PROBES_AT_ONCE: usize = 256;
/// How long a ring is given to change leaders.
const LEADER_CHANGE: Duration = Duration::from_millis(200);

/// What the jobs of the gateway that is on duty know of the whole cluster.
#[derive(Default)]
pub struct Findings {
    pub extents: Option<ExtentTally>,
    /// The last version of the map for which the census had no node left to ask.
    pub census: u64,
    /// When the latest checkpoint was taken that it has published, or else when it first tried.
    pub index_time: Option<u64>,
}

impl Gateway {
    /// Adds this role's part to what its node says of itself.
    pub fn add_findings(&self, report: &mut NodeReport) {
        report.unready = self.is_closing().then(|| "it is stopping".into());
        if let Some(mirror) = &self.mirror {
            report.index = mirror.status();
            return;
        }
        report.min_replicas = Some(self.options.min_replicas as u32);
        if self.is_on_duty() {
            let findings = self.findings.lock();
            report.extents = findings.extents;
            report.index = findings.index_time.map(|time| IndexStatus {
                age_ms: tarn_proto::now().saturating_sub(time),
                max_stale_ms: self.options.remote.max_stale.as_millis() as u64,
            });
        }
    }
}

impl Store {
    /// Describes the nodes, in order of name, the rings, and what is wrong. With it comes each node's activity.
    pub async fn status(&self) -> (StatusResponse, BTreeMap<String, Activity>) {
        let (status, activity) = self.look_around().await;
        // Leaders hand over all the time, which is no cause for alarm.
        let is_changing = |ring: &RingStatus| {
            ring.leader.is_empty() && 2 * ring.members.len() > ring.voters.len()
        };
        if !status.rings.iter().any(is_changing) {
            return (status, activity);
        }
        tokio::time::sleep(LEADER_CHANGE).await;
        self.look_around().await
    }

    async fn look_around(&self) -> (StatusResponse, BTreeMap<String, Activity>) {
        let map = self.peers.map();
        let probe = |node: Node| async move {
            let report =
                transport::within(2 * transport::SILENCE, self.peers.call(node.id, &Probe {}))
                    .await;
            // `clock` becomes how far ahead the node is, now and not after the wait for the slowest node.
            let relative = |report: NodeReport| NodeReport {
                clock: report.clock.wrapping_sub(tarn_proto::now()),
                ..report
            };
            (node, report.ok().map(relative))
        };
        let mut nodes: Vec<_> = stream::iter(Vec::from_iter(map.present().cloned()))
            .map(probe)
            .buffer_unordered(PROBES_AT_ONCE)
            .collect()
            .await;
        // By length first, so that node-10 follows node-9.
        nodes.sort_by_cached_key(|(node, _)| (node.name.len(), node.name.clone()));
        let reports = || {
            nodes
                .iter()
                .filter_map(|(node, report)| Some((node, report.as_ref()?)))
        };
        let activity = reports()
            .map(|(node, report)| (node.name.clone(), report.activity.clone()))
            .collect();
        let tally = reports()
            .filter_map(|(_, report)| report.extents)
            .max_by_key(|tally| tally.map_version);
        let mut status = StatusResponse {
            problems: Vec::new(),
            extents: tally.map(|tally| ExtentCounts {
                missing: tally.missing,
                under_replicated: tally.under_replicated,
                current: reports().all(|(_, report)| tally.map_version >= report.map_version),
            }),
            index: reports().find_map(|(_, report)| report.index),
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
        };
        let patient = Patient {
            status: &status,
            gateway: &map.name_of(self.peers.me()),
            min_replicas: self.options.min_replicas,
            now: tarn_proto::now(),
        };
        status.problems = patient.problems();
        (status, activity)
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
    let report = report.unwrap_or_default();
    NodeStatus {
        certificate_expires: report.certificate_expires(),
        clock_offset_ms: report.clock as i64,
        unready: report.unready.unwrap_or_default(),
        writable: node.has_room(),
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
        version: node.version.release,
        disks: report.disks,
        jobs: report.jobs,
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
    let voter = |node: &NodeId| {
        if map.is_removed(*node) {
            format!("{} (removed)", map.name_of(*node))
        } else {
            map.name_of(*node)
        }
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
        lag: leader.map_or(0, |(_, member)| member.lag),
    }
}
