//! The everyday calls: creating replicas, appending to them, reading them and deleting them.

use std::sync::Arc;

use tarn_proto::block::Block;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, descriptors, faults, limits};

use crate::Datanode;
use crate::live::Live;
use crate::store::Store;

const LIVE_REPLICAS: usize = 50_000;

impl Datanode {
    /// Refuses one more live replica past their limit. Unless it is `small`, it holds a file open.
    fn require_room_for_live(&self, small: bool) -> Result<()> {
        let live = self.live.lock();
        let most_files = descriptors::shares().live_files;
        let files = || live.values().filter(|live| !live.replica.is_logged());
        let limit = if live.len() >= LIVE_REPLICAS {
            LIVE_REPLICAS
        } else if !small && live.len() >= most_files && files().count() >= most_files {
            descriptors::note_shortage("it has refused an open extent");
            most_files
        } else {
            return Ok(());
        };
        Err(Error::unavailable(format!(
            "the node has {limit} open extents, which is its limit"
        )))
    }

    pub(crate) async fn create(self: Arc<Self>, request: CreateReplica) -> Result<()> {
        self.require_room_for_live(request.small)?;
        let name = request.extent;
        let tier = request.tier();
        let small = request.small;
        // In one step, or a caller that goes away would leave a replica that nobody can stop.
        let node = self.clone();
        self.on_disk(move |store| {
            let (replica, disk) = store.create(name, tier, small)?;
            node.live.lock().insert(
                name.id,
                Live::new(replica, disk, node.threads.clone(), request.primary),
            );
            Ok(())
        })
        .await
    }

    pub(crate) async fn store_whole(self: Arc<Self>, request: StoreReplica) -> Result<()> {
        let name = request.extent;
        let tier = request.tier();
        self.store
            .clone()
            .store_whole(&self.threads, name, tier, received(request.block)?)
            .await
    }

    pub(crate) async fn append(self: Arc<Self>, request: AppendBlock) -> Result<BlockAppended> {
        let live = self.live(request.extent)?;
        let block = received(request.block)?;
        let place = request
            .place
            .ok_or_else(|| Error::internal("the block has no place"))?;
        let outcome = live
            .append(&self.peers, block, place, request.pipelined)
            .await?;
        Ok(BlockAppended {
            outcome: Some(outcome),
        })
    }

    pub(crate) async fn replicate(self: Arc<Self>, request: ReplicateBlock) -> Result<()> {
        self.live(request.extent)?
            .replicate(received(request.block)?, request.offset, request.time)
            .await
    }

    pub(crate) async fn measure(self: Arc<Self>, request: MeasureExtent) -> Result<Measurement> {
        self.live(request.extent)?.measure()
    }

    pub(crate) async fn find_append(self: Arc<Self>, request: FindAppend) -> Result<AppendFound> {
        let find = move |store: &Store| {
            store
                .get(request.extent)?
                .find_append(request.append, request.length)
        };
        Ok(AppendFound {
            offset: self.on_disk(find).await?,
        })
    }

    pub(crate) async fn read(
        self: Arc<Self>,
        ReadFrames { extent, start, end }: ReadFrames,
    ) -> Result<Frames> {
        faults::point("read.start").await?;
        check_read_length(start, end)?;
        let read = move |store: &Store| store.get(extent)?.read_frames(start..end);
        Ok(Frames {
            slices: self.on_disk(read).await?,
        })
    }

    pub(crate) async fn fetch(self: Arc<Self>, request: FetchBlocks) -> Result<Blocks> {
        let read = move |store: &Store| {
            let replica = store.get(request.extent)?;
            replica.require_generation(request.coalesced)?;
            replica.read_blocks(request.start..request.end)
        };
        Ok(Blocks {
            blocks: self.on_disk(read).await?,
        })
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
}

/// Checks a block from the network. Its sender still has the original.
pub fn received(block: bytes::Bytes) -> Result<Block> {
    Block::verify(block).map_err(|error| Error::unavailable(format!("damaged on its way: {error}")))
}

pub fn check_read_length(start: u64, end: u64) -> Result<()> {
    let length = end.saturating_sub(start) as usize;
    limits::check(length, limits::BLOCK_BYTES, "bytes in one read")
}
