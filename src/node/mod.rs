//! A node: one process, with any of the three roles wired together.

pub mod folder;
mod format;
mod inheritance;
mod join;
mod membership;
pub mod read_only;
mod rebuild;
mod report;
mod servers;
mod settings;

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail};
use futures::FutureExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tarn_datanode::Datanode;
use tarn_gateway::{Gateway, Site};
use tarn_metaserver::Metaserver;
use tarn_proto::jobs::Jobs;
use tarn_proto::keys::Key;
use tarn_proto::peer::{ClusterId, PeerService, Peers, Rings, Routes};
use tarn_proto::transport::Guard;
use tarn_proto::version;
use tarn_proto::wire::{Count, Greeting, ReadClock, Version};
use tokio::sync::Mutex;

use self::folder::Folders;
use self::inheritance::Inheritance;
pub use self::membership::Restored;
pub use self::rebuild::Rebuild;
use self::servers::Servers;
pub use self::servers::listen;
use self::settings::{Settings, SettingsSurvey};
use crate::config::{Config, Role};

struct Node {
    config: Config,
    folders: Folders,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    settings: Arc<Settings>,
    metaserver: Option<Metaserver>,
    datanode: Option<Arc<Datanode>>,
    gateway: Option<Arc<Gateway>>,
    guard: Guard,
    jobs: Mutex<Jobs>,
    /// Whether its roles are all at work.
    is_serving: AtomicBool,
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
    let is_own = |seed: &String| *seed == config.node.listen || seed == config.peer_address();
    if config.seeds().iter().all(is_own) {
        // No other seed has a key that this one would have to match.
        config.provide_cluster_key()?;
    }
    let guard = config.guard()?;
    let cluster_key = config.cluster_key()?;
    let guard = Guard {
        cluster_key: Some(cluster_key.clone()),
        ..guard
    };
    let peer_listener = listen(&config.node.listen).await?;
    let mut servers = Servers::start(&config).await?;
    let pid_file = folders.write_pid()?;
    let identity = &folders.identity;
    let is_new = !identity.has_joined;
    let service = PeerService::new(Greeting {
        node: identity.node(),
        cluster_name: identity.cluster_name.clone(),
        // Only a node that has been in the cluster speaks for it.
        cluster_id: identity.cluster_id.filter(|_| identity.has_joined),
        epoch: identity.epoch,
        restored: identity.restored,
        metadata: config.has(Role::Metadata),
        version: Version {
            release: version::RELEASE.into(),
            format: folders.formats().active.0,
        },
        newest_format: None,
    });
    servers.add(
        "node.listen",
        service.clone().serve(peer_listener, guard.clone()),
    );

    let mut stop = std::pin::pin!(stop);
    let cluster = tokio::select! {
        cluster = join::join(&config, &guard, &mut folders) => cluster?,
        () = &mut stop => return Ok(()),
    };
    let node = Node::open(config, folders, cluster, guard, cluster_key).await?;
    service.joined(node.peers.clone());

    let site = servers.site.clone();
    site.joined(node.peers.clone());

    let stopped = async {
        let must_rebuild = tokio::select! {
            () = &mut stop => false,
            due = node.until_rebuild_is_due() => due.map(|()| true)?,
        };
        tracing::info!("stopping");
        // The other roles go on meanwhile, since the last requests need them.
        site.close(
            node.config.gateway.stop_notice.0,
            node.config.gateway.stop_timeout.0,
        )
        .await;
        if must_rebuild && stop.now_or_never().is_none() {
            node.folders.rename_rings()?;
            bail!(Rebuild);
        }
        Ok(())
    };
    let outcome = tokio::select! {
        result = stopped => result,
        error = servers.failure() => Err(error),
        result = node.keep_membership() => result,
        result = node.serve(&site, is_new, joined) => result,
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
    drop(servers);
    drop(pid_file);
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
        peers.raise_format(folders.formats().active);
        let settings = Settings::new(config.cluster_settings()?, peers.clone());
        let rings = Rings::new(peers.clone());
        let mut routes = Routes::default();
        let mut metaserver = None;
        if config.has(Role::Metadata) {
            let options = config.metaserver_options(cluster_key.clone());
            let has_run = folders.identity.has_rings;
            let opened = Metaserver::open(
                &folders.rings(),
                has_run,
                options,
                peers.clone(),
                rings.clone(),
            )
            .with_context(|| folders.rings().display().to_string())?;
            metaserver.insert(opened).add_routes(&mut routes);
            std::fs::File::open(folders.rings())?.sync_all()?;
            folders.identity.has_rings = true;
            folders.save_identity()?;
        }
        let mut datanode = None;
        if config.has(Role::Storage) {
            let mut options = config.datanode_options()?;
            for disk in &mut options.disks {
                disk.has_failed = folders.failed_disks.contains(&disk.folder);
            }
            let opened = Datanode::open(options, peers.clone(), rings.clone());
            datanode.insert(opened).add_routes(&mut routes);
        }
        let mut gateway = None;
        if config.has(Role::Gateway) {
            let options = config.gateway_options(cluster_key);
            let opened = Gateway::new(options, peers.clone(), rings.clone(), None)?;
            gateway.insert(opened).add_routes(&mut routes);
        }
        let node = Arc::new(Self {
            gateway,
            guard,
            config,
            folders,
            peers,
            rings,
            settings,
            metaserver,
            datanode,
            jobs: Mutex::default(),
            is_serving: AtomicBool::new(false),
            incarnation: folder::random_id(),
        });
        routes.add(&node, Self::report);
        routes.add(&node, Self::prepare_upgrade);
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

    /// `is_new`: whether this is the node's first run under its id.
    async fn serve(&self, site: &Site, is_new: bool, joined: impl FnOnce()) -> Result<()> {
        let me = self.peers.me();
        self.peers
            .watch_map()
            .wait_for(|map| map.node(me).is_some() && !map.rings.is_empty())
            .await?;
        tracing::info!(
            node = self.config.node.name,
            address = self.config.peer_address(),
            version = version::RELEASE,
            "serving"
        );
        let survey = SettingsSurvey(self.settings.clone());
        self.jobs.lock().await.start(survey);
        if let Some(datanode) = &self.datanode {
            datanode.start_jobs(&mut *self.jobs.lock().await);
            let name = &self.config.node.name;
            if is_new
                && let Some(job) = Inheritance::new(name, self.peers.clone(), self.rings.clone())
            {
                self.jobs.lock().await.start(job);
            }
        }
        if let Some(metaserver) = &self.metaserver {
            metaserver.start_jobs(&mut *self.jobs.lock().await);
        }
        if let Some(gateway) = &self.gateway {
            gateway.start_jobs(&mut *self.jobs.lock().await);
            site.open(gateway.clone()).await?;
        }
        self.is_serving.store(true, Ordering::Relaxed);
        if self.ring_damage().is_none_or(|damage| !damage.is_fatal) {
            joined();
        }
        pending().await
    }

    async fn ring_failure(&self) -> anyhow::Error {
        match &self.metaserver {
            Some(metaserver) => metaserver.failure().await.into(),
            None => pending().await,
        }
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
