//! The naming service: the tree of folders and files.
//!
//! An entry is one row, keyed by its parent's id and its name, so moving or deleting a folder of any
//! size rewrites one row. The entry of a file that nobody is writing holds all that `stat` needs.

mod attributes;
mod prepare;
mod resolve;
mod tails;
#[cfg(test)]
mod tests;
mod tree;

use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::{Attributes, Deleted, Entry, EntryKey};

use crate::intents;
use crate::ring::{Operations, Table};

const ENTRIES: Table<(EntryId, String), Entry> = Table::new(32);
const ATTRIBUTES: Table<EntryId, Attributes> = Table::new(33);
/// Where the files with a live tail are, for those who know only their ids.
const OPEN_FILES: Table<EntryId, EntryKey> = Table::new(34);
/// What was deleted or replaced, by when.
const DELETED: Table<(u64, EntryId), Deleted> = Table::new(35);
/// The folders above locked files. An intent names files by path, so these must stay put.
const PINS: Table<(EntryId, IntentId), ()> = Table::new(36);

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
        .command(prepare::truncation);
    operations
}
