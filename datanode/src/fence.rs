//! A datanode's part in sealing an extent: fence, fill, and cut to the committed length.

use std::sync::Arc;

use tarn_proto::block::Block;
use tarn_proto::ids::{ExtentId, NodeId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;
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
        let (name, tier, end) = (request.extent, request.tier(), request.length);
        self.stop_writer(name.id).await?;
        let mut start = self
            .on_disk(move |store| Ok(store.salvage(name, tier, end)?.length()))
            .await?;
        while start < end {
            let blocks = self
                .fetch_from(
                    &request.sources,
                    request.remote.as_ref(),
                    FetchBlocks {
                        extent: name.id,
                        start,
                        end,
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
    pub(crate) async fn fetch_from(
        &self,
        sources: &[NodeId],
        remote: Option<&Extent>,
        request: FetchBlocks,
    ) -> Result<Vec<Block>> {
        let mut failure = Error::unavailable("no replica to copy from has the block intact");
        let gateway = remote
            .and_then(|extent| Some((self.peers.map().gateway_for(extent.id.0)?.id, Some(extent))));
        for (source, remote) in sources.iter().map(|source| (*source, None)).chain(gateway) {
            let reply = match remote {
                None => self.peers.call(source, &request).await,
                Some(extent) => {
                    self.peers
                        .call(
                            source,
                            &FetchRemoteBlocks {
                                extent: extent.clone(),
                                start: request.start,
                            },
                        )
                        .await
                }
            };
            match reply {
                Ok(reply) => {
                    let good: Vec<_> = reply
                        .blocks
                        .into_iter()
                        .map_while(|block| Block::verify(block).ok())
                        .collect();
                    if !good.is_empty() {
                        return Ok(good);
                    }
                }
                Err(error) => failure = Error::unavailable(error.to_string()),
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
        DeleteReplicas { extents }: DeleteReplicas,
    ) -> Result<()> {
        for extent in &extents {
            // Even a spoiled file can be deleted.
            self.stop_writer(*extent).await.ok();
            self.live.lock().remove(extent);
        }
        self.on_disk(move |store| extents.iter().try_for_each(|extent| store.delete(*extent)))
            .await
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
