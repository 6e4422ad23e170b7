//! The partial-file manager: which runs of which partial files make up each file.
//!
//! A file's references cover it from 0 to its length without gaps, and each partial file is referred
//! to by one file only. The live tail is not here: it is attached when it closes.

mod collect;
mod prepare;
mod staging;
#[cfg(test)]
mod tests;
mod uploads;

use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

use crate::intents::{self, require_unlocked};
use crate::ring::{Operations, Scan, Table, Transaction, View};

const FILES: Table<EntryId, FileLayout> = Table::counted(32);
/// By file and offset in it.
const REFERENCES: Table<(EntryId, u64), Reference> = Table::new(33);
/// By file and generation. They outlast truncate and concat.
const PAST_TAILS: Table<(EntryId, u64), PastTail> = Table::new(34);
/// The files that were staged by a writer and have no name yet.
const STAGED: Table<EntryId, ()> = Table::new(35);
/// What no file refers to any more, by era: see `collect`.
const DROPPED: Table<(u64, PartialId), Dropped> = Table::new(36);
/// The present era.
const ERA: Table<(), Count> = Table::new(37);
/// The keys of `PAST_TAILS`, by when they were attached.
const TAIL_AGES: Table<(u64, (EntryId, u64)), ()> = Table::new(38);
/// In the first ring only: multipart uploads, by path, a NUL and id.
const UPLOADS: Table<String, Upload> = Table::new(39);
/// By upload and number.
const UPLOADED_PARTS: Table<(u64, u32), UploadedPart> = Table::new(40);
/// By when each expires, and id.
const UPLOAD_EXPIRIES: Table<(u64, u64), UploadName> = Table::new(41);

pub fn operations() -> Operations {
    let mut operations = intents::operations::<prepare::PartialFiles>();
    operations
        .query(list_references)
        .query(list_past_tails)
        .command(attach_tail)
        .command(staging::stage)
        .command(staging::renew)
        .command(staging::discard)
        .command(staging::close)
        .command(prepare::consume)
        .command(prepare::extend)
        .command(prepare::cut)
        .command(collect::drop_files)
        .scan(collect::sweep_due)
        .command(collect::sweep)
        .command(collect::start_era)
        .scan(collect::list)
        .command(collect::forget)
        .command(uploads::start)
        .command(uploads::add_part)
        .scan(uploads::parts)
        .command(uploads::end)
        .scan(uploads::list)
        .scan(uploads::expired);
    operations
}

fn layout(view: &View, file: EntryId) -> Result<FileLayout> {
    Ok(view.get(FILES, &file)?.unwrap_or_default())
}

fn list_references(view: &View, request: ListReferences) -> Result<References> {
    let limit = limits::page(request.limit);
    let mut references = Vec::new();
    for FileRange {
        file,
        cuts,
        start,
        end,
    } in request.ranges
    {
        let layout = layout(view, file)?;
        // Whatever becomes of a lock, the references that exist are right until it is finished. Only
        // a reader who has seen the intent's effect in the naming service is ahead of them.
        if layout.cuts != cuts || layout.length < end {
            view.pass_lock(layout.lock);
            return Err(Error::at("the file", ErrorKind::Changed));
        }
        // Most files have one reference, and a scan costs several times what a row does.
        if let Some(only) = view
            .get(REFERENCES, &(file, 0))?
            .filter(|first| start < end && end <= first.length)
        {
            references.push(only);
            if references.len() == limit {
                break;
            }
            continue;
        }
        let first = view
            .last_under(REFERENCES, file, ..=start)?
            .map_or(start, |(offset, _)| offset);
        let mut covered = start;
        for row in view
            .scan_under(REFERENCES, file, first..end)
            .take(limit - references.len())
        {
            let (_, reference) = row?;
            if reference.offset > covered {
                break;
            }
            covered = reference.offset + reference.length;
            references.push(reference);
        }
        if references.len() == limit {
            break;
        }
        // A concat or truncate that is being finished has taken some away.
        if covered < end {
            return Err(Error::at("the file", ErrorKind::Changed));
        }
    }
    Ok(References { references })
}

fn list_past_tails(view: &View, request: ListPastTails) -> Result<PastTails> {
    let rows = view
        .scan_under(PAST_TAILS, request.file, request.from_generation..)
        .take(limits::PAGE);
    Ok(PastTails {
        tails: rows.into_values()?,
    })
}

fn attach_tail(tx: &mut Transaction, AttachTail { file, tail, length }: AttachTail) -> Result<()> {
    let mut layout = layout(tx, file)?;
    // Several gateways may close one tail, and some are late. The file may even be gone by then.
    if tail.generation <= layout.generation
        || tx.get(PAST_TAILS, &(file, tail.generation))?.is_some()
    {
        return Ok(());
    }
    require_unlocked(layout.lock)?;
    if (tail.generation, tail.offset) != (layout.generation + 1, layout.length) {
        return Err(Error::internal(format!(
            "file {file}: its tail does not start where its layout ends"
        )));
    }
    add_partial(tx, file, &mut layout, tail.partial, length)?;
    tx.put(TAIL_AGES, &(tx.now(), (file, tail.generation)), &());
    tx.put(
        FILES,
        &file,
        &FileLayout {
            generation: tail.generation,
            ..layout
        },
    );
    tx.put(PAST_TAILS, &(file, tail.generation), &tail);
    Ok(())
}

/// Adds a whole partial file to the end of a file. The caller saves `layout`.
fn add_partial(
    tx: &mut Transaction,
    file: EntryId,
    layout: &mut FileLayout,
    partial: PartialId,
    length: u64,
) -> Result<()> {
    if length == 0 {
        return collect::drop_partial(tx, partial, 0, None);
    }
    let offset = layout.length;
    tx.put(
        REFERENCES,
        &(file, offset),
        &Reference {
            offset,
            partial,
            partial_offset: 0,
            length,
        },
    );
    layout.length += length;
    Ok(())
}
