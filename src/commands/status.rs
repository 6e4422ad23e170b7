//! The commands that describe the cluster.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tarn_client::{Client, DiskStatus, Health, NodeState, NodeStatus, RingStatus};
use tarn_proto::text::Escaped;

use super::output::{Output, size, table};
use crate::cli::Units;

fn state(node: &NodeStatus) -> &'static str {
    match node.state() {
        NodeState::Up => "up",
        NodeState::Draining => "draining",
        _ => "down",
    }
}

fn some(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub async fn status(client: &Client, out: &mut Output) -> Result<()> {
    let status = client.status().await?;
    let value = || {
        let (nodes, rings): (Value, Value) = (
            status.nodes.iter().map(node_json).collect(),
            status.rings.iter().map(ring_json).collect(),
        );
        json!({
            "cluster": status.cluster,
            "nodes": nodes,
            "rings": rings,
            "rebalancing": status.rebalancing,
            "collector_paused": status.collector_paused,
            "balancer_paused": status.balancer_paused,
        })
    };
    let text = || {
        let nodes = status.nodes.iter().map(|node| {
            [
                node.name.as_str(),
                if node.drained { "drained" } else { state(node) },
                &node.host,
                &node.rack,
                &node.roles.join(","),
                &node.gateway,
            ]
            .map(str::to_owned)
        });
        let nodes = table(["NODE", "STATE", "HOST", "RACK", "ROLES", "GATEWAY"], nodes);
        let paused = if status.collector_paused {
            "\n\nThe collector is paused: no space is being freed."
        } else {
            ""
        };
        format!("{nodes}\n\n{}{paused}", ring_table(&status.rings))
    };
    Ok(out.item(value, text)?)
}

pub async fn rings(client: &Client, out: &mut Output) -> Result<()> {
    let rings = client.status().await?.rings;
    Ok(out.item(
        || rings.iter().map(ring_json).collect(),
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
        let leader = some(&ring.leader).unwrap_or("none").to_owned();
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

fn node_json(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "state": state(node),
        "host": node.host,
        "rack": node.rack,
        "roles": node.roles,
        "gateway": some(&node.gateway),
        "drained": node.drained,
    })
}

fn ring_json(ring: &RingStatus) -> Value {
    let members = ring.members.iter().map(|member| {
        json!({
            "node": member.node,
            "applied": member.applied,
            "purged": member.purged,
            "snapshots_installed": member.snapshots_installed,
        })
    });
    json!({
        "id": ring.id,
        "service": ring.service,
        "leader": some(&ring.leader),
        "voters": ring.voters,
        "wanted": ring.wanted,
        "size": ring.size,
        "load": ring.load,
        "members": members.collect::<Value>(),
    })
}

pub async fn df(client: &Client, out: &mut Output, units: Units) -> Result<()> {
    let (status, usage) = (client.status().await?, client.usage().await?);
    let disks = || {
        status
            .nodes
            .iter()
            .flat_map(|node| node.disks.iter().map(move |disk| (&node.name, disk)))
    };
    let used = |disk: &DiskStatus| disk.capacity.saturating_sub(disk.available);
    let total = DiskStatus {
        capacity: disks().map(|(_, disk)| disk.capacity).sum(),
        available: disks().map(|(_, disk)| disk.available).sum(),
        ..DiskStatus::default()
    };
    let value = || {
        let disks = disks().map(|(node, disk)| {
            json!({
                "node": node,
                "path": disk.path,
                "tier": disk.tier().name(),
                "capacity": disk.capacity,
                "used": used(disk),
                "available": disk.available,
                "failed": disk.failed,
            })
        });
        json!({
            "live": usage.live,
            "retained": usage.retained,
            "pending": usage.pending,
            "stored": usage.stored,
            "capacity": total.capacity,
            "used": used(&total),
            "available": total.available,
            "disks": disks.collect::<Value>(),
        })
    };
    let row = |node: &str, tier: &str, disk: &DiskStatus| {
        let [capacity, used, available] =
            [disk.capacity, used(disk), disk.available].map(|bytes| size(bytes, units));
        [
            node.to_owned(),
            tier.to_owned(),
            capacity,
            used,
            available,
            Escaped(&disk.path).to_string(),
        ]
    };
    let rows = disks()
        .map(|(node, disk)| {
            row(
                node,
                if disk.failed {
                    "FAILED"
                } else {
                    disk.tier().name()
                },
                disk,
            )
        })
        .chain([row("total", "", &total)]);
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

/// Its paths start with their accounts.
async fn check_all(client: &Client, path: &str, deep: bool) -> Result<Health> {
    let mut total = Health::default();
    for account in client.accounts().list().await? {
        let mut part = client
            .in_account(&account.name)?
            .check(path, deep)
            .await
            .map_err(|error| error.about(&account.name))?;
        part.damaged_files
            .iter_mut()
            .for_each(|path| *path = format!("{}:{path}", account.name));
        total += part;
    }
    Ok(total)
}

pub async fn fsck(
    client: &Client,
    out: &mut Output,
    path: &str,
    deep: bool,
    all_accounts: bool,
) -> Result<()> {
    let health = if all_accounts {
        check_all(client, path, deep).await?
    } else {
        client.check(path, deep).await?
    };
    let counts = [
        ("files", health.files),
        ("extents", health.extents),
        ("missing", health.missing),
        ("corrupt", health.corrupt),
        ("under_replicated", health.under_replicated),
        ("dangling", health.dangling),
    ];
    let value = || {
        counts
            .iter()
            .map(|(key, count)| (*key, json!(count)))
            .chain([("damaged_files", json!(health.damaged_files))])
            .collect()
    };
    let counts_text = counts
        .iter()
        .map(|(key, count)| format!("{:17} {count}", key.replace('_', "-")));
    let files = health
        .damaged_files
        .iter()
        .map(|path| format!("{:17} {}", "damaged file", Escaped(path)));
    out.item(value, || {
        counts_text.chain(files).collect::<Vec<_>>().join("\n")
    })?;
    ensure!(
        health.missing == 0,
        "{path}: {} extents have no intact replica on a node that is up",
        health.missing
    );
    ensure!(
        health.dangling == 0,
        "{path}: {} files or folders refer to what their rings do not have",
        health.dangling
    );
    Ok(())
}
