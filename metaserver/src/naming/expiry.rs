//! Entries that are deleted at a set time.

use tarn_proto::ids::EntryId;
use tarn_proto::wire::{Entry, Expiry, Reaped, SetExpiry};
use tarn_proto::{Error, Result};

use super::resolve::Walk;
use super::{ENTRIES, EXPIRING, trash, tree};
use crate::ring::{Transaction, View};

pub fn set(tx: &mut Transaction, SetExpiry { path, after_ms }: SetExpiry) -> Result<()> {
    let mut walk = Walk::to_change(tx, &path)?.existing()?;
    if walk.path.is_root() {
        return Err(Error::invalid("/: the root folder cannot expire"));
    }
    unindex(tx, &walk.last.entry);
    walk.last.entry.expires = after_ms.map(|after| tx.now().saturating_add(after));
    walk.last.save(tx);
    index(tx, &walk);
    Ok(())
}

/// Notes where the entry at the end of `walk` is, if it will expire.
pub fn index(tx: &mut Transaction, walk: &Walk) {
    if let Some(time) = walk.last.entry.expires {
        tx.put(
            EXPIRING,
            &(time, walk.last.entry.id),
            &Expiry {
                key: walk.last.stored_key(),
                path: (&walk.path).into(),
            },
        );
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

/// Deletes up to `limit` of the entries whose time was `before` this, but for those with a live tail.
pub fn expire(tx: &mut Transaction, before: u64, limit: usize, reaped: &mut Reaped) -> Result<()> {
    for ((time, id), Expiry { key, path }) in due(tx, before, limit)? {
        let key = (key.parent, key.name);
        let entry = tx.get(ENTRIES, &key)?.filter(|entry| entry.id == id);
        if let Some(open) = entry.as_ref().and_then(Entry::open_file) {
            reaped.tails.push(open);
            continue;
        }
        tx.delete(EXPIRING, &(time, id));
        reaped.advanced = true;
        if let Some(entry) = entry {
            tree::require_unpinned(tx, &entry)?;
            tx.delete(ENTRIES, &key);
            trash::add(tx, path, entry)?;
        }
    }
    Ok(())
}
