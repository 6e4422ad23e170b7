//! From the cluster's state to what is wrong, in words. docs/runbook.md has a section for each name.

use std::collections::{BTreeMap, BTreeSet};

use tarn_proto::text::list;
use tarn_proto::v1::Severity::{Critical, Notice, Warning};
use tarn_proto::v1::{NodeState, NodeStatus, Problem, Severity, StatusResponse};

const MINUTE: u64 = 60_000;
const DAY: u64 = 24 * 60 * MINUTE;
// deploy/prometheus/alerts.yml has the same thresholds.
const LAG_ENTRIES: u64 = 5000;
const FREE_PERCENT: u64 = 5;
const FAILING_FOR: u64 = 5 * MINUTE;
const EXPIRY_NOTICE: u64 = 30 * DAY;
const CLOCK_SKEW: u64 = 30_000;

/// A cluster, as one gateway finds it.
pub struct Patient<'a> {
    pub status: &'a StatusResponse,
    pub gateway: &'a str,
    pub min_replicas: usize,
    /// The failed disks whose folders are empty, as node and path.
    pub blank_disks: Vec<(&'a str, &'a str)>,
    pub now: u64,
}

pub fn problem(name: &str, severity: Severity, text: String, remedy: impl Into<String>) -> Problem {
    Problem {
        name: name.into(),
        severity: severity.into(),
        text,
        remedy: remedy.into(),
    }
}

fn extents(count: u64) -> String {
    if count == 1 {
        "1 extent has".into()
    } else {
        format!("{count} extents have")
    }
}

