//! Adding, moving and removing names, where one ring can do that alone.

use tarn_proto::access::WRITE;
use tarn_proto::ids::EntryId;
use tarn_proto::v1::Access;
use tarn_proto::wire::{
    Attributes, Count, CreateFile, Custody, Delete, Deleted, Entry, FolderKind, Found, MakeFolder,
    MakeRoot, Nothing, Rename, Succession, UnmarkFolder,
};
use tarn_proto::{Error, ErrorKind, Obstacle, Result};

use super::resolve::Walk;
use super::{
    ATTRIBUTES, CUSTODY, ENTRIES, NO_PARENT, OPEN_FILES, ROOT_ATTEMPTS, access, count_bytes,
    custody, expiry, grants, policies, remove_row, steps, tails, trash,
};
use crate::ids;
use crate::intents::{self, require_unlocked};
use crate::ring::{Transaction, View};

pub fn make_root(
    tx: &mut Transaction,
    MakeRoot {
        account,
        access,
        attempt,
    }: MakeRoot,
) -> Result<()> {
    if tx
        .get(ROOT_ATTEMPTS, &account)?
        .is_some_and(|latest| latest.value >= attempt)
    {
        return Ok(());
    }
    tx.put(ROOT_ATTEMPTS, &account, &Count { value: attempt });
    let key = (NO_PARENT, account);
    // An earlier attempt's root folder is empty, as the account was never ready.
    if let Some(earlier) = tx.get(ENTRIES, &key)? {
        trash::forget(tx, &earlier)?;
    }
    let root = new_folder(tx, &key.1, access)?;
    tx.put(ENTRIES, &key, &root);
    Ok(())
}

pub fn make_folder(tx: &mut Transaction, request: MakeFolder) -> Result<()> {
    let mut walk = Walk::to_change(tx, &request.path)?;
    if walk.missing() == 0 && !(request.parents && walk.last.entry.folder) {
        return Err(Error::at(&walk.path, ErrorKind::AlreadyExists));
    }
    if !request.parents {
        walk.require_parent()?;
    }
    let kind = request.is_key().then_some(FolderKind::Marked.into());
    if walk.missing() == 0 {
        return kind.map_or(Ok(()), |kind| set_kind(tx, walk, kind));
    }
    walk.require_creatable(tx)?;
    make_parents(tx, &mut walk, true, request.mode, request.is_key())?;
    let access = walk
        .access_of(tx, &walk.last)?
        .for_child(access::user(tx), true, request.mode);
    let folder = new_folder(tx, walk.path.account(), access)?;
    link(tx, &mut walk, Entry { kind, ..folder })
}

pub fn unmark_folder(tx: &mut Transaction, UnmarkFolder { path }: UnmarkFolder) -> Result<()> {
    let walk = Walk::to_change(tx, &path)?.folder()?;
    set_kind(tx, walk, FolderKind::Implicit.into())
}

/// To a bucket this adds or removes a key, which takes the right to remove the folder.
fn set_kind(tx: &mut Transaction, mut walk: Walk, kind: i32) -> Result<()> {
    if walk.last.entry.kind != Some(kind) {
        walk.require_removable(tx)?;
        walk.last.entry.kind = Some(kind);
        walk.last.save(tx);
    }
    Ok(())
}

