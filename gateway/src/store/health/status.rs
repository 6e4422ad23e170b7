//! The state of the cluster, from asking every node. It needs no ring to have a quorum.

use std::collections::BTreeMap;
use std::time::Duration;

use tarn_proto::ids::NodeId;
use tarn_proto::v1::{
    ClusterReport, ExtentCounts, IndexStatus, MemberStatus, NodeState, NodeStatus, RingStatus,
    StatusResponse,
};
use tarn_proto::version::Format;
use tarn_proto::wire::{Activity, ExtentTally, Node, NodeReport, RingSpec, Standing};

use super::diagnosis::Patient;
use super::survey::Survey;
use super::troubles;
use crate::store::{Gateway, Store, settings, upgrade};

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
        report.troubles.extend(self.onsets.troubles());
        if let Some(mirror) = &self.mirror {
            report.index = mirror.status();
            return;
        }
        report.min_replicas = Some(self.peers.settings().required_replicas() as u32);
        if self.is_on_duty() {
            let findings = self.findings.lock();
            report.extents = findings.extents;
            report.index = findings.index_time.map(|time| IndexStatus {
                age_ms: tarn_proto::now().saturating_sub(time),
                max_stale_ms: self.peers.settings().max_stale.as_millis() as u64,
            });
        }
    }
}

impl Store {
    /// Describes the nodes, in order of name, the rings, and what is wrong. With it comes each node's activity.
    pub async fn status(&self) -> (ClusterReport, BTreeMap<String, Activity>) {
        let mut survey = Survey::take(&self.peers).await;
        // Leaders hand over all the time, which is no cause for alarm.
        let is_changing = |ring: &RingSpec| {
            survey.leader(ring).is_none() && 2 * survey.members(ring).count() > ring.voters.len()
        };
        if survey.map.rings.iter().any(is_changing) {
            tokio::time::sleep(LEADER_CHANGE).await;
            survey = Survey::take(&self.peers).await;
        }
        let activity = survey
            .reports()
            .map(|(node, report)| (node.name.clone(), report.activity.clone()))
            .collect();
        let mut status = cluster_status(&survey, &self.options.cluster);
        let blank_disks = survey.reports().flat_map(|(node, report)| {
            report
                .blank_disks
                .iter()
                .map(|path| (node.name.as_str(), path.as_str()))
        });
        let patient = Patient {
            blank_disks: blank_disks.collect(),
            status: &status,
            gateway: &survey.map.name_of(self.peers.me()),
            min_replicas: self.peers.settings().required_replicas(),
            now: tarn_proto::now(),
        };
        let mut problems = patient.problems();
        problems.extend(troubles::problems(&survey));
        problems.extend(upgrade::problem(&survey));
        problems.extend(settings::problems(&survey, &self.peers.settings()));
        problems.sort_by_key(|problem| -problem.severity);
        let onsets = self.onsets.update(&problems, &survey);
        status.problems = problems;
        let mut report = with_details(status, &survey);
        for (name, since) in onsets {
            report.problems.entry(name).or_default().since = since;
        }
        (report, activity)
    }
}

/// Without its problems.
fn cluster_status(survey: &Survey, cluster: &str) -> StatusResponse {
    let map = &survey.map;
    let reports = || survey.reports().map(|(_, report)| report);
    let tally = reports()
        .filter_map(|report| report.extents)
        .max_by_key(|tally| tally.map_version);
    StatusResponse {
        problems: Vec::new(),
        extents: tally.map(|tally| ExtentCounts {
            missing: tally.missing,
            under_replicated: tally.under_replicated,
            current: reports().all(|report| tally.map_version >= report.map_version),
        }),
        index: reports().find_map(|report| report.index),
        cluster: cluster.into(),
        backups: map.backups.clone(),
        rebalancing: map.rebalancing,
        collector_paused: map.collector_paused,
        balancer_paused: map.balancer_paused,
        rings: Vec::from_iter(map.rings.iter().map(|ring| ring_status(survey, ring))),
        nodes: Vec::from_iter(
            survey
                .nodes
                .iter()
                .cloned()
                .map(|(node, report)| node_status(node, report)),
        ),
    }
}

fn with_details(status: StatusResponse, survey: &Survey) -> ClusterReport {
    let mut report = ClusterReport::default();
    report.status = Some(status);
    report.format = survey.map.active_format().0;
    for (node, answer) in &survey.nodes {
        let details = report.nodes.entry(node.name.clone()).or_default();
        details.newest_format = answer
            .as_ref()
            .map_or(0, |answer| answer.supported_format().0);
        details
            .disks
            .extend(answer.iter().flat_map(|answer| answer.disk_details.clone()));
    }
    for ring in &survey.map.rings {
        let details = report.rings.entry(ring.id.0).or_default();
        let leader = survey.leader(ring);
        details.format = leader.map_or(0, |(_, member)| Format::from_field(member.format).0);
    }
    report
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

fn ring_status(survey: &Survey, ring: &RingSpec) -> RingStatus {
    let map = &survey.map;
    let leader = survey.leader(ring);
    let members = survey.members(ring).map(|(node, member)| MemberStatus {
        node: node.name.clone(),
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
        leader: leader
            .map(|(node, _)| node.name.clone())
            .unwrap_or_default(),
        members: members.collect(),
        size: leader.map_or(0, |(_, member)| member.size),
        load: leader.map_or(0, |(_, member)| member.load),
        lag: leader.map_or(0, |(_, member)| member.lag),
    }
}