impl Patient<'_> {
    /// The worst first.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::from_iter(
            [self.leaders(), self.room(), self.missing()]
                .into_iter()
                .flatten(),
        );
        // With any of those many jobs fail, and without a leader many nodes are not ready, which is no news.
        let is_served = problems.is_empty();
        problems.extend(self.down());
        problems.extend(
            self.unready()
                .filter(|_| self.status.rings.iter().all(|ring| !ring.leader.is_empty())),
        );
        problems.extend(self.jobs().filter(|_| is_served));
        problems.extend(self.failed_disks());
        let others = [
            self.under_replicated(),
            self.lag(),
            self.spares(),
            self.full_disks(),
            self.certificates(),
            self.clocks(),
            self.index(),
            self.collector(),
            self.versions(),
        ];
        problems.extend(others.into_iter().flatten());
        problems.sort_by_key(|problem| -problem.severity);
        problems
    }

    fn up(&self) -> impl Iterator<Item = &NodeStatus> {
        self.status
            .nodes
            .iter()
            .filter(|node| node.state() != NodeState::Down)
    }

    fn names_up(&self, holds: impl Fn(&NodeStatus) -> bool) -> Option<String> {
        list(self.up().filter(|node| holds(node)).map(|node| &node.name))
    }

    fn leaders(&self) -> Option<Problem> {
        let rings = || {
            self.status
                .rings
                .iter()
                .filter(|ring| ring.leader.is_empty())
        };
        let named = list(rings().map(|ring| format!("ring {} ({})", ring.id, ring.service)))?;
        let silent = rings().flat_map(|ring| {
            ring.voters
                .iter()
                .filter(|voter| ring.members.iter().all(|member| member.node != **voter))
        });
        let remedy = match list(BTreeSet::from_iter(silent)) {
            Some(silent) => format!("Bring back {silent}: a ring needs most of its members. If they are lost for good, restore a backup."),
            None => "An election takes seconds. If it takes longer, check the network between the members, and their logs.".into(),
        };
        Some(problem(
            "RingWithoutLeader",
            Critical,
            format!("There is no leader in {named}, so requests that need one fail."),
            remedy,
        ))
    }

    fn room(&self) -> Option<Problem> {
        let able = self.up().filter(|node| node.writable).count();
        let needed = self.min_replicas;
        (able < needed).then(|| {
            let text = format!("Writes fail: they need {needed} of the storage nodes up and with room, and find {able}.");
            problem("WritesFailing", Critical, text, "Bring storage nodes back, add some, or free space with `tarn admin purge`.")
        })
    }

    fn missing(&self) -> Option<Problem> {
        let count = self
            .status
            .extents
            .map(|counts| counts.missing)
            .filter(|count| *count > 0)?;
        let text = format!("{} no good replica on a node that is up.", extents(count));
        let remedy = "Bring back the nodes or disks that are away, and remove none. `tarn fsck --all-accounts` names the files.";
        Some(problem("ExtentsMissing", Critical, text, remedy))
    }

    fn under_replicated(&self) -> Option<Problem> {
        let count = self
            .status
            .extents
            .map(|counts| counts.under_replicated)
            .filter(|count| *count > 0)?;
        let text = format!("{} too few replicas on nodes that are up.", extents(count));
        let remedy = "Repair adds them where a node has room, after repair.dead_after for a node that is down. `tarn admin jobs` shows how far it is.";
        Some(problem("ExtentsUnderReplicated", Warning, text, remedy))
    }

    fn down(&self) -> Option<Problem> {
        let down = self
            .status
            .nodes
            .iter()
            .filter(|node| node.state() == NodeState::Down);
        let names = Vec::from_iter(down.map(|node| node.name.as_str()));
        let (verb, which, node) = match names[..] {
            [name] => ("is", "it", name),
            _ => ("are", "each", "NODE"),
        };
        let text = format!(
            "{} {verb} down, or out of {}'s reach.",
            list(&names)?,
            self.gateway
        );
        let remedy = format!(
            "Start {which} again with `systemctl start tarn` or `tarn serve`, or check its log and the network. If it is lost for good: `tarn admin node remove {node}`."
        );
        Some(problem("NodeDown", Warning, text, remedy))
    }

    fn unready(&self) -> impl Iterator<Item = Problem> {
        self.up()
            .filter(|node| !node.unready.is_empty())
            .map(|node| {
                let text = format!("{} is not ready: {}.", node.name, node.unready);
                problem(
                    "NodeNotReady",
                    Warning,
                    text,
                    "That passes soon after a start. Otherwise check its log and the network.",
                )
            })
    }

    fn lag(&self) -> Option<Problem> {
        // A member that is down has a problem of its own.
        let rings = self
            .status
            .rings
            .iter()
            .filter(|ring| ring.lag > LAG_ENTRIES && ring.members.len() >= ring.voters.len());
        let text = format!(
            "A member is far behind in {}.",
            list(rings.map(|ring| format!("ring {}", ring.id)))?
        );
        Some(problem(
            "RingLagging",
            Warning,
            text,
            "Restart no other member until it has caught up. If it does not, check its disk and the network.",
        ))
    }

    fn spares(&self) -> Option<Problem> {
        let rings = self
            .status
            .rings
            .iter()
            .filter(|ring| ring.voters.len() == 2);
        let text = format!(
            "There are two members in {}, and both are needed.",
            list(rings.map(|ring| format!("ring {}", ring.id)))?
        );
        Some(problem(
            "RingWithoutSpare",
            Warning,
            text,
            "Add a node with the metadata role, or use one by `tarn admin ring add-member NODE`.",
        ))
    }

    fn failed_disks(&self) -> impl Iterator<Item = Problem> {
        self.status
            .disks()
            .filter(|(_, disk)| disk.failed)
            .map(|(node, disk)| {
                let path = disk.path.as_str();
                if self.blank_disks.contains(&(node, path)) {
                    let text = format!("The disk {path} of {node} has failed: its folder is empty, so it is probably not mounted.");
                    let remedy = format!("Mount it and restart {node}. If its data is lost for good: `tarn admin disk replace {node} {path}`.");
                    return problem("DiskFailed", Warning, text, remedy);
                }
                let text = format!("The disk {path} of {node} has failed.");
                let remedy = format!("Stop {node}, mount a new disk at that folder, and start it.");
                problem("DiskFailed", Warning, text, remedy)
            })
    }

    fn full_disks(&self) -> Option<Problem> {
        let full = self
            .status
            .disks()
            .filter(|(_, disk)| disk.available < disk.capacity / 100 * FREE_PERCENT);
        let disks = list(full.map(|(node, disk)| format!("{} of {node}", disk.path)))?;
        let text = format!("Less than {FREE_PERCENT}% is free on {disks}.");
        Some(problem(
            "DiskFull",
            Warning,
            text,
            "`tarn df` shows what takes the space. Add disks or nodes, or run `tarn admin rebalance` or `tarn admin purge`.",
        ))
    }

    fn jobs(&self) -> impl Iterator<Item = Problem> {
        let failing = self
            .status
            .jobs()
            .filter(|(_, job)| job.failing_ms > FAILING_FOR);
        let one_of_each = BTreeMap::from_iter(failing.map(|(node, job)| (&job.name, (node, job))));
        one_of_each.into_values().map(|(node, job)| {
            let text = format!(
                "The job \"{}\" has been failing on {node} for {} minutes: {}.",
                job.name,
                job.failing_ms / MINUTE,
                job.error
            );
            problem(
                "JobFailing",
                Warning,
                text,
                "It goes on by itself once that cause is gone.",
            )
        })
    }

    fn certificates(&self) -> Option<Problem> {
        let nodes = self
            .names_up(|node| (1..self.now + EXPIRY_NOTICE).contains(&node.certificate_expires))?;
        let text = format!(
            "Less than {} days are left of the certificate on {nodes}.",
            EXPIRY_NOTICE / DAY
        );
        Some(problem(
            "CertificateExpiring",
            Warning,
            text,
            "Run `tarn deploy` or `tarn certs` again, and install the new files.",
        ))
    }

    fn clocks(&self) -> Option<Problem> {
        let nodes = self.names_up(|node| node.clock_offset_ms.unsigned_abs() > CLOCK_SKEW)?;
        let text = format!(
            "The clock on {nodes} differs from {}'s by more than {} seconds.",
            self.gateway,
            CLOCK_SKEW / 1000
        );
        Some(problem(
            "ClockSkew",
            Warning,
            text,
            "Keep all nodes' clocks right with NTP: retention and the expiry of tokens go by them.",
        ))
    }

    fn index(&self) -> Option<Problem> {
        let index = self
            .status
            .index
            .filter(|index| index.age_ms > index.max_stale_ms)?;
        let text = format!(
            "The remote index is {} minutes old, so read-only gateways refuse it.",
            index.age_ms / MINUTE
        );
        Some(problem(
            "IndexStale",
            Warning,
            text,
            "`tarn admin remote publish` says why none is published.",
        ))
    }

    fn collector(&self) -> Option<Problem> {
        let text = "The collector is paused: no space is being freed.";
        self.status.collector_paused.then(|| {
            problem(
                "CollectorPaused",
                Notice,
                text.into(),
                "Run `tarn admin collector resume` once you need no other backup restored.",
            )
        })
    }

    fn versions(&self) -> Option<Problem> {
        let versions = BTreeSet::from_iter(self.up().map(|node| &node.version));
        let text = format!("The nodes run different releases: {}.", list(&versions)?);
        (versions.len() > 1).then(|| {
            problem(
                "MixedVersions",
                Notice,
                text,
                "Finish the upgrade, one node at a time.",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use tarn_proto::v1::{
        DiskStatus, ExtentCounts, IndexStatus, JobStatus, MemberStatus, RingStatus,
    };

    use super::*;

    const NOW: u64 = 1000 * DAY;

    fn healthy() -> StatusResponse {
        let names = ["a", "b", "c"].map(String::from);
        let node = |name| NodeStatus {
            name,
            state: NodeState::Up.into(),
            writable: true,
            certificate_expires: NOW + 31 * DAY,
            disks: vec![DiskStatus {
                capacity: 1000,
                available: 50,
                ..DiskStatus::default()
            }],
            jobs: vec![JobStatus {
                error: "a passing one".into(),
                failing_ms: MINUTE,
                ..JobStatus::default()
            }],
            ..NodeStatus::default()
        };
        let ring = RingStatus {
            leader: "a".into(),
            voters: names.to_vec(),
            members: names
                .clone()
                .map(|node| MemberStatus {
                    node,
                    ..MemberStatus::default()
                })
                .into(),
            ..RingStatus::default()
        };
        StatusResponse {
            nodes: names.map(node).into(),
            rings: vec![ring],
            ..StatusResponse::default()
        }
    }

    fn problems(status: &StatusResponse) -> Vec<Problem> {
        Patient {
            status,
            gateway: "a",
            min_replicas: 2,
            blank_disks: Vec::new(),
            now: NOW,
        }
        .problems()
    }

    fn counts(missing: u64, under_replicated: u64) -> Option<ExtentCounts> {
        Some(ExtentCounts {
            missing,
            under_replicated,
            current: true,
        })
    }

    #[test]
    fn each_fault_is_one_problem_that_the_runbook_has() {
        type Fault = fn(&mut StatusResponse);
        let faults: [(&str, Fault); 16] = [
            ("RingWithoutLeader", |status| status.rings[0].leader.clear()),
            ("WritesFailing", |status| {
                status.nodes[1..]
                    .iter_mut()
                    .for_each(|node| node.writable = false)
            }),
            ("ExtentsMissing", |status| status.extents = counts(1, 0)),
            ("ExtentsUnderReplicated", |status| {
                status.extents = counts(0, 2)
            }),
            ("NodeDown", |status| {
                status.nodes[2].state = NodeState::Down.into()
            }),
            ("NodeNotReady", |status| {
                status.nodes[2].unready = "it is starting".into()
            }),
            ("RingLagging", |status| status.rings[0].lag = 5001),
            ("RingWithoutSpare", |status| {
                status.rings[0].voters.truncate(2)
            }),
            ("DiskFailed", |status| {
                status.nodes[0].disks[0].failed = true
            }),
            ("DiskFull", |status| status.nodes[0].disks[0].available = 49),
            ("JobFailing", |status| {
                status
                    .nodes
                    .iter_mut()
                    .for_each(|node| node.jobs[0].failing_ms = 6 * MINUTE)
            }),
            ("CertificateExpiring", |status| {
                status.nodes[1].certificate_expires = NOW + 29 * DAY
            }),
            ("ClockSkew", |status| {
                status.nodes[1].clock_offset_ms = -31_000
            }),
            ("IndexStale", |status| {
                status.index = Some(IndexStatus {
                    age_ms: 2,
                    max_stale_ms: 1,
                })
            }),
            ("CollectorPaused", |status| status.collector_paused = true),
            ("MixedVersions", |status| {
                status.nodes[0].version = "9".into()
            }),
        ];
        assert_eq!(problems(&healthy()), []);
        for (name, fault) in faults {
            let mut status = healthy();
            fault(&mut status);
            assert_eq!(
                Vec::from_iter(
                    problems(&status)
                        .iter()
                        .map(|problem| problem.name.as_str())
                ),
                [name]
            );
            assert!(
                include_str!("../../../../docs/runbook.md").contains(&format!("\n## {name}\n")),
                "{name}"
            );
        }
    }

    #[test]
    fn a_ring_without_a_majority_names_those_to_bring_back() {
        let mut status = healthy();
        status.collector_paused = true;
        status.rings[0].leader.clear();
        status.rings[0].members.truncate(1);
        assert!(
            problems(&status)[0]
                .remedy
                .starts_with("Bring back b and c:")
        );
        assert_eq!(list(1..=9).unwrap(), "1, 2, 3, 4 and 5 more");
    }
}
