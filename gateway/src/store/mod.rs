//! Every file operation, as steps on the rings and datanodes.
//!
//! A step that is seldom taken is boxed. Otherwise it would make every call's future larger, which is copied several times.

mod access;
mod accounts;
mod admin;
mod admission;
mod append;
mod audit;
mod backup;
mod check;
mod concat;
mod diagnosis;
mod handles;
mod handover;
mod ids;
mod intent;
mod keys;
mod layout;
mod listing;
mod moves;
mod namespace;
mod objects;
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
mod routing;
mod seal;
mod secrets;
mod status;
mod streams;
mod summary;
mod tail;
mod tiers;
mod transient;
mod trash;
mod upkeep;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tarn_proto::block::Compression;
use tarn_proto::hints::Hints;
use tarn_proto::ids::{EntryId, ExtentId, RingId};
use tarn_proto::jobs::Jobs;
use tarn_proto::keys::Key;
use tarn_proto::peer::{Peers, Rings, Routes};
use tarn_proto::transport::Backoff;
use tarn_proto::v1::{Role, Tier};
use tarn_proto::wire::{Caller, JobRecord, ServiceKind};
use tarn_proto::{Error, Obstacle, Result, faults};

pub use self::admission::{AdmissionOptions, Claim, Credential, Knock, Need, OidcOptions};
pub use self::audit::AuditOptions;
pub use self::layout::Source;
pub use self::namespace::Observed;
pub use self::objects::{Condition, KeyQuery, Listed, Object, ObjectKey};
pub use self::read::join;
pub use self::remote::{Grouping, Loss, Mirror, MirrorOptions, Recovery, RemoteOptions};
pub use self::requests::Ticket;
pub use self::streams::{Body, Received};
pub use self::transient::TransientOptions;

/// How long an operation is tried before the client is told to try again.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many files one operation works on at once.
const FAN_OUT: usize = 32;

/// How a gateway runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// The cluster's name.
    pub cluster: String,
    /// Whether clients reach it by TLS.
    pub is_secure: bool,
    /// The most bytes in an extent, unless it is a single append.
    pub extent_bytes: u64,
    /// How many replicas an extent should have.
    pub replicas: usize,
    /// With fewer than this, a write fails.
    pub min_replicas: usize,
    /// Where new extents go on a node that has a choice.
    pub tier: Tier,
    /// For new blocks.
    pub compression: Compression,
    /// The longest append that goes to the datanodes' logs. 0: none does.
    pub small_bytes: u64,
    /// How long after its seal an extent of small blocks is coalesced.
    pub coalesce_after: Duration,
    /// How long a writer may go without renewing its lease.
    pub lease_timeout: Duration,
    /// How long appenders may leave a tail unused.
    pub tail_idle: Duration,
    /// How long a node is down before its replicas are made again elsewhere.
    pub dead_after: Duration,
    /// How often every replica is looked for.
    pub census_every: Duration,
    /// How long what was deleted can be brought back.
    pub retention: Duration,
    /// The pause between two looks of the balancer.
    pub balance_every: Duration,
    /// Naming rings are left alone while their entries differ by less than this.
    pub size_gap: u64,
    /// Or their calls in a second.
    pub load_gap: u64,
    /// What all nodes share. It signs tokens and handles.
    pub cluster_key: Key,
    /// How long an account's keys are used without asking its master key again.
    pub keys_cached_for: Duration,
    /// Who gets in, and how many.
    pub admission: AdmissionOptions,
    /// Where that is recorded.
    pub audit: AuditOptions,
    /// The least pause between two looks at what has a tier policy.
    pub tier_every: Duration,
    /// For object storage.
    pub remote: RemoteOptions,
    /// For jobs.
    pub transient: TransientOptions,
}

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
    findings: Mutex<status::Findings>,
    is_closing: AtomicBool,
    remotes: remote::Remotes,
    /// Present if it is read-only.
    mirror: Option<Arc<Mirror>>,
    /// With when each was read.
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
            is_closing: AtomicBool::new(false),
            remotes: remote::Remotes::new(&options.remote),
            job_records: quick_cache::sync::Cache::new(4096),
            options,
            peers,
            rings,
            mirror,
            ids: ids::Pools::default(),
            hints: Hints::default(),
            moved_leases: quick_cache::sync::Cache::new(16_384),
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

impl Store {
    fn rings_of(&self, service: ServiceKind) -> Vec<RingId> {
        self.peers.map().rings_of(service).collect()
    }

    /// A ring of `service` for something new: one that has a quorum, if there is one.
    fn any_ring(&self, service: ServiceKind) -> Result<RingId> {
        let rings = self.rings_of(service);
        let rng = &mut rand::rng();
        let available = rings
            .iter()
            .filter(|ring| rings.len() == 1 || self.rings.is_available(**ring));
        available
            .choose(rng)
            .or(rings.first())
            .copied()
            .ok_or_else(starting)
    }

    /// Fails at once for a ring whose members are known to be away.
    fn require_available(&self, ring: RingId) -> Result<()> {
        match self.peers.map().ring(ring) {
            Some(spec) if !spec.voters.is_empty() && !self.rings.is_available(ring) => {
                Err(self.rings.out_of_reach(ring))
            }
            _ => Ok(()),
        }
    }

    /// Repeats `attempt` as long as closing the tails that it names is all it takes.
    async fn past_tails<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let error = match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let Some(Obstacle::LiveTails(tails)) = error.obstacle() else {
                return Err(error);
            };
            let tails = tails.files.clone();
            backoff.after(error).await?;
            Box::pin(self.fence(tails)).await?;
            faults::point("name.fenced").await?;
        }
    }

    /// Repeats `attempt` while its error is transient.
    async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => self.pause(&mut backoff, error).await?,
            }
        }
    }

    /// Gets ready for another attempt after `error`, or returns it.
    async fn pause(&self, backoff: &mut Backoff, error: Error) -> Result<()> {
        if let Some(Obstacle::IdExpired(_)) = error.obstacle() {
            self.ids.clear();
        }
        if self.rings.is_cut_off(RingId::ROOT) {
            return Err(error);
        }
        backoff.after(error).await
    }
}

/// Retries for a client that does not do so itself, or not with the same request id.
pub async fn patiently<T, F: Future<Output = Result<T>>>(attempt: impl FnMut() -> F) -> Result<T> {
    tarn_proto::transport::retry(Duration::from_secs(30), attempt).await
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

fn starting() -> Error {
    Error::unavailable("the cluster is starting")
}
