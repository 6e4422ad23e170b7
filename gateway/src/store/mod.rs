//! Every file operation, as steps on the rings and datanodes.

mod admin;
mod append;
mod backup;
mod check;
mod concat;
mod handles;
mod handover;
mod ids;
mod intent;
mod layout;
mod listing;
mod moves;
mod namespace;
mod placement;
mod put;
mod ranges;
mod read;
mod replicas;
mod requests;
mod routing;
mod seal;
mod status;
mod summary;
mod tail;
mod trash;
mod upkeep;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tarn_proto::block::{Block, Compression};
use tarn_proto::hints::Hints;
use tarn_proto::ids::{EntryId, ExtentId, RequestId, RingId};
use tarn_proto::peer::{Peers, Rings};
use tarn_proto::transport::Backoff;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ServiceKind;
use tarn_proto::{Error, Obstacle, Result, faults};

pub use self::layout::Source;
pub use self::requests::Ticket;

/// How long an operation is tried before the client is told to try again.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many files one operation works on at once.
const FAN_OUT: usize = 32;

/// How a gateway writes.
#[derive(Clone, Debug)]
pub struct Options {
    /// The cluster's name.
    pub cluster: String,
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
}

/// The file system, as every front door sees it.
pub struct Store {
    options: Options,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    ids: ids::Pools,
    hints: Hints,
    /// Where leased files were found that are no longer in the ring that their handles name.
    moved_leases: quick_cache::sync::Cache<EntryId, RingId>,
    open_extents: tail::OpenExtents,
    /// The extents that the rebalancer is moving, whose extra replica repair must leave alone.
    moving: Mutex<HashSet<ExtentId>>,
}

impl Store {
    /// A store for the cluster that `peers` belong to.
    pub fn new(options: Options, peers: Arc<Peers>, rings: Arc<Rings>) -> Arc<Self> {
        Arc::new(Self {
            options,
            peers,
            rings,
            ids: ids::Pools::default(),
            hints: Hints::default(),
            moved_leases: quick_cache::sync::Cache::new(16_384),
            open_extents: tail::OpenExtents::default(),
            moving: Mutex::default(),
        })
    }

    fn rings_of(&self, service: ServiceKind) -> Vec<RingId> {
        self.peers.map().rings_of(service).collect()
    }

    /// A ring of `service` for something new: one that has a quorum, if there is one.
    fn any_ring(&self, service: ServiceKind) -> Result<RingId> {
        let (rings, rng) = (self.rings_of(service), &mut rand::rng());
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
            self.fence(tails).await?;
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

    async fn encode(&self, data: bytes::Bytes, append: RequestId) -> Result<Block> {
        let (compression, small) = (
            self.options.compression,
            data.len() <= tarn_proto::block::FRAME_BYTES,
        );
        let encode = move || Block::encode(&data, append, compression);
        if small {
            encode()
        } else {
            tokio::task::spawn_blocking(encode).await?
        }
    }
}

fn starting() -> Error {
    Error::unavailable("the cluster is starting")
}
