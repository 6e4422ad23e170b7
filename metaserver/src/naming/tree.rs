//! Adding, moving and removing names.

use tarn_proto::ids::EntryId;
use tarn_proto::wire::{CreateFile, Delete, Entry, Found, MakeFolder, Rename};
use tarn_proto::{Error, ErrorKind, Result};

use super::resolve::Walk;
use super::{ENTRIES, OPEN_FILES, PINS, count_bytes, expiry, tails, trash};
use crate::ids;
use crate::intents::{self, require_unlocked};
use crate::ring::{Transaction, View};

pub fn make_folder(tx: &mut Transaction, request: MakeFolder) -> Result<()> {
    let mut walk = Walk::to_change(tx, &request.path)?;
    if walk.missing() == 0 && !(request.parents && walk.last.entry.folder) {
        return Err(Error::at(&walk.path, ErrorKind::AlreadyExists));
    }
    if !request.parents {
        walk.require_parent()?;
    }
    make_folders(tx, &mut walk, 0)
}

pub fn create_file(tx: &mut Transaction, request: CreateFile) -> Result<Found> {
    let options = &request.options;
    let mut walk = Walk::to_change(tx, &request.path)?;
    let conditional = !options.if_version.is_empty();
    if walk.missing() == 0 {
        let old = &walk.last.entry;
        if old.folder {
            return Err(Error::at(&walk.path, ErrorKind::NotAFile));
        }
        if !options.overwrite && !conditional {
            return Err(Error::at(&walk.path, ErrorKind::AlreadyExists));
        }
        // The version is known only once the tail is closed, and a refusal must not break a lease.
        if conditional {
            tails::require_idle(&walk)?;
            if old.version(old.length()) != options.if_version {
                return Err(Error::at(&walk.path, ErrorKind::ConditionFailed));
            }
        }
        discard(tx, &mut walk)?;
    } else if conditional {
        return Err(Error::at(&walk.path, ErrorKind::ConditionFailed));
    } else if options.parents {
        make_folders(tx, &mut walk, 1)?;
    }
    walk.require_parent()?;
    if let Some(intent) = &request.intent {
        intents::commit(tx, intent)?;
    }
    link(
        tx,
        &mut walk,
        Entry {
            length: Some(request.length),
            ..new_entry(request.file, tx.now())
        },
    );
    count_bytes(tx, 0, request.length)?;
    if let Some(partial) = request.lease {
        tails::start(tx, &mut walk.last, partial, None);
    }
    Ok(walk.last.into_found())
}

pub fn rename(tx: &mut Transaction, request: Rename) -> Result<()> {
    let mut source = Walk::to_change(tx, &request.source)?.existing()?;
    let mut destination = Walk::to_change(tx, &request.destination)?;
    if destination.path == source.path {
        return Ok(());
    }
    if destination.path.is_below(&source.path) {
        let message = format!(
            "{}: a folder cannot move into itself, to {}",
            source.path, destination.path
        );
        return Err(Error::invalid(message));
    }
    destination.require_parent()?;
    if destination.missing() == 0 {
        let refusal = match (source.last.entry.folder, destination.last.entry.folder) {
            _ if !request.overwrite => Some(ErrorKind::AlreadyExists),
            (true, false) => Some(ErrorKind::NotAFolder),
            (false, true) => Some(ErrorKind::NotAFile),
            (true, true) if has_entries(tx, destination.last.entry.id)? => {
                Some(ErrorKind::NotEmpty)
            }
            _ => None,
        };
        if let Some(kind) = refusal {
            return Err(Error::at(&destination.path, kind));
        }
        discard(tx, &mut destination)?;
    }
    let entry = unlink(tx, &mut source)?;
    arrive(tx, &mut destination, entry);
    Ok(())
}

/// Gives an entry that had another name the last name of the path.
pub fn arrive(tx: &mut Transaction, walk: &mut Walk, entry: Entry) {
    link(
        tx,
        walk,
        Entry {
            moves: Some(entry.moves() + 1),
            ..entry
        },
    );
    if entry.tail.is_some() {
        tx.put(OPEN_FILES, &entry.id, &walk.last.stored_key());
    }
    expiry::index(tx, walk);
}

pub fn delete(tx: &mut Transaction, request: Delete) -> Result<()> {
    let mut walk = Walk::to_change(tx, &request.path)?.existing()?;
    let entry = &walk.last.entry;
    if entry.folder && !walk.path.is_root() && !request.recursive && has_entries(tx, entry.id)? {
        return Err(Error::at(&walk.path, ErrorKind::NotEmpty));
    }
    discard(tx, &mut walk)
}

pub fn new_entry(id: EntryId, now: u64) -> Entry {
    Entry {
        id,
        created: now,
        modified: now,
        accessed: now,
        ..Entry::default()
    }
}

/// Makes the missing folders of a path, but for its last `spare` names.
pub fn make_folders(tx: &mut Transaction, walk: &mut Walk, spare: usize) -> Result<()> {
    while walk.missing() > spare {
        let folder = Entry {
            folder: true,
            ..new_entry(EntryId(ids::issue(tx, 1)?), tx.now())
        };
        link(tx, walk, folder);
    }
    Ok(())
}

/// Gives `entry` the first missing name of the path.
fn link(tx: &mut Transaction, walk: &mut Walk, entry: Entry) {
    touch(tx, walk);
    let row = walk.last.child(
        walk.path.names().nth(walk.above.len()).unwrap_or_default(),
        entry,
    );
    row.save(tx);
    walk.descend(row);
}

/// Takes the last name of the path away, and returns its entry.
fn unlink(tx: &mut Transaction, walk: &mut Walk) -> Result<Entry> {
    let parent = walk
        .above
        .pop()
        .ok_or_else(|| Error::invalid("/: the root folder cannot be removed"))?;
    let row = std::mem::replace(&mut walk.last, parent);
    require_unpinned(tx, &row.entry)?;
    tx.delete(ENTRIES, &row.key);
    touch(tx, walk);
    Ok(row.entry)
}

/// Unlinks an entry for good. What is below it stays where it is, out of anyone's reach.
fn discard(tx: &mut Transaction, walk: &mut Walk) -> Result<()> {
    tails::require_closed([&walk.last.entry])?;
    let entry = unlink(tx, walk)?;
    trash::add(tx, (&walk.path).into(), entry)
}

/// Refuses to take an entry from its place while an intent has a file at or below it.
pub fn require_unpinned(view: &View, entry: &Entry) -> Result<()> {
    if !entry.folder {
        return require_unlocked(entry.lock);
    }
    require_unlocked(
        view.scan_under(PINS, entry.id, ..)
            .next()
            .transpose()?
            .map(|(intent, ())| intent),
    )
}

fn touch(tx: &mut Transaction, walk: &mut Walk) {
    walk.last.entry.modified = tx.now();
    walk.last.save(tx);
}

fn has_entries(view: &View, folder: EntryId) -> Result<bool> {
    match view.scan_under(ENTRIES, folder, ..).next().transpose()? {
        // A locked one may be on its way out, or not really there.
        Some((_, entry)) => require_unlocked(entry.lock).map(|()| true),
        None => Ok(false),
    }
}
