//! Asking for extents, whichever ring holds them.
//!
//! A partial file's own ring is the root: it holds each extent or knows the ring that does. That one
//! may have given it up a moment later, and then the caller starts at the root again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Rings;
use crate::ids::{NodeId, RequestId, RingId};
use crate::wire::change_replica::Change;
use crate::wire::{
    ChangeReplica, ChangeTiers, Extent, ExtentFate, ExtentName, Extents, GetExtentFates,
    ListExtents, TierChange,
};
use crate::{Error, Result, transport};

/// How long a call follows a range that keeps moving.
const CHASE: Duration = Duration::from_secs(2);

impl Rings {
    /// The first extents of some partial files of `root`. Each file's are in order.
    pub async fn extents(&self, root: RingId, request: &ListExtents) -> Result<Extents> {
        transport::retry(CHASE, || async {
            let mut page = self.call(root, request).await?;
            let mut by_ring = BTreeMap::<RingId, ListExtents>::new();
            for moved in std::mem::take(&mut page.moved) {
                by_ring
                    .entry(moved.ring)
                    .or_default()
                    .ranges
                    .push(moved.range);
            }
            for (ring, request) in by_ring {
                page.extents
                    .extend(self.call(ring, &request).await?.extents);
                page.extents
                    .sort_by_key(|extent| (extent.partial, extent.offset));
            }
            Ok(page)
        })
        .await
    }

    /// What has become of extents of partial files of `root`.
    pub async fn fates(&self, root: RingId, extents: &[ExtentName]) -> Result<Vec<ExtentFate>> {
        let mut fates = self
            .call(
                root,
                &GetExtentFates {
                    extents: extents.to_vec(),
                },
            )
            .await?
            .fates;
        for (fate, extent) in fates.iter_mut().zip(extents) {
            if fate.elsewhere.is_some() {
                *fate = self.fate(*extent).await?;
            }
        }
        Ok(fates)
    }

    /// What the extent manager knows of an extent now.
    pub async fn fate(&self, extent: ExtentName) -> Result<ExtentFate> {
        let request = &GetExtentFates {
            extents: vec![extent],
        };
        let ask = |ring| async move {
            let fate = self.call(ring, request).await?.fates.pop();
            fate.ok_or_else(|| Error::internal("the extent manager's answer is incomplete"))
        };
        follow(extent, ask).await
    }

    /// Changes the extent manager's record of `node`'s replica, and returns the extent unless it is gone.
    pub async fn change_replica(
        &self,
        extent: ExtentName,
        node: NodeId,
        change: Change,
    ) -> Result<Option<Extent>> {
        self.change_extent(&ChangeReplica {
            extent,
            node,
            change: Some(change),
            wanted: None,
        })
        .await
    }

    /// Makes up to a page of changes to extents' tiers, and returns each extent unless it is gone.
    pub async fn change_tiers(&self, changes: &[TierChange]) -> Result<Vec<Option<Extent>>> {
        let send = |ring, changes| async move {
            Ok::<_, Error>(
                self.once(ring, RequestId::random(), &ChangeTiers { changes })
                    .await?
                    .fates,
            )
        };
        let mut extents = vec![None; changes.len()];
        let mut by_root = BTreeMap::<RingId, Vec<usize>>::new();
        for (index, change) in changes.iter().enumerate() {
            by_root
                .entry(change.extent.partial.ring())
                .or_default()
                .push(index);
        }
        for (root, indexes) in by_root {
            let fates = send(
                root,
                indexes
                    .iter()
                    .map(|index| changes[*index].clone())
                    .collect(),
            )
            .await?;
            for (index, mut fate) in indexes.into_iter().zip(fates) {
                if fate.elsewhere.is_some() {
                    let change = &changes[index];
                    fate = follow(change.extent, |ring| async move {
                        Ok(send(ring, vec![change.clone()])
                            .await?
                            .pop()
                            .unwrap_or_default())
                    })
                    .await?;
                }
                extents[index] = fate.extent;
            }
        }
        Ok(extents)
    }

    /// As [`Self::change_replica`], for a request that may also raise how many replicas are wanted.
    pub async fn change_extent(&self, request: &ChangeReplica) -> Result<Option<Extent>> {
        let ask = |ring| self.once(ring, RequestId::random(), request);
        Ok(follow(request.extent, ask).await?.extent)
    }
}

/// Asks the extent's root, and then the ring that the root names.
async fn follow<F>(extent: ExtentName, ask: impl Fn(RingId) -> F) -> Result<ExtentFate>
where
    F: Future<Output = Result<ExtentFate>>,
{
    transport::retry(CHASE, || async {
        let at_root = ask(extent.partial.ring()).await?;
        let Some(ring) = at_root.elsewhere else {
            return Ok(at_root);
        };
        let fate = ask(ring).await?;
        match fate.elsewhere {
            Some(_) => Err(Error::elsewhere()),
            // Only the root knows whether the id is still leased.
            None => Ok(ExtentFate {
                dead: at_root.dead && fate.extent.is_none(),
                ..fate
            }),
        }
    })
    .await
}
