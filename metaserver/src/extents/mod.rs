//! The extent manager: the extents of each partial file, and the replicas of each extent.
//!
//! A partial file is a run of sealed extents, then at most one open one. It only grows, and once
//! closed it never changes length again. This service is not on the path of an append: it hears of an
//! extent when it starts and when it is sealed.

mod collect;
mod lookup;
mod packs;
mod partials;
mod ranges;
mod replicas;
#[cfg(test)]
mod tests;
mod tiers;

use tarn_proto::Result;
use tarn_proto::ids::{IntentId, PartialId};
use tarn_proto::wire::*;

use crate::intents::{self, Participant, require_unlocked};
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
/// The stored bytes of each pack's extents.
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
        .query(|view, GetPartial { partial }| partials::state(view, partial))
        .query(lookup::list)
        .query(lookup::fates)
        .scan(lookup::space)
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
        .command(partials::add)
        .command(partials::seal)
        .command(partials::close)
        .command(replicas::change)
        .scan(replicas::scan)
        .command(collect::collect)
        .scan(collect::sweep_due)
        .command(collect::sweep)
        .command(ranges::claim)
        .command(ranges::prepare)
        .command(partials::prepare);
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
    let totals = |extent: &Extent| {
        let seal = extent.seal?;
        Some(ExtentTotals {
            length: seal.length,
            stored: seal.stored * extent.replicas.len() as u64,
        })
    };
    let less = before.and_then(totals).unwrap_or_default();
    let more = after.and_then(totals).unwrap_or_default();
    if less != more {
        let mut sum = tx.get(TOTALS, &())?.unwrap_or_default();
        sum.length = (sum.length + more.length).saturating_sub(less.length);
        sum.stored = (sum.stored + more.stored).saturating_sub(less.stored);
        tx.put(TOTALS, &(), &sum);
    }
    tx.adjust(SEALED_BYTES, account, less.length, more.length)
}

/// Stores what `change` makes of an extent. If this ring does not have it, says where to ask.
fn edit(
    tx: &mut Transaction,
    name: ExtentName,
    change: impl FnOnce(&View, &Extent) -> Result<Extent>,
) -> Result<ExtentFate> {
    require_unlocked(tx.get(LOCKS, &name.partial)?)?;
    let Some(before) = lookup::find(tx, name)? else {
        return Ok(ExtentFate {
            elsewhere: ranges::elsewhere(tx, name)?,
            ..ExtentFate::default()
        });
    };
    let after = change(tx, &before)?;
    store(tx, Some(&before), Some(&after))?;
    Ok(ExtentFate {
        extent: Some(after),
        ..ExtentFate::default()
    })
}

/// Keeps `key` in `table` as long as something holds, given whether it did and whether it does.
fn index<K: Key>(tx: &mut Transaction, table: Table<K, ()>, key: &K, holds: (bool, bool)) {
    match holds {
        (false, true) => tx.put(table, key, &()),
        (true, false) => tx.delete(table, key),
        _ => {}
    }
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
            partials::abort(tx, PartialId(subject))?;
        }
        Ok(true)
    }
}
