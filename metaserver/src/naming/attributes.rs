//! What can be set on an entry: extended attributes, times and the seal.

use tarn_proto::access::{READ, WRITE};
use tarn_proto::text::Escaped;
use tarn_proto::wire::{Attributes, GetAttributes, SealFile, SetAttribute, SetTimes};
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::resolve::Walk;
use super::{ATTRIBUTES, custody, tails};
use crate::ring::{Transaction, View};

pub fn get(view: &View, GetAttributes { path }: GetAttributes) -> Result<Attributes> {
    let walk = Walk::to_read(view, &path)?.existing()?;
    walk.require(view, READ)?;
    Ok(Attributes {
        entry: Some(walk.last.entry.id),
        ..view
            .get(ATTRIBUTES, &walk.last.entry.id)?
            .unwrap_or_default()
    })
}

pub fn set(
    tx: &mut Transaction,
    SetAttribute {
        path,
        name,
        value,
        exists,
    }: SetAttribute,
) -> Result<()> {
    let walk = Walk::to_change(tx, &path)?.existing()?;
    walk.require_settable(tx)?;
    let id = walk.last.entry.id;
    let mut attributes = tx.get(ATTRIBUTES, &id)?.unwrap_or_default();
    if exists.is_some_and(|exists| exists != attributes.values.contains_key(&name)) {
        return Err(Error::at(&walk.path, ErrorKind::ConditionFailed));
    }
    if let Some(value) = value {
        attributes.values.insert(name, value);
    } else if attributes.values.remove(&name).is_none() {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("{}: has no attribute {}", walk.path, Escaped(&name)),
        ));
    }
    let bytes = attributes
        .values
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum();
    limits::check(bytes, limits::ATTRIBUTE_BYTES, "bytes of attributes")
        .map_err(|error| error.about(&walk.path))?;
    match bytes {
        0 => tx.delete(ATTRIBUTES, &id),
        _ => tx.put(ATTRIBUTES, &id, &attributes),
    }
    Ok(())
}

pub fn set_times(tx: &mut Transaction, request: SetTimes) -> Result<()> {
    let walk = Walk::to_change(tx, &request.path)?.existing()?;
    walk.require(tx, WRITE)?;
    let mut row = walk.last;
    // Otherwise the time of the tail's last append would win, then and when it closes.
    if request.modified.is_some() && row.entry.tail.is_some_and(|tail| !tail.is_leased()) {
        tails::require_closed(tx, [&row.entry])?;
    }
    if request.modified.is_some() && row.entry.folder {
        let now = tx.now();
        custody::edit(tx, row.entry.id, |custody| {
            custody.modified = None;
            custody.overruled = Some(now);
        })?;
    }
    row.entry.modified = request.modified.unwrap_or(row.entry.modified);
    row.entry.accessed = request.accessed.unwrap_or(row.entry.accessed);
    row.entry.held_at = None;
    row.save(tx);
    Ok(())
}

pub fn seal(tx: &mut Transaction, SealFile { path }: SealFile) -> Result<()> {
    let mut walk = Walk::to_change(tx, &path)?.file()?;
    walk.require(tx, WRITE)?;
    tails::require_idle(tx, &walk)?;
    walk.last.entry.sealed = Some(true);
    walk.last.save(tx);
    Ok(())
}
