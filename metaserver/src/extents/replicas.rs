//! What repair needs: finding extents, and changing their lists of replicas.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::NodeId;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::{EXTENTS, FLAWED, FRAGMENTED, edit};
use crate::ring::{Scan, Transaction, View};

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
        view.scan(EXTENTS, range).take(limits::PAGE).into_values()
    };
    Ok(Extents {
        extents: extents?,
        ..Extents::default()
    })
}

pub fn change(tx: &mut Transaction, request: ChangeReplica) -> Result<ExtentFate> {
    edit(tx, request.extent, |_, before| changed(before, request))
}

fn changed(
    before: &Extent,
    ChangeReplica {
        node,
        change,
        wanted,
        ..
    }: ChangeReplica,
) -> Result<Extent> {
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
            replica.tier = tier;
            replica.behind = None;
        }
        (Some(Change::Doubt(_)), Some(replica)) => replica.behind = Some(true),
        (Some(Change::RemoveKeeping(Nodes { nodes })), Some(_)) if sealed => {
            // Two repairers that each rely on the replica that the other removes cannot both succeed.
            let is_needed = before.wanted > 0 || before.remote.is_none();
            let is_kept =
                |kept: &NodeId| *kept != node && before.holders().any(|holder| holder == *kept);
            if (nodes.is_empty() && is_needed) || !nodes.iter().all(is_kept) {
                return Err(Error::unavailable(
                    "the extent's other replicas have changed",
                ));
            }
            extent.replicas.retain(|replica| replica.node != node);
        }
        _ => {}
    }
    Ok(extent)
}
