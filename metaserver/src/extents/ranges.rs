//! Extent ranges: runs of a partial file's sealed extents that another ring holds.
//!
//! The partial file's own ring is its root. It keeps the file's row and the open extent, and lists the
//! ranges. A range is cut when it first leaves the root and moves whole from then on, as an intent of the
//! root and the two rings. Reads go on meanwhile; only changes to its extents' replicas wait.

use tarn_proto::ids::{IntentId, PartialId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result};

use super::lookup::overlapping;
use super::{ExtentManager, LOCKS, RANGES, store};
use crate::intents::{Participant, moves, require_unlocked};
use crate::ring::{Transaction, View};

const MOST_EXTENTS: usize = 256;

/// The first range in another ring that ends after `offset`.
pub fn next(view: &View, partial: PartialId, offset: u64) -> Result<Option<ExtentRange>> {
    let mut ranges = view.scan_under(RANGES, partial, offset.saturating_add(1)..);
    Ok(ranges.next().transpose()?.map(|(_, range)| range))
}

/// Outside the root: the extents of `range`, unless any of it has moved on.
pub fn held(view: &View, range: PartialRange) -> Result<Vec<Extent>> {
    let extents: Vec<_> = overlapping(view, range)?.collect::<Result<_>>()?;
    let end = extents.iter().try_fold(range.start, |end, extent| {
        (extent.offset <= end).then(|| extent.end())
    });
    if end.is_some_and(|end| end >= range.end) {
        Ok(extents)
    } else {
        Err(Error::elsewhere())
    }
}

/// The ring to ask about an extent that this one does not have.
pub fn elsewhere(
    view: &View,
    ExtentName {
        partial, offset, ..
    }: ExtentName,
) -> Result<Option<RingId>> {
    if partial.ring() == view.ring() {
        let moved = next(view, partial, offset)?.filter(|moved| moved.range.start <= offset);
        return Ok(moved.map(|moved| moved.ring));
    }
    match held(
        view,
        PartialRange {
            partial,
            start: offset,
            end: offset.saturating_add(1),
        },
    ) {
        Err(error) if error.is_elsewhere() => Ok(Some(partial.ring())),
        extents => extents.map(|_| None),
    }
}

pub fn claim(tx: &mut Transaction, ClaimRange { intent, range, to }: ClaimRange) -> Result<Claim> {
    require_unlocked(tx.get(LOCKS, &range.partial)?)?;
    let moved =
        next(tx, range.partial, range.start)?.filter(|moved| moved.range.start <= range.start);
    let claimed = match moved {
        Some(moved) => Some(moved),
        None => cut(tx, range)?,
    };
    if let Some(claimed) = claimed {
        lock(
            tx,
            intent,
            ExtentRange {
                ring: to,
                ..claimed
            },
            Vec::new(),
        )?;
    }
    Ok(Claim { range: claimed })
}

/// The consecutive sealed extents that the root has from the start of `range`.
fn cut(view: &View, range: PartialRange) -> Result<Option<ExtentRange>> {
    let mut cut: Option<ExtentRange> = None;
    for extent in overlapping(view, range)?.take(MOST_EXTENTS) {
        let extent = extent?;
        if extent.seal.is_none() || extent.offset > cut.map_or(range.start, |cut| cut.range.end) {
            break;
        }
        let range = PartialRange {
            start: extent.offset,
            ..range
        };
        let cut = cut.get_or_insert(ExtentRange {
            range,
            count: 0,
            ring: view.ring(),
        });
        cut.range.end = extent.end();
        cut.count += 1;
    }
    Ok(cut)
}

pub fn prepare(
    tx: &mut Transaction,
    PrepareRange { intent, step }: PrepareRange,
) -> Result<Extents> {
    let range = step
        .range
        .ok_or_else(|| Error::internal("the step names no range"))?;
    lock(tx, intent, range, step.extents)?;
    let extents = overlapping(tx, range.range)?.collect::<Result<_>>()?;
    Ok(Extents {
        extents,
        ..Extents::default()
    })
}

fn lock(
    tx: &mut Transaction,
    intent: IntentId,
    range: ExtentRange,
    extents: Vec<Extent>,
) -> Result<()> {
    let partial = range.range.partial;
    require_unlocked(tx.get(LOCKS, &partial)?.filter(|lock| *lock != intent))?;
    tx.put(LOCKS, &partial, &intent);
    tx.put(
        ExtentManager::STEPS,
        &(intent, partial.0),
        &ExtentStep {
            range: Some(range),
            extents,
        },
    );
    moves::begin(tx, intent, range.ring)
}

pub fn finish(
    tx: &mut Transaction,
    moved: ExtentRange,
    extents: Vec<Extent>,
    committed: bool,
) -> Result<()> {
    let PartialRange { partial, end, .. } = moved.range;
    let here = tx.ring();
    tx.delete(LOCKS, &partial);
    if !committed {
        return Ok(());
    }
    if moved.ring == here {
        tx.delete(RANGES, &(partial, end));
        moves::count_arrival(tx)?;
        return extents
            .iter()
            .try_for_each(|extent| store(tx, None, Some(extent)));
    }
    if partial.ring() == here {
        tx.put(RANGES, &(partial, end), &moved);
    }
    let given_up = overlapping(tx, moved.range)?.collect::<Result<Vec<_>>>()?;
    given_up
        .iter()
        .try_for_each(|extent| store(tx, Some(extent), None))
}
