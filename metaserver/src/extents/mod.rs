//! The extent manager: the extents of each partial file, and the replicas of each extent.
//!
//! A partial file is a run of sealed extents, then at most one open one. It only grows, and once
//! closed it never changes length again. This service is not on the path of an append: it hears of an
//! extent when it starts and when it is sealed.

mod collect;
mod replicas;
#[cfg(test)]
mod tests;

use tarn_proto::ids::{IntentId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use crate::ids;
use crate::intents::{self, Participant};
use crate::ring::{Operations, Table, Transaction, View};

const PARTIALS: Table<PartialId, PartialFile> = Table::new(32);
/// By partial file and offset in it.
const EXTENTS: Table<(PartialId, u64), Extent> = Table::new(33);
/// The keys of the extents that are flawed.
const FLAWED: Table<(PartialId, u64), ()> = Table::new(34);
const TOTALS: Table<(), ExtentTotals> = Table::new(35);
/// The partial files that were collected, by when.
const TOMBSTONES: Table<(u64, PartialId), ()> = Table::new(36);

pub fn operations() -> Operations {
    let mut operations = intents::operations::<ExtentManager>();
    operations
        .query(|view, GetPartial { partial }| state(view, partial))
        .query(list)
        .query(fates)
        .query(|view, _: GetExtentTotals| Ok(view.get(TOTALS, &())?.unwrap_or_default()))
        .command(add)
        .command(seal)
        .command(close)
        .command(replicas::change)
        .scan(replicas::scan)
        .command(collect::collect)
        .scan(collect::sweep_due)
        .command(collect::sweep)
        .command(prepare);
    operations
}

/// Replaces the row of an extent, which was `before`, and keeps what is derived from it in step.
fn store(tx: &mut Transaction, before: Option<&Extent>, after: Option<&Extent>) -> Result<()> {
    let Some(key) = before
        .or(after)
        .map(|extent| (extent.partial, extent.offset))
    else {
        return Ok(());
    };
    match after {
        Some(extent) => tx.put(EXTENTS, &key, extent),
        None => tx.delete(EXTENTS, &key),
    }
    match (
        before.is_some_and(Extent::is_flawed),
        after.is_some_and(Extent::is_flawed),
    ) {
        (false, true) => tx.put(FLAWED, &key, &()),
        (true, false) => tx.delete(FLAWED, &key),
        _ => {}
    }
    let size = |extent: &Extent| {
        Some((
            extent.seal?.length,
            extent.seal?.stored * extent.replicas.len() as u64,
        ))
    };
    let (less, more) = (
        before.and_then(size).unwrap_or_default(),
        after.and_then(size).unwrap_or_default(),
    );
    if less != more {
        let ExtentTotals { length, stored } = tx.get(TOTALS, &())?.unwrap_or_default();
        tx.put(
            TOTALS,
            &(),
            &ExtentTotals {
                length: (length + more.0).saturating_sub(less.0),
                stored: (stored + more.1).saturating_sub(less.1),
            },
        );
    }
    Ok(())
}

fn state(view: &View, partial: PartialId) -> Result<PartialState> {
    let row = view.get(PARTIALS, &partial)?;
    let (file, doubtful) = (
        row.unwrap_or_default(),
        row.is_none() && !ids::is_leased(view, partial.0)?,
    );
    Ok(PartialState {
        open: view.get(EXTENTS, &(partial, file.length))?,
        file,
        doubtful,
    })
}

fn list(view: &View, request: ListExtents) -> Result<Extents> {
    let limit = limits::page(request.limit);
    let (mut extents, mut collected) = (Vec::new(), false);
    for PartialRange {
        partial,
        start,
        end,
    } in request.ranges
    {
        collected |= view
            .get(PARTIALS, &partial)?
            .is_some_and(|file| file.collected() && start < file.length);
        let first = match start {
            0 => 0,
            _ => view
                .last_under(EXTENTS, partial, ..=start)?
                .map_or(start, |(offset, _)| offset),
        };
        for row in view.scan_under(EXTENTS, partial, first..end) {
            let (_, extent) = row?;
            if extents.len() == limit {
                return Ok(Extents { extents, collected });
            }
            if extent.end() > start {
                extents.push(extent);
            }
        }
    }
    Ok(Extents { extents, collected })
}

fn find(view: &View, name: ExtentName) -> Result<Option<Extent>> {
    Ok(view
        .get(EXTENTS, &(name.partial, name.offset))?
        .filter(|extent| extent.id == name.id))
}

fn fates(view: &View, request: GetExtentFates) -> Result<ExtentFates> {
    let fate = |name: ExtentName| {
        let extent = find(view, name)?;
        Ok(ExtentFate {
            dead: extent.is_none() && !ids::is_leased(view, name.id.0)?,
            extent,
        })
    };
    Ok(ExtentFates {
        fates: request
            .extents
            .into_iter()
            .map(fate)
            .collect::<Result<_>>()?,
    })
}

fn add(tx: &mut Transaction, AddExtent { extent, sequence }: AddExtent) -> Result<PartialState> {
    let PartialState { file, open, .. } = state(tx, extent.partial)?;
    if open.is_none() && !file.closed && (file.sequence, file.length) == (sequence, extent.offset) {
        ids::require_leased(tx, extent.id.0)?;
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

fn seal(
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
            let mut open = Extent {
                seal: Some(seal),
                ..before.clone()
            };
            for replica in open
                .replicas
                .iter_mut()
                .filter(|replica| behind.contains(&replica.node))
            {
                replica.behind = Some(true);
            }
            store(tx, Some(&before), Some(&open))?;
            tx.put(
                PARTIALS,
                &partial,
                &PartialFile {
                    length: open.end(),
                    modified: seal.modified,
                    ..file
                },
            );
        }
    }
    state(tx, partial)
}

fn close(tx: &mut Transaction, ClosePartial { partial }: ClosePartial) -> Result<PartialState> {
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

fn prepare(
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
        (file.length, file.sequence) = (extent.end(), file.sequence + 1);
    }
    tx.put(PARTIALS, &partial, &file);
    tx.put(ExtentManager::STEPS, &(intent, partial.0), &());
    Ok(())
}

struct ExtentManager;

impl Participant for ExtentManager {
    /// Nobody knows of a prepared partial file before the commit, so it needs no lock.
    type Step = ();

    fn finish(
        tx: &mut Transaction,
        _: IntentId,
        subject: u64,
        (): (),
        committed: bool,
    ) -> Result<bool> {
        if !committed {
            let partial = PartialId(subject);
            for (_, extent) in tx
                .scan_under(EXTENTS, partial, ..)
                .collect::<Result<Vec<_>>>()?
            {
                store(tx, Some(&extent), None)?;
            }
            tx.delete(PARTIALS, &partial);
        }
        Ok(true)
    }
}
