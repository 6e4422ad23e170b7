//! The storage role: replicas of extents on this node's disks.
//!
//! A replica is *live* from its creation until it is fenced, and takes blocks only then. Liveness
//! exists in memory alone, so a restart fences every replica. All replicas of an extent are prefixes
//! of the one order that its primary chose, which is why any of them can serve whatever bytes it has,
//! and why one can be filled from another. Coalescing keeps the bytes but not the blocks (`rewrite`).

mod audit;
mod calls;
mod compact;
mod disk;
mod engine;
mod fence;
mod live;
mod primary;
mod probe;
mod repair;
mod replica;
mod rewrite;
mod scrub;
mod sources;
mod space;
mod store;
mod threads;
mod transient;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tarn_proto::Result;
use tarn_proto::ids::ExtentId;
use tarn_proto::jobs::Jobs;
use tarn_proto::peer::{Peers, Rings, Routes};
use tarn_proto::v1::{DiskDetails, DiskStatus, Tier};

pub use crate::disk::DiskOptions;
pub use crate::engine::{LoggedReplica, logged_replicas};
use crate::live::Live;
use crate::store::Store;
use crate::threads::Threads;

/// How a datanode runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// Their folders must exist.
    pub disks: Vec<DiskOptions>,
    /// A file of the log takes no more past this.
    pub segment_bytes: u64,
    /// The most bytes a second that the scrubber reads.
    pub scrub_rate: u64,
}

/// One node's replicas.
pub struct Datanode {
    options: Options,
    store: Arc<Store>,
    threads: Arc<Threads>,
    live: Mutex<HashMap<ExtentId, Arc<Live>>>,
    /// The replicas that are being restored, moved, coalesced or released.
    claimed: Mutex<HashSet<ExtentId>>,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
}

impl Datanode {
    /// Prepares the disks.
    pub fn open(options: Options, peers: Arc<Peers>, rings: Arc<Rings>) -> Arc<Self> {
        let store = Arc::new(Store::open(&options, peers.clone()));
        Arc::new(Self {
            options,
            store,
            threads: Threads::new(),
            live: Mutex::default(),
            claimed: Mutex::default(),
            peers,
            rings,
        })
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
        routes.add(self, Self::check);
        routes.add(self, Self::restore);
        routes.add(self, Self::release);
        routes.add(self, Self::audit_now);
        routes.add(self, Self::migrate);
        routes.add(self, Self::coalesce);
        routes.add(self, Self::store_transient);
        routes.add(self, Self::fetch_transient);
    }

    /// Starts this role's background work.
    pub fn start_jobs(self: &Arc<Self>, jobs: &mut Jobs) {
        let threads = &self.threads;
        jobs.start(threads.interrupting(audit::Auditor::new(self.clone())));
        jobs.start(threads.interrupting(scrub::Scrubber::new(self.clone())));
        jobs.start(probe::DiskProber::new(self.clone()));
        jobs.start(threads.interrupting(compact::Compactor(self.clone())));
        jobs.start(threads.interrupting(transient::Cleaner(self.clone())));
    }

    /// The size and free space of each disk. This never waits for a disk.
    pub fn disks(&self) -> Vec<DiskStatus> {
        self.store
            .disks()
            .iter()
            .map(|disk| disk.status())
            .collect()
    }

    /// The folders of the disks that are out of use without having failed: they are late to answer, or the
    /// node lacked the descriptors to open them.
    pub fn stalled_disks(&self) -> Vec<PathBuf> {
        let disks = self.store.disks().iter();
        let stalled = disks.filter(|disk| !disk.is_working() && !disk.has_failed());
        stalled.map(|disk| disk.folder().into()).collect()
    }

    /// More about each disk, by its path.
    pub fn disk_details(&self) -> Vec<(String, DiskDetails)> {
        let disks = self.store.disks().iter();
        Vec::from_iter(disks.map(|disk| (disk.status().path, disk.details())))
    }

    /// The bytes of its disks. A file system that holds several of them counts once.
    pub fn capacity(&self) -> u64 {
        let disks = self.store.disks().iter().filter(|disk| !disk.has_failed());
        let sizes = disks.map(|disk| (disk.details().file_system, disk.status().capacity));
        HashMap::<_, _>::from_iter(sizes).values().sum()
    }

    /// The tiers that have room for new replicas. This never waits for a disk.
    pub fn writable_tiers(&self) -> Vec<Tier> {
        let has_room = |tier: &Tier| {
            self.store
                .disks()
                .iter()
                .any(|disk| disk.tier() == *tier && disk.had_room())
        };
        [Tier::Ssd, Tier::Hdd]
            .into_iter()
            .filter(has_room)
            .collect()
    }

    /// Runs `work` on a thread that may wait for a disk. Once begun, it runs to its end even if the caller goes.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        self.threads.run(move || work(&store)).await?
    }

    fn live(&self, extent: ExtentId) -> Result<Arc<Live>> {
        self.live
            .lock()
            .get(&extent)
            .cloned()
            .ok_or_else(live::fenced)
    }
}
