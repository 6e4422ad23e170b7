//! Giving content up.
//!
//! A partial file that nothing refers to any more is *dropped*: listed here until the extent manager
//! has removed it. Each backup starts an *era*, and what is dropped in or after that era may be in the
//! backup, so the collector takes only the eras before the oldest backup that is kept.

use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::prepare::{Fate, remove_references};
use super::{DROPPED, ERA, FILES, PAST_TAILS, STAGED, TAIL_AGES, layout, staging};
use crate::intents::require_unlocked;
use crate::ring::{Scan, Transaction, View};

/// Drops what `partial` has from offset `from` on.
pub fn drop_partial(
    tx: &mut Transaction,
    partial: PartialId,
    from: u64,
    cut_at: Option<u64>,
) -> Result<()> {
    let era = tx.count(ERA, &())?;
    tx.put(
        DROPPED,
        &(era, partial),
        &Dropped {
            partial,
            from,
            era,
            cut_at,
        },
    );
    Ok(())
}

pub fn drop_files(tx: &mut Transaction, DropFiles { files }: DropFiles) -> Result<Flag> {
    for file in files {
        let Some(layout) = tx.get(FILES, &file)? else {
            continue;
        };
        require_unlocked(layout.lock)?;
        if tx.is_full() || !remove_references(tx, file, 0, Fate::Deleted)? {
            return Ok(Flag { value: false });
        }
        if let Some(staging) = layout.staging {
            if let Some(tail) = staging.tail {
                drop_partial(tx, tail, 0, None)?;
            }
            tx.delete(STAGED, &file);
        }
        tx.delete(FILES, &file);
    }
    Ok(Flag { value: true })
}

/// Staged files whose time has run out, or is too far off. One that is locked is being published, and is left to that.
fn out_of_time(view: &View, sweep: SweepLayouts) -> Result<Vec<(EntryId, u64)>> {
    let plausible = sweep.now..=sweep.now + 2 * sweep.staged_life_ms;
    let mut files = Vec::new();
    for row in view.scan(STAGED, ..) {
        let (file, ()) = row?;
        let layout = layout(view, file)?;
        let staging = layout
            .staging
            .filter(|staging| layout.lock.is_none() && !plausible.contains(&staging.expires));
        files.extend(staging.map(|staging| (file, staging.expires)));
        if files.len() == limits::PAGE {
            break;
        }
    }
    Ok(files)
}

fn old_tails(view: &View, now: u64) -> Result<Vec<(u64, (EntryId, u64))>> {
    let before = now.saturating_sub(limits::RETRY_WINDOW.as_millis() as u64);
    view.scan(TAIL_AGES, ..(before, Default::default()))
        .take(limits::PAGE)
        .into_keys()
}

pub fn sweep_due(view: &View, SweepLayoutsDue { sweep }: SweepLayoutsDue) -> Result<Flag> {
    Ok(Flag {
        value: !old_tails(view, sweep.now)?.is_empty() || !out_of_time(view, sweep)?.is_empty(),
    })
}

pub fn sweep(tx: &mut Transaction, sweep: SweepLayouts) -> Result<()> {
    let (expired, far_off): (Vec<_>, Vec<_>) = out_of_time(tx, sweep)?
        .into_iter()
        .partition(|(_, expires)| *expires < sweep.now);
    drop_files(
        tx,
        DropFiles {
            files: expired.into_iter().map(|(file, _)| file).collect(),
        },
    )?;
    for (file, _) in far_off {
        staging::set_expiry(tx, file, sweep.now + sweep.staged_life_ms)?;
    }
    for (time, tail) in old_tails(tx, sweep.now)? {
        tx.delete(PAST_TAILS, &tail);
        tx.delete(TAIL_AGES, &(time, tail));
    }
    Ok(())
}

pub fn start_era(tx: &mut Transaction, StartEra { era }: StartEra) -> Result<()> {
    let value = era.max(tx.count(ERA, &())?);
    tx.put(ERA, &(), &Count { value });
    Ok(())
}

pub fn list(view: &View, request: ListDropped) -> Result<DroppedPage> {
    let is_spared = |item: &Dropped| {
        item.cut_at
            .is_some_and(|time| (request.spared_from..request.spared_until).contains(&time))
    };
    let items = view
        .scan(DROPPED, ..(request.before_era, PartialId(0)))
        .map(|row| Ok(row?.1));
    let due = items.filter(|item| !item.as_ref().is_ok_and(is_spared));
    Ok(DroppedPage {
        items: due.take(limits::PAGE).collect::<Result<_>>()?,
    })
}

pub fn forget(tx: &mut Transaction, ForgetDropped { items }: ForgetDropped) -> Result<()> {
    for item in items {
        // More of the partial file may have been dropped since it was listed.
        if tx.get(DROPPED, &(item.era, item.partial))? == Some(item) {
            tx.delete(DROPPED, &(item.era, item.partial));
        }
    }
    Ok(())
}
