//! The metadata role: Raft rings, and the services that run on them.
//!
//! `ring` replicates typed tables and knows no service. Each service is a set of functions over
//! such tables. `ids` and `intents` are what the services that hold files have in common.

mod cluster;
mod extents;
mod ids;
mod intents;
mod naming;
mod partial_files;
mod ring;
mod secrets;
mod throttle;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tarn_proto::Result;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::jobs::Jobs;
use tarn_proto::peer::{FrozenRings, FrozenRows, Peers, Rings, Routes};
use tarn_proto::v1::JobStatus;
use tarn_proto::wire::{ClusterMap, MemberReport, Rows, ServiceKind};
use tokio::sync::{Mutex, watch};

pub use crate::ring::{ACCEPT_FILE, Damage, RingOptions};
use crate::ring::{Frozen, Host, Operations, Restorer};
pub use crate::secrets::KeyOptions;

/// How a metaserver runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// For every ring.
    pub ring: RingOptions,
    /// How long a node may be silent before the map calls it down.
    pub down_after: Duration,
    /// For the secret service.
    pub keys: KeyOptions,
}

/// The members of rings that one node hosts.
pub struct Metaserver {
    host: Arc<Host>,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    down_after: Duration,
    keys: Arc<secrets::KeyService>,
    throttle: Arc<throttle::Throttle>,
    jobs: Mutex<HashMap<RingId, Jobs>>,
}

impl Metaserver {
    /// Opens the stores in `folder`, creating them unless the node `has_run` rings before. No ring runs yet.
    /// Damaged stores are no error: see [`Self::watch_damage`].
    pub fn open(
        folder: &Path,
        has_run: bool,
        options: Options,
        peers: Arc<Peers>,
        rings: Arc<Rings>,
    ) -> Result<Self> {
        let host = Host::open(folder, has_run, options.ring, peers.clone())?;
        Ok(Self {
            host,
            keys: secrets::KeyService::new(options.keys, peers.clone(), rings.clone()),
            throttle: Arc::default(),
            peers,
            rings,
            down_after: options.down_after,
            jobs: Mutex::default(),
        })
    }

    /// Adds the calls that this role answers.
    pub fn add_routes(&self, routes: &mut Routes) {
        self.host.add_routes(routes);
        self.keys.add_routes(routes);
        routes.add(&self.throttle, throttle::Throttle::report);
    }

    /// Starts the background work that belongs to no ring.
    pub fn start_jobs(&self, jobs: &mut Jobs) {
        jobs.start(secrets::KeyCopier(self.keys.clone()));
        jobs.start(ring::Comparer::new(self.host.clone()));
    }

    /// Runs this node's member of the cluster ring. Given `founders`, it forms the ring with them
    /// unless that has happened; otherwise it waits to hear from a leader.
    pub async fn start_cluster_ring(&self, founders: &[NodeId]) -> Result<()> {
        self.start(RingId::CLUSTER, ServiceKind::Cluster, founders)
            .await
    }

    /// Runs a member of each ring that `map` gives to this node.
    pub async fn follow(&self, map: &ClusterMap) -> Result<()> {
        for ring in map
            .rings
            .iter()
            .filter(|ring| ring.hosts().any(|host| host == self.peers.me()))
        {
            // Only a ring that has never had a leader is formed; a new member of any other waits for one.
            let founders = if ring.voters.is_empty() {
                &ring.members[..]
            } else {
                &[]
            };
            self.start(ring.id, ring.service(), founders).await?;
        }
        Ok(())
    }

