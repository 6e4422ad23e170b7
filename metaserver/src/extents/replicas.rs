//! What repair needs: finding extents, and changing their lists of replicas.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::{EXTENTS, FLAWED, FRAGMENTED, LOCKS, find, ranges, store};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

pub fn scan(view: &View, request: ScanExtents) -> Result<Extents> {
    let keys = match request.set() {
        ExtentSet::All => None,
        ExtentSet::Flawed => Some(FLAWED),
        ExtentSet::Fragmented => Some(FRAGMENTED),
    };
    let range = (
        Excluded((request.after.partial, request.after.offset)),
        Unbounded,
    );
    let extents = if let Some(keys) = keys {
        view.scan(keys, range)
            .take(limits::PAGE)
            .filter_map(|row| {
                row.and_then(|(key, ())| view.get(EXTENTS, &key))
                    .transpose()
            })
            .collect()
    } else {
        view.scan(EXTENTS, range)
            .take(limits::PAGE)
            .map(|row| Ok(row?.1))
            .collect::<Result<_>>()
    };
    Ok(Extents {
        extents: extents?,
        ..Extents::default()
    })
}

pub fn change(
    tx: &mut Transaction,
    ChangeReplica {
        extent: name,
        node,
        change,
        wanted,
    }: ChangeReplica,
) -> Result<ExtentFate> {
    require_unlocked(tx.get(LOCKS, &name.partial)?)?;
    let Some(before) = find(tx, name)? else {
        return ranges::absent(tx, name);
    };
    let mut extent = Extent {
        wanted: before
            .wanted
            .max(wanted.filter(|_| !before.exact()).unwrap_or(0)),
        ..before.clone()
    };
    let sealed = extent.seal.is_some();
    match (
        change,
        extent
            .replicas
            .iter_mut()
            .find(|replica| replica.node == node),
    ) {
        (Some(Change::Add(tier)), None) if sealed => extent.replicas.push(Replica {
            node,
            tier,
            behind: Some(true),
        }),
        (Some(Change::Confirm(tier)), Some(replica)) if sealed => {
            (replica.tier, replica.behind) = (tier, None)
        }
        (Some(Change::Doubt(_)), Some(replica)) => replica.behind = Some(true),
        (Some(Change::RemoveKeeping(Nodes { nodes })), Some(_)) if sealed => {
            // Two repairers that each rely on the replica that the other removes cannot both succeed.
            let is_needed = before.wanted > 0 || before.remote.is_none();
            if nodes.is_empty() && is_needed
                || !nodes
                    .iter()
                    .all(|kept| *kept != node && before.holders().any(|holder| holder == *kept))
            {
                return Err(Error::unavailable(
                    "the extent's other replicas have changed",
                ));
            }
            extent.replicas.retain(|replica| replica.node != node);
        }
        _ => {}
    }
    store(tx, Some(&before), Some(&extent))?;
    Ok(ExtentFate {
        extent: Some(extent),
        ..ExtentFate::default()
    })
}
