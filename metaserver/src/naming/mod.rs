//! The naming service: the tree of folders and files.
//!
//! An entry is one row, keyed by its parent's id and its name, so moving or deleting a folder of any
//! size rewrites one row. The entry of a file that nobody is writing holds all that `stat` needs.
//!
//! The rows are spread over rings. `custody` says which ring holds a name, `grants` lets a ring answer
//! for paths whose upper folders it does not hold, and `moves` and `handover` take rows to other rings.

mod access;
mod attributes;
mod custody;
mod expiry;
mod grants;
mod handover;
mod holds;
mod listing;
mod moves;
mod parcels;
mod policies;
mod prepare;
mod resolve;
mod steps;
mod tails;
#[cfg(test)]
mod tests;
mod trash;
mod tree;
mod usage;

use tarn_proto::Result;
use tarn_proto::ids::{EntryId, IntentId, RingId};
use tarn_proto::wire::*;

use crate::intents;
use crate::ring::{Operations, Table, Transaction};

const ENTRIES: Table<(EntryId, String), Entry> = Table::counted(32);
const ATTRIBUTES: Table<EntryId, Attributes> = Table::new(33);
/// Where the files with a live tail are, for those who know only their ids.
const OPEN_FILES: Table<EntryId, EntryKey> = Table::new(34);
/// What was deleted or replaced, by when.
const DELETED: Table<(u64, EntryId), Deleted> = Table::new(35);
/// The folders above locked entries. An intent names entries by path, so these must stay put.
const PINS: Table<(EntryId, IntentId), ()> = Table::new(36);
/// The keys of `DELETED`, by the short key of the path.
const DELETED_AT: Table<(u32, (u64, EntryId)), ()> = Table::new(37);
/// By when.
const EXPIRING: Table<(u64, EntryId), Expiry> = Table::new(38);
/// The sum of all entries' lengths, those in `DELETED` included.
const NAMED_BYTES: Table<(), Count> = Table::new(39);
/// For each folder of which this ring holds the entry, or any entries.
const CUSTODY: Table<EntryId, Custody> = Table::new(40);
/// The entries that an intent is taking to another place, for those who know only their ids.
const LEAVING: Table<EntryId, IntentId> = Table::new(41);
/// The grants that this ring has accepted, by path.
const GRANTS: Table<String, Grant> = Table::new(42);
/// The highest id of a grant that each ring has revoked here.
const REVOKED: Table<RingId, Count> = Table::new(43);
/// The grants that this ring has issued, by folder and guest.
const ISSUED: Table<(EntryId, RingId), IssuedGrant> = Table::new(44);
/// The keys of `ISSUED`, by each folder on the grant's path.
const ISSUED_BELOW: Table<(EntryId, (EntryId, RingId)), ()> = Table::new(45);
/// Folders that take no new pins for a moment from this time.
const HELD: Table<EntryId, Count> = Table::new(46);
/// Each owner, group, mode and ACL that some entry has, by its id.
const ACCESS: Table<u128, SharedAccess> = Table::new(47);
/// How many entries each account has, those in `DELETED` included.
const ENTRY_COUNTS: Table<String, Count> = Table::new(48);
/// The keys of `DELETED` that can be undeleted, by the short key of their account.
const DELETED_IN: Table<(u32, (u64, EntryId)), ()> = Table::new(49);
/// The attempt to make each account that its root folder is from.
const ROOT_ATTEMPTS: Table<String, Count> = Table::new(50);
/// Where the entries are that have a tier policy of their own, by the short key of their account.
const POLICIES: Table<(u32, EntryId), EntryKey> = Table::new(51);

type Key = (EntryId, String);

/// A root folder is the entry of no parent, under its account's name.
const NO_PARENT: EntryId = EntryId(0);

pub fn operations() -> Operations {
    let mut operations = intents::operations::<steps::Naming>();
    operations
        .query(resolve::lookup)
        .query(resolve::resolve)
        .scan(listing::list)
        .query(custody::times)
        .scan(usage::report)
        .command(holds::hold_folder)
        .command(grants::issue)
        .command(grants::accept)
        .query(grants::list)
        .command(grants::revoke)
        .command(grants::forget)
        .command(moves::departure)
        .command(moves::arrival)
        .command(moves::hold_deletion)
        .command(moves::revival)
        .command(handover::lock)
        .command(handover::pack)
        .command(handover::prepare)
        .command(tree::make_folder)
        .command(tree::unmark_folder)
        .command(tree::make_root)
        .command(access::set)
        .command(access::prepare)
        .command(policies::set)
        .command(policies::prepare)
        .query(policies::find)
        .scan(policies::list)
        .command(trash::doom_all)
        .query(|view, CountEntries { account }| {
            Ok(view.get(ENTRY_COUNTS, &account)?.unwrap_or_default())
        })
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
        .scan(trash::find)
        .command(trash::doom_shares)
        .scan(trash::list)
        .scan(trash::reap_due)
        .command(trash::reap)
        .query(trash::last_deletion)
        .command(expiry::set)
        .query(|view, _: GetNamedBytes| Ok(view.get(NAMED_BYTES, &())?.unwrap_or_default()));
    operations
}

fn stored_key((parent, name): Key) -> EntryKey {
    EntryKey { parent, name }
}

fn table_key(EntryKey { parent, name }: EntryKey) -> Key {
    (parent, name)
}

/// Takes a name out of its folder.
fn remove_row(tx: &mut Transaction, key: &Key) -> Result<()> {
    tx.delete(ENTRIES, key);
    custody::note_removal(tx, key.0)
}

/// Notes that an entry's length has gone from `before` to `after`.
fn count_bytes(tx: &mut Transaction, before: u64, after: u64) -> Result<()> {
    tx.adjust(NAMED_BYTES, &(), before, after)
}
