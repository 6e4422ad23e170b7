//! A node: one process, with any of the three roles wired together.

pub mod folder;
mod join;
mod membership;
pub mod read_only;

use std::future::pending;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tarn_datanode::Datanode;
use tarn_gateway::Gateway;
use tarn_metaserver::Metaserver;
use tarn_proto::jobs::Jobs;
use tarn_proto::keys::Key;
use tarn_proto::peer::{ClusterId, PeerService, Peers, Rings, Routes};
use tarn_proto::transport::Guard;
use tarn_proto::wire::{Count, Greeting, NodeReport, Probe, ReadClock};
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use self::folder::Folders;
pub use self::membership::Restored;
use crate::config::{Config, Role};

struct Node {
    config: Config,
    folders: Folders,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    metaserver: Option<Metaserver>,
    datanode: Option<Arc<Datanode>>,
    gateway: Option<Arc<Gateway>>,
    guard: Guard,
    jobs: Mutex<Jobs>,
    /// Tells this run of the node from others.
    incarnation: u64,
}

/// Runs a node until `stop`, or until it fails. Calls `joined` once it is in the cluster's map.
pub async fn run(
    config: Config,
    joined: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    allow_many_files();
    tarn_proto::faults::watch(&config.node.dir);
    let mut folders = Folders::claim(&config)?;
    if !config.cluster.key_file.exists()
        && join::seeds(&config)
            .iter()
            .all(|seed| [&config.node.listen, config.peer_address()].contains(&seed.as_str()))
    {
        // Nobody else needs it yet.
        Key::random()?
            .write(&config.cluster.key_file)
            .with_context(|| config.cluster.key_file.display().to_string())?;
    }
    let (guard, cluster_key) = (config.guard()?, config.cluster_key()?);
    let guard = Guard {
        cluster_key: Some(cluster_key.clone()),
        ..guard
    };
    let peer_listener = listen(&config.node.listen).await?;
    let gateway_listener = match config.has(Role::Gateway) {
        true => Some(listen(&config.gateway.listen).await?),
        false => None,
    };
    folders.write_pid()?;
    let identity = &folders.identity;
    let service = PeerService::new(Greeting {
        node: identity.node(),
        cluster_name: identity.cluster_name.clone(),
        // Only a node that has been in the cluster speaks for it.
        cluster_id: identity.cluster_id.filter(|_| identity.has_joined),
        epoch: identity.epoch,
        restored: identity.restored,
        metadata: config.has(Role::Metadata),
    });
    let mut peer_server = tokio::spawn(service.clone().serve(peer_listener, guard.clone()));

    let mut stop = std::pin::pin!(stop);
    let cluster = tokio::select! {
        cluster = join::join(&config, &guard, &mut folders) => cluster?,
        () = &mut stop => return Ok(()),
    };
    let node = Node::open(config, folders, cluster, guard, cluster_key).await?;
    service.joined(node.peers.clone());

    let outcome = tokio::select! {
        () = stop => Ok(()),
        result = &mut peer_server => result?.context("the peer address"),
        result = node.keep_membership() => result,
        result = node.serve(gateway_listener, joined) => result,
        error = node.ring_failure() => Err(error),
    };
    *node.jobs.lock().await = Jobs::default();
    if let Some(gateway) = &node.gateway
        && let Err(error) = gateway.stop().await
    {
        tracing::warn!(%error, "the end of the audit log is lost");
    }
    if let Some(metaserver) = &node.metaserver {
        metaserver.stop().await?;
    }
    peer_server.abort();
    node.folders.remove_pid();
    outcome
}

