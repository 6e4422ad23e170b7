//! The cluster service: which nodes, rings and accounts there are, and what the operator wants of them.
//!
//! A command here only records a wish. Jobs elsewhere compare the map with the facts and close the
//! gap, which is why they survive any restart.

mod accounts;
mod changes;
mod jobs;
mod placement;
mod remotes;
mod settings;
mod steward;
#[cfg(test)]
mod tests;
mod upgrade;
#[cfg(test)]
mod upgrade_tests;
mod watchman;

use std::sync::Arc;

use tarn_proto::ids::NodeId;
use tarn_proto::v1::{BackupStatus, RemoteUse, Traffic};
use tarn_proto::version::Format;
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

pub use self::steward::Steward;
pub use self::upgrade::Upgrader;
pub use self::watchman::{Heard, Watchman};
use crate::ring::{Operations, Scan, Table, Transaction, View};

/// The map but for its nodes and accounts.
const MAP: Table<(), ClusterMap> = Table::new(32);
const NODES: Table<NodeId, Node> = Table::new(33);
const ACCOUNTS: Table<String, Account> = Table::new(34);
/// What each account has used, ever.
const TRAFFIC: Table<String, Traffic> = Table::new(35);
/// What each storage account was used for, ever.
const REMOTE_USES: Table<u32, RemoteUse> = Table::new(36);
const JOBS: Table<u64, JobRecord> = Table::new(37);
/// The keys of `JOBS`, by when they expire.
const JOB_EXPIRIES: Table<(u64, u64), ()> = Table::new(38);

pub fn operations(heard: Arc<Heard>) -> Operations {
    let mut operations = Operations::default();
    operations
        .command(found)
        .command(activate_format)
        .command(set_settings)
        .command(|tx, RegisterNode { node }| edit(tx, |map| changes::register(map, node)))
        .command(|tx, MarkNodeDown { node }| edit(tx, |map| changes::mark_down(map, node)))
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
    let nodes = view.scan(NODES, ..).into_values()?;
    let accounts = view.scan(ACCOUNTS, ..).into_values()?;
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

/// A new cluster starts in the ring's format, to which the founder's call has switched it.
fn found(tx: &mut Transaction, FoundCluster { members, settings }: FoundCluster) -> Result<()> {
    let format = tx.format()?;
    edit(tx, |map| {
        if map.rings.is_empty() && format >= Format::V2 {
            map.format = format.to_field();
            map.settings = settings;
        }
        placement::found(map, members)
    })
}

fn activate_format(tx: &mut Transaction, request: ActivateFormat) -> Result<()> {
    tx.switch_format(Format(request.format))?;
    edit(tx, |map| upgrade::activate(map, request))
}

fn set_settings(tx: &mut Transaction, request: SetSettings) -> Result<()> {
    tx.format()?.require(Format::V2, "changing settings")?;
    edit(tx, |map| settings::set(map, request))
}

fn report_voters(tx: &mut Transaction, ReportVoters { ring, voters }: ReportVoters) -> Result<()> {
    edit(tx, |map| {
        if let Some(spec) = map.rings.iter_mut().find(|spec| spec.id == ring) {
            spec.voters = voters;
        }
        Ok(())
    })
}

fn register_backup(
    tx: &mut Transaction,
    RegisterBackup { keep_ms }: RegisterBackup,
) -> Result<BackupStatus> {
    let now = tx.now();
    edit(tx, |map| {
        limits::check(
            map.backups.len() + 1,
            limits::BACKUPS,
            "backups kept at once",
        )?;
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
        for ring in &mut map.rings {
            ring.members = vec![node];
            ring.voters = vec![node];
        }
        // So that each can be taken for wiped, and the rings grow again as they return.
        for node in &mut map.nodes {
            node.up = false;
            node.metadata = false;
        }
        map.collector_paused = true;
        map.rebalancing = false;
        Ok(())
    })?;
    map(tx)
}
