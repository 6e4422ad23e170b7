//! The cluster service: which nodes, rings and accounts there are, and what the operator wants of them.
//!
//! A command here only records a wish. Jobs elsewhere compare the map with the facts and close the
//! gap, which is why they survive any restart.

mod accounts;
mod changes;
mod jobs;
mod placement;
mod remotes;
mod steward;
#[cfg(test)]
mod tests;
mod watchman;

use std::sync::Arc;

use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::v1::{BackupStatus, RemoteUse, Traffic};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

pub use self::steward::Steward;
pub use self::watchman::{Heard, Watchman};
use crate::ring::{Operations, Table, Transaction, View};

/// The map but for its nodes and accounts.
const MAP: Table<(), ClusterMap> = Table::new(32);
const NODES: Table<NodeId, Node> = Table::new(33);
const ACCOUNTS: Table<String, Account> = Table::new(34);
/// What each account has used, ever.
const TRAFFIC: Table<String, Traffic> = Table::new(35);
/// And each storage account.
const REMOTE_USES: Table<u32, RemoteUse> = Table::new(36);
const JOBS: Table<u64, JobRecord> = Table::new(37);
/// The keys of `JOBS`, by when they expire.
const JOB_EXPIRIES: Table<(u64, u64), ()> = Table::new(38);

/// How many members a ring grows to unless it was given another number.
const ENOUGH_MEMBERS: u32 = 3;

pub fn operations(heard: Arc<Heard>) -> Operations {
    let mut operations = Operations::default();
    operations
        .command(|tx, request: FoundCluster| edit(tx, |map| found(map, request.members)))
        .command(|tx, RegisterNode { node }| edit(tx, |map| register(map, node)))
        .command(|tx, MarkNodeDown { node }| {
            edit(tx, |map| node_mut(map, node).map(|node| node.up = false))
        })
        .command(|tx, request: ChangeCluster| edit(tx, |map| changes::apply(map, request)))
        .command(|tx, MarkDrained { node }| edit(tx, |map| changes::mark_drained(map, node)))
        .command(|tx, request: AddRing| edit(tx, |map| placement::add_ring(map, request)))
        .command(report_voters)
        .command(register_backup)
        .command(accounts::change)
        .command(accounts::add_signing_key)
        .command(accounts::add_traffic)
        .command(remotes::put)
        .command(remotes::add_use)
        .query(remotes::uses)
        .command(jobs::begin)
        .command(jobs::end)
        .query(jobs::find)
        .scan(jobs::sweep_due)
        .command(jobs::sweep)
        .query(|view, GetTraffic { account }| Ok(view.get(TRAFFIC, &account)?.unwrap_or_default()))
        .query(|view, _: GetMap| map(view))
        .query(move |view, heartbeat: Heartbeat| {
            heard.note(heartbeat.node);
            let changed = view.get(MAP, &())?.unwrap_or_default().version != heartbeat.map_version;
            Ok(MapUpdate {
                map: changed.then(|| map(view)).transpose()?,
            })
        });
    operations
}

fn map(view: &View) -> Result<ClusterMap> {
    let nodes = view
        .scan(NODES, ..)
        .map(|row| Ok(row?.1))
        .collect::<Result<_>>()?;
    let accounts = view
        .scan(ACCOUNTS, ..)
        .map(|row| Ok(row?.1))
        .collect::<Result<_>>()?;
    Ok(ClusterMap {
        nodes,
        accounts,
        ..view.get(MAP, &())?.unwrap_or_default()
    })
}

/// Stores what `change` does to the map, under the next version.
fn edit<T>(tx: &mut Transaction, change: impl FnOnce(&mut ClusterMap) -> Result<T>) -> Result<T> {
    let before = map(tx)?;
    let mut after = before.clone();
    let result = change(&mut after)?;
    if after != before {
        for node in std::mem::take(&mut after.nodes)
            .iter()
            .filter(|node| before.node(node.id) != Some(node))
        {
            tx.put(NODES, &node.id, node);
        }
        for account in std::mem::take(&mut after.accounts)
            .iter()
            .filter(|account| before.account(&account.settings.name) != Some(account))
        {
            tx.put(ACCOUNTS, &account.settings.name, account);
        }
        tx.put(
            MAP,
            &(),
            &ClusterMap {
                version: before.version + 1,
                ..after
            },
        );
    }
    Ok(result)
}

fn node_mut(map: &mut ClusterMap, id: NodeId) -> Result<&mut Node> {
    map.nodes
        .iter_mut()
        .find(|node| node.id == id)
        .ok_or_else(|| Error::internal(format!("there is no node {id}")))
}

fn found(map: &mut ClusterMap, members: Vec<NodeId>) -> Result<()> {
    if map.rings.is_empty() {
        let services = [
            ServiceKind::Cluster,
            ServiceKind::Naming,
            ServiceKind::PartialFiles,
            ServiceKind::Extents,
            ServiceKind::Secrets,
        ];
        for (index, service) in services.into_iter().enumerate() {
            // The first member founds the ring, and so leads it.
            let members = members.iter().cycle().skip(index).take(members.len());
            map.rings.push(RingSpec {
                id: RingId(RingId::CLUSTER.0 + index as u32),
                service: service.into(),
                members: members.copied().collect(),
                enough: ENOUGH_MEMBERS,
                ..RingSpec::default()
            });
        }
    }
    Ok(())
}

fn register(map: &mut ClusterMap, mut node: Node) -> Result<()> {
    if map.is_removed(node.id) {
        return Err(Error::new(
            ErrorKind::NotFound,
            "the node was removed from the cluster; empty its folder to join again",
        ));
    }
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
            changes::retire(map, old.id, Some(node.id).filter(|_| node.metadata))?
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
    map.nodes.retain(|known| known.id != node.id);
    map.nodes.push(node);
    Ok(())
}

fn report_voters(tx: &mut Transaction, ReportVoters { ring, voters }: ReportVoters) -> Result<()> {
    edit(tx, |map| {
        map.rings
            .iter_mut()
            .filter(|spec| spec.id == ring)
            .for_each(|spec| spec.voters.clone_from(&voters));
        Ok(())
    })
}

fn register_backup(
    tx: &mut Transaction,
    RegisterBackup { keep_ms }: RegisterBackup,
) -> Result<BackupStatus> {
    let now = tx.now();
    edit(tx, |map| {
        limits::check(map.backups.len() + 1, limits::PAGE, "backups kept at once")?;
        let backup = BackupStatus {
            id: map.version + 1,
            created: now,
            expires: now.saturating_add(keep_ms),
        };
        map.backups.push(backup);
        Ok(backup)
    })
}

/// Makes a map from a backup describe rings that only `node` has.
pub fn restore(tx: &mut Transaction, node: NodeId) -> Result<ClusterMap> {
    edit(tx, |map| {
        map.rings
            .iter_mut()
            .for_each(|ring| (ring.members, ring.voters) = (vec![node], vec![node]));
        // So that each can be taken for wiped, and the rings grow again as they return.
        map.nodes
            .iter_mut()
            .for_each(|node| (node.up, node.metadata) = (false, false));
        (map.collector_paused, map.rebalancing) = (true, false);
        Ok(())
    })?;
    map(tx)
}
