//! The rings of one process, which share a log, a state store and their connections.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{InitializeError, RaftError};
use openraft::{Config, SnapshotPolicy};
use parking_lot::RwLock;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::peer::{Peers, Routes};
use tarn_proto::wire::RingCall;
use tarn_proto::{Error, Result};
use tokio::sync::SetOnce;

use super::barrier::ReadBarrier;
use super::log::Log;
use super::log_writer::LogWriter;
use super::machine::Machine;
use super::network::{self, Network};
use super::proposer::Proposer;
use super::raft_types::Raft;
use super::state::{State, StateStore};
use super::{Operations, Ring, RingOptions, export, not_leader, rest, snapshot};

pub(super) const LOG_FOLDER: &str = "log";
pub(super) const STATE_FOLDER: &str = "state";

/// Runs rings.
pub struct Host {
    folder: PathBuf,
    pub(super) config: Arc<Config>,
    log: Arc<LogWriter>,
    store: Arc<StateStore>,
    pub(super) peers: Arc<Peers>,
    pub(super) followers: rest::Followers,
    rings: RwLock<BTreeMap<RingId, Arc<Ring>>>,
    failure: Arc<SetOnce<Error>>,
}

impl Host {
    /// Opens the stores in `folder`.
    pub fn open(folder: &Path, options: RingOptions, peers: Arc<Peers>) -> Result<Arc<Self>> {
        std::fs::create_dir_all(folder)?;
        let host = Arc::new(Self {
            followers: Default::default(),
            folder: folder.to_owned(),
            config: Arc::new(raft_config(&options)?),
            log: LogWriter::open(&folder.join(LOG_FOLDER))?,
            store: StateStore::open(&folder.join(STATE_FOLDER), options.cache_bytes)?,
            peers,
            rings: RwLock::default(),
            failure: Arc::default(),
        });
        tokio::spawn(rest::keep_watch(Arc::downgrade(&host)));
        Ok(host)
    }

    /// Adds the calls that rings answer.
    pub fn add_routes(self: &Arc<Self>, routes: &mut Routes) {
        routes.add(self, |host, call: RingCall| async move {
            host.ring(call.ring)?.call(call).await
        });
        network::add_routes(self, routes);
        export::add_routes(self, routes);
        routes.add(self, rest::list);
    }

    /// Runs this node's member of ring `id`. A ring that has never run is formed with `founders`.
    pub async fn start(
        &self,
        id: RingId,
        operations: Operations,
        founders: &[NodeId],
    ) -> Result<Arc<Ring>> {
        let failed = |error: &dyn std::fmt::Display| Error::internal(error).about(id);
        let state = State::open(self.store.clone(), id, operations)?;
        let log = Log::new(self.log.clone(), id);
        let machine = Machine::new(state.clone());
        let network = Network::new(self.peers.clone(), id);
        let raft = Raft::new(
            self.peers.me().0,
            self.config.clone(),
            network,
            log,
            machine,
        )
        .await;
        let raft = raft.map_err(|error| failed(&error))?;
        // If every founder asked for votes at once, the first election would be a split one.
        if founders.first() == Some(&self.peers.me()) {
            let founders: BTreeSet<u64> = founders.iter().map(|node| node.0).collect();
            match raft.initialize(founders).await {
                Ok(()) => drop(tokio::spawn(campaign(raft.clone()))),
                Err(RaftError::APIError(InitializeError::NotAllowed(_))) => {}
                Err(error) => return Err(failed(&error)),
            }
        }
        self.watch_for_failure(id, &raft);
        let barrier = ReadBarrier::new(raft.clone());
        let ring = Arc::new(Ring {
            proposer: Proposer::new(raft.clone(), state.clone()),
            raft,
            state,
            barrier,
            incoming: snapshot::Incoming::new(&self.folder),
            exports: Default::default(),
            rest: Default::default(),
            known_format: Default::default(),
        });
        self.rings.write().insert(id, ring.clone());
        Ok(ring)
    }

    fn watch_for_failure(&self, id: RingId, raft: &Raft) {
        let mut changes = raft.server_metrics();
        let raft = raft.clone();
        let failure = self.failure.clone();
        tokio::spawn(async move {
            // The channel closes when Raft stops.
            while changes.changed().await.is_ok() {}
            if let Err(error) = raft.is_initialized().await {
                failure.set(Error::internal(error).about(id)).ok();
            }
        });
    }

    /// Waits until a ring has stopped.
    pub async fn failure(&self) -> Error {
        self.failure.wait().await.clone()
    }

    /// The rings that run here.
    pub fn rings(&self) -> Vec<Arc<Ring>> {
        self.rings.read().values().cloned().collect()
    }

    pub(super) fn ring(&self, id: RingId) -> Result<Arc<Ring>> {
        self.rings
            .read()
            .get(&id)
            .cloned()
            .ok_or_else(|| not_leader(None))
    }

    /// Hands on the rings that this node leads, stops all, and flushes their state.
    pub async fn stop(&self) -> Result<()> {
        futures::future::join_all(self.rings().iter().map(|ring| ring.hand_over())).await;
        let rings = std::mem::take(&mut *self.rings.write());
        for ring in rings.values() {
            ring.raft.shutdown().await?;
        }
        let store = self.store.clone();
        Ok(tokio::task::spawn_blocking(move || store.flush()).await??)
    }
}

/// The other founders learn of a new ring a moment after this one, and so miss its first election.
async fn campaign(raft: Raft) {
    const ROUNDS: u32 = 8;
    const FIRST_PAUSE_MS: u64 = 50;
    for round in 0..ROUNDS {
        tokio::time::sleep(std::time::Duration::from_millis(FIRST_PAUSE_MS << round)).await;
        if raft.current_leader().await.is_some() || raft.trigger().elect(true).await.is_err() {
            return;
        }
    }
}

fn raft_config(options: &RingOptions) -> Result<Config> {
    // A follower first waits out the leader's lease, which is `election_timeout_max`, and then its
    // own timeout.
    let election = options.election_timeout.as_millis() as u64;
    let config = Config {
        heartbeat_interval: options.heartbeat.as_millis() as u64,
        election_timeout_min: election / 2,
        election_timeout_max: election * 3 / 4,
        enable_pre_vote: Some(true),
        // The commit index is not stored, so a leader that resumed its term could serve old state.
        enable_leader_restore: Some(false),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(options.snapshot_every),
        max_in_snapshot_log_to_keep: options.snapshot_every,
        replication_lag_threshold: options.snapshot_every.saturating_mul(2),
        backoff: "50ms 100ms ...200ms".into(),
        ..Config::default()
    };
    config
        .validate()
        .map_err(|error| Error::invalid(error.to_string()))
}
