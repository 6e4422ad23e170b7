//! Which files are being written.
//!
//! A file takes data only through the tail that its entry names, and the entry's length is exact only
//! without one. A tail belongs either to one writer, as its lease, or to all appenders.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::access::WRITE;
use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Obstacle, Result, limits};

use super::resolve::{Row, Walk};
use super::{ENTRIES, Key, LEAVING, OPEN_FILES, count_bytes, holds, table_key};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

pub fn open(tx: &mut Transaction, request: OpenTail) -> Result<Found> {
    let mut walk = Walk::to_change(tx, &request.path)?.file()?;
    let entry = &walk.last.entry;
    if request.route.is_some_and(|route| route != walk.last.route) {
        return Err(Error::at(&walk.path, ErrorKind::Changed));
    }
    walk.require(tx, WRITE)?;
    require_unsealed(&walk)?;
    if request.route.is_some() && entry.tail.is_some_and(|tail| tail.route == request.route) {
        return walk.last.found(tx);
    }
    require_idle(tx, &walk)?;
    if request.route.is_some() && holds::is_held(entry.held_at, tx.now()) {
        return Err(Error::unavailable(
            "another operation is about to change the file",
        ));
    }
    start(tx, &mut walk.last, request.partial, request.route);
    walk.last.found(tx)
}

pub fn start(tx: &mut Transaction, row: &mut Row, partial: PartialId, route: Option<u64>) {
    row.entry.tail = Some(Tail {
        partial,
        route,
        renewals: None,
    });
    row.entry.generation = Some(row.entry.generation() + 1);
    row.entry.held_at = None;
    row.save(tx);
    tx.put(OPEN_FILES, &row.entry.id, &row.stored_key());
}

pub fn close(tx: &mut Transaction, request: CloseTail) -> Result<()> {
    let (key, mut entry) = with_tail(tx, request.file, request.partial)?;
    entry.tail = None;
    entry.length = Some(entry.length() + request.length);
    entry.modified = entry.modified.max(request.modified);
    tx.put(ENTRIES, &key, &entry);
    tx.delete(OPEN_FILES, &request.file);
    count_bytes(tx, 0, request.length)
}

pub fn renew(tx: &mut Transaction, request: RenewLease) -> Result<()> {
    let (key, mut entry) = with_tail(tx, request.file, request.partial)?;
    if let Some(tail) = &mut entry.tail {
        tail.renewals = Some(tail.renewals() + 1);
    }
    tx.put(ENTRIES, &key, &entry);
    Ok(())
}

pub fn hold(tx: &mut Transaction, HoldFiles { files }: HoldFiles) -> Result<()> {
    for file in files {
        if let Some((key, entry)) = by_id(tx, file)? {
            holds::hold_entry(tx, &key, entry);
        }
    }
    Ok(())
}

pub fn find(view: &View, FindOpenFile { file }: FindOpenFile) -> Result<OpenFile> {
    view.pass_lock(view.get(LEAVING, &file)?);
    let open = by_id(view, file)?.and_then(|(_, entry)| entry.open_file(view.ring()));
    open.ok_or_else(Error::elsewhere)
}

pub fn list(view: &View, ListOpenFiles { after }: ListOpenFiles) -> Result<OpenFiles> {
    let rows = view
        .scan(OPEN_FILES, (Excluded(after), Unbounded))
        .take(limits::PAGE);
    let files = rows.map(|row| find(view, FindOpenFile { file: row?.0 }));
    Ok(OpenFiles {
        files: files.collect::<Result<_>>()?,
    })
}

/// Sends the caller to close the tails of `entries`, leased or not.
pub fn require_closed<'a>(view: &View, entries: impl IntoIterator<Item = &'a Entry>) -> Result<()> {
    let files: Vec<_> = entries
        .into_iter()
        .filter_map(|entry| entry.open_file(view.ring()))
        .collect();
    if files.is_empty() {
        Ok(())
    } else {
        Err(Error::blocked(Obstacle::LiveTails(OpenFiles { files })))
    }
}

/// Refuses a leased file, and sends the caller to close the appenders' tail.
pub fn require_idle(view: &View, walk: &Walk) -> Result<()> {
    require_unleased(walk)?;
    require_closed(view, [&walk.last.entry])
}

pub fn require_unleased(walk: &Walk) -> Result<()> {
    match walk.last.entry.tail {
        Some(tail) if tail.is_leased() => Err(Error::at(&walk.path, ErrorKind::Leased)),
        _ => Ok(()),
    }
}

pub fn require_unsealed(walk: &Walk) -> Result<()> {
    if walk.last.entry.sealed() {
        Err(Error::at(&walk.path, ErrorKind::Sealed))
    } else {
        Ok(())
    }
}

fn by_id(view: &View, file: EntryId) -> Result<Option<(Key, Entry)>> {
    let Some(key) = view.get(OPEN_FILES, &file)?.map(table_key) else {
        return Ok(None);
    };
    Ok(view.get(ENTRIES, &key)?.map(|entry| (key, entry)))
}

/// A file that is not open here may be so in another ring.
fn with_tail(view: &View, file: EntryId, partial: PartialId) -> Result<(Key, Entry)> {
    require_unlocked(view.get(LEAVING, &file)?)?;
    let (key, entry) = by_id(view, file)?.ok_or_else(Error::elsewhere)?;
    if entry.tail.is_some_and(|tail| tail.partial == partial) {
        Ok((key, entry))
    } else {
        Err(Error::at("the writer", ErrorKind::LeaseLost))
    }
}
