//! Entries that are deleted at a set time.

use tarn_proto::ids::EntryId;
use tarn_proto::wire::{Deleted, Entry, EntryKey, Expiry, Reaped, SetExpiry};
use tarn_proto::{Error, Result};

use super::resolve::Walk;
use super::{ENTRIES, EXPIRING, access, grants, holds, remove_row, steps, table_key, trash};
use crate::ring::{Transaction, View};

pub fn set(tx: &mut Transaction, SetExpiry { path, after_ms }: SetExpiry) -> Result<()> {
    let mut walk = Walk::to_change(tx, &path)?.existing()?;
    if walk.path.is_root() {
        return Err(Error::invalid("/: the root folder cannot expire"));
    }
    walk.require_removable(tx)?;
    // What is in it by then could be anyone's, and nobody is there to be checked.
    if walk.last.entry.folder && access::checked(tx).is_some() {
        return Err(Error::denied(format!(
            "{}: permission denied: only an owner of the account decides when a folder expires",
            walk.path
        )));
    }
    unindex(tx, &walk.last.entry);
    walk.last.entry.expires = after_ms.map(|after| tx.now().saturating_add(after));
    walk.last.entry.make_explicit();
    walk.last.save(tx);
    index(tx, &walk);
    Ok(())
}

/// Notes where the entry at the end of `walk` is, if it will expire.
pub fn index(tx: &mut Transaction, walk: &Walk) {
    index_at(
        tx,
        &walk.last.entry,
        walk.last.stored_key(),
        (&walk.path).into(),
    );
}

pub fn index_at(tx: &mut Transaction, entry: &Entry, key: EntryKey, path: String) {
    if let Some(time) = entry.expires {
        tx.put(EXPIRING, &(time, entry.id), &Expiry { key, path });
    }
}

pub fn unindex(tx: &mut Transaction, entry: &Entry) {
    if let Some(time) = entry.expires {
        tx.delete(EXPIRING, &(time, entry.id));
    }
}

pub fn due(view: &View, before: u64, limit: usize) -> Result<Vec<((u64, EntryId), Expiry)>> {
    view.scan(EXPIRING, ..(before, EntryId(0)))
        .take(limit)
        .collect()
}

/// Deletes up to `limit` of the entries whose time was `before` this, but for those with a live tail or
/// with grants below them.
pub fn expire(tx: &mut Transaction, before: u64, limit: usize, reaped: &mut Reaped) -> Result<()> {
    for ((time, id), Expiry { key, path }) in due(tx, before, limit)? {
        let key = table_key(key);
        if let Some(entry) = tx.get(ENTRIES, &key)?.filter(|entry| entry.id == id) {
            steps::require_free(tx, &entry)?;
            if let Some(open) = entry.open_file(tx.ring()) {
                reaped.tails.push(open);
                continue;
            }
            if grants::any_below(tx, &entry)? {
                holds::hold_entry(tx, &key, entry);
                reaped.granted.push(id);
                continue;
            }
            remove_row(tx, &key)?;
            let by = if entry.folder {
                String::new()
            } else {
                access::shared(tx, &entry)?.access.owner
            };
            trash::add(tx, Deleted { path, entry, by })?;
        }
        tx.delete(EXPIRING, &(time, id));
        reaped.advanced = true;
    }
    Ok(())
}
