//! Every file operation, as steps on the rings and datanodes.

mod admin;
mod append;
mod backup;
mod check;
mod concat;
mod handles;
mod ids;
mod intent;
mod layout;
mod namespace;
mod placement;
mod put;
mod read;
mod replicas;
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
use tarn_proto::ids::{ExtentId, RequestId, RingId};
use tarn_proto::peer::{Peers, RingOperation, Rings};
use tarn_proto::transport::Backoff;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ServiceKind;
use tarn_proto::{Error, Obstacle, Result, faults};

pub use self::layout::Source;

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
}

/// The file system, as every front door sees it.
pub struct Store {
    options: Options,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    ids: ids::Pools,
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
            open_extents: tail::OpenExtents::default(),
            moving: Mutex::default(),
        })
    }

    /// The ring that holds the root folder.
    fn naming(&self) -> Result<RingId> {
        self.peers
            .map()
            .rings_of(ServiceKind::Naming)
            .next()
            .ok_or_else(starting)
    }

    /// A ring of `service` for something new.
    fn any_ring(&self, service: ServiceKind) -> Result<RingId> {
        self.peers
            .map()
            .rings_of(service)
            .choose(&mut rand::rng())
            .ok_or_else(starting)
    }

    /// Runs a naming command once, closing the tails that are in its way.
    async fn change_name<O: RingOperation>(
        &self,
        request: RequestId,
        command: &O,
    ) -> Result<O::Reply> {
        let ring = self.naming()?;
        let reply = self
            .past_tails(|| self.rings.once(ring, request, command))
            .await?;
        faults::point("name.changed").await.map(|()| reply)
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
        if self.rings.is_cut_off(self.naming()?) {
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
