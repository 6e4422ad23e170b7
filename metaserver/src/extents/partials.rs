//! How a partial file grows: extents are added and sealed until it is closed, or a put prepares it whole.
//!
//! Gateways race and retry here, so the first `add` or `seal` stands. A later one changes nothing, and learns
//! from its answer how things are.

use tarn_proto::Result;
use tarn_proto::ids::PartialId;
use tarn_proto::wire::*;

use super::{EXTENTS, ExtentManager, PARTIALS, store};
use crate::ids;
use crate::intents::Participant;
use crate::ring::{Scan, Transaction, View};

pub fn state(view: &View, partial: PartialId) -> Result<PartialState> {
    let row = view.get(PARTIALS, &partial)?;
    let file = row.unwrap_or_default();
    let doubtful = row.is_none() && !ids::is_leased(view, partial.0)?;
    Ok(PartialState {
        open: view.get(EXTENTS, &(partial, file.length))?,
        file,
        doubtful,
    })
}

pub fn add(
    tx: &mut Transaction,
    AddExtent {
        mut extent,
        sequence,
    }: AddExtent,
) -> Result<PartialState> {
    let PartialState { file, open, .. } = state(tx, extent.partial)?;
    if open.is_none() && !file.closed && (file.sequence, file.length) == (sequence, extent.offset) {
        ids::require_leased(tx, extent.id.0)?;
        extent.open = Some(Period {
            from: tx.now(),
            until: 0,
        });
        store(tx, None, Some(&extent))?;
        tx.put(
            PARTIALS,
            &extent.partial,
            &PartialFile {
                sequence: sequence + 1,
                ..file
            },
        );
    }
    state(tx, extent.partial)
}

pub fn seal(
    tx: &mut Transaction,
    SealExtent {
        partial,
        extent,
        seal,
        behind,
    }: SealExtent,
) -> Result<PartialState> {
    let PartialState { file, open, .. } = state(tx, partial)?;
    match open.filter(|open| open.id == extent) {
        None => {}
        Some(open) if seal.length == 0 => store(tx, Some(&open), None)?,
        Some(before) => {
            let mut sealed = Extent {
                seal: Some(seal),
                open: before.open.map(|open| Period {
                    until: tx.now(),
                    ..open
                }),
                ..before.clone()
            };
            for replica in sealed
                .replicas
                .iter_mut()
                .filter(|replica| behind.contains(&replica.node))
            {
                replica.behind = Some(true);
            }
            store(tx, Some(&before), Some(&sealed))?;
            tx.put(
                PARTIALS,
                &partial,
                &PartialFile {
                    length: sealed.end(),
                    modified: seal.modified,
                    ..file
                },
            );
        }
    }
    state(tx, partial)
}

pub fn close(tx: &mut Transaction, ClosePartial { partial }: ClosePartial) -> Result<PartialState> {
    let file = state(tx, partial)?.file;
    tx.put(
        PARTIALS,
        &partial,
        &PartialFile {
            closed: true,
            ..file
        },
    );
    state(tx, partial)
}

pub fn prepare(
    tx: &mut Transaction,
    PreparePartial {
        intent,
        partial,
        extents,
    }: PreparePartial,
) -> Result<()> {
    let mut file = PartialFile {
        closed: true,
        modified: tx.now(),
        ..PartialFile::default()
    };
    for extent in extents {
        ids::require_leased(tx, extent.id.0)?;
        store(tx, None, Some(&extent))?;
        file.length = extent.end();
        file.sequence += 1;
    }
    tx.put(PARTIALS, &partial, &file);
    tx.put(
        ExtentManager::STEPS,
        &(intent, partial.0),
        &ExtentStep::default(),
    );
    Ok(())
}

/// Undoes [`prepare`]. Nobody knows of the partial file before the commit, so it has no lock.
pub fn abort(tx: &mut Transaction, partial: PartialId) -> Result<()> {
    for extent in tx.scan_under(EXTENTS, partial, ..).into_values()? {
        store(tx, Some(&extent), None)?;
    }
    tx.delete(PARTIALS, &partial);
    Ok(())
}
