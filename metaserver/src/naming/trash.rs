//! What was deleted: keeping it, bringing it back, and taking it apart.
//!
//! A deleted folder is one row here, with its subtree left in place. Once it is past undeleting, its
//! row moves to time 0, and so in turn do its entries. A file's row goes last, after the partial-file
//! manager has dropped its content, so a collector that dies loses track of nothing.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::EntryId;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, limits};

use super::resolve::Walk;
use super::{ATTRIBUTES, DELETED, DELETED_AT, ENTRIES, count_bytes, expiry, tree};
use crate::ring::{Transaction, View};

const DOOMED: u64 = 0;
const CHUNK: usize = 400;

type Key = (u64, EntryId);

fn path_key(path: &str) -> u32 {
    crc32fast::hash(path.as_bytes())
}

/// Keeps an entry that has just lost its name.
pub fn add(tx: &mut Transaction, path: String, entry: Entry) -> Result<()> {
    expiry::unindex(tx, &entry);
    let last = tx.last_under(DELETED_AT, path_key(&path), ..)?;
    // After any earlier deletion at this path, whatever the clock says.
    let key = (
        tx.now()
            .max(last.map_or(DOOMED, |((time, _), ())| time) + 1),
        entry.id,
    );
    tx.put(DELETED_AT, &(path_key(&path), key), &());
    tx.put(DELETED, &key, &Deleted { path, entry });
    Ok(())
}

fn remove(tx: &mut Transaction, key: Key, deleted: &Deleted) {
    tx.delete(DELETED, &key);
    tx.delete(DELETED_AT, &(path_key(&deleted.path), key));
}

/// Removes what is kept about an entry that is gone for good.
pub fn forget(tx: &mut Transaction, entry: &Entry) -> Result<()> {
    tx.delete(ATTRIBUTES, &entry.id);
    expiry::unindex(tx, entry);
    count_bytes(tx, entry.length(), 0)
}

pub fn list(view: &View, ListDeleted { after }: ListDeleted) -> Result<DeletedPage> {
    let rows = view
        .scan(DELETED, (Excluded((after.time, after.id)), Unbounded))
        .take(limits::PAGE);
    let item = |((time, id), deleted)| deleted_page::Item {
        key: DeletedKey { time, id },
        deleted,
    };
    Ok(DeletedPage {
        items: rows.map(|row| row.map(item)).collect::<Result<_>>()?,
    })
}

/// An entry that a deletion took, itself or within a folder.
struct Candidate {
    key: Key,
    deleted: Deleted,
    /// Its row, if it is within the folder.
    row: Option<(EntryId, String)>,
    entry: Entry,
}

pub fn undelete(tx: &mut Transaction, request: Undelete) -> Result<()> {
    let path = Path::parse(&request.path)?;
    let found = (1..=path.names().count())
        .map(|depth| latest(tx, &path, depth))
        .collect::<Result<Vec<_>>>()?;
    let Some(Candidate {
        key,
        deleted,
        row,
        entry,
    }) = found
        .into_iter()
        .flatten()
        .max_by_key(|candidate| candidate.key.0)
    else {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("{path}: nothing that was deleted there is still kept"),
        ));
    };
    let mut walk = Walk::to_change(tx, &request.destination)?;
    if walk.missing() == 0 {
        return Err(Error::at(&walk.path, ErrorKind::AlreadyExists));
    }
    tree::require_unpinned(tx, &entry)?;
    match row {
        Some(row) => tx.delete(ENTRIES, &row),
        None => remove(tx, key, &deleted),
    }
    expiry::unindex(tx, &entry);
    tree::make_folders(tx, &mut walk, 1)?;
    tree::arrive(
        tx,
        &mut walk,
        Entry {
            expires: None,
            ..entry
        },
    );
    Ok(())
}

/// What `path` led to when its first `depth` names were last deleted with it.
fn latest(view: &View, path: &Path, depth: usize) -> Result<Option<Candidate>> {
    let top = path.prefix(depth);
    let mut before = (u64::MAX, EntryId(0));
    'deletions: for _ in 0..limits::PAGE {
        let Some((key, ())) = view.last_under(DELETED_AT, path_key(top.as_str()), ..before)? else {
            break;
        };
        before = key;
        let Some(deleted) = view
            .get(DELETED, &key)?
            .filter(|deleted| deleted.path == top.as_str())
        else {
            continue;
        };
        let (mut row, mut entry) = (None, deleted.entry);
        for name in path.names().skip(depth) {
            match view.get(ENTRIES, row.insert((entry.id, name.to_owned())))? {
                Some(child) => entry = child,
                None => continue 'deletions,
            }
        }
        return Ok(Some(Candidate {
            key,
            deleted,
            row,
            entry,
        }));
    }
    Ok(None)
}

fn due(view: &View, before: u64, limit: usize) -> Result<Vec<(Key, Deleted)>> {
    view.scan(DELETED, ..(before.max(DOOMED + 1), EntryId(0)))
        .take(limit)
        .collect()
}

pub fn reap_due(view: &View, ReapDue { cutoffs }: ReapDue) -> Result<Flag> {
    Ok(Flag {
        value: !due(view, cutoffs.deleted, 1)?.is_empty()
            || !expiry::due(view, cutoffs.expired, 1)?.is_empty(),
    })
}

pub fn reap(tx: &mut Transaction, Reap { cutoffs, dropped }: Reap) -> Result<Reaped> {
    for file in dropped {
        if let Some(Deleted { entry, .. }) = tx.get(DELETED, &(DOOMED, file))? {
            tx.delete(DELETED, &(DOOMED, file));
            forget(tx, &entry)?;
        }
    }
    let (mut reaped, mut room) = (Reaped::default(), CHUNK);
    expiry::expire(tx, cutoffs.expired, CHUNK, &mut reaped)?;

    for (key, deleted) in due(tx, cutoffs.deleted, CHUNK)? {
        let entry = deleted.entry;
        if key.0 != DOOMED {
            remove(tx, key, &deleted);
            doom(tx, entry);
        }
        if !entry.folder {
            reaped.files.push(entry.id);
            reaped.advanced = true;
            continue;
        }
        let children: Vec<_> = tx
            .scan_under(ENTRIES, entry.id, ..)
            .take(room)
            .collect::<Result<_>>()?;
        if children.is_empty() && room > 0 {
            tx.delete(DELETED, &(DOOMED, entry.id));
            forget(tx, &entry)?;
            reaped.advanced = true;
        }
        room -= children.len();
        for (name, child) in children {
            if let Some(open) = child.open_file() {
                reaped.tails.push(open);
                continue;
            }
            tree::require_unpinned(tx, &child)?;
            tx.delete(ENTRIES, &(entry.id, name));
            doom(tx, child);
            reaped.advanced = true;
        }
    }
    Ok(reaped)
}

pub fn last_deletion(view: &View, _: GetLastDeletion) -> Result<Count> {
    Ok(Count {
        value: view.last(DELETED)?.map_or(DOOMED, |((time, _), _)| time),
    })
}

fn doom(tx: &mut Transaction, entry: Entry) {
    tx.put(
        DELETED,
        &(DOOMED, entry.id),
        &Deleted {
            path: String::new(),
            entry,
        },
    );
}