impl Node {
    async fn open(
        config: Config,
        mut folders: Folders,
        cluster: ClusterId,
        guard: Guard,
        cluster_key: Key,
    ) -> Result<Arc<Self>> {
        let peers = Peers::new(folders.identity.node(), cluster, guard.clone());
        let rings = Rings::new(peers.clone());
        let mut routes = Routes::default();
        let (mut metaserver, mut datanode, mut gateway) = (None, None, None);
        if config.has(Role::Metadata) {
            let opened = Metaserver::open(
                &folders.rings(),
                config.metaserver_options(cluster_key.clone()),
                peers.clone(),
                rings.clone(),
            );
            metaserver
                .insert(opened.with_context(|| folders.rings().display().to_string())?)
                .add_routes(&mut routes);
            std::fs::File::open(folders.rings())?.sync_all()?;
            folders.identity.has_rings = true;
            folders.save_identity()?;
        }
        if config.has(Role::Storage) {
            datanode
                .insert(Datanode::open(
                    config.datanode_options()?,
                    peers.clone(),
                    rings.clone(),
                ))
                .add_routes(&mut routes);
        }
        if config.has(Role::Gateway) {
            gateway
                .insert(Gateway::new(
                    config.gateway_options(cluster_key)?,
                    peers.clone(),
                    rings.clone(),
                    None,
                )?)
                .add_routes(&mut routes);
        }
        let node = Arc::new(Self {
            gateway,
            guard,
            config,
            folders,
            peers,
            rings,
            metaserver,
            datanode,
            jobs: Mutex::default(),
            incarnation: folder::random_id(),
        });
        routes.add(&node, Self::report);
        routes.add(&node, tell_time);
        node.peers.answer_with(routes);

        if let Some(metaserver) = &node.metaserver {
            metaserver.start_cluster_ring(&node.founders()).await?;
        }
        if let Some(map) = node.folders.saved_map() {
            node.adopt(map).await?;
        }
        Ok(node)
    }

    async fn serve(&self, listener: Option<TcpListener>, joined: impl FnOnce()) -> Result<()> {
        let me = self.peers.me();
        self.peers
            .watch_map()
            .wait_for(|map| map.node(me).is_some() && !map.rings.is_empty())
            .await?;
        tracing::info!(
            node = self.config.node.name,
            address = self.config.peer_address(),
            "serving"
        );
        joined();
        if let Some(datanode) = &self.datanode {
            datanode.start_jobs(&mut *self.jobs.lock().await);
        }
        if let Some(metaserver) = &self.metaserver {
            metaserver.start_jobs(&mut *self.jobs.lock().await);
        }
        let Some((gateway, listener)) = self.gateway.clone().zip(listener) else {
            return pending().await;
        };
        gateway.start_jobs(&mut *self.jobs.lock().await);
        let guard = Guard {
            cluster_key: None,
            ..self.guard.clone()
        };
        tarn_gateway::serve(gateway, listener, guard)
            .await
            .context("the gateway")
    }

    async fn ring_failure(&self) -> anyhow::Error {
        match &self.metaserver {
            Some(metaserver) => metaserver.failure().await.into(),
            None => pending().await,
        }
    }

    async fn report(self: Arc<Self>, _: Probe) -> tarn_proto::Result<NodeReport> {
        let mut report = NodeReport {
            disks: self.disks(),
            rings: Vec::new(),
            jobs: self.jobs.lock().await.report(),
        };
        if let Some(metaserver) = &self.metaserver {
            report.rings = metaserver.report();
            report.jobs.extend(metaserver.jobs().await);
        }
        Ok(report)
    }

    fn disks(&self) -> Vec<tarn_proto::v1::DiskStatus> {
        self.datanode
            .iter()
            .flat_map(|datanode| datanode.disks())
            .collect()
    }
}

async fn tell_time<T>(_: Arc<T>, _: ReadClock) -> tarn_proto::Result<Count> {
    Ok(Count {
        value: tarn_proto::now(),
    })
}

pub async fn listen(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .map_err(|error| match error.kind() {
            std::io::ErrorKind::AddrInUse => {
                anyhow!("{address}: the port is in use; stop what uses it, or choose another")
            }
            _ => anyhow!("{address}: cannot listen: {error}"),
        })
}

/// Every open extent holds a file, and the usual soft limit is 1,024.
fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .ok();
}
