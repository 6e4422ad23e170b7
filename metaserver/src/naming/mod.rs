//! The naming service: the tree of folders and files.
//!
//! An entry is one row, keyed by its parent's id and its name, so moving or deleting a folder of any
//! size rewrites one row. The entry of a file that nobody is writing holds all that `stat` needs.

mod attributes;
mod expiry;
mod prepare;
mod resolve;
mod tails;
#[cfg(test)]
mod tests;
mod trash;
mod tree;

use tarn_proto::Result;
use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::{Attributes, Count, Deleted, Entry, EntryKey, Expiry, GetNamedBytes};

use crate::intents;
use crate::ring::{Operations, Table, Transaction};

const ENTRIES: Table<(EntryId, String), Entry> = Table::new(32);
const ATTRIBUTES: Table<EntryId, Attributes> = Table::new(33);
/// Where the files with a live tail are, for those who know only their ids.
const OPEN_FILES: Table<EntryId, EntryKey> = Table::new(34);
/// What was deleted or replaced, by when.
const DELETED: Table<(u64, EntryId), Deleted> = Table::new(35);
/// The folders above locked files. An intent names files by path, so these must stay put.
const PINS: Table<(EntryId, IntentId), ()> = Table::new(36);
/// The keys of `DELETED`, by the checksum of the path.
const DELETED_AT: Table<(u32, (u64, EntryId)), ()> = Table::new(37);
/// By when.
const EXPIRING: Table<(u64, EntryId), Expiry> = Table::new(38);
/// The sum of all entries' lengths, those in `DELETED` included.
const NAMED_BYTES: Table<(), Count> = Table::new(39);

pub fn operations() -> Operations {
    let mut operations = intents::operations::<prepare::Naming>();
    operations
        .query(resolve::lookup)
        .scan(resolve::list)
        .command(tree::make_folder)
        .command(tree::create_file)
        .command(tree::rename)
        .command(tree::delete)
        .query(attributes::get)
        .command(attributes::set)
        .command(attributes::set_times)
        .command(attributes::seal)
        .query(tails::find)
        .scan(tails::list)
        .command(tails::open)
        .command(tails::close)
        .command(tails::hold)
        .command(tails::renew)
        .command(prepare::sources)
        .command(prepare::growth)
        .command(prepare::truncation)
        .command(trash::undelete)
        .scan(trash::list)
        .scan(trash::reap_due)
        .command(trash::reap)
        .query(trash::last_deletion)
        .command(expiry::set)
        .query(|view, _: GetNamedBytes| Ok(view.get(NAMED_BYTES, &())?.unwrap_or_default()));
    operations
}

/// Notes that an entry's length has gone from `before` to `after`.
fn count_bytes(tx: &mut Transaction, before: u64, after: u64) -> Result<()> {
    if before != after {
        let total = tx.get(NAMED_BYTES, &())?.unwrap_or_default().value;
        tx.put(
            NAMED_BYTES,
            &(),
            &Count {
                value: (total + after).saturating_sub(before),
            },
        );
    }
    Ok(())
}
