//! The problems that only a node itself can see, and so describes in its report.

use std::collections::BTreeMap;

use tarn_proto::text::list;
use tarn_proto::v1::Problem;
use tarn_proto::v1::Severity::{self, Critical, Notice, Warning};

use super::diagnosis::problem;
use super::survey::Survey;

/// Each one's name in docs/runbook.md, how bad it is, and what to do.
const KINDS: &[(&str, Severity, &str)] = &[
    (
        "RequestsFailing",
        Critical,
        "Look for another problem that explains it. `tarn admin audit --since 10m` lists the requests.",
    ),
    (
        "RemoteFailing",
        Critical,
        "Check its mount, bucket or credentials; `tarn admin remote list` has its URL. Data that is only there cannot be read meanwhile.",
    ),
    (
        "RingDamaged",
        Warning,
        "The node rebuilds its rings by itself if the other members are up. Otherwise its log says what to do.",
    ),
    (
        "DiskStalled",
        Warning,
        "Check the disk and its mount. It is used again as soon as it answers.",
    ),
    (
        "DescriptorsShort",
        Warning,
        "Raise the node's hard limit on open files (LimitNOFILE, or `ulimit -Hn`), and restart it.",
    ),
    (
        "CollectorWaiting",
        Notice,
        "Start those nodes with this release, or remove them.",
    ),
    (
        "RequestsSlow",
        Warning,
        "Look for an overloaded host, a bad link or a slow disk under node.dir. `tarn admin events` shows changes of leaders.",
    ),
    (
        "GatewayOverloaded",
        Warning,
        "Spread the clients over more gateways, or raise gateway.max_calls, max_bytes or max_memory.",
    ),
];

/// One problem for each text, which names the nodes that report that text.
pub fn problems(survey: &Survey) -> Vec<Problem> {
    let mut reporters = BTreeMap::<_, Vec<_>>::new();
    for (node, report) in survey.reports() {
        for trouble in &report.troubles {
            if let Some(text) = &trouble.text {
                reporters
                    .entry((&trouble.name, text))
                    .or_default()
                    .push(&node.name);
            }
        }
    }
    let describe = |((name, text), nodes): ((&String, &String), Vec<_>)| {
        // A node of a later release may know more kinds.
        let kind = KINDS.iter().find(|(known, ..)| known == name);
        let (severity, remedy) =
            kind.map_or((Warning, "Check the node's log."), |kind| (kind.1, kind.2));
        Some(problem(
            name,
            severity,
            format!("On {}: {text}.", list(nodes)?),
            remedy,
        ))
    };
    reporters.into_iter().filter_map(describe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_alert_is_a_problem_of_status_and_the_runbook_has_each() {
        let runbook = include_str!("../../../../docs/runbook.md");
        let names = Vec::from_iter(KINDS.iter().map(|(name, ..)| *name));
        for name in &names {
            assert!(runbook.contains(&format!("\n## {name}\n")), "{name}");
        }
        let others = [
            include_str!("diagnosis.rs"),
            include_str!("../upgrade.rs"),
            include_str!("../settings.rs"),
        ]
        .concat();
        let alerts = include_str!("../../../../deploy/prometheus/alerts.yml");
        let alerts = Vec::from_iter(
            alerts
                .lines()
                .filter_map(|line| line.split_once("alert: Tarn")),
        );
        assert!(alerts.len() >= 20);
        for (_, alert) in alerts {
            assert!(
                names.contains(&alert) || others.contains(&format!("\"{alert}\"")),
                "{alert}"
            );
        }
    }
}
