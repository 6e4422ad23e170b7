//! A node: one process, with any of the three roles wired together.

mod disks;
pub mod folder;
mod format;
mod inheritance;
mod join;
mod known_disks;
mod membership;
mod monitor;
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
use tarn_proto::wire::{Count, Greeting, ReadClock, Trouble, Version};
use tarn_proto::{events, version};
use tokio::sync::{Mutex, Notify};

use self::folder::Folders;
use self::inheritance::Inheritance;
use self::servers::Servers;
pub use self::servers::listen;
use self::settings::{Settings, SettingsSurvey};
use crate::config::{Config, Role};

/// Why a node has stopped that should start again at once.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Restart {
    /// The node ran on the rings from before a restore. Its next start sets them aside.
    #[error("it must start again, because the cluster was restored from a backup")]
    Restored,
    /// The node has set its damaged rings aside. Its next start takes a new id.
    #[error("it must start again, to rebuild the rings from their other members")]
    Rebuild,
    /// The node has forgotten a disk. Its next start takes that disk's folder as a new disk.
    #[error("it must start again, to use a disk that was replaced")]
    DiskReplaced,
}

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
    is_stopping: AtomicBool,
    /// Tells this run of the node from others.
    incarnation: u64,
    /// The problems that its monitor sees.
    troubles: parking_lot::Mutex<Vec<Trouble>>,
    disk_replaced: Notify,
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
    events::open(&config.node.dir)?;
    let was_cut_off = folders.was_cut_off();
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
    record_start(&config, &folders, was_cut_off);
    folders.remember_disks()?;
    let node = Node::open(config, folders, cluster, guard, cluster_key).await?;
    service.joined(node.peers.clone());

    let site = servers.site.clone();
    site.joined(node.peers.clone());

    let stopped = async {
        let restart = tokio::select! {
            () = &mut stop => None,
            due = node.until_rebuild_is_due() => due.map(|()| Some(Restart::Rebuild))?,
            () = node.disk_replaced.notified() => Some(Restart::DiskReplaced),
        };
        node.is_stopping.store(true, Ordering::Relaxed);
        events::notice(format!("{} begins a clean stop", node.config.node.name));
        tracing::info!("stopping");
        // The other roles go on meanwhile, since the last requests need them.
        site.close(
            node.config.gateway.stop_notice.0,
            node.config.gateway.stop_timeout.0,
        )
        .await;
        let Some(restart) = restart.filter(|_| stop.now_or_never().is_none()) else {
            return Ok(());
        };
        if restart == Restart::Rebuild {
            node.folders.rename_rings()?;
        }
        bail!(restart)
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
    if let Err(error) = &outcome {
        events::warning(format!("{} has stopped: {error:#}", node.config.node.name));
    }
    tokio::task::spawn_blocking(events::flush).await?;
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
            is_stopping: AtomicBool::new(false),
            incarnation: folder::random_id(),
            troubles: Default::default(),
            disk_replaced: Notify::new(),
        });
        routes.add(&node, Self::report);
        routes.add(&node, Self::prepare_upgrade);
        routes.add(&node, Self::read_events);
        routes.add(&node, Self::forget_disk);
        routes.add(&node, tell_time);
        node.peers.answer_with(routes);
        node.jobs.lock().await.start(monitor::Monitor::new(&node));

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

/// Records the node's start, and what it has found wrong with its folders.
fn record_start(config: &Config, folders: &Folders, was_cut_off: bool) {
    let name = &config.node.name;
    if was_cut_off {
        events::warning(format!(
            "{name} did not stop cleanly: it was killed, crashed or lost power"
        ));
    }
    events::notice(format!(
        "{name} has started, with release {}",
        version::RELEASE
    ));
    for folder in &folders.blank_disks {
        let folder = folder.display();
        events::warning(format!(
            "the disk {folder} of {name} has failed: its folder is empty. Mount it and restart the node. \
             If its data is lost for good, run `tarn admin disk replace {name} {folder}`"
        ));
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
