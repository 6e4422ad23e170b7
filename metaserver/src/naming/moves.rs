//! The naming service's part in a rename or a delete that spans rings, and in undelete.
//!
//! The entry is locked where it is and packed, and its new name is locked where that will be. Both paths
//! are pinned, so they are as they were resolved when the intent commits.

use tarn_proto::ids::IntentId;
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::prepare_revival::Place;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use super::resolve::Walk;
use super::steps::{self, ARRIVAL, DEPARTURE, HOLD};
use super::{
    DELETED, ENTRIES, Key, access, parcels, remove_row, stored_key, table_key, tails, trash, tree,
};
use crate::intents::{moves, require_unlocked};
use crate::ring::Transaction;

pub fn departure(
    tx: &mut Transaction,
    PrepareDeparture { intent, path, to }: PrepareDeparture,
) -> Result<Departure> {
    let mut walk = Walk::to_change(tx, &path)?.existing()?;
    if walk.path.is_root() {
        return Err(tree::root_stays());
    }
    walk.require_removable(tx)?;
    let found = walk.last.found(tx)?;
    let parcel = parcels::pack_alone(tx, walk.last.key.clone(), walk.last.entry)?;
    let action = if to.is_some() {
        parcels::lock(tx, intent, &parcel);
        Action::Depart(parcel.clone())
    } else {
        tails::require_closed(tx, [&walk.last.entry])?;
        Action::Discard((&walk.path).into())
    };
    steps::lock(tx, intent, &mut walk, DEPARTURE, action)?;
    moves::begin(tx, intent, to.unwrap_or_default())?;
    Ok(Departure { found, parcel })
}

pub fn arrival(tx: &mut Transaction, request: PrepareArrival) -> Result<Arrival> {
    let PrepareArrival { intent, parcel, .. } = request;
    let mut walk = Walk::to_prepare(tx, &request.path, intent)?;
    if !request.parents {
        walk.require_parent()?;
    }
    walk.require_creatable(tx)?;
    parcels::require_room(tx, intent, &parcel)?;
    let mut replaced = None;
    let folder_access = match walk.missing() {
        0 | 1 => None,
        _ => Some(walk.access_of(tx, &walk.last)?.for_missing_parent(
            access::user(tx),
            false,
            None,
        )),
    };
    if walk.missing() == 0 {
        tree::require_replaceable(&walk, &parcel.entry, request.overwrite)?;
        walk.require_removable(tx)?;
        tails::require_closed(tx, [&walk.last.entry])?;
        steps::require_free(tx, &walk.last.entry)?;
        replaced = Some(walk.last.found(tx)?);
    } else {
        let reserved = Entry {
            id: parcel.entry.id,
            unborn: Some(true),
            ..Entry::default()
        };
        walk.descend(walk.last.child(walk.next_name(), reserved));
    }
    let parcel = Parcel {
        entry: Entry {
            moves: Some(parcel.entry.moves() + 1),
            ..parcel.entry
        },
        path: Some((&walk.path).into()),
        ..parcel
    };
    let below = walk.missing_names().map(str::to_owned).collect();
    steps::lock(
        tx,
        intent,
        &mut walk,
        ARRIVAL,
        Action::Arrive(Arriving {
            parcel,
            below,
            folder_access,
        }),
    )?;
    moves::begin(tx, intent, tx.ring())?;
    Ok(Arrival { replaced })
}

/// Transient, so that whoever looked for the deletion does so again.
fn taken() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "what was deleted has changed meanwhile",
    )
}

pub fn hold_deletion(
    tx: &mut Transaction,
    HoldDeletion { intent, key }: HoldDeletion,
) -> Result<()> {
    let mut deleted = tx.get(DELETED, &(key.time, key.id))?.ok_or_else(taken)?;
    require_unlocked(deleted.entry.lock)?;
    deleted.entry.lock = Some(intent);
    tx.put(DELETED, &(key.time, key.id), &deleted);
    steps::add(tx, intent, HOLD, None, Action::Hold(key));
    moves::begin(tx, intent, tx.ring())
}

