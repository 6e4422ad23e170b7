//! The JSON that the command line prints and the console reads. Scripts rely on its keys.

use serde_json::{Value, json};

use crate::v1::*;

/// Ids are strings, as many readers of JSON would round a number of 63 bits.
pub fn id(id: u64) -> String {
    format!("{id:016x}")
}

fn some(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

fn positive(number: u64) -> Option<u64> {
    Some(number).filter(|number| *number > 0)
}

fn each<T>(items: &[T], describe: impl Fn(&T) -> Value) -> Value {
    items.iter().map(describe).collect()
}

/// A file or a folder.
pub fn entry(entry: &Entry) -> Value {
    let access = entry.access.clone().unwrap_or_default();
    json!({
        "path": entry.path,
        "name": entry.name(),
        "type": entry.kind(),
        "length": entry.length,
        "id": id(entry.id),
        "created": entry.created,
        "modified": entry.modified,
        "accessed": entry.accessed,
        "expires": positive(entry.expires),
        "sealed": entry.sealed,
        "leased": entry.leased,
        "version": entry.version,
        "owner": access.owner,
        "group": access.group,
        "mode": access.octal(),
        "has_acl": !access.acl.is_empty(),
    })
}

/// An extent, with its replicas.
pub fn extent(extent: &Extent) -> Value {
    let replicas = each(&extent.replicas, |replica| {
        json!({
            "node": replica.node,
            "host": replica.host,
            "rack": replica.rack,
            "tier": replica.tier().name(),
        })
    });
    json!({
        "id": id(extent.id),
        "offset": extent.offset,
        "length": extent.length,
        "crc": extent.crc,
        "modified": extent.modified,
        "sealed": extent.sealed,
        "replicas": replicas,
    })
}

/// A region, and the ring that holds it.
pub fn region(region: &Region) -> Value {
    json!({
        "account": region.account,
        "folder": region.folder,
        "from": region.from,
        "to": some(&region.to),
        "ring": region.ring,
    })
}

/// The cluster.
pub fn report(report: &ClusterReport) -> Value {
    let status = report.status();
    let node = |status: &NodeStatus| {
        let mut value = node(status);
        let details = report.nodes.get(&status.name);
        value["newest_format"] =
            json!(details.and_then(|node| positive(node.newest_format.into())));
        value
    };
    let ring = |status: &RingStatus| {
        let mut value = ring(status);
        let details = report.rings.get(&status.id);
        value["format"] = json!(details.and_then(|ring| positive(ring.format.into())));
        value
    };
    let problems = each(&status.problems, |problem| {
        json!({
            "name": problem.name,
            "severity": problem.severity().name(),
            "text": problem.text,
            "remedy": problem.remedy,
            "since": report.problems.get(&problem.name).map(|details| details.since),
        })
    });
    let extents = status.extents.map(
        |counts| json!({"missing": counts.missing, "under_replicated": counts.under_replicated}),
    );
    json!({
        "cluster": status.cluster,
        "format": report.format,
        "problems": problems,
        "nodes": each(&status.nodes, node),
        "rings": each(&status.rings, ring),
        "extents": extents,
        "rebalancing": status.rebalancing,
        "collector_paused": status.collector_paused,
        "balancer_paused": status.balancer_paused,
    })
}

fn node(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "state": node.state().name(),
        "host": node.host,
        "rack": node.rack,
        "roles": node.roles,
        "gateway": some(&node.gateway),
        "drained": node.drained,
        "version": node.version,
    })
}

/// A ring, with the members that answered.
pub fn ring(ring: &RingStatus) -> Value {
    let members = each(&ring.members, |member| {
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
        "lag": ring.lag,
        "members": members,
    })
}

/// The disks of all nodes that are up.
pub fn disks(report: &ClusterReport) -> Value {
    let describe = |(node, disk): (&str, &DiskStatus)| {
        let space = report.space_of(node, disk);
        json!({
            "node": node,
            "path": disk.path,
            "tier": disk.tier().name(),
            "capacity": space.capacity,
            "used": space.used,
            "available": space.available,
            "failed": disk.failed,
        })
    };
    report.status().disks().map(describe).collect()
}

/// Something that has happened in the cluster.
pub fn event(event: &Event) -> Value {
    json!({
        "time": event.time,
        "text": event.text,
        "node": event.node,
        "severity": event.severity().name(),
    })
}

/// The background jobs of all nodes that are up.
pub fn jobs(status: &StatusResponse) -> Value {
    let describe = |(node, job): (&str, &JobStatus)| {
        json!({
            "node": node,
            "job": job.name,
            "done": job.done,
            "remaining": job.remaining,
            "error": some(&job.error),
        })
    };
    status.jobs().map(describe).collect()
}

/// A setting of the whole cluster.
pub fn setting(setting: &Setting) -> Value {
    json!({
        "key": setting.key,
        "value": setting.value,
        "pinned": setting.pinned,
        "differing": setting.differing,
    })
}

/// An account's settings.
pub fn account(account: &Account) -> Value {
    let limits = account.quota.unwrap_or_default().named();
    let quota = Value::from_iter(limits.map(|(name, limit)| (name, limit.and_then(positive))));
    json!({"name": account.name, "quota": quota, "roles": Value::from_iter(account.role_names())})
}

/// An account's settings, with what it has used and its keys.
pub fn account_status(status: &GetAccountResponse) -> Value {
    let mut value = account(&status.account.clone().unwrap_or_default());
    let throttled = status.traffic.unwrap_or_default().throttled;
    let names = Quota::default().named().map(|(name, _)| name);
    value["used"] = names
        .into_iter()
        .zip(status.used())
        .chain([("throttled", throttled)])
        .collect();
    let keys = status.keys.clone().unwrap_or_default();
    value["keys"] = json!({
        "data_keys": keys.data_keys,
        "master_keys": keys.master_keys,
        "vault_key": some(&keys.vault_key),
        "destroyed": keys.destroyed,
    });
    value
}
