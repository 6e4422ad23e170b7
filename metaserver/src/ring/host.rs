//! The rings of one process, which share a log, a state store and their connections.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{Fatal, InitializeError, RaftError};
use openraft::{Config, SnapshotPolicy};
use parking_lot::RwLock;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::peer::{Peers, Routes};
use tarn_proto::wire::RingCall;
use tarn_proto::{Error, Result};
use tokio::sync::SetOnce;

use super::barrier::ReadBarrier;
use super::contacts::Contacts;
use super::digest::{self, Digests};
use super::integrity::{Damage, Integrity, OpenError};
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
    /// `None` if they are too damaged to open. The host then answers calls, but runs no ring.
    stores: Option<Stores>,
    pub integrity: Arc<Integrity>,
    pub(super) peers: Arc<Peers>,
    pub(super) followers: rest::Followers,
    rings: RwLock<BTreeMap<RingId, Arc<Ring>>>,
    failure: Arc<SetOnce<Error>>,
}

struct Stores {
    log: Arc<LogWriter>,
    state: Arc<StateStore>,
}

impl Stores {
    fn open(
        folder: &Path,
        has_run: bool,
        cache_bytes: usize,
        integrity: &Arc<Integrity>,
    ) -> Result<Self, OpenError> {
        let [log, state] = [LOG_FOLDER, STATE_FOLDER].map(|name| folder.join(name));
        for current in [&log, &state].map(|store| store.join("CURRENT")) {
            // RocksDB would start an empty store there.
            if has_run && !current.try_exists()? {
                return Err(OpenError::Damaged(format!(
                    "{} is missing",
                    current.display()
                )));
            }
        }
        Ok(Self {
            log: LogWriter::open(&log, integrity.clone())?,
            state: StateStore::open(&state, cache_bytes, integrity.clone())?,
        })
    }
}

impl Host {
    /// Opens the stores in `folder`, which must be there if this node `has_run` rings before.
    pub fn open(
        folder: &Path,
        has_run: bool,
        options: RingOptions,
        peers: Arc<Peers>,
    ) -> Result<Arc<Self>> {
        std::fs::create_dir_all(folder)?;
        let integrity = Integrity::open(folder)?;
        let mut stores = None;
        if !integrity.is_fatal() {
            match Stores::open(folder, has_run, options.cache_bytes, &integrity) {
                Err(OpenError::Damaged(reason)) => integrity.refuse(reason),
                opened => stores = Some(opened?),
            }
        }
        let host = Arc::new(Self {
            followers: Default::default(),
            folder: folder.to_owned(),
            config: Arc::new(raft_config(&options)?),
            stores,
            integrity,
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
        routes.add(self, digest::answer);
        routes.add(self, digest::note_divergence);
    }

    /// Runs this node's member of ring `id`. A ring that has never run is formed with `founders`.
    /// Returns `None` if the files are damaged.
    pub async fn start(
        &self,
        id: RingId,
        operations: Operations,
        founders: &[NodeId],
    ) -> Result<Option<Arc<Ring>>> {
        let Some(stores) = self.stores.as_ref().filter(|_| !self.integrity.is_fatal()) else {
            return Ok(None);
        };
        match self.start_on(stores, id, operations, founders).await {
            Ok(ring) => Ok(Some(ring)),
            Err(error) => settle(&self.integrity, error).map(|()| None),
        }
    }

    async fn start_on(
        &self,
        stores: &Stores,
        id: RingId,
        operations: Operations,
        founders: &[NodeId],
    ) -> Result<Arc<Ring>> {
        let failed = |error: &dyn std::fmt::Display| Error::internal(error).about(id);
        let damaged = |error: &dyn std::fmt::Display| {
            self.integrity.refuse(failed(error));
            failed(error)
        };
        let state = State::open(stores.state.clone(), id, operations)?;
        let mut log = Log::new(stores.log.clone(), id);
        let applied = state.applied().last;
        if let Some(last) = applied.filter(|_| self.integrity.is_accepted()) {
            log.recall_vote(last).await?;
        }
        if let Some(contradiction) = log.contradiction(applied)? {
            return Err(damaged(&contradiction));
        }
        let contacts = Arc::new(Contacts::default());
        let digests = Arc::new(Digests::default());
        let machine = Machine::new(state.clone(), contacts.clone(), digests.clone());
        let network = Network::new(self.peers.clone(), id, contacts.clone());
        let raft = Raft::new(
            self.peers.me().0,
            self.config.clone(),
            network,
            log,
            machine,
        )
        .await;
        // Raft only reads at its start. Unless the machine fails it, it has found a gap or a contradiction.
        let raft = raft.map_err(|error| {
            if error.to_string().contains("IO error") {
                failed(&error)
            } else {
                damaged(&error)
            }
        })?;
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
        let barrier = ReadBarrier::new(raft.clone(), contacts.clone());
        let ring = Arc::new(Ring {
            proposer: Proposer::new(raft.clone(), state.clone()),
            raft,
            state,
            barrier,
            contacts,
            digests,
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
        let integrity = self.integrity.clone();
        let mut damage = integrity.watch();
        tokio::spawn(async move {
            // The channel closes when Raft stops.
            let stopped = async { while changes.changed().await.is_ok() {} };
            let is_fatal =
                |damage: &Option<Damage>| damage.as_ref().is_some_and(|damage| damage.is_fatal);
            let condemned = async { drop(damage.wait_for(is_fatal).await) };
            tokio::select! {
                () = stopped => {}
                () = condemned => drop(raft.shutdown().await),
            }
            if let Err(error) = raft.is_initialized().await
                && !matches!(error, Fatal::Stopped)
                && let Err(error) = settle(&integrity, Error::internal(error).about(id))
            {
                failure.set(error).ok();
            }
        });
    }

    /// Waits until a ring has stopped for another reason than damage.
    pub async fn failure(&self) -> Error {
        self.failure.wait().await.clone()
    }

    /// The rings that run here.
    pub fn rings(&self) -> Vec<Arc<Ring>> {
        if self.integrity.is_fatal() {
            return Vec::new();
        }
        self.rings.read().values().cloned().collect()
    }

    pub(super) fn ring(&self, id: RingId) -> Result<Arc<Ring>> {
        self.rings
            .read()
            .get(&id)
            .filter(|_| !self.integrity.is_fatal())
            .cloned()
            .ok_or_else(|| not_leader(None))
    }

    /// Has other members take over the rings that this node leads.
    pub async fn hand_over(&self) {
        futures::future::join_all(self.rings().iter().map(|ring| ring.hand_over())).await;
    }

    /// Hands on the rings that this node leads, stops all, and flushes their state.
    pub async fn stop(&self) -> Result<()> {
        self.hand_over().await;
        let rings = std::mem::take(&mut *self.rings.write());
        for ring in rings.values() {
            ring.raft.shutdown().await?;
        }
        let Some(stores) = self
            .stores
            .as_ref()
            .filter(|_| self.integrity.damage().is_none())
        else {
            return Ok(());
        };
        let store = stores.state.clone();
        Ok(tokio::task::spawn_blocking(move || store.flush()).await??)
    }
}

/// A ring cannot go on. If damage is the cause, that stops the node's members. Any other `error` ends the node.
fn settle(integrity: &Integrity, error: Error) -> Result<()> {
    let Some(damage) = integrity.damage() else {
        return Err(error);
    };
    if damage.is_accepted {
        integrity.refuse(damage.reason);
    } else {
        integrity.condemn(damage.reason);
    }
    Ok(())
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
