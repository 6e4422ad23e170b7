//! Which packs there are, and how much of each is alive.
//!
//! A pack's extents can be in any ring, and each ring weighs its own. A pack is dead only once every ring
//! has closed it and found nothing in it, so a packer that was slow cannot put an extent into a dead one.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::PartialId;
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::{CLOSED_PACKS, EXTENTS, PACK_WEIGHTS, PACKED, PACKS};
use crate::ring::{Scan, Transaction, View};

/// Keeps the weights in step with the row at `key`.
pub fn follow(
    tx: &mut Transaction,
    key: (PartialId, u64),
    before: Option<&Extent>,
    after: Option<&Extent>,
) -> Result<()> {
    let weight = |extent: &Extent| Some((extent.pack()?, extent.seal?.stored));
    let before = before.and_then(weight);
    let after = after.and_then(weight);
    if before == after {
        return Ok(());
    }
    if let Some((pack, bytes)) = before {
        tx.delete(PACKED, &(pack, key));
        tx.adjust(PACK_WEIGHTS, &pack, bytes, 0)?;
    }
    if let Some((pack, bytes)) = after {
        tx.put(PACKED, &(pack, key), &());
        tx.adjust(PACK_WEIGHTS, &pack, 0, bytes)?;
    }
    Ok(())
}

pub fn weigh(view: &View, WeighPacks { ids }: WeighPacks) -> Result<Weights> {
    let weight = |id| view.count(PACK_WEIGHTS, id);
    Ok(Weights {
        bytes: ids.iter().map(weight).collect::<Result<_>>()?,
    })
}

pub fn close(tx: &mut Transaction, ClosePacks { ids }: ClosePacks) -> Result<Weights> {
    for id in &ids {
        tx.put(CLOSED_PACKS, id, &());
    }
    weigh(tx, WeighPacks { ids })
}

pub fn extents(view: &View, ListPacked { id, after }: ListPacked) -> Result<Extents> {
    let mut page = Extents::default();
    for row in view
        .scan_under(
            PACKED,
            id,
            (Excluded((after.partial, after.offset)), Unbounded),
        )
        .take(limits::PAGE)
    {
        page.extents.extend(view.get(EXTENTS, &row?.0)?);
    }
    Ok(page)
}

pub fn put(tx: &mut Transaction, PutPack { pack }: PutPack) -> Result<()> {
    let mut row = tx
        .get(PACKS, &pack.name.id)?
        .unwrap_or_else(|| pack.clone());
    row.remotes.extend(pack.remotes);
    row.remotes.sort();
    row.remotes.dedup();
    row.mark = row.mark.or(pack.mark);
    row.attaching = row.attaching.and(pack.attaching);
    tx.put(PACKS, &row.name.id, &row);
    Ok(())
}

pub fn doubt(tx: &mut Transaction, DoubtPack { id }: DoubtPack) -> Result<()> {
    if let Some(pack) = tx.get(PACKS, &id)? {
        tx.put(
            PACKS,
            &id,
            &Pack {
                suspect: Some(true),
                ..pack
            },
        );
    }
    Ok(())
}

pub fn forget(tx: &mut Transaction, ForgetPack { id }: ForgetPack) -> Result<()> {
    tx.delete(PACKS, &id);
    Ok(())
}

pub fn list(view: &View, ListPacks { after }: ListPacks) -> Result<Packs> {
    let rows = view
        .scan(PACKS, (Excluded(after), Unbounded))
        .take(limits::PAGE);
    Ok(Packs {
        packs: rows.into_values()?,
    })
}

pub fn get(view: &View, GetPacks { ids }: GetPacks) -> Result<Packs> {
    Ok(Packs {
        packs: ids
            .iter()
            .filter_map(|id| view.get(PACKS, id).transpose())
            .collect::<Result<_>>()?,
    })
}
