//! Moving extents between tiers. A move copies and verifies elsewhere, commits here, and only then
//! deletes, and no change here leaves an extent without a copy.

use tarn_proto::Result;
use tarn_proto::v1::Tier;
use tarn_proto::wire::tier_change::{Attach, Change, Wish};
use tarn_proto::wire::*;

use super::{CLOSED_PACKS, LOCKS, find, ranges, store};
use crate::intents::require_unlocked;
use crate::ring::Transaction;

pub fn change(tx: &mut Transaction, ChangeTiers { changes }: ChangeTiers) -> Result<ExtentFates> {
    Ok(ExtentFates {
        fates: changes
            .into_iter()
            .map(|change| change_one(tx, change))
            .collect::<Result<_>>()?,
    })
}

fn change_one(
    tx: &mut Transaction,
    TierChange {
        extent: name,
        change,
    }: TierChange,
) -> Result<ExtentFate> {
    require_unlocked(tx.get(LOCKS, &name.partial)?)?;
    let Some(before) = find(tx, name)? else {
        return ranges::absent(tx, name);
    };
    let mut extent = before.clone();
    match change.filter(|_| extent.seal.is_some()) {
        Some(Change::Wish(Wish {
            tier,
            replicas,
            exact,
        })) if replicas > 0 => {
            (extent.tier, extent.wanted, extent.exact) =
                (Some(tier), replicas, exact.then_some(true));
        }
        Some(Change::Attach(Attach {
            copy,
            replacing,
            vacate,
            newest_ring,
            seal,
        })) if extent.pack() == replacing
            && extent.end() == extent.offset + seal.length
            && tx.ring() <= newest_ring
            && tx.get(CLOSED_PACKS, &copy.pack.id)?.is_none() =>
        {
            (extent.remote, extent.seal) = (Some(copy), Some(seal));
            if vacate {
                (extent.tier, extent.wanted, extent.exact) =
                    (Some(Tier::Remote.into()), 0, Some(true));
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
    store(tx, Some(&before), Some(&extent))?;
    Ok(ExtentFate {
        extent: Some(extent),
        ..ExtentFate::default()
    })
}
