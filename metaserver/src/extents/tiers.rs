//! Moving extents between tiers. A move copies and verifies elsewhere, commits here, and only then
//! deletes, and no change here leaves an extent without a copy.

use tarn_proto::Result;
use tarn_proto::v1::Tier;
use tarn_proto::wire::tier_change::{Attach, Change, Wish};
use tarn_proto::wire::*;

use super::{CLOSED_PACKS, edit};
use crate::ring::{Transaction, View};

pub fn change(tx: &mut Transaction, ChangeTiers { changes }: ChangeTiers) -> Result<ExtentFates> {
    let mut fates = Vec::new();
    for TierChange { extent, change } in changes {
        fates.push(edit(tx, extent, |view, before| {
            changed(view, before, change)
        })?);
    }
    Ok(ExtentFates { fates })
}

/// A change whose conditions no longer hold leaves the extent as it was.
fn changed(view: &View, before: &Extent, change: Option<Change>) -> Result<Extent> {
    let mut extent = before.clone();
    match change.filter(|_| extent.seal.is_some()) {
        Some(Change::Wish(Wish {
            tier,
            replicas,
            exact,
        })) if replicas > 0 => {
            extent.tier = Some(tier);
            extent.wanted = replicas;
            extent.exact = exact.then_some(true);
        }
        Some(Change::Attach(Attach {
            copy,
            replacing,
            vacate,
            newest_ring,
            seal,
        })) if extent.pack() == replacing
            && extent.end() == extent.offset + seal.length
            // Replicas that stay must not get the seal from before they were coalesced.
&& (vacate || seal.coalesced() || !extent.is_coalesced())
&& view.ring() <= newest_ring
            && view.get(CLOSED_PACKS, &copy.pack.id)?.is_none() =>
        {
            extent.remote = Some(copy);
            extent.seal = Some(seal);
            if vacate {
                extent.tier = Some(Tier::Remote.into());
                extent.wanted = 0;
                extent.exact = Some(true);
                extent.replicas.clear();
            }
        }
        Some(Change::Detach(_))
            if (1..=extent.holders().count()).contains(&(extent.wanted as usize)) =>
        {
            extent.remote = None
        }
        Some(Change::Coalesced(stored)) if extent.remote.is_none() => {
            extent.seal = extent.seal.map(|seal| Seal {
                stored,
                fragmented: None,
                coalesced: Some(true),
                ..seal
            });
        }
        _ => {}
    }
    Ok(extent)
}
