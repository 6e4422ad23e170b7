//! Which files are being written.
//!
//! A file takes data only through the tail that its entry names, and the entry's length is exact only
//! without one. A tail belongs either to one writer, as its lease, or to all appenders.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Obstacle, Result, limits};

use super::resolve::{Row, Walk};
use super::{ENTRIES, OPEN_FILES, count_bytes};
use crate::ring::{Transaction, View};

/// How long a hold keeps appenders away, if whoever asked for it does not come.
const HOLD_MS: u64 = 1000;

pub fn open(tx: &mut Transaction, request: OpenTail) -> Result<Found> {
    let mut walk = Walk::to_change(tx, &request.path)?.file()?;
    let entry = &walk.last.entry;
    if request.route.is_some_and(|route| route != walk.last.route) {
        return Err(Error::at(&walk.path, ErrorKind::Changed));
    }
    require_unsealed(&walk)?;
    if request.route.is_some() && entry.tail.is_some_and(|tail| tail.route == request.route) {
        return Ok(walk.last.into_found());
    }
    require_idle(&walk)?;
    if request.route.is_some()
        && entry
            .held_at
            .is_some_and(|at| at.abs_diff(tx.now()) < HOLD_MS)
    {
        return Err(Error::unavailable(
            "another operation is about to change the file",
        ));
    }
    start(tx, &mut walk.last, request.partial, request.route);
    Ok(walk.last.into_found())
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
    entry
        .tail
        .iter_mut()
        .for_each(|tail| tail.renewals = Some(tail.renewals() + 1));
    tx.put(ENTRIES, &key, &entry);
    Ok(())
}

pub fn hold(tx: &mut Transaction, HoldFiles { files }: HoldFiles) -> Result<()> {
    for file in files {
        if let Some((key, entry)) = by_id(tx, file)? {
            tx.put(
                ENTRIES,
                &key,
                &Entry {
                    held_at: Some(tx.now()),
                    ..entry
                },
            );
        }
    }
    Ok(())
}

pub fn find(view: &View, FindOpenFile { file }: FindOpenFile) -> Result<OpenFiles> {
    let open = by_id(view, file)?.and_then(|(_, entry)| entry.open_file());
    Ok(OpenFiles {
        files: open.into_iter().collect(),
    })
}

pub fn list(view: &View, ListOpenFiles { after }: ListOpenFiles) -> Result<OpenFiles> {
    let mut files = Vec::new();
    for row in view
        .scan(OPEN_FILES, (Excluded(after), Unbounded))
        .take(limits::PAGE)
    {
        files.extend(find(view, FindOpenFile { file: row?.0 })?.files);
    }
    Ok(OpenFiles { files })
}

/// Sends the caller to close the tails of `entries`, leased or not.
pub fn require_closed<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Result<()> {
    let files: Vec<_> = entries.into_iter().filter_map(Entry::open_file).collect();
    match files.is_empty() {
        true => Ok(()),
        false => Err(Error::blocked(Obstacle::LiveTails(OpenFiles { files }))),
    }
}

/// Refuses a leased file, and sends the caller to close the appenders' tail.
pub fn require_idle(walk: &Walk) -> Result<()> {
    require_unleased(walk)?;
    require_closed([&walk.last.entry])
}

pub fn require_unleased(walk: &Walk) -> Result<()> {
    match walk.last.entry.tail {
        Some(tail) if tail.is_leased() => Err(Error::at(&walk.path, ErrorKind::Leased)),
        _ => Ok(()),
    }
}

pub fn require_unsealed(walk: &Walk) -> Result<()> {
    match walk.last.entry.sealed() {
        true => Err(Error::at(&walk.path, ErrorKind::Sealed)),
        false => Ok(()),
    }
}

type Keyed = ((EntryId, String), Entry);

fn by_id(view: &View, file: EntryId) -> Result<Option<Keyed>> {
    let Some(EntryKey { parent, name }) = view.get(OPEN_FILES, &file)? else {
        return Ok(None);
    };
    let key = (parent, name);
    Ok(view.get(ENTRIES, &key)?.map(|entry| (key, entry)))
}

fn with_tail(view: &View, file: EntryId, partial: PartialId) -> Result<Keyed> {
    let current = by_id(view, file)?
        .filter(|(_, entry)| entry.tail.is_some_and(|tail| tail.partial == partial));
    current.ok_or_else(|| Error::at("the writer", ErrorKind::LeaseLost))
}
