//! The extent manager: the extents of each partial file, and the replicas of each extent.
//!
//! A partial file is a run of sealed extents, then at most one open one. It only grows, and once
//! closed it never changes length again. This service is not on the path of an append: it hears of an
//! extent when it starts and when it is sealed.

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

pub fn operations() -> Operations {
    let mut operations = intents::operations::<ExtentManager>();
    operations
        .query(|view, GetPartial { partial }| state(view, partial))
        .query(list)
        .query(fate)
        .command(add)
        .command(seal)
        .command(close)
        .command(caught_up)
        .command(prepare);
    operations
}

fn state(view: &View, partial: PartialId) -> Result<PartialState> {
    let file = view.get(PARTIALS, &partial)?.unwrap_or_default();
    Ok(PartialState {
        open: view.get(EXTENTS, &(partial, file.length))?,
        file,
    })
}

fn list(view: &View, request: ListExtents) -> Result<Extents> {
    let limit = limits::page(request.limit);
    let mut extents = Vec::new();
    for PartialRange {
        partial,
        start,
        end,
    } in request.ranges
    {
        let first = match start {
            0 => 0,
            _ => view
                .last_under(EXTENTS, partial, ..=start)?
                .map_or(start, |(offset, _)| offset),
        };
        for row in view.scan_under(EXTENTS, partial, first..end) {
            let (_, extent) = row?;
            if extents.len() == limit {
                return Ok(Extents { extents });
            }
            if extent.end() > start {
                extents.push(extent);
            }
        }
    }
    Ok(Extents { extents })
}

fn fate(view: &View, request: GetExtentFate) -> Result<ExtentFate> {
    let extent = view
        .get(EXTENTS, &(request.partial, request.offset))?
        .filter(|extent| extent.id == request.extent);
    Ok(ExtentFate {
        dead: extent.is_none() && !ids::is_leased(view, request.extent.0)?,
        extent,
    })
}

fn add(tx: &mut Transaction, AddExtent { extent, sequence }: AddExtent) -> Result<PartialState> {
    let PartialState { file, open } = state(tx, extent.partial)?;
    if open.is_none() && !file.closed && (file.sequence, file.length) == (sequence, extent.offset) {
        ids::require_leased(tx, extent.id.0)?;
        tx.put(EXTENTS, &(extent.partial, extent.offset), &extent);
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
    let PartialState { file, open } = state(tx, partial)?;
    match open.filter(|open| open.id == extent) {
        None => {}
        Some(open) if seal.length == 0 => tx.delete(EXTENTS, &(partial, open.offset)),
        Some(mut open) => {
            open.seal = Some(seal);
            for replica in open
                .replicas
                .iter_mut()
                .filter(|replica| behind.contains(&replica.node))
            {
                replica.behind = Some(true);
            }
            tx.put(EXTENTS, &(partial, open.offset), &open);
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

fn caught_up(tx: &mut Transaction, request: ReplicaCaughtUp) -> Result<()> {
    let key = (request.partial, request.offset);
    if let Some(mut extent) = tx
        .get(EXTENTS, &key)?
        .filter(|extent| extent.id == request.extent)
    {
        for replica in extent
            .replicas
            .iter_mut()
            .filter(|replica| replica.node == request.node)
        {
            replica.behind = None;
        }
        tx.put(EXTENTS, &key, &extent);
    }
    Ok(())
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
        tx.put(EXTENTS, &(partial, extent.offset), &extent);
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
            for (offset, _) in tx
                .scan_under(EXTENTS, partial, ..)
                .collect::<Result<Vec<_>>>()?
            {
                tx.delete(EXTENTS, &(partial, offset));
            }
            tx.delete(PARTIALS, &partial);
        }
        Ok(true)
    }
}
