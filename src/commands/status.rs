//! The commands that describe the cluster.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;
use tarn_client::{Client, ClusterReport, ClusterStatus, DiskSpace, RingStatus, Severity};
use tarn_proto::json;
use tarn_proto::text::{Escaped, show_duration};

use super::output::{Output, size, table, time};
use crate::cli::Units;

/// How often a command that waits asks for the status.
pub const POLL: Duration = Duration::from_millis(250);

/// The problems during which no other node should be stopped.
const UNSETTLED: [&str; 6] = [
    "RingWithoutLeader",
    "ExtentsMissing",
    "NodeDown",
    "NodeNotReady",
    "RingLagging",
    "ExtentsUnderReplicated",
];

pub fn rings_have_their_members(status: &ClusterStatus) -> bool {
    status
        .rings
        .iter()
        .all(|ring| BTreeSet::from_iter(&ring.voters) == BTreeSet::from_iter(&ring.wanted))
}

/// What there is to wait for.
fn unsettled(status: &ClusterStatus) -> Option<&str> {
    if let Some(problem) = status
        .problems
        .iter()
        .find(|problem| UNSETTLED.contains(&problem.name.as_str()))
    {
        Some(&problem.text)
    } else if !rings_have_their_members(status) {
        Some("The rings are changing members.")
    } else if !status.extents.is_some_and(|counts| counts.current) {
        Some("The extents are being counted.")
    } else {
        None
    }
}

async fn settled(client: &Client, patience: Duration) -> Result<ClusterReport> {
    let start = Instant::now();
    let spinner = super::output::spinner();
    loop {
        let report = client.report().await?;
        match unsettled(report.status()) {
            None => return Ok(report),
            Some(cause) if start.elapsed() >= patience => {
                bail!("still waiting after {}: {cause}", show_duration(patience))
            }
            Some(cause) => spinner.set_message(Escaped(cause).to_string()),
        }
        tokio::time::sleep(POLL).await;
    }
}

pub async fn status(client: &Client, out: &mut Output, wait: Option<Duration>) -> Result<()> {
    let report = match wait {
        Some(patience) => settled(client, patience).await?,
        None => client.report().await?,
    };
    let status = report.status();
    let text = || {
        let nodes = status.nodes.iter().map(|node| {
            let state = if node.drained {
                "drained"
            } else {
                node.state().name()
            };
            [
                &node.name,
                state,
                &node.host,
                &node.rack,
                &node.roles.join(","),
                &node.gateway,
                &node.version,
            ]
            .map(str::to_owned)
        });
        let nodes = table(
            [
                "NODE", "STATE", "HOST", "RACK", "ROLES", "GATEWAY", "VERSION",
            ],
            nodes,
        );
        // The verdict is last, where it stays in sight.
        format!(
            "{nodes}\n\n{}\n\nThe cluster uses format {}.\n{}",
            ring_table(&status.rings),
            report.format,
            verdict(&report)
        )
    };
    Ok(out.item(|| json::report(&report), text)?)
}

fn verdict(report: &ClusterReport) -> String {
    let status = report.status();
    let is_healthy = status
        .problems
        .iter()
        .all(|problem| problem.severity() == Severity::Notice);
    let problems = status.problems.iter().map(|problem| {
        let severity = problem.severity().name();
        let text = Escaped(&problem.text);
        let remedy = Escaped(&problem.remedy);
        let since = report.problems.get(&problem.name);
        let since = since.map(|details| format!(" Since {}.", time(details.since)));
        let since = since.unwrap_or_default();
        format!(
            "{} {}: {text}{since}\n    {remedy}",
            severity.to_uppercase(),
            problem.name
        )
    });
    let healthy =
        is_healthy.then(|| "Healthy: every node is up, and every ring has a leader.".to_owned());
    Vec::from_iter(healthy.into_iter().chain(problems)).join("\n")
}

pub async fn rings(client: &Client, out: &mut Output) -> Result<()> {
    let rings = client.status().await?.rings;
    Ok(out.item(
        || rings.iter().map(json::ring).collect(),
        || ring_table(&rings),
    )?)
}

fn ring_table(rings: &[RingStatus]) -> String {
    let rows = rings.iter().map(|ring| {
        let members: Vec<_> = ring
            .members
            .iter()
            .map(|member| member.node.as_str())
            .collect();
        let leader = if ring.leader.is_empty() {
            "none".into()
        } else {
            ring.leader.clone()
        };
        [
            ring.id.to_string(),
            ring.service.clone(),
            leader,
            members.join(","),
            ring.size.to_string(),
            ring.load.to_string(),
        ]
    });
    table(
        ["RING", "SERVICE", "LEADER", "MEMBERS UP", "SIZE", "CALLS/S"],
        rows,
    )
}

pub async fn df(client: &Client, out: &mut Output, units: Units) -> Result<()> {
    let report = client.report().await?;
    let usage = client.usage().await?;
    let total = report.space();
    let value = || {
        json!({
            "live": usage.live,
            "retained": usage.retained,
            "pending": usage.pending,
            "stored": usage.stored,
            "capacity": total.capacity,
            "used": total.used,
            "available": total.available,
            "disks": json::disks(&report),
        })
    };
    let row = |node: &str, tier: &str, space: DiskSpace, path: &str| {
        let [capacity, used, available] =
            [space.capacity, space.used, space.available].map(|bytes| size(bytes, units));
        [
            node.to_owned(),
            tier.to_owned(),
            capacity,
            used,
            available,
            Escaped(path).to_string(),
        ]
    };
    let rows = report.status().disks().map(|(node, disk)| {
        let tier = if disk.failed {
            "FAILED"
        } else {
            disk.tier().name()
        };
        row(node, tier, report.space_of(node, disk), &disk.path)
    });
    let rows = rows.chain([row("total", "", total, "each file system once")]);
    let uses = [
        ("live", usage.live, "in files"),
        ("retained", usage.retained, "deleted, and can be undeleted"),
        (
            "pending",
            usage.pending,
            "staged, kept for a backup, or about to be freed",
        ),
        (
            "stored",
            usage.stored,
            "all of it on disk, compressed and replicated",
        ),
    ];
    let uses = table(
        ["USE", "BYTES", ""],
        uses.into_iter()
            .map(|(name, bytes, meaning)| [name.into(), size(bytes, units), meaning.into()]),
    );
    let disks = table(
        ["NODE", "TIER", "CAPACITY", "USED", "AVAILABLE", "FOLDER"],
        rows,
    );
    Ok(out.item(value, || format!("{uses}\n\n{disks}"))?)
}
