//! Tier policies. An entry has its own or inherits the nearest above it, and grants carry that on.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::EntryId;
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::resolve::{self, Walk};
use super::{ENTRIES, Key, POLICIES, access, grants, steps, stored_key, table_key, tree};
use crate::intents;
use crate::ring::{Transaction, View, short_key};

fn index_key(view: &View, entry: &Entry) -> Result<Option<(u32, EntryId)>> {
    if entry.policy.is_none() {
        return Ok(None);
    }
    let account = access::shared(view, entry)?.account;
    Ok(Some((short_key(&account), entry.id)))
}

/// Notes where an entry is, if it has a policy.
pub fn index(tx: &mut Transaction, entry: &Entry, key: &EntryKey) -> Result<()> {
    if let Some(id) = index_key(tx, entry)? {
        tx.put(POLICIES, &id, key);
    }
    Ok(())
}

pub fn unindex(tx: &mut Transaction, entry: &Entry) -> Result<()> {
    if let Some(id) = index_key(tx, entry)? {
        tx.delete(POLICIES, &id);
    }
    Ok(())
}

fn changeable(view: &View, path: &str) -> Result<Walk> {
    let walk = Walk::to_change(view, path)?.existing()?;
    walk.require_settable(view)?;
    steps::require_free(view, &walk.last.entry)?;
    Ok(walk)
}

pub fn set(tx: &mut Transaction, request: SetPolicy) -> Result<()> {
    if let Some(intent) = &request.intent {
        return intents::commit(tx, intent);
    }
    let walk = changeable(tx, &request.path)?;
    if grants::any_below(tx, &walk.last.entry)? {
        Err(tree::spans_rings())
    } else {
        finish(tx, walk.last.key, Some(request.change))
    }
}

/// For a folder whose policy other rings have been told of.
pub fn prepare(tx: &mut Transaction, request: PreparePolicy) -> Result<Found> {
    let mut walk = changeable(tx, &request.path)?;
    let id = walk.last.entry.id;
    steps::lock(
        tx,
        request.intent,
        &mut walk,
        id.0,
        Action::Govern(request.change),
    )?;
    walk.last.found(tx)
}

/// Unlocks an entry, and makes the `change` if there is one.
pub fn finish(tx: &mut Transaction, key: Key, change: Option<PolicyChange>) -> Result<()> {
    if let Some(before) = tx.get(ENTRIES, &key)? {
        let mut entry = Entry {
            lock: None,
            ..before
        };
        if let Some(change) = change {
            entry.policy = change.policy;
            entry.make_explicit();
        }
        tx.put(ENTRIES, &key, &entry);
        unindex(tx, &before)?;
        index(tx, &entry, &stored_key(key))?;
    }
    Ok(())
}

pub fn find(view: &View, query: FindPolicy) -> Result<PolicyChange> {
    let walk = Walk::to_read(view, &query.path)?;
    let folder = walk.parent().filter(|_| !query.keeps_own());
    Ok(PolicyChange {
        policy: folder.unwrap_or(&walk.last).policy,
    })
}

pub fn list(view: &View, ListPolicies { account, after }: ListPolicies) -> Result<Policies> {
    let describe = |row: Result<(EntryId, EntryKey)>| {
        let (id, key) = row?;
        match view.get(ENTRIES, &table_key(key))? {
            Some(entry) if entry.id == id && access::shared(view, &entry)?.account == account => {
                resolve::found(view, entry, 0, None).map(Some)
            }
            _ => Ok(None),
        }
    };
    let rows = view.scan_under(POLICIES, short_key(&account), (Excluded(after), Unbounded));
    Ok(Policies {
        found: rows
            .filter_map(|row| describe(row).transpose())
            .take(limits::PAGE)
            .collect::<Result<_>>()?,
    })
}
