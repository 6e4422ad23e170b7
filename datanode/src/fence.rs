//! A datanode's part in sealing an extent: fence, fill, and cut to the committed length.

use std::sync::Arc;

use tarn_proto::block::Block;
use tarn_proto::ids::{ExtentId, NodeId};
use tarn_proto::peer::Operation;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;
use crate::replica::other_layout;
use crate::store::Store;

impl Datanode {
    pub(crate) async fn fence(
        self: Arc<Self>,
        FenceReplica { extent }: FenceReplica,
    ) -> Result<FencedReplica> {
        self.stop_writer(extent).await?;
        let describe = move |store: &Store| {
            let replica = store.reload(extent)?;
            Ok(replica.make_durable().map(|()| replica.describe())?)
        };
        match self.on_disk(describe).await {
            Err(error) if error.kind() == ErrorKind::DataLoss => Ok(FencedReplica::default()),
            result => result,
        }
    }

    pub(crate) async fn fill(self: Arc<Self>, request: FillReplica) -> Result<()> {
        let name = request.extent;
        let tier = request.tier();
        let end = request.length;
        self.stop_writer(name.id).await?;
        let held = self
            .on_disk(move |store| store.salvage(name, tier, end))
            .await?;
        let mut start = held.length();
        let coalesced = held.is_coalesced().unwrap_or(request.coalesced);
        drop(held);
        while start < end {
            let blocks = self
                .fetch_from(
                    &request.sources,
                    request.remote.as_ref(),
                    FetchBlocks {
                        extent: name.id,
                        start,
                        end,
                        coalesced,
                    },
                )
                .await?;
            let reached = self
                .on_disk(move |store| store.fill(name.id, start, &blocks))
                .await?;
            if std::mem::replace(&mut start, reached) >= reached {
                return Err(Error::unavailable(
                    "the replica does not keep what is written to it",
                ));
            }
        }
        Ok(())
    }

    /// One or more good blocks from the first of `sources` that has any, or else from the `remote` copy.
    /// If all that fails and one has the extent in other blocks, the error is `Changed`.
    pub(crate) async fn fetch_from(
        &self,
        sources: &[NodeId],
        remote: Option<&Extent>,
        request: FetchBlocks,
    ) -> Result<Vec<Block>> {
        let mut failures = Vec::new();
        for source in sources {
            match good_blocks(self.peers.call(*source, &request).await) {
                Ok(blocks) => return Ok(blocks),
                Err(error) => failures.push(error),
            }
        }
        if let Some(extent) = remote {
            let from_pack = if extent.is_coalesced() == request.coalesced {
                good_blocks(
                    self.ask_gateway(
                        extent,
                        &FetchRemoteBlocks {
                            extent: extent.clone(),
                            start: request.start,
                        },
                    )
                    .await,
                )
            } else {
                Err(other_layout())
            };
            match from_pack {
                Ok(blocks) => return Ok(blocks),
                Err(error) => failures.push(error),
            }
        }
        Err(match failures.last() {
            _ if failures
                .iter()
                .any(|error| error.kind() == ErrorKind::Changed) =>
            {
                other_layout()
            }
            Some(error) => Error::unavailable(error.to_string()),
            None => Error::unavailable("there is no replica to copy from"),
        })
    }

    pub(crate) async fn ask_gateway<O: Operation>(
        &self,
        extent: &Extent,
        request: &O,
    ) -> Result<O::Reply> {
        let gateway = self
            .peers
            .map()
            .gateway_for(extent.id.0)
            .map(|node| node.id);
        self.peers
            .call(
                gateway.ok_or_else(|| Error::unavailable("no gateway is up"))?,
                request,
            )
            .await
    }

    pub(crate) async fn seal(
        self: Arc<Self>,
        SealReplica { extent, length }: SealReplica,
    ) -> Result<()> {
        self.stop_writer(extent).await?;
        self.on_disk(move |store| store.seal(extent, length)).await
    }

    pub(crate) async fn delete(
        self: Arc<Self>,
        DeleteReplicas { extents }: DeleteReplicas,
    ) -> Result<()> {
        for extent in &extents {
            // Even a spoiled file can be deleted.
            self.stop_writer(*extent).await.ok();
            self.live.lock().remove(extent);
        }
        self.on_disk(move |store| store.delete(&extents)).await
    }

    pub(crate) async fn stop_writer(&self, extent: ExtentId) -> Result<()> {
        if let Ok(live) = self.live(extent) {
            live.stop().await?;
            self.live.lock().remove(&extent);
            self.store.stop_growing(extent);
        }
        Ok(())
    }
}

/// Those of a reply up to the first that is damaged.
pub fn good_blocks(reply: Result<Blocks>) -> Result<Vec<Block>> {
    let good = Vec::from_iter(
        reply?
            .blocks
            .into_iter()
            .map_while(|block| Block::verify(block).ok()),
    );
    if good.is_empty() {
        Err(Error::unavailable(
            "no replica to copy from has the block intact",
        ))
    } else {
        Ok(good)
    }
}
