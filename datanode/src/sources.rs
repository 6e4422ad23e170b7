//! Getting an extent's blocks from elsewhere: from other replicas, or through a gateway.

use tarn_proto::block::Block;
use tarn_proto::ids::NodeId;
use tarn_proto::peer::Operation;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;
use crate::replica::other_generation;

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
                let fetch = FetchRemoteBlocks {
                    extent: extent.clone(),
                    start: request.start,
                };
                self.fetch_through_gateway(extent, &fetch).await
            } else {
                Err(other_generation())
            };
            match from_pack {
                Ok(blocks) => return Ok(blocks),
                Err(error) => failures.push(error),
            }
        }
        if failures
            .iter()
            .any(|error| error.kind() == ErrorKind::Changed)
        {
            return Err(other_generation());
        }
        Err(match failures.last() {
            Some(error) => Error::unavailable(error.to_string()),
            None => Error::unavailable("there is no replica to copy from"),
        })
    }

    /// One or more good blocks from the gateway whose business `extent` is.
    pub(crate) async fn fetch_through_gateway(
        &self,
        extent: &Extent,
        request: &impl Operation<Reply = Blocks>,
    ) -> Result<Vec<Block>> {
        let gateway = self
            .peers
            .map()
            .gateway_for(extent.id.0)
            .map(|node| node.id)
            .ok_or_else(|| Error::unavailable("no gateway is up"))?;
        good_blocks(self.peers.call(gateway, request).await)
    }
}

/// The blocks of a reply up to the first that is damaged.
fn good_blocks(reply: Result<Blocks>) -> Result<Vec<Block>> {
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
