//! The naming service's part in concat and truncate.

use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result};

use super::resolve::{Row, Walk};
use super::{ENTRIES, PINS, count_bytes, tails, trash, tree};
use crate::intents::Participant;
use crate::ring::Transaction;

pub fn sources(
    tx: &mut Transaction,
    PrepareSources { intent, paths }: PrepareSources,
) -> Result<Entries> {
    let mut entries = Vec::with_capacity(paths.len());
    for path in paths {
        let walk = Walk::to_prepare(tx, &path, intent)?.file()?;
        tails::require_unleased(&walk)?;
        entries.push(lock(tx, intent, walk, Action::Consume(true))?);
    }
    tails::require_closed(&entries)?;
    Ok(Entries { entries })
}

pub fn growth(tx: &mut Transaction, request: PrepareGrowth) -> Result<Entry> {
    let mut walk = Walk::to_prepare(tx, &request.path, request.intent)?;
    walk.require_parent()?;
    if walk.missing() == 1 {
        let entry = Entry {
            unborn: Some(true),
            ..tree::new_entry(request.new_file, tx.now())
        };
        walk.descend(walk.last.child(walk.path.name(), entry));
    }
    let walk = writable(walk)?;
    let length = walk.last.entry.length() + request.added;
    lock(tx, request.intent, walk, Action::GrowTo(length))
}

pub fn truncation(tx: &mut Transaction, request: PrepareTruncation) -> Result<Entry> {
    let walk = writable(Walk::to_prepare(tx, &request.path, request.intent)?)?;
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

fn writable(walk: Walk) -> Result<Walk> {
    let walk = walk.file()?;
    tails::require_unsealed(&walk)?;
    tails::require_idle(&walk)?;
    Ok(walk)
}

/// Locks the file at the end of `walk` and pins the folders above it.
fn lock(tx: &mut Transaction, intent: IntentId, mut walk: Walk, action: Action) -> Result<Entry> {
    let add_step = |tx: &mut Transaction, row: &Row, action| {
        let step = NamingStep {
            key: row.stored_key(),
            time: tx.now(),
            action: Some(action),
        };
        tx.put(Naming::STEPS, &(intent, row.entry.id.0), &step);
    };
    let mut names_change = walk.last.entry.unborn() || matches!(action, Action::Consume(_));
    for folder in walk.above.iter().rev() {
        if tx.get(PINS, &(folder.entry.id, intent))?.is_none() || names_change {
            tx.put(PINS, &(folder.entry.id, intent), &());
            add_step(tx, folder, Action::Pin(names_change));
        }
        names_change = false;
    }
    walk.last.entry.lock = Some(intent);
    walk.last.save(tx);
    add_step(tx, &walk.last, action);
    Ok(walk.last.entry)
}

pub struct Naming;

impl Participant for Naming {
    type Step = NamingStep;

    fn finish(
        tx: &mut Transaction,
        intent: IntentId,
        subject: u64,
        step: NamingStep,
        committed: bool,
    ) -> Result<bool> {
        let (id, key) = (EntryId(subject), (step.key.parent, step.key.name));
        if let Some(Action::Pin(_)) = step.action {
            tx.delete(PINS, &(id, intent));
        }
        // Only the root can be without a row, until something is first added to it.
        let mut entry = tx.get(ENTRIES, &key)?.unwrap_or(Entry {
            id,
            folder: true,
            ..Entry::default()
        });
        let (unborn, before) = (entry.unborn.take().is_some(), entry.length());
        (entry.lock, entry.held_at) = (None, None);
        match (step.action, committed) {
            (Some(Action::Consume(_)), true) => {
                tx.delete(ENTRIES, &key);
                return trash::forget(tx, &entry).map(|()| true);
            }
            (_, false) if unborn => {
                tx.delete(ENTRIES, &key);
                return Ok(true);
            }
            (Some(Action::GrowTo(length)), true) => {
                (entry.length, entry.modified) = (Some(length), step.time)
            }
            (Some(Action::CutTo(length)), true) if length < entry.length() => {
                (entry.length, entry.modified) = (Some(length), step.time);
                entry.cuts = Some(entry.cuts() + 1);
            }
            (Some(Action::Pin(true)), true) => entry.modified = entry.modified.max(step.time),
            _ => {}
        }
        tx.put(ENTRIES, &key, &entry);
        count_bytes(tx, before, entry.length()).map(|()| true)
    }
}
