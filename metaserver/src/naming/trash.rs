//! What was deleted: keeping it, finding it again, and taking it apart.
//!
//! A deleted folder is one row here, with its subtree left in place. Once it is past undeleting, its
//! row moves to time 0, and so in turn do its entries. A file's row goes last, after the partial-file
//! manager has dropped its content, so a collector that dies loses track of nothing. Likewise a folder
//! stays until its guests have listed their shares of it here.

use std::ops::Bound::{Excluded, Unbounded};
use std::ops::RangeBounds;

use tarn_proto::ids::EntryId;
use tarn_proto::wire::*;
use tarn_proto::{Path, Result, limits};

use super::{
    ATTRIBUTES, CUSTODY, DELETED, DELETED_AT, DELETED_IN, ENTRIES, HELD, LEAVING, access,
    count_bytes, custody, expiry, policies, resolve, steps,
};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View, short_key};

/// How many rows one command takes on.
const CHUNK: usize = 400;
/// How many folders with guests one answer names. Each comes with all its shares.
const SPLIT_FOLDERS: usize = 32;

type Key = (u64, EntryId);

fn account_of(path: &str) -> &str {
    path.split('/').next().unwrap_or_default()
}

/// Keeps an entry that has just lost its name.
pub fn add(tx: &mut Transaction, deleted: Deleted) -> Result<()> {
    let Deleted { path, entry, .. } = &deleted;
    expiry::unindex(tx, entry);
    policies::unindex(tx, entry)?;
    let last = tx.last_under(DELETED_AT, short_key(path), ..)?;
    let last_time = last.map_or(DeletedKey::DOOMED, |((time, _), ())| time);
    // After any earlier deletion at this path, whatever the clock says.
    let key = (tx.now().max(last_time + 1), entry.id);
    tx.put(DELETED_AT, &(short_key(path), key), &());
    tx.put(DELETED_IN, &(short_key(account_of(path)), key), &());
    tx.put(DELETED, &key, &deleted);
    Ok(())
}

pub fn remove(tx: &mut Transaction, key: Key, deleted: &Deleted) {
    tx.delete(DELETED, &key);
    tx.delete(DELETED_AT, &(short_key(&deleted.path), key));
    tx.delete(DELETED_IN, &(short_key(account_of(&deleted.path)), key));
}

/// Removes what is kept about an entry that is gone for good.
pub fn forget(tx: &mut Transaction, entry: &Entry) -> Result<()> {
    tx.delete(ATTRIBUTES, &entry.id);
    if entry.folder {
        tx.delete(CUSTODY, &entry.id);
        tx.delete(HELD, &entry.id);
    }
    expiry::unindex(tx, entry);
    policies::unindex(tx, entry)?;
    access::release(tx, entry)?;
    count_bytes(tx, entry.length(), 0)
}

fn item(view: &View, (time, id): Key, deleted: Deleted) -> Result<deleted_page::Item> {
    Ok(deleted_page::Item {
        key: DeletedKey { time, id },
        access: access::shared(view, &deleted.entry)?.access,
        deleted,
    })
}

pub fn list(view: &View, ListDeleted { after, account }: ListDeleted) -> Result<DeletedPage> {
    let range = (Excluded((after.time, after.id)), Unbounded);
    let rows = match account {
        Some(account) => of_account(view, &account, range, limits::PAGE)?,
        None => view
            .scan(DELETED, range)
            .take(limits::PAGE)
            .collect::<Result<_>>()?,
    };
    Ok(DeletedPage {
        items: rows
            .into_iter()
            .map(|(key, deleted)| item(view, key, deleted))
            .collect::<Result<_>>()?,
    })
}

fn of_account(
    view: &View,
    account: &str,
    range: impl RangeBounds<Key>,
    limit: usize,
) -> Result<Vec<(Key, Deleted)>> {
    let fetch = |row: Result<(Key, ())>| {
        let (key, ()) = row?;
        Ok(view
            .get(DELETED, &key)?
            .filter(|deleted| account_of(&deleted.path) == account)
            .map(|deleted| (key, deleted)))
    };
    view.scan_under(DELETED_IN, short_key(account), range)
        .filter_map(|row| fetch(row).transpose())
        .take(limit)
        .collect()
}

pub fn doom_all(tx: &mut Transaction, DoomDeleted { account }: DoomDeleted) -> Result<Flag> {
    let rows = of_account(tx, &account, .., CHUNK)?;
    for (key, deleted) in &rows {
        steps::require_free(tx, &deleted.entry)?;
        remove(tx, *key, deleted);
        doom(tx, deleted.entry);
    }
    Ok(Flag {
        value: rows.len() < CHUNK,
    })
}

