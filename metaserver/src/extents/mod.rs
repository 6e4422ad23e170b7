//! The extent manager: the extents of each partial file, and the replicas of each extent.
//!
//! A partial file is a run of sealed extents, then at most one open one. It only grows, and once
//! closed it never changes length again. This service is not on the path of an append: it hears of an
//! extent when it starts and when it is sealed.

mod collect;
mod packs;
mod ranges;
mod replicas;
#[cfg(test)]
mod tests;
mod tiers;

use tarn_proto::ids::{IntentId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use crate::ids;
use crate::intents::{self, Participant};
use crate::ring::{Key, Operations, Table, Transaction, View, short_key};

const PARTIALS: Table<PartialId, PartialFile> = Table::new(32);
/// By partial file and offset in it.
const EXTENTS: Table<(PartialId, u64), Extent> = Table::counted(33);
/// The keys of the extents that are flawed.
const FLAWED: Table<(PartialId, u64), ()> = Table::new(34);
const TOTALS: Table<(), ExtentTotals> = Table::new(35);
/// The partial files that were collected, by when.
const TOMBSTONES: Table<(u64, PartialId), ()> = Table::new(36);
/// At a partial file's own ring: the ranges of it that other rings hold, by where they end.
const RANGES: Table<(PartialId, u64), ExtentRange> = Table::new(37);
/// The partial files of which a range is moving.
const LOCKS: Table<PartialId, IntentId> = Table::new(38);
/// The length of each account's sealed extents.
const SEALED_BYTES: Table<String, Count> = Table::new(39);
/// The keys of the open extents, by the short key of their account.
const OPEN: Table<(u32, (PartialId, u64)), ()> = Table::new(40);
/// The keys of the extents that have a remote copy, by its pack.
const PACKED: Table<(u64, (PartialId, u64)), ()> = Table::new(41);
/// Their stored bytes, for each pack.
const PACK_WEIGHTS: Table<u64, Count> = Table::new(42);
/// The packs that take no more extents.
const CLOSED_PACKS: Table<u64, ()> = Table::new(43);
/// In the first ring only: all packs.
const PACKS: Table<u64, Pack> = Table::new(44);
/// The keys of the extents that wait to be coalesced.
const FRAGMENTED: Table<(PartialId, u64), ()> = Table::new(45);

pub fn operations() -> Operations {
    let mut operations = intents::operations::<ExtentManager>();
    operations
        .query(|view, GetPartial { partial }| state(view, partial))
        .query(list)
        .query(fates)
        .scan(space)
        .command(tiers::change)
        .scan(packs::weigh)
        .command(packs::close)
        .scan(packs::extents)
        .command(packs::put)
        .command(packs::doubt)
        .command(packs::forget)
        .scan(packs::list)
        .scan(packs::get)
        .query(|view, _: GetExtentTotals| Ok(view.get(TOTALS, &())?.unwrap_or_default()))
        .command(add)
        .command(seal)
        .command(close)
        .command(replicas::change)
        .scan(replicas::scan)
        .command(collect::collect)
        .scan(collect::sweep_due)
        .command(collect::sweep)
        .command(ranges::claim)
        .command(ranges::prepare)
        .command(prepare);
    operations
}

/// Replaces the row of an extent, which was `before`, and keeps what is derived from it in step.
fn store(tx: &mut Transaction, before: Option<&Extent>, after: Option<&Extent>) -> Result<()> {
    let Some((key, account)) = before
        .or(after)
        .map(|extent| ((extent.partial, extent.offset), &extent.account))
    else {
        return Ok(());
    };
    match after {
        Some(extent) => tx.put(EXTENTS, &key, extent),
        None => tx.delete(EXTENTS, &key),
    }
    let changes =
        |holds: fn(&Extent) -> bool| (before.is_some_and(holds), after.is_some_and(holds));
    index(tx, FLAWED, &key, changes(Extent::is_flawed));
    index(tx, FRAGMENTED, &key, changes(Extent::is_fragmented));
    index(
        tx,
        OPEN,
        &(short_key(account), key),
        changes(|extent| extent.seal.is_none()),
    );
    packs::follow(tx, key, before, after)?;
    let size = |extent: &Extent| {
        Some((
            extent.seal?.length,
            extent.seal?.stored * extent.replicas.len() as u64,
        ))
    };
    let less = before.and_then(size).unwrap_or_default();
    let more = after.and_then(size).unwrap_or_default();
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
    tx.adjust(SEALED_BYTES, account, less.0, more.0)
}

/// Keeps `key` in `table` as long as something holds, given whether it did and whether it does.
fn index<K: Key>(tx: &mut Transaction, table: Table<K, ()>, key: &K, holds: (bool, bool)) {
    match holds {
        (false, true) => tx.put(table, key, &()),
        (true, false) => tx.delete(table, key),
        _ => {}
    }
}

fn space(view: &View, GetSpace { account }: GetSpace) -> Result<Space> {
    let mut open = Vec::new();
    for row in view
        .scan_under(OPEN, short_key(&account), ..)
        .take(limits::PAGE)
    {
        open.extend(
            view.get(EXTENTS, &row?.0)?
                .filter(|extent| extent.account == account),
        );
    }
    Ok(Space {
        sealed: view.get(SEALED_BYTES, &account)?.unwrap_or_default().value,
        open,
    })
}

fn state(view: &View, partial: PartialId) -> Result<PartialState> {
    let row = view.get(PARTIALS, &partial)?;
    let file = row.unwrap_or_default();
    let doubtful = row.is_none() && !ids::is_leased(view, partial.0)?;
    Ok(PartialState {
        open: view.get(EXTENTS, &(partial, file.length))?,
        file,
        doubtful,
    })
}

fn list(view: &View, request: ListExtents) -> Result<Extents> {
    let mut page = Extents::default();
    let mut room = limits::page(request.limit);
    for range in request.ranges {
        let PartialRange {
            partial,
            mut start,
            end,
        } = range;
        view.pass_lock(view.get(LOCKS, &partial)?);
        if partial.ring() != view.ring() {
            // The root has counted these towards the limit.
            page.extents.extend(ranges::held(view, range)?);
            continue;
        }
        let file = view.get(PARTIALS, &partial)?;
        page.collected |= file.is_some_and(|file| file.collected() && start < file.length);
        // A small file needs no scan.
        if let Some(only) = view
            .get(EXTENTS, &(partial, 0))?
            .filter(|first| start < end && end <= first.end())
        {
            page.extents.push(only);
            (start, room) = (end, room - 1);
        }
        while start < end && room > 0 {
            let moved = ranges::next(view, partial, start)?.filter(|moved| moved.range.start < end);
            let until = moved.map_or(end, |moved| moved.range.start);
            for extent in overlapping(
                view,
                PartialRange {
                    partial,
                    start,
                    end: until,
                },
            )?
            .take(room)
            {
                page.extents.push(extent?);
                room -= 1;
            }
            let Some(mut moved) = moved.filter(|_| room > 0) else {
                break;
            };
            (moved.range.start, moved.range.end) = (until.max(start), moved.range.end.min(end));
            (start, room) = (moved.range.end, room.saturating_sub(moved.count as usize));
            page.moved.push(moved);
        }
        if room == 0 {
            break;
        }
    }
    Ok(page)
}

/// The extents in this ring that overlap `range`.
fn overlapping(
    view: &View,
    PartialRange {
        partial,
        start,
        end,
    }: PartialRange,
) -> Result<impl Iterator<Item = Result<Extent>>> {
    let before = match start {
        0 => None,
        _ => view.last_under(EXTENTS, partial, ..=start)?,
    };
    let first = before
        .filter(|(_, extent)| extent.end() > start && start < end)
        .map_or(start, |(offset, _)| offset);
    Ok(view
        .scan_under(EXTENTS, partial, first..end)
        .map(|row| Ok(row?.1)))
}

fn find(view: &View, name: ExtentName) -> Result<Option<Extent>> {
    Ok(view
        .get(EXTENTS, &(name.partial, name.offset))?
        .filter(|extent| extent.id == name.id))
}

fn fates(view: &View, request: GetExtentFates) -> Result<ExtentFates> {
    let fate = |name: ExtentName| {
        view.pass_lock(view.get(LOCKS, &name.partial)?);
        let extent = find(view, name)?;
        Ok(ExtentFate {
            elsewhere: if extent.is_none() {
                ranges::elsewhere(view, name)?
            } else {
                None
            },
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

fn add(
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
                open: before.open.map(|open| Period {
                    until: tx.now(),
                    ..open
                }),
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
    tx.put(
        ExtentManager::STEPS,
        &(intent, partial.0),
        &ExtentStep::default(),
    );
    Ok(())
}

struct ExtentManager;

impl Participant for ExtentManager {
    type Step = ExtentStep;

    fn finish(
        tx: &mut Transaction,
        _: IntentId,
        subject: u64,
        step: ExtentStep,
        committed: bool,
    ) -> Result<bool> {
        if let Some(range) = step.range {
            ranges::finish(tx, range, step.extents, committed)?;
        } else if !committed {
            // Nobody knows of a prepared partial file before the commit, so it has no lock.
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
