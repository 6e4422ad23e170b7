//! Getting an extent's blocks from elsewhere: from other replicas, or through a gateway.

use tarn_proto::block::Block;
use tarn_proto::ids::NodeId;
use tarn_proto::peer::Operation;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;
use crate::replica::other_layout;

impl Datanode {
    /// The other nodes with a replica. Those that are behind come last, but may have just the block that the others lack.
    pub(crate) fn sources(&self, extent: &Extent) -> Vec<NodeId> {
        let mut sources = Vec::from_iter(
            extent
                .replicas
                .iter()
                .filter(|replica| replica.node != self.peers.me()),
        );
        sources.sort_by_key(|replica| (replica.behind(), self.peers.is_unreachable(replica.node)));
        sources.iter().map(|replica| replica.node).collect()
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
