//! The commands that describe the cluster.

use anyhow::Result;
use serde_json::{Value, json};
use tarn_client::{Client, DiskStatus, NodeState, NodeStatus, RingStatus};
use tarn_proto::text::Escaped;

use super::output::{Output, size, table};
use crate::cli::Units;

fn state(node: &NodeStatus) -> &'static str {
    if node.state() == NodeState::Up {
        "up"
    } else {
        "down"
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
        json!({"cluster": status.cluster, "nodes": nodes, "rings": rings})
    };
    let text = || {
        let nodes = status.nodes.iter().map(|node| {
            [
                &node.name,
                state(node),
                &node.host,
                &node.rack,
                &node.roles.join(","),
                &node.gateway,
            ]
            .map(str::to_owned)
        });
        let rings = status.rings.iter().map(|ring| {
            let members: Vec<_> = ring
                .members
                .iter()
                .map(|member| member.node.as_str())
                .collect();
            [
                &ring.id.to_string(),
                &ring.service,
                some(&ring.leader).unwrap_or("none"),
                &members.join(","),
            ]
            .map(str::to_owned)
        });
        let nodes = table(["NODE", "STATE", "HOST", "RACK", "ROLES", "GATEWAY"], nodes);
        format!(
            "{nodes}\n\n{}",
            table(["RING", "SERVICE", "LEADER", "MEMBERS UP"], rings)
        )
    };
    Ok(out.item(value, text)?)
}

fn node_json(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "state": state(node),
        "host": node.host,
        "rack": node.rack,
        "roles": node.roles,
        "gateway": some(&node.gateway),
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
    json!({"id": ring.id, "service": ring.service, "leader": some(&ring.leader), "members": members.collect::<Value>()})
}

pub async fn df(client: &Client, out: &mut Output, units: Units) -> Result<()> {
    let status = client.status().await?;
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
            })
        });
        json!({"capacity": total.capacity, "used": used(&total), "available": total.available, "disks": disks.collect::<Value>()})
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
        .map(|(node, disk)| row(node, disk.tier().name(), disk))
        .chain([row("total", "", &total)]);
    Ok(out.item(value, || {
        table(
            ["NODE", "TIER", "CAPACITY", "USED", "AVAILABLE", "FOLDER"],
            rows,
        )
    })?)
}
