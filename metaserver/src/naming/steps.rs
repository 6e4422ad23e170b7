//! What every intent does to names: locking entries, pinning the folders above, and finishing.

use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::{Entry, EntryKey, NamingStep, Pinned};
use tarn_proto::{Error, Obstacle, Result};

use super::resolve::{Row, Walk};
use super::{
    ENTRIES, HELD, Key, LEAVING, PINS, access, custody, handover, holds, moves, policies, prepare,
    table_key,
};
use crate::intents::{Participant, require_unlocked};
use crate::ring::{Transaction, View};

// Steps go by the id of their entry, or by these, which no entry has. They finish in this order.
pub const DEPARTURE: u64 = u64::MAX - 4;
pub const ARRIVAL: u64 = u64::MAX - 3;
pub const HOLD: u64 = u64::MAX - 2;
pub const HANDOVER: u64 = u64::MAX - 1;

pub fn add(
    tx: &mut Transaction,
    intent: IntentId,
    subject: u64,
    key: Option<EntryKey>,
    action: Action,
) {
    let step = NamingStep {
        key,
        time: tx.now(),
        user: access::user(tx).into(),
        action: Some(action),
    };
    tx.put(Naming::STEPS, &(intent, subject), &step);
}

/// Locks the entry at the end of `walk` and pins the folders above it.
pub fn lock(
    tx: &mut Transaction,
    intent: IntentId,
    walk: &mut Walk,
    subject: u64,
    action: Action,
) -> Result<()> {
    let only_content = !walk.last.entry.unborn()
        && matches!(
            action,
            Action::GrowTo(_) | Action::CutTo(_) | Action::Protect(_) | Action::Govern(_)
        );
    pin(tx, intent, walk.above.iter(), !only_content)?;
    walk.last.entry.lock = Some(intent);
    walk.last.save(tx);
    add(tx, intent, subject, Some(walk.last.stored_key()), action);
    Ok(())
}

/// Keeps `folders` in their places. `names_change`: the last of them gains or loses a name.
pub fn pin<'a>(
    tx: &mut Transaction,
    intent: IntentId,
    folders: impl DoubleEndedIterator<Item = &'a Row>,
    mut names_change: bool,
) -> Result<()> {
    for folder in folders.rev() {
        let id = folder.entry.id;
        let is_new = tx.get(PINS, &(id, intent))?.is_none();
        if is_new && holds::is_held(tx.get(HELD, &id)?.map(|since| since.value), tx.now()) {
            return Err(Error::unavailable("a folder above it is about to move"));
        }
        if names_change || is_new {
            tx.put(PINS, &(id, intent), &());
            add(
                tx,
                intent,
                id.0,
                (!folder.is_granted).then(|| folder.stored_key()),
                Action::Pin(names_change),
            );
        }
        names_change = false;
    }
    Ok(())
}

pub fn require_unpinned(view: &View, folder: EntryId) -> Result<()> {
    let pin = view.first_under(PINS, folder)?;
    pin.map_or(Ok(()), |(intent, ())| {
        Err(Error::blocked(Obstacle::Pinned(Pinned { folder, intent })))
    })
}

/// Refuses to take an entry from its place while an intent has it, or anything below it.
pub fn require_free(view: &View, entry: &Entry) -> Result<()> {
    require_unlocked(entry.lock.or(view.get(LEAVING, &entry.id)?))?;
    if entry.folder {
        require_unpinned(view, entry.id)
    } else {
        Ok(())
    }
}

fn touch(tx: &mut Transaction, folder: EntryId, key: Option<Key>, time: u64) -> Result<()> {
    let Some(key) = key else {
        return custody::edit(tx, folder, |custody| {
            custody.modified = Some(time.max(custody.modified()))
        });
    };
    if let Some(entry) = tx.get(ENTRIES, &key)? {
        tx.put(
            ENTRIES,
            &key,
            &Entry {
                modified: entry.modified.max(time),
                ..entry
            },
        );
    }
    Ok(())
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
        match (step.action, step.key.map(table_key)) {
            (Some(Action::Pin(names_change)), key) => {
                tx.delete(PINS, &(EntryId(subject), intent));
                if names_change && committed {
                    touch(tx, EntryId(subject), key, step.time)?;
                }
            }
            (Some(Action::Discard(path)), Some(key)) => {
                moves::finish_discard(tx, &key, path, step.user, committed)?
            }
            (Some(Action::Depart(parcel)), Some(key)) => {
                moves::finish_departure(tx, &key, &parcel, committed)?
            }
            (Some(Action::Arrive(arriving)), Some(key)) => {
                moves::finish_arrival(tx, key, arriving, step.user, committed)?
            }
            (Some(Action::Revive(revival)), Some(key)) => {
                moves::finish_departure(tx, &key, &revival.parcel, committed)?
            }
            (Some(Action::Revive(revival)), None) => moves::finish_revival(tx, revival, committed)?,
            (Some(Action::Hold(key)), _) => moves::finish_hold(tx, intent, key)?,
            (Some(Action::HandOver(shipment)), _) => handover::finish(tx, shipment, committed)?,
            (Some(Action::Unlock(folder)), _) => handover::unlock(tx, folder)?,
            (Some(Action::Protect(after)), Some(key)) => {
                access::finish(tx, &key, committed.then_some(after))?
            }
            (Some(Action::Govern(change)), Some(key)) => {
                policies::finish(tx, key, committed.then_some(change))?
            }
            (Some(action), Some(key)) => {
                prepare::finish(tx, &key, committed.then_some(action), step.time)?
            }
            _ => {}
        }
        Ok(true)
    }
}
