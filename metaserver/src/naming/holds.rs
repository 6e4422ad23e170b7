//! Holds, which keep a stream of newcomers from starving whoever waits for an entry.
//!
//! A held file takes no new tail for appenders. A folder that is held for a move takes no new pins, and one that
//! is held for its expiry no new grants. A hold lapses by itself, and only progress depends on it.

use tarn_proto::Result;
use tarn_proto::wire::{Count, Entry, HoldFolder};

use super::{ENTRIES, HELD, Key};
use crate::ring::Transaction;

/// How long a hold lasts, if whoever asked for it does not come.
const HOLD_MS: u64 = 1000;

pub fn is_held(since: Option<u64>, now: u64) -> bool {
    since.is_some_and(|at| at.abs_diff(now) < HOLD_MS)
}

pub fn hold_entry(tx: &mut Transaction, key: &Key, entry: Entry) {
    let held_at = Some(tx.now());
    tx.put(ENTRIES, key, &Entry { held_at, ..entry });
}

pub fn hold_folder(tx: &mut Transaction, HoldFolder { folder, release }: HoldFolder) -> Result<()> {
    if release {
        tx.delete(HELD, &folder)
    } else {
        tx.put(HELD, &folder, &Count { value: tx.now() })
    }
    Ok(())
}
