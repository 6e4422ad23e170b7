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
use tarn_proto::{Error, Path, Result, limits};

use super::resolve::Walk;
use super::{ENTRIES, GRANTS, ISSUED, ISSUED_BELOW, NO_PARENT, REVOKED, custody, steps, tails};
use crate::ids;
use crate::ring::{Transaction, View};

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
    if rows().any(|row| tails::is_held(row.entry.held_at, tx.now())) {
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
    if grant.id > tx.get(REVOKED, &issuer(&grant))?.unwrap_or_default().value {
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
    let value = grant
        .id
        .max(tx.get(REVOKED, &issuer(&grant))?.unwrap_or_default().value);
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
        issued
            .folders
            .iter()
            .for_each(|above| tx.delete(ISSUED_BELOW, &(*above, key)));
        tx.delete(ISSUED, &key);
    }
    Ok(())
}

pub fn list(view: &View, ListGrants { folder, guest }: ListGrants) -> Result<Grants> {
    let keys = match guest {
        Some(guest) => vec![(folder, guest)],
        None => {
            let rows = view.scan_under(ISSUED_BELOW, folder, ..).take(limits::PAGE);
            rows.map(|row| Ok(row?.0)).collect::<Result<_>>()?
        }
    };
    let mut grants = Vec::new();
    for key in keys {
        grants.extend(view.get(ISSUED, &key)?.map(|issued| issued.grant));
    }
    Ok(Grants { grants })
}

/// Whether a grant has to be revoked before `entry` can lose its place.
pub fn any_below(view: &View, entry: &Entry) -> Result<bool> {
    Ok(entry.folder
        && view
            .scan_under(ISSUED_BELOW, entry.id, ..)
            .next()
            .transpose()?
            .is_some())
}

pub fn usage(view: &View, _: GetUse) -> Result<Use> {
    let here = view.ring();
    let mut regions = Vec::new();
    let granted = view
        .scan(GRANTS, ..)
        .take(limits::PAGE)
        .map(|row| row.map(|(path, grant)| (path, grant.folder)));
    let roots = view
        .scan_under(ENTRIES, NO_PARENT, ..)
        .map(|row| row.map(|(account, root)| (account + "/", root.id)));
    for folder in roots.chain(granted) {
        let (path, folder) = folder?;
        if let Some(custody) = custody::find(view, folder)?.filter(|_| regions.len() < limits::PAGE)
        {
            let path = Path::parse_qualified(&path)?;
            let own = custody.all(here).filter(|(_, ring)| *ring == here);
            regions.extend(own.map(|(names, _)| names.region(&path, here)));
        }
    }
    Ok(Use {
        paths: view.load().samples(),
        regions,
        size: view.size()?,
        load: view.load().rate(),
    })
}