pub fn revival(
    tx: &mut Transaction,
    PrepareRevival {
        intent,
        id,
        place,
        to,
    }: PrepareRevival,
) -> Result<Parcel> {
    let (deletion, key, entry) = match place.ok_or_else(taken)? {
        Place::Deletion(key) => {
            let deleted = tx.get(DELETED, &(key.time, key.id))?;
            let held = deleted.filter(|deleted| deleted.entry.lock == Some(intent));
            (
                key,
                None,
                held.map(|deleted| Entry {
                    lock: None,
                    ..deleted.entry
                }),
            )
        }
        Place::Row(key) => (
            DeletedKey::default(),
            Some(key.clone()),
            tx.get(ENTRIES, &table_key(key))?,
        ),
    };
    let entry = entry.filter(|entry| entry.id == id).ok_or_else(taken)?;
    let mut parcel =
        parcels::pack_alone(tx, key.clone().map(table_key).unwrap_or_default(), entry)?;
    parcels::lock(tx, intent, &parcel);
    if let Some(key) = key.clone() {
        tx.put(
            ENTRIES,
            &table_key(key),
            &Entry {
                lock: Some(intent),
                ..entry
            },
        );
    }
    let revival = Revival {
        deletion,
        parcel: parcel.clone(),
    };
    steps::add(tx, intent, DEPARTURE, key, Action::Revive(revival));
    moves::begin(tx, intent, to)?;
    parcel.entry.expires = None;
    Ok(parcel)
}

/// Takes the lock off a row that stays, and returns its entry unless that was only a reservation.
fn unlock(tx: &mut Transaction, key: &Key) -> Result<Option<Entry>> {
    let entry = tx.get(ENTRIES, key)?.filter(|entry| !entry.unborn());
    let entry = entry.map(|entry| Entry {
        lock: None,
        held_at: None,
        ..entry
    });
    match &entry {
        Some(entry) => tx.put(ENTRIES, key, entry),
        None => tx.delete(ENTRIES, key),
    }
    Ok(entry)
}

pub fn finish_discard(
    tx: &mut Transaction,
    key: &Key,
    path: String,
    by: String,
    committed: bool,
) -> Result<()> {
    match unlock(tx, key)? {
        Some(entry) if committed => {
            remove_row(tx, key)?;
            trash::add(tx, Deleted { path, entry, by })
        }
        _ => Ok(()),
    }
}

pub fn finish_departure(
    tx: &mut Transaction,
    key: &Key,
    parcel: &Parcel,
    committed: bool,
) -> Result<()> {
    parcels::release(tx, parcel, committed)?;
    if committed {
        remove_row(tx, key)
    } else {
        unlock(tx, key).map(drop)
    }
}

pub fn finish_arrival(
    tx: &mut Transaction,
    mut key: Key,
    Arriving {
        parcel,
        below,
        folder_access,
    }: Arriving,
    by: String,
    committed: bool,
) -> Result<()> {
    finish_discard(tx, &key, parcel.path().to_owned(), by, committed)?;
    if !committed {
        return Ok(());
    }
    for name in below {
        let folder = tree::new_folder(
            tx,
            &parcel.access.account,
            folder_access.clone().unwrap_or_default(),
        )?;
        tx.put(ENTRIES, &key, &folder);
        key = (folder.id, name);
    }
    parcels::unpack(
        tx,
        Parcel {
            key: stored_key(key),
            ..parcel
        },
    )
}

/// Finishes the revival of the entry that was itself deleted. One from below it departs from its row.
pub fn finish_revival(
    tx: &mut Transaction,
    Revival { deletion, parcel }: Revival,
    committed: bool,
) -> Result<()> {
    let key = (deletion.time, deletion.id);
    if let Some(deleted) = tx.get(DELETED, &key)?.filter(|_| committed) {
        trash::remove(tx, key, &deleted);
    }
    parcels::release(tx, &parcel, committed)
}

pub fn finish_hold(tx: &mut Transaction, intent: IntentId, key: DeletedKey) -> Result<()> {
    if let Some(mut deleted) = tx.get(DELETED, &(key.time, key.id))? {
        deleted.entry.lock.take_if(|lock| *lock == intent);
        tx.put(DELETED, &(key.time, key.id), &deleted);
    }
    Ok(())
}
