//! Grants: how a guest knows that a path leads to its folder, without asking the rings above.
//!
//! The folder's home *issues* a grant, and lists it under every folder on the path that it holds itself.
//! It may know the start of the path by a grant of its own, so grants form chains from the root ring down.
//! The guest *accepts* it, and from then on answers for paths below the folder alone, reads and writes.
//!
//! A grant carries the permissions of the folders on its path, so a guest checks them as the home would.
//!
//! No folder moves, changes rings or permissions, or is deleted while a grant is listed under it. Whoever wants that
//! locks the folder, which stops new grants, and for each grant has the guest *revoke* it, does the same
//! with the grants that rest on it, and has the home *forget* it. So whenever a ring uses a grant, the whole
//! path is as it says. That also rules out loops: of two opposed moves, each has to revoke a grant
//! that the other's destination relies on, and a grant cannot be revoked while an intent has it pinned.
//!
//! A gateway carries every step and may die after any. A grant that is listed but not accepted costs
//! one needless revocation; the reverse cannot happen, as a guest refuses any id up to one that it has revoked.

use tarn_proto::ids::{EntryId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::resolve::Walk;
use super::{GRANTS, ISSUED, ISSUED_BELOW, REVOKED, custody, holds, steps};
use crate::ids;
use crate::ring::{Scan, Transaction, View};

pub fn issue(tx: &mut Transaction, IssueGrant { path, guest }: IssueGrant) -> Result<Grant> {
    let walk = Walk::to_change(tx, &path)?.existing()?;
    let folder = walk.last.entry.id;
    let here = tx.ring();
    if guest == here
        || !custody::find(tx, folder)?.is_some_and(|custody| custody.includes(guest, here))
    {
        return Err(Error::elsewhere());
    }
    let rows = || walk.above.iter().chain([&walk.last]);
    if rows().any(|row| holds::is_held(row.entry.held_at, tx.now())) {
        return Err(Error::unavailable("a folder above it is about to expire"));
    }
    let mut gates = walk
        .grant
        .iter()
        .flat_map(|grant| grant.gates.clone())
        .collect::<Vec<_>>();
    for row in &walk.above {
        let mut gate = walk.access_of(tx, row)?;
        gate.acl.retain(|entry| !entry.is_default);
        if !gate.lets_all_pass() && !gates.contains(&gate) {
            gates.push(gate);
        }
    }
    let grant = Grant {
        id: ids::issue(tx, 1)?,
        gates,
        access: walk.access_of(tx, &walk.last)?,
        folder,
        guest,
        path,
        route: walk.last.route,
        policy: walk.last.policy,
    };
    let folders: Vec<_> = rows().map(|row| row.entry.id).collect();
    unlist(tx, (folder, guest))?;
    for above in &folders {
        tx.put(ISSUED_BELOW, &(*above, (folder, guest)), &());
    }
    tx.put(
        ISSUED,
        &(folder, guest),
        &IssuedGrant {
            grant: grant.clone(),
            folders,
        },
    );
    Ok(grant)
}

fn issuer(grant: &Grant) -> RingId {
    EntryId(grant.id).ring()
}

pub fn accept(tx: &mut Transaction, AcceptGrant { grant }: AcceptGrant) -> Result<()> {
    if grant.id > tx.count(REVOKED, &issuer(&grant))? {
        tx.put(GRANTS, &grant.path, &grant);
    }
    Ok(())
}

pub fn revoke(tx: &mut Transaction, RevokeGrant { grant }: RevokeGrant) -> Result<()> {
    steps::require_unpinned(tx, grant.folder)?;
    if tx
        .get(GRANTS, &grant.path)?
        .is_some_and(|held| held.folder == grant.folder)
    {
        tx.delete(GRANTS, &grant.path);
    }
    let value = grant.id.max(tx.count(REVOKED, &issuer(&grant))?);
    tx.put(REVOKED, &issuer(&grant), &Count { value });
    Ok(())
}

pub fn forget(tx: &mut Transaction, ForgetGrant { grant }: ForgetGrant) -> Result<()> {
    let key = (grant.folder, grant.guest);
    match tx.get(ISSUED, &key)? {
        Some(issued) if issued.grant.id == grant.id => unlist(tx, key),
        // It was issued again since.
        _ => Ok(()),
    }
}

fn unlist(tx: &mut Transaction, key: (EntryId, RingId)) -> Result<()> {
    if let Some(issued) = tx.get(ISSUED, &key)? {
        for above in issued.folders {
            tx.delete(ISSUED_BELOW, &(above, key));
        }
        tx.delete(ISSUED, &key);
    }
    Ok(())
}

pub fn list(view: &View, ListGrants { folder, guest }: ListGrants) -> Result<Grants> {
    let keys = match guest {
        Some(guest) => vec![(folder, guest)],
        None => view
            .scan_under(ISSUED_BELOW, folder, ..)
            .take(limits::PAGE)
            .into_keys()?,
    };
    let mut grants = Vec::new();
    for key in keys {
        grants.extend(view.get(ISSUED, &key)?.map(|issued| issued.grant));
    }
    Ok(Grants { grants })
}

/// Whether a grant has to be revoked before `entry` can lose its place.
pub fn any_below(view: &View, entry: &Entry) -> Result<bool> {
    Ok(entry.folder && view.first_under(ISSUED_BELOW, entry.id)?.is_some())
}
