//! The partial-file manager's part in put, publish, concat and truncate.

use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::layout_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::{FILES, REFERENCES, STAGED, collect, layout, staging};
use crate::intents::{Participant, require_unlocked};
use crate::ring::Transaction;

pub fn consume(tx: &mut Transaction, request: PrepareConsume) -> Result<()> {
    for file in request.files {
        let layout = if request.staged {
            let (layout, _) = staging::staged(tx, file)?;
            layout
        } else {
            layout(tx, file)?
        };
        require_unlocked(layout.lock)?;
        lock(tx, request.intent, file, layout, Action::Consume(true));
    }
    Ok(())
}

pub fn extend(
    tx: &mut Transaction,
    PrepareExtend {
        intent,
        file,
        references,
    }: PrepareExtend,
) -> Result<()> {
    let layout = layout(tx, file)?;
    let mut end = match tx
        .get(PartialFiles::STEPS, &(intent, file.0))?
        .and_then(|step| step.action)
    {
        Some(Action::ExtendTo(end)) => end,
        _ => require_unlocked(layout.lock).map(|()| layout.length)?,
    };
    for reference in references {
        // An abort has undone the chunks before this one.
        if reference.offset != end {
            return Err(Error::rolled_back());
        }
        tx.put(REFERENCES, &(file, end), &reference);
        end += reference.length;
    }
    lock(tx, intent, file, layout, Action::ExtendTo(end));
    Ok(())
}

pub fn cut(
    tx: &mut Transaction,
    PrepareCut {
        intent,
        file,
        length,
    }: PrepareCut,
) -> Result<()> {
    let layout = layout(tx, file)?;
    require_unlocked(layout.lock)?;
    lock(tx, intent, file, layout, Action::CutTo(length));
    Ok(())
}

fn lock(tx: &mut Transaction, intent: IntentId, file: EntryId, layout: FileLayout, action: Action) {
    tx.put(
        FILES,
        &file,
        &FileLayout {
            lock: Some(intent),
            ..layout
        },
    );
    tx.put(
        PartialFiles::STEPS,
        &(intent, file.0),
        &LayoutStep {
            action: Some(action),
        },
    );
}

pub struct PartialFiles;

impl Participant for PartialFiles {
    type Step = LayoutStep;

    fn finish(
        tx: &mut Transaction,
        _: IntentId,
        subject: u64,
        step: LayoutStep,
        committed: bool,
    ) -> Result<bool> {
        let file = EntryId(subject);
        let mut layout = FileLayout {
            lock: None,
            ..layout(tx, file)?
        };
        match (step.action, committed) {
            (Some(Action::Consume(_)), true) => {
                if !remove_references(tx, file, 0, Fate::Joined)? {
                    return Ok(false);
                }
                if layout.staging.is_some() {
                    tx.delete(STAGED, &file);
                }
                layout = FileLayout::default();
            }
            (Some(Action::ExtendTo(length)), true) => layout.length = length,
            (Some(Action::ExtendTo(_)), false)
                if !remove_references(tx, file, layout.length, Fate::Joined)? =>
            {
                return Ok(false);
            }
            (Some(Action::CutTo(length)), true) if length < layout.length => {
                if !remove_references(tx, file, length, Fate::Cut)? {
                    return Ok(false);
                }
                shorten_last_reference(tx, file, length)?;
                layout.length = length;
                layout.cuts += 1;
            }
            _ => {}
        }
        if layout == FileLayout::default() {
            tx.delete(FILES, &file)
        } else {
            tx.put(FILES, &file, &layout)
        }
        Ok(true)
    }
}

/// Makes the reference that reaches past `length`, if there is one, end there.
fn shorten_last_reference(tx: &mut Transaction, file: EntryId, length: u64) -> Result<()> {
    if let Some((offset, mut last)) = tx.last_under(REFERENCES, file, ..length)?
        && offset + last.length > length
    {
        last.length = length - offset;
        let now = tx.now();
        collect::drop_partial(
            tx,
            last.partial,
            last.partial_offset + last.length,
            Some(now),
        )?;
        tx.put(REFERENCES, &(file, offset), &last);
    }
    Ok(())
}

/// What becomes of the partial files that a file stops referring to.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    /// They belong to another file.
    Joined,
    Deleted,
    Cut,
}

/// Removes a page of the references that start at `from` or later, and tells whether that was all.
pub fn remove_references(
    tx: &mut Transaction,
    file: EntryId,
    from: u64,
    fate: Fate,
) -> Result<bool> {
    let rows: Vec<_> = tx
        .scan_under(REFERENCES, file, from..)
        .take(limits::PAGE)
        .collect::<Result<_>>()?;
    for (offset, reference) in &rows {
        tx.delete(REFERENCES, &(file, *offset));
        if fate != Fate::Joined {
            let cut_at = (fate == Fate::Cut).then(|| tx.now());
            collect::drop_partial(tx, reference.partial, 0, cut_at)?;
        }
    }
    Ok(rows.len() < limits::PAGE)
}
