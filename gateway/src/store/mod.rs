//! Every file operation, as steps on the rings and datanodes.
//!
//! A step that is seldom taken is boxed. Otherwise it would make every call's future larger, which is copied several times.

mod abandon;
mod access;
mod accounts;
mod admin;
mod admission;
mod append;
mod audit;
mod backup;
mod check;
mod concat;
mod grants;
mod handles;
mod handover;
pub mod health;
mod ids;
mod intent;
mod keys;
mod layout;
mod listing;
mod locate;
mod map;
mod moves;
mod namespace;
mod objects;
mod observe;
mod options;
mod placement;
mod put;
mod quota;
mod ranges;
mod read;
mod recent_spans;
mod regions;
mod remote;
mod replicas;
mod requests;
mod retries;
mod routing;
mod seal;
mod secrets;
pub mod settings;
mod streams;
mod succession;
mod summary;
mod tail;
mod tiers;
mod transient;
mod trash;
pub mod upgrade;
mod upkeep;
mod usage;
mod walk;
mod work;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tarn_proto::Result;
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::hints::Hints;
use tarn_proto::ids::{EntryId, ExtentId, NodeId, RingId};
use tarn_proto::jobs::Jobs;
use tarn_proto::peer::{Peers, Rings, Routes};
use tarn_proto::v1::Role;
use tarn_proto::wire::{Caller, JobRecord};

pub use self::admission::{AdmissionOptions, Claim, Credential, Knock, Need, OidcOptions};
pub use self::audit::AuditOptions;
pub use self::layout::Source;
use self::map::starting;
pub use self::objects::{Condition, KeyQuery, Listed, Object, ObjectKey};
pub use self::observe::Observed;
pub use self::options::Options;
pub use self::read::join;
pub use self::remote::{Loss, Mirror, MirrorOptions, Recovery, RemoteOptions};
pub use self::requests::Ticket;
use self::retries::PATIENCE;
pub use self::retries::patiently;
pub use self::streams::{Body, Received};
pub use self::succession::Creation;

/// How many files one operation works on at once.
const FAN_OUT: usize = 32;
/// How many jobs' records are cached.
const JOB_RECORDS: usize = 4096;
/// How many leased files are remembered to have changed rings.
const MOVED_LEASES: usize = 16_384;

/// What the requests of one gateway share. It gives a front door nothing but [`Gateway::admit`].
pub struct Gateway {
    options: Options,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    ids: ids::Pools,
    hints: Hints,
    /// Where leased files were found that are no longer in the ring that their handles name.
    moved_leases: quick_cache::sync::Cache<EntryId, RingId>,
    open_extents: tail::OpenExtents,
    recent_spans: recent_spans::RecentSpans,
    /// The extents that the rebalancer is moving, whose extra replica repair must leave alone.
    moving: Mutex<HashSet<ExtentId>>,
    admission: admission::Admission,
    audit: Arc<audit::AuditLog>,
    keys: keys::KeyCache,
    tallies: quota::Tallies,
    findings: Mutex<health::Findings>,
    onsets: health::Onsets,
    /// The gateway that this one has found to be on duty in place of the first.
    deputy: Mutex<Option<NodeId>>,
    is_closing: AtomicBool,
    remotes: remote::Remotes,
    /// Present if it is read-only.
    mirror: Option<Arc<Mirror>>,
    /// By the job's id, with when each was read.
    job_records: quick_cache::sync::Cache<u64, (JobRecord, Instant)>,
}

/// The file system, for one request of one caller or for the cluster's own work.
pub struct Store {
    gateway: Arc<Gateway>,
    caller: Arc<Caller>,
    /// They tell each ring who the caller is.
    rings: Arc<Rings>,
    visit: Option<admission::Visit>,
}

impl std::ops::Deref for Store {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl Gateway {
    /// A gateway of the cluster that `peers` belong to, or a read-only one whose `rings` a `mirror` answers for.
    pub fn new(
        options: Options,
        peers: Arc<Peers>,
        rings: Arc<Rings>,
        mirror: Option<Arc<Mirror>>,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            admission: admission::Admission::new(&options)?,
            audit: Arc::new(audit::AuditLog::new(options.audit.clone())),
            keys: keys::KeyCache::default(),
            tallies: quota::Tallies::default(),
            findings: Mutex::default(),
            onsets: Default::default(),
            deputy: Mutex::default(),
            is_closing: AtomicBool::new(false),
            remotes: remote::Remotes::new(&options.remote),
            job_records: quick_cache::sync::Cache::new(JOB_RECORDS),
            options,
            peers,
            rings,
            mirror,
            ids: ids::Pools::default(),
            hints: Hints::default(),
            moved_leases: quick_cache::sync::Cache::new(MOVED_LEASES),
            open_extents: tail::OpenExtents::default(),
            recent_spans: Default::default(),
            moving: Mutex::default(),
        }))
    }

    /// Adds the calls that this role answers.
    pub fn add_routes(self: &Arc<Self>, routes: &mut Routes) {
        routes.add(&self.audit, audit::AuditLog::page);
        routes.add(self, Self::refresh);
        routes.add(self, Self::fetch_remote_blocks);
        routes.add(self, Self::cache_extent);
        routes.add(self, Self::make_coalesced_block);
    }

    /// Starts this role's background work.
    pub fn start_jobs(self: &Arc<Self>, jobs: &mut Jobs) {
        jobs.start(audit::Scribe::new(self.audit.clone()));
        jobs.start(keys::KeyRefresher(self.clone()));
        if let Some(mirror) = &self.mirror {
            return jobs.start(remote::IndexRefresher(self.clone(), mirror.clone()));
        }
        let store = Arc::new(self.acting_in(""));
        jobs.start(admission::Reporter::new(self.clone()));
        jobs.start(accounts::Founder(store.clone()));
        jobs.start(tiers::Mover::new(store.clone()));
        jobs.start(remote::PackKeeper::new(store.clone()));
        jobs.start(remote::Publisher::new(store.clone()));
        jobs.start(remote::UseReporter::new(self.clone()));
        jobs.start(transient::JobSweeper(store.clone()));
        jobs.start(health::Watcher::new(store.clone()));
        store.start_upkeep(jobs);
    }

    /// For the cluster's own work, with the keys of `account`.
    fn acting_in(self: &Arc<Self>, account: &str) -> Store {
        let caller = Arc::new(Caller {
            account: account.into(),
            role: Role::Administrator.into(),
            ..Caller::default()
        });
        Store {
            gateway: self.clone(),
            rings: self.rings.on_behalf_of(caller.clone()),
            caller,
            visit: None,
        }
    }

    /// How it runs.
    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    /// The settings of the whole cluster.
    pub(crate) fn settings(&self) -> Arc<ClusterSettings> {
        self.peers.settings()
    }

    /// Has its node report that it is stopping, and the streams of small calls end, so that their clients go elsewhere.
    pub(crate) fn close(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.mirror.is_some()
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }

    /// Writes out what is left of the audit log.
    pub async fn stop(&self) -> Result<()> {
        self.audit.clone().flush().await
    }
}

/// Runs `work` on a thread of its own if it is `long`.
async fn compute<T: Send + 'static>(
    long: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if long {
        tokio::task::spawn_blocking(work).await?
    } else {
        work()
    }
}
