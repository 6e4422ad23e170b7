//! Handing a region to another ring, one shipment at a time.
//!
//! A shipment is an interval of a folder's names, with the subtrees that are small enough to go along. It
//! is an intent of the folder's home, the ring that gives and the ring that takes. Only changes to its own
//! names wait for it, and after each one the custody is whole, so a handover can stop anywhere.

use prost::Message;
use tarn_proto::ids::{EntryId, IntentId, RingId};
use tarn_proto::wire::custody::Share;
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::resolve::Walk;
use super::steps::{self, HANDOVER};
use super::{ENTRIES, Key, LEAVING, custody, grants, listing, parcels, table_key};
use crate::intents::{moves, require_unlocked};
use crate::ring::{Transaction, View};

const MOST_ROWS: usize = 500;
const MOST_BYTES: usize = 1 << 20;

pub fn lock(tx: &mut Transaction, LockCustody { intent, path }: LockCustody) -> Result<Found> {
    let walk = Walk::to_change(tx, &path)?.folder()?;
    let folder = walk.last.entry.id;
    let custody = unlocked(tx, intent, folder)?;
    custody::store(
        tx,
        folder,
        Custody {
            lock: Some(intent),
            ..custody
        },
    );
    steps::pin(tx, intent, walk.above.iter().chain([&walk.last]), false)?;
    steps::add(tx, intent, HANDOVER, None, Action::Unlock(folder));
    walk.last.found(tx)
}

/// This ring's record of a folder, or that of a guest without a share.
fn unlocked(view: &View, intent: IntentId, folder: EntryId) -> Result<Custody> {
    require_unlocked(view.get(LEAVING, &folder)?)?;
    let nothing = Share {
        from: String::new(),
        ring: RingId::default(),
    };
    let newcomer = Custody {
        shares: vec![nothing],
        guest: Some(true),
        ..Custody::default()
    };
    let custody = custody::find(view, folder)?.unwrap_or(newcomer);
    require_unlocked(custody.lock.filter(|lock| *lock != intent))?;
    Ok(custody)
}

#[derive(Default)]
struct Cargo {
    parcels: Vec<Parcel>,
    bytes: usize,
}

impl Cargo {
    fn add(&mut self, parcel: Parcel) {
        self.bytes += parcel.encoded_len();
        self.parcels.push(parcel);
    }

    fn fits_with(&self, other: &Self) -> bool {
        self.parcels.len() + other.parcels.len() <= MOST_ROWS
            && self.bytes + other.bytes <= MOST_BYTES
    }

    /// An entry and all that this ring holds below it, unless that is too much for one shipment.
    fn of_tree(view: &View, key: Key, entry: Entry) -> Result<Option<Self>> {
        let mut tree = Self::default();
        let mut unread = 0;
        let here = view.ring();
        tree.add(parcels::pack(view, key, entry)?);
        while let Some(parcel) = tree.parcels.get(unread) {
            unread += 1;
            let folder = parcel.entry.id;
            match &parcel.custody {
                Some(custody) if !custody.is_split() => {}
                Some(custody) if custody.includes(here, here) => return Ok(None),
                _ => continue,
            }
            for row in view.scan_under(ENTRIES, folder, ..) {
                let (name, entry) = row?;
                tree.add(parcels::pack(view, (folder, name), entry)?);
                if !tree.fits_with(&Self::default()) {
                    return Ok(None);
                }
            }
        }
        Ok(Some(tree))
    }
}

pub fn pack(tx: &mut Transaction, request: PackShipment) -> Result<Packed> {
    let PackShipment {
        intent,
        folder,
        mut names,
        to,
        leave,
    } = request;
    let custody = unlocked(tx, intent, folder)?;
    let (share, ring) = custody.at(&names.from, tx.ring());
    if ring != tx.ring() {
        return Err(Error::elsewhere());
    }
    if names.rest(&share.to).is_some() {
        names.to = share.to;
    }
    let mut cargo = Cargo::default();
    let mut packed = Packed::default();
    for row in listing::rows(tx, folder, names.clone()) {
        let (name, entry) = row?;
        let tree = match Cargo::of_tree(tx, (folder, name.clone()), entry)? {
            Some(tree) => tree,
            None if leave.as_ref() == Some(&name) => {
                let mut alone = Cargo::default();
                alone.add(parcels::pack_alone(tx, (folder, name.clone()), entry)?);
                alone
            }
            None => {
                packed.too_large = Some(name.clone());
                names.to = name;
                break;
            }
        };
        if !cargo.parcels.is_empty() && !cargo.fits_with(&tree) {
            names.to = name;
            break;
        }
        if grants::any_below(tx, &entry)? {
            packed.granted.push(entry.id);
        }
        for parcel in tree.parcels {
            cargo.add(parcel);
        }
    }
    if packed.too_large.is_none() || !cargo.parcels.is_empty() {
        for parcel in &cargo.parcels {
            parcels::lock(tx, intent, parcel);
        }
        let modified = custody.modified();
        let shipment = Shipment {
            folder,
            names,
            to,
            modified,
            parcels: cargo.parcels,
        };
        begin(tx, intent, shipment.clone())?;
        packed.shipment = Some(shipment);
    }
    Ok(packed)
}

pub fn prepare(
    tx: &mut Transaction,
    PrepareShipment { intent, shipment }: PrepareShipment,
) -> Result<()> {
    for parcel in &shipment.parcels {
        parcels::require_room(tx, intent, parcel)?;
    }
    begin(tx, intent, shipment)
}

fn begin(tx: &mut Transaction, intent: IntentId, shipment: Shipment) -> Result<()> {
    let custody = unlocked(tx, intent, shipment.folder)?;
    if !custody.guest() {
        let mut after = custody.clone();
        after.assign(&shipment.names, shipment.to, tx.ring());
        limits::check(
            after.shares.len(),
            limits::FOLDER_REGIONS,
            "regions in one folder",
        )?;
    }
    let moving = Some(shipment.names.clone());
    custody::store(
        tx,
        shipment.folder,
        Custody {
            lock: Some(intent),
            moving,
            ..custody
        },
    );
    moves::begin(tx, intent, shipment.to)?;
    steps::add(tx, intent, HANDOVER, None, Action::HandOver(shipment));
    Ok(())
}

pub fn unlock(tx: &mut Transaction, folder: EntryId) -> Result<()> {
    custody::edit(tx, folder, |custody| {
        custody.lock = None;
        custody.moving = None;
    })
}

pub fn finish(tx: &mut Transaction, shipment: Shipment, committed: bool) -> Result<()> {
    let here = tx.ring();
    let now = tx.now();
    for parcel in shipment.parcels {
        if shipment.to != here {
            parcels::release(tx, &parcel, committed)?;
            if committed {
                tx.delete(ENTRIES, &table_key(parcel.key));
            }
        } else if committed {
            parcels::unpack(tx, parcel)?;
        }
    }
    if committed {
        if shipment.to == here {
            moves::count_arrival(tx)?;
        }
        custody::edit(tx, shipment.folder, |custody| {
            custody.assign(&shipment.names, shipment.to, here);
            custody::count_removal(custody, now);
            if !custody.guest() {
                custody::inherit_time(custody, shipment.modified);
            }
        })?;
    }
    unlock(tx, shipment.folder)
}
