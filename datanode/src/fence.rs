//! A datanode's part in sealing an extent: fence, fill, and cut to the committed length.
//! `gateway/src/store/seal.rs` runs these steps.
//!
//! Each step first stops the replica's writer, and can be repeated or cut off. A fence reports only what is
//! durable. A fill goes on from wherever the good blocks end. Only the seal, which brings the length that the
//! extent manager has committed, cuts a replica, and what it cuts goes to quarantine.

use std::sync::Arc;

use tarn_proto::ids::ExtentId;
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
            replica.make_durable()?;
            Ok(replica.describe())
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
            let wanted = FetchBlocks {
                extent: name.id,
                start,
                end,
                coalesced,
            };
            let blocks = self
                .fetch_from(&request.sources, request.remote.as_ref(), wanted)
                .await?;
            let reached = self
                .on_disk(move |store| store.fill(name.id, start, &blocks))
                .await?;
            if reached <= start {
                return Err(Error::unavailable(
                    "the replica does not keep what is written to it",
                ));
            }
            start = reached;
        }
        Ok(())
    }

    pub(crate) async fn seal(
        self: Arc<Self>,
        SealReplica { extent, length }: SealReplica,
    ) -> Result<()> {
        self.stop_writer(extent).await?;
        self.on_disk(move |store| store.seal(extent, length)).await
    }

    /// Fences the replica if it is live, and returns when it has stopped changing.
    pub(crate) async fn stop_writer(&self, extent: ExtentId) -> Result<()> {
        if let Ok(live) = self.live(extent) {
            match live.stop().await {
                Ok(()) => drop(self.live.lock().remove(&extent)),
                // Another disk may take the replica. Should this one return, its writer is waited for again.
                Err(_) if live.disk.has_failed() => {}
                Err(error) => return Err(error),
            }
            self.store.stop_growing(extent);
        }
        Ok(())
    }
}
