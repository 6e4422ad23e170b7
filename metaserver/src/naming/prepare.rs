//! The naming service's part in concat and truncate.

use tarn_proto::access::{READ, WRITE};
use tarn_proto::ids::IntentId;
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result};

use super::resolve::Walk;
use super::{ENTRIES, Key, count_bytes, remove_row, steps, tails, trash, tree};
use crate::ring::Transaction;

pub fn sources(
    tx: &mut Transaction,
    PrepareSources { intent, paths }: PrepareSources,
) -> Result<Sources> {
    let mut sources = Sources::default();
    for (place, path) in (0..).zip(paths) {
        match consumable(tx, &path, intent) {
            Ok(walk) => {
                let entry = lock(tx, intent, walk, Action::Consume(true))?;
                sources.locked.insert(place, entry);
            }
            // Left out, for the ring that has it.
            Err(error) if error.is_elsewhere() && place > 0 => {}
            // The first source that is wrong gives the error, and one that was left out may be.
            Err(_) if sources.locked.len() < place as usize => break,
            Err(error) => return Err(error),
        }
    }
    tails::require_closed(tx, sources.locked.values())?;
    Ok(sources)
}

fn consumable(tx: &Transaction, path: &str, intent: IntentId) -> Result<Walk> {
    let walk = Walk::to_prepare(tx, path, intent)?.file()?;
    walk.require(tx, READ)?;
    walk.require_removable(tx)?;
    tails::require_unleased(&walk)?;
    Ok(walk)
}

pub fn growth(tx: &mut Transaction, request: PrepareGrowth) -> Result<Entry> {
    let mut walk = Walk::to_prepare(tx, &request.path, request.intent)?;
    walk.require_parent()?;
    if walk.missing() == 1 {
        walk.require_creatable(tx)?;
        let entry = Entry {
            unborn: Some(true),
            ..tree::new_file(tx, &walk, request.new_file, None, None)?
        };
        walk.descend(walk.last.child(walk.path.name(), entry));
    } else {
        walk = writable(tx, walk)?;
    }
    let length = walk.last.entry.length() + request.added;
    lock(tx, request.intent, walk, Action::GrowTo(length))
}

pub fn truncation(tx: &mut Transaction, request: PrepareTruncation) -> Result<Entry> {
    let walk = writable(tx, Walk::to_prepare(tx, &request.path, request.intent)?)?;
    let length = walk.last.entry.length();
    if request.length > length {
        let message = format!(
            "{}: cannot truncate to {} bytes, as the file has {length}",
            walk.path, request.length
        );
        return Err(Error::invalid(message));
    }
    lock(tx, request.intent, walk, Action::CutTo(request.length))
}

fn writable(tx: &Transaction, walk: Walk) -> Result<Walk> {
    let walk = walk.file()?;
    walk.require(tx, WRITE)?;
    tails::require_unsealed(&walk)?;
    tails::require_idle(tx, &walk)?;
    Ok(walk)
}

fn lock(tx: &mut Transaction, intent: IntentId, mut walk: Walk, action: Action) -> Result<Entry> {
    let id = walk.last.entry.id;
    steps::lock(tx, intent, &mut walk, id.0, action)?;
    Ok(walk.last.entry)
}

/// Unlocks a file, and carries out the `action` if there is one.
pub fn finish(tx: &mut Transaction, key: &Key, action: Option<Action>, time: u64) -> Result<()> {
    let Some(mut entry) = tx.get(ENTRIES, key)? else {
        return Ok(());
    };
    let unborn = entry.unborn.take().is_some();
    let before = entry.length();
    entry.lock = None;
    entry.held_at = None;
    let remove = |tx: &mut Transaction, entry: &Entry| {
        remove_row(tx, key)?;
        trash::forget(tx, entry)
    };
    match action {
        Some(Action::Consume(_)) => return remove(tx, &entry),
        None if unborn => return remove(tx, &entry),
        Some(Action::GrowTo(length)) => {
            entry.length = Some(length);
            entry.modified = time;
        }
        Some(Action::CutTo(length)) if length < entry.length() => {
            entry.length = Some(length);
            entry.modified = time;
            entry.cuts = Some(entry.cuts() + 1);
        }
        _ => {}
    }
    tx.put(ENTRIES, key, &entry);
    count_bytes(tx, before, entry.length())
}
