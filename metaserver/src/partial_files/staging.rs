//! Files that have no name yet.

use tarn_proto::ids::{EntryId, PartialId};
use tarn_proto::wire::{CloseStaged, DiscardStaged, FileLayout, RenewStaged, StageFile, Staging};
use tarn_proto::{Error, ErrorKind, Result};

use super::{FILES, STAGED, add_partial, layout};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

/// How long a staged file lasts after its writer was last heard from.
const LIFE_MS: u64 = 24 * 60 * 60 * 1000;
/// The expiry of a staged file that can no longer be published.
pub const DISCARDED: u64 = 0;

pub fn stage(tx: &mut Transaction, StageFile { file, tail }: StageFile) -> Result<()> {
    let layout = start(tx, file, Some(tail));
    tx.put(FILES, &file, &layout);
    Ok(())
}

/// The layout of a new staged file, for the caller to save.
pub fn start(tx: &mut Transaction, file: EntryId, tail: Option<PartialId>) -> FileLayout {
    tx.put(STAGED, &file, &());
    FileLayout {
        staging: Some(Staging {
            expires: tx.now() + LIFE_MS,
            tail,
        }),
        ..FileLayout::default()
    }
}

pub fn renew(tx: &mut Transaction, RenewStaged { file }: RenewStaged) -> Result<()> {
    set_expiry(tx, file, tx.now() + LIFE_MS)
}

pub fn discard(tx: &mut Transaction, DiscardStaged { file }: DiscardStaged) -> Result<()> {
    set_expiry(tx, file, DISCARDED)
}

fn set_expiry(tx: &mut Transaction, file: EntryId, expires: u64) -> Result<()> {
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
        add_partial(tx, file, &mut layout, tail, length);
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
