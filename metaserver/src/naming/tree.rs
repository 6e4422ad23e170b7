//! Adding, moving and removing names, where one ring can do that alone.

use tarn_proto::ids::EntryId;
use tarn_proto::wire::{CreateFile, Custody, Delete, Entry, Found, MakeFolder, Nothing, Rename};
use tarn_proto::{Error, ErrorKind, Obstacle, Result};

use super::resolve::Walk;
use super::{
    CUSTODY, ENTRIES, OPEN_FILES, count_bytes, custody, expiry, grants, remove_row, steps, tails,
    trash,
};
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
            tails::require_idle(tx, &walk)?;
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
    )?;
    count_bytes(tx, 0, request.length)?;
    if let Some(partial) = request.lease {
        tails::start(tx, &mut walk.last, partial, None);
    }
    walk.last.found(tx)
}

pub fn rename(tx: &mut Transaction, request: Rename) -> Result<()> {
    if let Some(intent) = &request.intent {
        return intents::commit(tx, intent);
    }
    let mut source = Walk::to_change(tx, &request.source)?.existing()?;
    let mut destination = match Walk::to_change(tx, &request.destination) {
        Err(error) if error.is_elsewhere() => return Err(spans_rings()),
        walk => walk?,
    };
    if destination.path == source.path {
        return Ok(());
    }
    if destination.path.is_below(&source.path) {
        return Err(source.path.cannot_move_to(&destination.path));
    }
    destination.require_parent()?;
    if destination.missing() == 0 {
        require_replaceable(&destination, &source.last.entry, request.overwrite)?;
        require_empty(tx, &destination)?;
        discard(tx, &mut destination)?;
    }
    let entry = unlink(tx, &mut source)?;
    link(
        tx,
        &mut destination,
        Entry {
            moves: Some(entry.moves() + 1),
            ..entry
        },
    )?;
    if entry.tail.is_some() {
        tx.put(OPEN_FILES, &entry.id, &destination.last.stored_key());
    }
    expiry::index(tx, &destination);
    Ok(())
}

/// Requires that `entry` may take the place of what is at the end of `walk`, should that be empty.
pub fn require_replaceable(walk: &Walk, entry: &Entry, overwrite: bool) -> Result<()> {
    let kind = match (entry.folder, walk.last.entry.folder) {
        _ if !overwrite => ErrorKind::AlreadyExists,
        (true, false) => ErrorKind::NotAFolder,
        (false, true) => ErrorKind::NotAFile,
        _ => return Ok(()),
    };
    Err(Error::at(&walk.path, kind))
}

pub fn delete(tx: &mut Transaction, request: Delete) -> Result<()> {
    if let Some(intent) = &request.intent {
        return intents::commit(tx, intent);
    }
    let mut walk = Walk::to_change(tx, &request.path)?.existing()?;
    if !walk.path.is_root() && !request.recursive {
        require_empty(tx, &walk)?;
    }
    discard(tx, &mut walk)
}

pub fn root_stays() -> Error {
    Error::invalid("/: the root folder cannot be removed")
}

fn spans_rings() -> Error {
    Error::blocked(Obstacle::SpansRings(Nothing {}))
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

pub fn new_folder(tx: &mut Transaction) -> Result<Entry> {
    let id = EntryId(ids::issue(tx, 1)?);
    tx.put(CUSTODY, &id, &Custody::default());
    Ok(Entry {
        folder: true,
        ..new_entry(id, tx.now())
    })
}

/// Makes the missing folders of a path, but for its last `spare` names.
fn make_folders(tx: &mut Transaction, walk: &mut Walk, spare: usize) -> Result<()> {
    while walk.missing() > spare {
        let folder = new_folder(tx)?;
        link(tx, walk, folder)?;
    }
    Ok(())
}

/// Gives `entry` the first missing name of the path.
fn link(tx: &mut Transaction, walk: &mut Walk, entry: Entry) -> Result<()> {
    touch(tx, walk)?;
    let row = walk.last.child(walk.next_name(), entry);
    row.save(tx);
    walk.descend(row);
    Ok(())
}

/// Takes the last name of the path away, and returns its entry.
fn unlink(tx: &mut Transaction, walk: &mut Walk) -> Result<Entry> {
    let parent = walk.above.pop().ok_or_else(root_stays)?;
    let row = std::mem::replace(&mut walk.last, parent);
    steps::require_free(tx, &row.entry)?;
    if grants::any_below(tx, &row.entry)? {
        return Err(spans_rings());
    }
    remove_row(tx, &row.key)?;
    touch(tx, walk).map(|()| row.entry)
}

/// Unlinks an entry for good. What is below it stays where it is, out of anyone's reach.
fn discard(tx: &mut Transaction, walk: &mut Walk) -> Result<()> {
    tails::require_closed(tx, [&walk.last.entry])?;
    let entry = unlink(tx, walk)?;
    trash::add(tx, (&walk.path).into(), entry)
}

fn touch(tx: &mut Transaction, walk: &mut Walk) -> Result<()> {
    let (folder, now) = (&mut walk.last, tx.now());
    if folder.is_granted {
        return custody::edit(tx, folder.entry.id, |custody| custody.modified = Some(now));
    }
    folder.entry.modified = now;
    folder.save(tx);
    Ok(())
}

/// Requires that nothing is below the end of `walk`.
fn require_empty(view: &View, walk: &Walk) -> Result<()> {
    let id = walk.last.entry.id;
    let Some(custody) = custody::find(view, id)? else {
        return Ok(());
    };
    require_unlocked(custody.lock)?;
    match view.scan_under(ENTRIES, id, ..).next().transpose()? {
        // A locked one may be on its way out, or not really there.
        Some((_, entry)) => {
            require_unlocked(entry.lock).and(Err(Error::at(&walk.path, ErrorKind::NotEmpty)))
        }
        None if custody.is_split() => Err(spans_rings()),
        None => Ok(()),
    }
}
