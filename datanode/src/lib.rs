//! The storage role: replicas of extents on this node's disks.
//!
//! A replica is *live* from its creation until it is fenced, and takes blocks only then. Liveness
//! exists in memory alone, so a restart fences every replica. All replicas of an extent are prefixes
//! of the one order that its primary chose, which is why any of them can serve whatever bytes it has,
//! and why one can be filled from another.

mod disk;
mod fence;
mod live;
mod primary;
mod reconcile;
mod replica_file;
mod store;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;
use tarn_proto::jobs::Jobs;
use tarn_proto::peer::{Peers, Rings, Routes};
use tarn_proto::v1::{DiskStatus, Tier};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

pub use crate::disk::DiskOptions;
use crate::live::Live;
use crate::store::Store;

/// Each live replica holds a file open.
const LIVE_REPLICAS: usize = 50_000;

/// One node's replicas.
pub struct Datanode {
    store: Arc<Store>,
    live: Mutex<HashMap<ExtentId, Arc<Live>>>,
    peers: Arc<Peers>,
}

impl Datanode {
    /// Prepares `disks`, whose folders must exist.
    pub fn open(disks: Vec<DiskOptions>, peers: Arc<Peers>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            store: Arc::new(Store::open(disks)?),
            live: Mutex::default(),
            peers,
        }))
    }

    /// Adds the calls that this role answers.
    pub fn add_routes(self: &Arc<Self>, routes: &mut Routes) {
        routes.add(self, Self::create);
        routes.add(self, Self::store_whole);
        routes.add(self, Self::append);
        routes.add(self, Self::replicate);
        routes.add(self, Self::measure);
        routes.add(self, Self::fence);
        routes.add(self, Self::fill);
        routes.add(self, Self::fetch);
        routes.add(self, Self::seal);
        routes.add(self, Self::delete);
        routes.add(self, Self::find_append);
        routes.add(self, Self::read);
    }

    /// Starts this role's background work.
    pub fn start_jobs(self: &Arc<Self>, rings: Arc<Rings>, jobs: &mut Jobs) {
        jobs.start(reconcile::Reconciler::new(self.clone(), rings));
    }

    /// The size and free space of each disk that answers.
    pub fn disks(&self) -> Vec<DiskStatus> {
        self.store
            .disks()
            .iter()
            .filter_map(|disk| disk.status().ok())
            .collect()
    }

    /// The tiers that have room for new replicas.
    pub fn writable_tiers(&self) -> Vec<Tier> {
        let has_room = |tier: &Tier| self.store.disks().iter().any(|disk| disk.takes(*tier));
        [Tier::Ssd, Tier::Hdd]
            .into_iter()
            .filter(has_room)
            .collect()
    }

    /// Runs `work` on a thread that may wait for a disk. It runs to its end even if the caller goes.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        tokio::task::spawn_blocking(move || work(&store)).await?
    }

    fn live(&self, extent: ExtentId) -> Result<Arc<Live>> {
        self.live
            .lock()
            .get(&extent)
            .cloned()
            .ok_or_else(live::fenced)
    }

    async fn create(self: Arc<Self>, request: CreateReplica) -> Result<()> {
        if self.live.lock().len() >= LIVE_REPLICAS {
            return Err(Error::unavailable(format!(
                "the node has {LIVE_REPLICAS} open extents, which is its limit"
            )));
        }
        let (name, tier) = (request.extent, request.tier());
        let file = self.on_disk(move |store| store.create(name, tier)).await?;
        self.live
            .lock()
            .insert(name.id, Live::new(file, request.primary));
        Ok(())
    }

    async fn store_whole(self: Arc<Self>, request: StoreReplica) -> Result<()> {
        let (name, tier) = (request.extent, request.tier());
        self.on_disk(move |store| store.store_whole(name, tier, received(request.block)?))
            .await
    }

    async fn append(self: Arc<Self>, request: AppendBlock) -> Result<BlockAppended> {
        let live = self.live(request.extent)?;
        let outcome = live
            .append(
                &self.peers,
                received(request.block)?,
                request.offset,
                request.pipelined,
            )
            .await?;
        Ok(BlockAppended {
            outcome: Some(outcome),
        })
    }

    async fn replicate(self: Arc<Self>, request: ReplicateBlock) -> Result<()> {
        self.live(request.extent)?
            .replicate(received(request.block)?, request.offset, request.time)
            .await
    }

    async fn measure(self: Arc<Self>, request: MeasureExtent) -> Result<Measurement> {
        self.live(request.extent)?.measure()
    }

    async fn find_append(self: Arc<Self>, request: FindAppend) -> Result<AppendFound> {
        let find = move |store: &Store| {
            store
                .get(request.extent)?
                .find_append(request.append, request.length)
        };
        Ok(AppendFound {
            offset: self.on_disk(find).await?,
        })
    }

    async fn read(
        self: Arc<Self>,
        ReadFrames { extent, start, end }: ReadFrames,
    ) -> Result<Frames> {
        limits::check(
            end.saturating_sub(start) as usize,
            limits::BLOCK_BYTES,
            "bytes in one read",
        )?;
        Ok(Frames {
            slices: self
                .on_disk(move |store| store.get(extent)?.read_frames(start..end))
                .await?,
        })
    }

    async fn fetch(
        self: Arc<Self>,
        FetchBlocks { extent, start, end }: FetchBlocks,
    ) -> Result<Blocks> {
        Ok(Blocks {
            blocks: self
                .on_disk(move |store| store.get(extent)?.read_blocks(start..end))
                .await?,
        })
    }
}

/// Checks a block from the network. Its sender still has the original.
fn received(block: bytes::Bytes) -> Result<Block> {
    Block::verify(block).map_err(|error| Error::unavailable(format!("damaged on its way: {error}")))
}