    async fn start(&self, id: RingId, service: ServiceKind, founders: &[NodeId]) -> Result<()> {
        let mut running = self.jobs.lock().await;
        if running.contains_key(&id) {
            return Ok(());
        }
        let heard = Arc::new(cluster::Heard::default());
        let operations = operations(service, heard.clone());
        let Some(ring) = self.host.start(id, operations, founders).await? else {
            return Ok(());
        };
        let rings = self.rings.clone();
        let mut jobs = Jobs::default();
        jobs.start(cluster::Steward::new(
            ring.clone(),
            self.peers.clone(),
            rings.clone(),
        ));
        if service == ServiceKind::Cluster {
            self.throttle.ring.get_or_init(|| ring.clone());
            jobs.start(throttle::Meter::new(self.throttle.clone(), rings.clone()));
            jobs.start(cluster::Upgrader {
                ring: ring.clone(),
                peers: self.peers.clone(),
                rings: rings.clone(),
            });
            jobs.start(cluster::Watchman::new(
                ring,
                self.peers.clone(),
                rings,
                heard,
                self.down_after,
            ));
        } else if service != ServiceKind::Secrets {
            jobs.start(intents::Courier::new(ring.clone(), rings.clone()));
            jobs.start(intents::Sweeper::new(ring, rings));
        }
        running.insert(id, jobs);
        Ok(())
    }

    /// The state of each member on this node.
    pub fn report(&self) -> Vec<MemberReport> {
        self.host.rings().iter().map(|ring| ring.report()).collect()
    }

    /// How far the jobs of the rings that this node leads are.
    pub async fn jobs(&self) -> Vec<JobStatus> {
        let running = self.jobs.lock().await;
        let mut statuses = Vec::new();
        for ring in self.host.rings().iter().filter(|ring| ring.is_leader()) {
            for mut status in running.get(&ring.id()).into_iter().flat_map(Jobs::report) {
                status.name = format!("{} of {}", status.name, ring.id());
                statuses.push(status);
            }
        }
        statuses
    }

    /// Waits for a failure of storage, after which the node must stop.
    pub async fn failure(&self) -> tarn_proto::Error {
        self.host.failure().await
    }

    /// Tells of damage to the rings' files. Once that is fatal, this node runs no member of any ring.
    pub fn watch_damage(&self) -> watch::Receiver<Option<Damage>> {
        self.host.integrity.watch()
    }

    /// Hands on the rings that this node leads, and stops its members for good if their files are damaged.
    pub async fn withdraw(&self) {
        // Locked throughout, so that no ring starts in between.
        let mut jobs = self.jobs.lock().await;
        jobs.clear();
        self.host.hand_over().await;
        if let Some(damage) = self.host.integrity.damage() {
            self.host.integrity.condemn(damage.reason);
        }
    }

    /// Stops every ring and flushes their state, so that the next start has no log to replay.
    pub async fn stop(&self) -> Result<()> {
        self.jobs.lock().await.clear();
        self.host.stop().await
    }
}

fn operations(service: ServiceKind, heard: Arc<cluster::Heard>) -> Operations {
    match service {
        ServiceKind::Cluster => cluster::operations(heard),
        ServiceKind::Naming => naming::operations(),
        ServiceKind::PartialFiles => partial_files::operations(),
        ServiceKind::Extents => extents::operations(),
        ServiceKind::Secrets => secrets::operations(),
    }
}

/// Answers for all rings from a checkpoint.
pub fn freeze(checkpoint: Arc<dyn FrozenRows>) -> Arc<dyn FrozenRings> {
    Arc::new(Frozen::new(checkpoint, |service| {
        operations(service, Arc::default())
    }))
}

/// Adds the calls that open keyrings, for a process that hosts no ring.
pub fn add_key_routes(
    options: KeyOptions,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    routes: &mut Routes,
) {
    secrets::KeyService::new(options, peers, rings).add_routes(routes);
}

/// Writes the rings of a backup into the new `folder`, with `node` as the only member of each and ids
/// from `epoch`. `rows` gives each ring's rows. Returns the map that the restored cluster starts with.
pub async fn restore<R>(
    folder: &Path,
    node: NodeId,
    epoch: u32,
    rows: impl Fn(RingId) -> R,
) -> Result<ClusterMap>
where
    R: Iterator<Item = std::io::Result<Rows>>,
{
    let restorer = Restorer::create(folder)?;
    let map = restorer
        .add(RingId::CLUSTER, node, rows(RingId::CLUSTER), |tx| {
            cluster::restore(tx, node)
        })
        .await?;
    for ring in map.rings.iter().filter(|ring| ring.id != RingId::CLUSTER) {
        restorer
            .add(ring.id, node, rows(ring.id), |tx| {
                ids::start_epoch(tx, epoch)
            })
            .await?;
    }
    Ok(map)
}
