//! An entry with all that is kept about it, on its way to another name or ring.
//!
//! A folder's entries go along in parcels of their own, or stay where they are: the ring that gives the
//! folder up then becomes its guest.

use tarn_proto::Result;
use tarn_proto::ids::IntentId;
use tarn_proto::wire::custody::Share;
use tarn_proto::wire::{Custody, Entry, Parcel};

use super::{
    ATTRIBUTES, CUSTODY, ENTRIES, EXPIRING, Key, LEAVING, OPEN_FILES, access, count_bytes, custody,
    expiry, policies, steps, stored_key, table_key,
};
use crate::intents::{moves, require_unlocked};
use crate::ring::{Transaction, View};

/// Refuses an entry that another intent has a claim on.
pub fn pack(view: &View, key: Key, entry: Entry) -> Result<Parcel> {
    steps::require_free(view, &entry)?;
    let custody = custody::of_entry(view, &entry)?;
    require_unlocked(custody.as_ref().and_then(|custody| custody.lock))?;
    let expiry = entry
        .expires
        .map(|time| view.get(EXPIRING, &(time, entry.id)));
    Ok(Parcel {
        key: stored_key(key),
        access: access::shared(view, &entry)?,
        attributes: view.get(ATTRIBUTES, &entry.id)?,
        path: expiry.transpose()?.flatten().map(|expiry| expiry.path),
        custody,
        entry,
    })
}

/// As [`pack`], for an entry that goes alone.
pub fn pack_alone(view: &View, key: Key, entry: Entry) -> Result<Parcel> {
    let mut parcel = pack(view, key, entry)?;
    if let Some(custody) = &mut parcel.custody
        && view.first_under(ENTRIES, entry.id)?.is_some()
    {
        spell_out(view, custody);
    }
    Ok(parcel)
}

/// Makes a record mean the same in any ring.
fn spell_out(view: &View, custody: &mut Custody) {
    if !custody.is_split() {
        custody.shares.push(Share {
            from: String::new(),
            ring: view.ring(),
        });
    }
}

/// Keeps those who know the entry by its id from changing it.
pub fn lock(tx: &mut Transaction, intent: IntentId, parcel: &Parcel) {
    tx.put(LEAVING, &parcel.entry.id, &intent);
}

/// Unlocks a parcel's entry. If it has `left`, removes all about it but its own row.
pub fn release(tx: &mut Transaction, parcel: &Parcel, left: bool) -> Result<()> {
    let entry = &parcel.entry;
    tx.delete(LEAVING, &entry.id);
    if !left {
        return Ok(());
    }
    if parcel.attributes.is_some() {
        tx.delete(ATTRIBUTES, &entry.id);
    }
    if entry.tail.is_some() {
        tx.delete(OPEN_FILES, &entry.id);
    }
    expiry::unindex(tx, entry);
    policies::unindex(tx, entry)?;
    access::release(tx, entry)?;
    match &parcel.custody {
        Some(packed) if packed.is_split() => {
            let mut custody = custody::find(tx, entry.id)?.unwrap_or_default();
            spell_out(tx, &mut custody);
            custody::store(
                tx,
                entry.id,
                Custody {
                    guest: Some(true),
                    ..custody
                },
            );
        }
        Some(_) => tx.delete(CUSTODY, &entry.id),
        None => {}
    }
    count_bytes(tx, entry.length(), 0)
}

/// Refuses a parcel while an earlier intent that moved the same entry is not finished in this ring.
pub fn require_room(view: &View, intent: IntentId, parcel: &Parcel) -> Result<()> {
    require_unlocked(
        view.get(LEAVING, &parcel.entry.id)?
            .filter(|lock| *lock != intent),
    )?;
    let custody = custody::of_entry(view, &parcel.entry)?;
    require_unlocked(custody.and_then(|custody| custody.lock))
}

pub fn unpack(
    tx: &mut Transaction,
    Parcel {
        key,
        entry,
        attributes,
        custody,
        path,
        access,
    }: Parcel,
) -> Result<()> {
    access::acquire(tx, &access.account, access.access)?;
    if let Some(attributes) = attributes {
        tx.put(ATTRIBUTES, &entry.id, &attributes);
    }
    if entry.tail.is_some() {
        tx.put(OPEN_FILES, &entry.id, &key);
    }
    if entry.folder || entry.tail.is_some() {
        moves::count_arrival(tx)?;
    }
    policies::index(tx, &entry, &key)?;
    expiry::index_at(tx, &entry, key.clone(), path.unwrap_or_default());
    if let Some(mut home) = custody {
        if let Some(guest) = custody::find(tx, entry.id)? {
            custody::inherit_time(&mut home, guest.modified());
            home.removals = home.removals.max(guest.removals);
        }
        custody::store(tx, entry.id, home);
    }
    tx.put(ENTRIES, &table_key(key), &entry);
    count_bytes(tx, 0, entry.length())
}
