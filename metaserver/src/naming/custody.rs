//! Which ring holds which of a folder's entries.
//!
//! Every folder has a record at its *home*, the ring with its own entry. That divides its names into
//! shares, each held by the home or by a *guest*. A guest has a record of its own shares. Records go by
//! the folder's id, so they stand whatever is renamed, and a subfolder's home is wherever its name is.

use tarn_proto::Result;
use tarn_proto::ids::EntryId;
use tarn_proto::wire::{Custody, Entry, GetFolderTimes, Times};

use super::CUSTODY;
use crate::ring::{Transaction, View};

/// This ring's record of a folder, if it is its home or a guest.
pub fn find(view: &View, folder: EntryId) -> Result<Option<Custody>> {
    view.get(CUSTODY, &folder)
}

/// As [`find`], but it spares a file the read.
pub fn of_entry(view: &View, entry: &Entry) -> Result<Option<Custody>> {
    if entry.folder {
        find(view, entry.id)
    } else {
        Ok(None)
    }
}

/// Stores a record, or drops that of a guest that has nothing left.
pub fn store(tx: &mut Transaction, folder: EntryId, mut custody: Custody) {
    let here = tx.ring();
    custody.tidy(here);
    if custody.guest() && custody.lock.is_none() && !custody.includes(here, here) {
        tx.delete(CUSTODY, &folder)
    } else {
        tx.put(CUSTODY, &folder, &custody)
    }
}

/// Changes a record, if there is one.
pub fn edit(
    tx: &mut Transaction,
    folder: EntryId,
    change: impl FnOnce(&mut Custody),
) -> Result<()> {
    if let Some(before) = find(tx, folder)? {
        let mut after = before.clone();
        change(&mut after);
        if after != before {
            store(tx, folder, after);
        }
    }
    Ok(())
}

/// Gives `removals` a value that it has not had, even in a record that was dropped and made again.
pub fn count_removal(custody: &mut Custody, now: u64) {
    custody.removals = Some(now.max(custody.removals() + 1));
}

/// A listing across rings has to know if a name came and went behind it.
pub fn note_removal(tx: &mut Transaction, folder: EntryId) -> Result<()> {
    let now = tx.now();
    edit(tx, folder, |custody| {
        if custody.is_split() {
            count_removal(custody, now);
        }
    })
}

/// At the home: takes on the time of a guest that leaves.
pub fn inherit_time(home: &mut Custody, modified: u64) {
    if modified > home.overruled() {
        home.modified = Some(modified.max(home.modified()));
    }
}

/// Each guest keeps its own time of modification, so creates in different rings share no row.
pub fn times(view: &View, GetFolderTimes { folders }: GetFolderTimes) -> Result<Times> {
    let time = |folder| Ok(find(view, folder)?.unwrap_or_default().modified());
    Ok(Times {
        times: folders.into_iter().map(time).collect::<Result<_>>()?,
    })
}