pub fn create_file(tx: &mut Transaction, request: CreateFile) -> Result<Found> {
    let options = &request.options;
    let mut walk = Walk::to_change(tx, &request.path)?;
    let conditional = !options.if_version.is_empty();
    let replaced = (walk.missing() == 0).then_some(walk.last.entry);
    if walk.missing() == 0 {
        let old = &walk.last.entry;
        if old.folder {
            return Err(Error::at(&walk.path, ErrorKind::NotAFile));
        }
        if !options.overwrite && !conditional {
            return Err(Error::at(&walk.path, ErrorKind::AlreadyExists));
        }
        walk.require_creatable(tx)?;
        walk.require(tx, WRITE)?;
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
    } else {
        if !options.parents {
            walk.require_parent()?;
        }
        walk.require_creatable(tx)?;
        make_parents(tx, &mut walk, false, options.mode, request.object.is_some())?;
    }
    if let Some(intent) = &request.intent {
        intents::commit(tx, intent)?;
    }
    let file = match (&request.succession, replaced) {
        (Some(succession), Some(old)) => successor(tx, request.file, &old, succession)?,
        (succession, _) => {
            let source = succession.as_ref().and_then(|it| it.source.as_ref());
            new_file(tx, &walk, request.file, options.mode, source)?
        }
    };
    link(
        tx,
        &mut walk,
        Entry {
            length: Some(request.length),
            digest: request.object.as_ref().map(|object| object.digest),
            ..file
        },
    )?;
    expiry::index(tx, &walk);
    policies::index(tx, &walk.last.entry, &walk.last.stored_key())?;
    if let Some(object) = request
        .object
        .filter(|object| !object.attributes.is_empty())
    {
        tx.put(
            ATTRIBUTES,
            &request.file,
            &Attributes {
                values: object.attributes,
                entry: None,
            },
        );
    }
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
    source.require_removable(tx)?;
    destination.require_creatable(tx)?;
    if destination.missing() == 0 {
        require_replaceable(&destination, &source.last.entry, request.overwrite)?;
        destination.require_removable(tx)?;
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
    policies::index(tx, &entry, &destination.last.stored_key())?;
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
    if walk.path.is_root() {
        return Err(root_stays());
    }
    walk.require_removable(tx)?;
    if request.only.is_some_and(|only| only.content.is_some()) {
        // As for a conditional put: the length is known only once the tail is closed.
        tails::require_idle(tx, &walk)?;
    }
    walk.last.entry.require_meant(request.only, &walk.path)?;
    if !request.recursive {
        require_empty(tx, &walk)?;
    } else if access::checked(tx).is_some() && require_empty(tx, &walk).is_err() {
        // The folders below have a say, and are walked while this one is locked.
        return Err(spans_rings());
    }
    discard(tx, &mut walk)
}

pub fn root_stays() -> Error {
    Error::invalid("/: the root folder cannot be removed")
}

pub fn spans_rings() -> Error {
    Error::blocked(Obstacle::SpansRings(Nothing {}))
}

fn new_entry(tx: &mut Transaction, id: EntryId, account: &str, access: Access) -> Result<Entry> {
    let now = tx.now();
    Ok(Entry {
        id,
        created: now,
        modified: now,
        accessed: now,
        access: access::acquire(tx, account, access)?,
        ..Entry::default()
    })
}

/// A file for the folder at the end of `walk`, which is no more open than the `source` of its bytes.
pub fn new_file(
    tx: &mut Transaction,
    walk: &Walk,
    id: EntryId,
    mode: Option<u32>,
    source: Option<&Access>,
) -> Result<Entry> {
    let mut access = walk
        .access_of(tx, &walk.last)?
        .for_child(access::user(tx), false, mode);
    if let Some(source) = source {
        access = access.for_copy_of(source);
    }
    new_entry(tx, id, walk.path.account(), access)
}

/// The file that takes the place of `old`.
fn successor(
    tx: &mut Transaction,
    id: EntryId,
    old: &Entry,
    succession: &Succession,
) -> Result<Entry> {
    let caller = tx
        .caller()
        .ok_or_else(|| Error::internal("only users replace files"))?;
    let before = access::shared(tx, old)?;
    let access = before.access.after_replacement(caller, succession);
    Ok(Entry {
        policy: old.policy,
        expires: old
            .expires
            .filter(|_| succession.content_of == Some(old.id)),
        ..new_entry(tx, id, &before.account, access)?
    })
}

pub fn new_folder(tx: &mut Transaction, account: &str, access: Access) -> Result<Entry> {
    let id = EntryId(ids::issue(tx, 1)?);
    tx.put(CUSTODY, &id, &Custody::default());
    Ok(Entry {
        folder: true,
        ..new_entry(tx, id, account, access)?
    })
}

/// Makes the missing folders above the last name of a path.
fn make_parents(
    tx: &mut Transaction,
    walk: &mut Walk,
    of_folder: bool,
    mode: Option<u32>,
    of_key: bool,
) -> Result<()> {
    if of_key && walk.missing() == walk.path.names().count() {
        return Err(Error::at(walk.path.prefix(1), ErrorKind::NotFound));
    }
    while walk.missing() > 1 {
        let access =
            walk.access_of(tx, &walk.last)?
                .for_missing_parent(access::user(tx), of_folder, mode);
        let folder = new_folder(tx, walk.path.account(), access)?;
        link(
            tx,
            walk,
            Entry {
                kind: of_key.then_some(FolderKind::Implicit.into()),
                ..folder
            },
        )?;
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
    touch(tx, walk)?;
    Ok(row.entry)
}

/// Unlinks an entry for good. What is below it stays where it is, out of anyone's reach.
fn discard(tx: &mut Transaction, walk: &mut Walk) -> Result<()> {
    tails::require_closed(tx, [&walk.last.entry])?;
    let entry = unlink(tx, walk)?;
    trash::add(
        tx,
        Deleted {
            path: (&walk.path).into(),
            entry,
            by: access::user(tx).into(),
        },
    )
}

fn touch(tx: &mut Transaction, walk: &mut Walk) -> Result<()> {
    let folder = &mut walk.last;
    let now = tx.now();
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
    match view.first_under(ENTRIES, id)? {
        // A locked one may be on its way out, or not really there.
        Some((_, entry)) => {
            require_unlocked(entry.lock)?;
            Err(Error::at(&walk.path, ErrorKind::NotEmpty))
        }
        None if custody.is_split() => Err(spans_rings()),
        None => Ok(()),
    }
}
