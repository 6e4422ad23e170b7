//! A datanode's part in coalescing: it writes its replica again, in large blocks.
//!
//! Each coalesced block but the last has exactly 4 MiB of the extent, so any can stand in for another at its
//! offset. The node takes each from a replica that has it, or else has a gateway make it. Repair does the
//! same when the replicas that it could copy from are in other blocks than its own.
//!
//! The new replica is a draft until all of it reads well, so a failure or a crash leaves the old one as it was.

use std::sync::Arc;

use tarn_proto::wire::*;
use tarn_proto::{Error, Result, faults};

use crate::Datanode;
use crate::replica::ReplicaHeader;

impl Datanode {
    pub(crate) async fn coalesce(
        self: Arc<Self>,
        CoalesceReplica { extent }: CoalesceReplica,
    ) -> Result<Count> {
        let node = self.clone();
        let id = extent.id;
        let coalesce = async move {
            let (length, _) = node.own_replica(&extent)?;
            // It may have been coalesced in an earlier round, which failed at another replica.
            let done = node.on_disk(move |store| {
                let replica = store.get(id)?;
                replica.require_generation(true)?;
                replica.size_at(length)
            });
            let size = match done.await {
                Ok(size) => size,
                Err(_) => node.rewrite(&extent).await?,
            };
            Ok(Count {
                value: size - ReplicaHeader::BYTES as u64,
            })
        };
        self.alone(id, coalesce).await
    }

    /// Returns the new replica's size.
    pub(crate) async fn rewrite(&self, extent: &Extent) -> Result<u64> {
        let name = extent.name();
        let (end, _) = self.own_replica(extent)?;
        let sources = [vec![self.peers.me()], self.sources(extent)].concat();
        self.stop_writer(name.id).await?;
        let mut rewrite = self.on_disk(move |store| store.rewrite(name, end)).await?;
        while let start = rewrite.replica.length()
            && start < end
        {
            let wanted = FetchBlocks {
                extent: name.id,
                start,
                end,
                coalesced: true,
            };
            let blocks = match self.fetch_from(&sources, None, wanted).await {
                Ok(blocks) => blocks,
                Err(_) => {
                    let make = MakeCoalescedBlock {
                        extent: extent.clone(),
                        start,
                    };
                    self.fetch_through_gateway(extent, &make)
                        .await
                        .map_err(|error| Error::unavailable(error.to_string()))?
                }
            };
            let modified = extent.seal.unwrap_or_default().modified;
            rewrite = self
                .on_disk(move |_| rewrite.replica.append(&blocks, modified).map(|()| rewrite))
                .await?;
        }
        faults::point("coalesce.written").await?;
        let size = rewrite.replica.size_at(end)?;
        self.on_disk(move |store| store.replace(rewrite, name.id, end))
            .await?;
        Ok(size)
    }
}
