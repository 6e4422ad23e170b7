//! A datanode's part in sealing an extent: fence, fill, and cut to the committed length.

use std::sync::Arc;

use tarn_proto::block::Block;
use tarn_proto::ids::{ExtentId, NodeId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;

impl Datanode {
    pub(crate) async fn fence(
        self: Arc<Self>,
        FenceReplica { extent }: FenceReplica,
    ) -> Result<FencedReplica> {
        self.stop_writer(extent).await?;
        match self.on_disk(move |store| store.reload(extent)).await {
            Ok(replica) => Ok(replica.describe()),
            Err(error) if error.kind() == ErrorKind::DataLoss => Ok(FencedReplica::default()),
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn fill(self: Arc<Self>, request: FillReplica) -> Result<()> {
        let (name, tier, target) = (request.extent, request.tier(), request.length);
        let fenced = self.clone().fence(FenceReplica { extent: name.id }).await?;
        let mut offset = fenced.lengths.iter().copied().map(u64::from).sum();
        while offset < target {
            let blocks = self
                .fetch_from(
                    &request.sources,
                    FetchBlocks {
                        extent: name.id,
                        start: offset,
                        end: target,
                    },
                )
                .await?;
            let fill = move |store: &crate::Store| {
                store.fill(name, tier, target, offset, &blocks)?;
                Ok(store.get(name.id)?.length())
            };
            offset = self.on_disk(fill).await?;
        }
        Ok(())
    }

    async fn fetch_from(&self, sources: &[NodeId], request: FetchBlocks) -> Result<Vec<Block>> {
        let mut failure = Error::unavailable("no replica to copy from");
        for source in sources {
            let fetched = self.peers.call(*source, &request).await;
            match fetched.and_then(|reply| reply.blocks.into_iter().map(Block::verify).collect()) {
                Ok(blocks) => return Ok(blocks),
                Err(error) => failure = error,
            }
        }
        Err(failure)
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
        DeleteReplica { extent }: DeleteReplica,
    ) -> Result<()> {
        // Even a spoiled file can be deleted.
        self.stop_writer(extent).await.ok();
        self.on_disk(move |store| store.delete(extent)).await?;
        self.live.lock().remove(&extent);
        Ok(())
    }

    async fn stop_writer(&self, extent: ExtentId) -> Result<()> {
        if let Ok(live) = self.live(extent) {
            live.stop().await?;
            self.live.lock().remove(&extent);
            self.store.stop_growing(extent);
        }
        Ok(())
    }
}