/// A page of the latest deletions of `path` and of the folders above it.
pub fn find(view: &View, FindDeletions { path }: FindDeletions) -> Result<DeletedPage> {
    let path = Path::parse_qualified(&path)?;
    let mut items = Vec::new();
    for top in (1..=path.names().count()).map(|depth| path.prefix(depth)) {
        let mut before = (u64::MAX, EntryId(0));
        for _ in 0..limits::PAGE {
            let Some((key, ())) =
                view.last_under(DELETED_AT, short_key(top.qualified()), ..before)?
            else {
                break;
            };
            before = key;
            if let Some(deleted) = view.get(DELETED, &key)?
                && deleted.path == top.qualified()
            {
                items.push(item(view, key, deleted)?);
            }
        }
        items.sort_by_key(|item| std::cmp::Reverse(item.key.time));
        items.truncate(limits::PAGE);
    }
    Ok(DeletedPage { items })
}

fn due(view: &View, before: u64, limit: usize) -> Result<Vec<(Key, Deleted)>> {
    view.scan(DELETED, ..(before.max(DeletedKey::DOOMED + 1), EntryId(0)))
        .take(limit)
        .collect()
}

pub fn reap_due(view: &View, ReapDue { cutoffs }: ReapDue) -> Result<Flag> {
    Ok(Flag {
        value: !due(view, cutoffs.deleted, 1)?.is_empty()
            || !expiry::due(view, cutoffs.expired, 1)?.is_empty(),
    })
}

/// Takes a step with all that is due, and answers with what the collector has to do in other rings.
pub fn reap(tx: &mut Transaction, Reap { cutoffs, dropped }: Reap) -> Result<Reaped> {
    for id in dropped {
        note_dropped(tx, id)?;
    }
    let mut reaped = Reaped::default();
    let mut room = CHUNK;
    expiry::expire(tx, cutoffs.expired, CHUNK, &mut reaped)?;

    for (key @ (time, _), deleted) in due(tx, cutoffs.deleted, CHUNK)? {
        let entry = deleted.entry;
        steps::require_free(tx, &entry)?;
        if time != DeletedKey::DOOMED {
            remove(tx, key, &deleted);
            doom(tx, entry);
        }
        if entry.folder {
            room -= take_apart(tx, entry, room, &mut reaped)?;
        } else {
            reaped.files.push(entry.id);
            reaped.advanced = true;
        }
    }
    Ok(reaped)
}

/// The collector has dropped a doomed file's content, or had a doomed folder's guests doom their shares.
fn note_dropped(tx: &mut Transaction, id: EntryId) -> Result<()> {
    match tx.get(DELETED, &(DeletedKey::DOOMED, id))? {
        Some(Deleted { entry, .. }) if entry.folder => {
            custody::edit(tx, id, |custody| custody.shares.clear())
        }
        Some(Deleted { entry, .. }) => {
            tx.delete(DELETED, &(DeletedKey::DOOMED, id));
            forget(tx, &entry)
        }
        None => Ok(()),
    }
}

/// Dooms up to `room` entries of a doomed folder, or forgets it if it has none. Returns how many it looked at.
fn take_apart(
    tx: &mut Transaction,
    folder: Entry,
    room: usize,
    reaped: &mut Reaped,
) -> Result<usize> {
    let custody = custody::find(tx, folder.id)?.unwrap_or_default();
    require_unlocked(custody.lock)?;
    let has_guests = custody.is_split() && !custody.guest();
    if has_guests && reaped.folders.len() < SPLIT_FOLDERS {
        reaped.folders.push(resolve::found(tx, folder, 0, None)?);
    }
    let children: Vec<_> = tx
        .scan_under(ENTRIES, folder.id, ..)
        .take(room)
        .collect::<Result<_>>()?;
    if children.is_empty() && room > 0 && !has_guests {
        tx.delete(DELETED, &(DeletedKey::DOOMED, folder.id));
        forget(tx, &folder)?;
        reaped.advanced = true;
    }
    let count = children.len();
    for (name, child) in children {
        if let Some(open) = child.open_file(tx.ring()) {
            reaped.tails.push(open);
            continue;
        }
        steps::require_free(tx, &child)?;
        tx.delete(ENTRIES, &(folder.id, name));
        doom(tx, child);
        reaped.advanced = true;
    }
    Ok(count)
}

pub fn doom_shares(tx: &mut Transaction, DoomShares { folder }: DoomShares) -> Result<()> {
    require_unlocked(tx.get(LEAVING, &folder)?)?;
    if let Some(custody) = custody::find(tx, folder)?.filter(Custody::guest) {
        require_unlocked(custody.lock)?;
        doom(
            tx,
            Entry {
                id: folder,
                folder: true,
                ..Entry::default()
            },
        );
    }
    Ok(())
}

pub fn last_deletion(view: &View, _: GetLastDeletion) -> Result<Count> {
    Ok(Count {
        value: view
            .last(DELETED)?
            .map_or(DeletedKey::DOOMED, |((time, _), _)| time),
    })
}

fn doom(tx: &mut Transaction, entry: Entry) {
    tx.put(
        DELETED,
        &(DeletedKey::DOOMED, entry.id),
        &Deleted {
            entry,
            ..Deleted::default()
        },
    );
}
