//! Removing the extents that no file refers to.
//!
//! A collected partial file keeps its row for a while, closed, so that a writer or a retry that is
//! late finds it ended rather than new. Ranges in other rings return to the root first.

use tarn_proto::ids::PartialId;
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::{EXTENTS, LOCKS, PARTIALS, TOMBSTONES, ranges, store};
use crate::ids;
use crate::intents::require_unlocked;
use crate::ring::{Scan, Transaction, View};

/// Longer than the lease of the partial file's id and the retry window together.
const TOMBSTONE_MS: u64 = 3 * ids::LEASE_MS;

pub fn collect(
    tx: &mut Transaction,
    CollectExtents { dropped }: CollectExtents,
) -> Result<Extents> {
    let mut extents = Vec::new();
    let mut moved = Vec::new();
    for Dropped { partial, from, .. } in dropped {
        require_unlocked(tx.get(LOCKS, &partial)?)?;
        if let Some(range) = ranges::next(tx, partial, from)? {
            moved.push(range);
            continue;
        }
        let page = tx
            .scan_under(EXTENTS, partial, from..)
            .take(limits::PAGE - extents.len())
            .into_values()?;
        let file = tx.get(PARTIALS, &partial)?.unwrap_or_default();
        if !page.is_empty() || !file.closed {
            tx.put(
                PARTIALS,
                &partial,
                &PartialFile {
                    closed: true,
                    collected: Some(true),
                    ..file
                },
            );
        }
        if from == 0 {
            tx.put(TOMBSTONES, &(tx.now(), partial), &());
        }
        for extent in page {
            store(tx, Some(&extent), None)?;
            extents.push(extent);
        }
        if extents.len() == limits::PAGE {
            break;
        }
    }
    Ok(Extents {
        extents,
        collected: true,
        moved,
    })
}

fn old_tombstones(view: &View, now: u64) -> Result<Vec<(u64, PartialId)>> {
    let before = (now.saturating_sub(TOMBSTONE_MS), PartialId(0));
    view.scan(TOMBSTONES, ..before)
        .take(limits::PAGE)
        .into_keys()
}

pub fn sweep_due(view: &View, SweepPartialsDue { now }: SweepPartialsDue) -> Result<Flag> {
    Ok(Flag {
        value: !old_tombstones(view, now)?.is_empty(),
    })
}

pub fn sweep(tx: &mut Transaction, SweepPartials { now }: SweepPartials) -> Result<()> {
    for (time, partial) in old_tombstones(tx, now)? {
        tx.delete(TOMBSTONES, &(time, partial));
        if ids::is_leased(tx, partial.0)? {
            tx.put(TOMBSTONES, &(now, partial), &())
        } else {
            tx.delete(PARTIALS, &partial)
        }
    }
    Ok(())
}
