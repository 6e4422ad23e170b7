//! Files that have no name yet.
//!
//! A writer stages a file and keeps renewing it. Publishing consumes it in an intent. If the writer dies, the
//! file expires and `collect` drops its content, unless an intent has locked it by then.

use tarn_proto::ids::EntryId;
use tarn_proto::wire::{CloseStaged, DiscardStaged, FileLayout, RenewStaged, StageFile, Staging};
use tarn_proto::{Error, ErrorKind, Result};

use super::{FILES, STAGED, add_partial, layout};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

/// The expiry of a staged file that can no longer be published.
const DISCARDED: u64 = 0;

pub fn stage(
    tx: &mut Transaction,
    StageFile {
        file,
        tail,
        life_ms,
    }: StageFile,
) -> Result<()> {
    let staging = Some(Staging {
        expires: tx.now() + life_ms,
        tail: Some(tail),
    });
    tx.put(
        FILES,
        &file,
        &FileLayout {
            staging,
            ..FileLayout::default()
        },
    );
    tx.put(STAGED, &file, &());
    Ok(())
}

pub fn renew(tx: &mut Transaction, RenewStaged { file, life_ms }: RenewStaged) -> Result<()> {
    set_expiry(tx, file, tx.now() + life_ms)
}

pub fn discard(tx: &mut Transaction, DiscardStaged { file }: DiscardStaged) -> Result<()> {
    set_expiry(tx, file, DISCARDED)
}

pub fn set_expiry(tx: &mut Transaction, file: EntryId, expires: u64) -> Result<()> {
    let (layout, staging) = staged(tx, file)?;
    tx.put(
        FILES,
        &file,
        &FileLayout {
            staging: Some(Staging { expires, ..staging }),
            ..layout
        },
    );
    Ok(())
}

pub fn close(tx: &mut Transaction, CloseStaged { file, tail, length }: CloseStaged) -> Result<()> {
    let (mut layout, staging) = staged(tx, file)?;
    if staging.tail == Some(tail) {
        add_partial(tx, file, &mut layout, tail, length)?;
        tx.put(
            FILES,
            &file,
            &FileLayout {
                staging: Some(Staging {
                    tail: None,
                    ..staging
                }),
                ..layout
            },
        );
    }
    Ok(())
}

/// The layout of a file that is staged, unlocked and not discarded.
pub fn staged(view: &View, file: EntryId) -> Result<(FileLayout, Staging)> {
    let layout = layout(view, file)?;
    require_unlocked(layout.lock)?;
    match layout.staging {
        Some(staging) if staging.expires != DISCARDED => Ok((layout, staging)),
        _ => Err(Error::new(
            ErrorKind::LeaseLost,
            "the staged file was published, thrown away or has expired",
        )),
    }
}
