//! Who may do what with each entry.
//!
//! An entry refers to its owner, group, mode and ACL by their hash. A ring stores each such record once,
//! counts the entries that refer to it, and drops it with the last.

use prost::Message;
use tarn_proto::access::WRITE;
use tarn_proto::v1::{Access, AccessChange};
use tarn_proto::wire::naming_step::Action;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, keys};

use super::resolve::{Row, Walk};
use super::{ACCESS, ENTRIES, ENTRY_COUNTS, Key, grants, steps, tree};
use crate::intents;
use crate::ring::{Transaction, View};

fn table_key(AccessId { high, low }: AccessId) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

/// What `entry` refers to. One that only stands for another has no permissions at all.
pub fn shared(view: &View, entry: &Entry) -> Result<SharedAccess> {
    Ok(view
        .get(ACCESS, &table_key(entry.access))?
        .unwrap_or_default())
}

/// Counts an entry that is new to this ring, and returns what it is to refer to.
pub fn acquire(tx: &mut Transaction, account: &str, access: Access) -> Result<AccessId> {
    let key = u128::from_be_bytes(keys::digest(&[account.as_bytes(), &access.encode_to_vec()]));
    let mut shared = tx.get(ACCESS, &key)?.unwrap_or_else(|| SharedAccess {
        account: account.into(),
        access,
        uses: 0,
    });
    shared.uses += 1;
    tx.put(ACCESS, &key, &shared);
    tx.adjust(ENTRY_COUNTS, &shared.account, 0, 1)?;
    Ok(AccessId {
        high: (key >> 64) as u64,
        low: key as u64,
    })
}

/// The inverse of [`acquire`].
pub fn release(tx: &mut Transaction, entry: &Entry) -> Result<()> {
    let key = table_key(entry.access);
    let shared = shared(tx, entry)?;
    tx.adjust(ENTRY_COUNTS, &shared.account, shared.uses.min(1), 0)?;
    match shared.uses {
        0 | 1 => tx.delete(ACCESS, &key),
        uses => tx.put(
            ACCESS,
            &key,
            &SharedAccess {
                uses: uses - 1,
                ..shared
            },
        ),
    }
    Ok(())
}

/// Who is making or deleting something. Nobody, if the cluster is.
pub fn user<'a>(view: &'a View) -> &'a str {
    view.caller().map_or("", |caller| &caller.user)
}

/// The caller, if permissions apply to them.
pub fn checked<'a>(view: &'a View) -> Option<&'a Caller> {
    view.caller().filter(|caller| !caller.is_superuser())
}

impl Walk {
    /// The access of `row`, which is `last` or a row above it.
    pub fn access_of(&self, view: &View, row: &Row) -> Result<Access> {
        match &self.grant {
            Some(grant) if row.is_granted => Ok(grant.access.clone()),
            _ => Ok(shared(view, &row.entry)?.access),
        }
    }

    /// Requires `wanted` of the deepest entry that exists.
    pub fn require(&self, view: &View, wanted: u32) -> Result<()> {
        self.require_of(view, &self.last, self.reached(), wanted)
    }

    fn require_of(&self, view: &View, row: &Row, depth: usize, wanted: u32) -> Result<()> {
        match checked(view) {
            Some(caller) if !caller.may(&self.access_of(view, row)?, wanted) => Err(caller
                .lacks(wanted, self.path.prefix(depth))
                .about(&self.path)),
            _ => Ok(()),
        }
    }

    /// Requires the right to set the entry's attributes or its policy.
    pub fn require_settable(&self, view: &View) -> Result<()> {
        self.require(view, WRITE)?;
        let Some(caller) = checked(view).filter(|_| self.last.entry.folder) else {
            return Ok(());
        };
        // Everyone may write a sticky folder, yet these are its owner's.
        let own = self.access_of(view, &self.last)?;
        caller.require_unstuck(&self.path, &own, &own)
    }

    /// Requires the right to add the path's name, or to put another entry under it.
    pub fn require_creatable(&self, view: &View) -> Result<()> {
        match self.parent() {
            Some(parent) => self.require_of(view, parent, self.reached() - 1, WRITE),
            None => self.require(view, WRITE),
        }
    }

    /// As [`Self::require_creatable`], and if the name is taken, the right to take it away.
    pub fn require_removable(&self, view: &View) -> Result<()> {
        self.require_creatable(view)?;
        match (checked(view), self.parent()) {
            (Some(caller), Some(parent)) => caller.require_unstuck(
                &self.path,
                &self.access_of(view, parent)?,
                &self.access_of(view, &self.last)?,
            ),
            _ => Ok(()),
        }
    }
}

/// The entry at `path`, and what `change` makes of its access.
fn changed(view: &View, path: &str, change: &AccessChange) -> Result<(Walk, SharedAccess)> {
    let walk = Walk::to_change(view, path)?.existing()?;
    let entry = &walk.last.entry;
    let caller = view
        .caller()
        .ok_or_else(|| Error::internal("only users change permissions"))?;
    let before = shared(view, entry)?;
    let access = change
        .apply(caller, before.access, entry.folder)
        .map_err(|error| error.about(&walk.path))?;
    // An intent that has passed through the folder did so with the permissions as they were.
    steps::require_free(view, entry)?;
    Ok((walk, SharedAccess { access, ..before }))
}

pub fn set(tx: &mut Transaction, request: SetAccess) -> Result<()> {
    if let Some(intent) = &request.intent {
        return intents::commit(tx, intent);
    }
    let (walk, after) = changed(tx, &request.path, &request.change)?;
    if grants::any_below(tx, &walk.last.entry)? {
        Err(tree::spans_rings())
    } else {
        finish(tx, &walk.last.key, Some(after))
    }
}

/// For a folder whose permissions other rings have been told of.
pub fn prepare(tx: &mut Transaction, request: PrepareAccess) -> Result<Found> {
    let (mut walk, after) = changed(tx, &request.path, &request.change)?;
    let id = walk.last.entry.id;
    steps::lock(tx, request.intent, &mut walk, id.0, Action::Protect(after))?;
    walk.last.found(tx)
}

/// Unlocks an entry, and gives it the access `after` if there is one.
pub fn finish(tx: &mut Transaction, key: &Key, after: Option<SharedAccess>) -> Result<()> {
    if let Some(mut entry) = tx.get(ENTRIES, key)? {
        if let Some(after) = after {
            release(tx, &entry)?;
            entry.make_explicit();
            let before = entry.access;
            entry.access = acquire(tx, &after.account, after.access)?;
            // As a move does, so that an append which was checked before this lands before anyone looks again.
            entry.moves = Some(entry.moves() + u64::from(entry.access != before));
        }
        entry.lock = None;
        tx.put(ENTRIES, key, &entry);
    }
    Ok(())
}
