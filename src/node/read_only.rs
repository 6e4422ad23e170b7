//! A gateway that is in no cluster, and reads what one has put in object storage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tarn_gateway::{Gateway, Mirror};
use tarn_proto::ids::NodeId;
use tarn_proto::jobs::Jobs;
use tarn_proto::keys::Key;
use tarn_proto::peer::{ClusterId, Peers, Rings, Routes};
use tarn_proto::wire::{ClusterMap, Node, NodeReport, Probe};
use tokio::sync::Mutex;

use super::{Servers, folder, report, tell_time};
use crate::config::Config;

const AWAKE_EVERY: Duration = Duration::from_secs(5);

pub struct ReadOnly {
    pub gateway: Arc<Gateway>,
    config: Config,
    peers: Arc<Peers>,
    jobs: Mutex<Jobs>,
}

impl ReadOnly {
    /// This must be running for as long as the gateway is used.
    pub async fn stay_awake(self: Arc<Self>) -> anyhow::Error {
        loop {
            tokio::time::sleep(AWAKE_EVERY).await;
            if let Err(error) = self.peers.stay_awake() {
                return error.into();
            }
        }
    }

    async fn report(self: Arc<Self>, _: Probe) -> tarn_proto::Result<NodeReport> {
        Ok(NodeReport {
            jobs: self.jobs.lock().await.report(),
            ..report::basics(&self.config, Some(&self.gateway))
        })
    }
}

pub fn open(config: &Config, credentials: BTreeMap<String, String>) -> Result<Arc<ReadOnly>> {
    let mirror = Mirror::new(config.mirror_options(credentials)).context("index.url")?;
    // Any key will do, but with one from a file the gateway's handles outlast a restart.
    let cluster_key = if config.cluster.key_file.exists() {
        config.cluster_key()?
    } else {
        Key::random()?
    };
    // No token is from a later epoch than this, so none waits for a newer map.
    let cluster = ClusterId {
        id: mirror.cluster(),
        epoch: u32::MAX,
        restored: 0,
    };
    let peers = Peers::new(NodeId(folder::random_id()), cluster, config.guard()?);
    let me = Node {
        id: peers.me(),
        name: config.node.name.clone(),
        host: config.node.host.clone(),
        rack: config.node.rack.clone(),
        metadata: true,
        gateway: config.gateway_address().map(Into::into),
        up: true,
        ..Node::default()
    };
    peers.set_map(ClusterMap {
        nodes: vec![me],
        ..ClusterMap::default()
    });
    peers.confirm_map();
    peers.set_settings(config.cluster_settings()?, false);

    let rings = Rings::frozen(peers.clone(), mirror.clone());
    let mut routes = Routes::default();
    tarn_metaserver::add_key_routes(
        config.key_options(cluster_key.clone()),
        peers.clone(),
        rings.clone(),
        &mut routes,
    );
    let gateway = Gateway::new(
        config.gateway_options(cluster_key),
        peers.clone(),
        rings,
        Some(mirror),
    )?;
    gateway.add_routes(&mut routes);
    routes.add(&gateway, tell_time);
    let node = Arc::new(ReadOnly {
        gateway,
        config: config.clone(),
        peers,
        jobs: Mutex::default(),
    });
    routes.add(&node, ReadOnly::report);
    node.peers.answer_with(routes);
    Ok(node)
}

/// Serves until `stop`, or until it fails. Calls `ready` once it listens.
pub async fn run(
    config: Config,
    credentials: BTreeMap<String, String>,
    ready: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    config
        .gateway_address()
        .context("node.roles needs gateway")?;
    let _lock = crate::local::lock(&config.node.dir)?;
    super::allow_many_files();
    tarn_proto::faults::watch(&config.node.dir);
    let node = open(&config, credentials)?;
    let ReadOnly {
        gateway,
        peers,
        jobs,
        ..
    } = &*node;
    let stay_awake = node.clone().stay_awake();
    let mut servers = Servers::start(&config).await?;
    gateway.start_jobs(&mut *jobs.lock().await);
    let site = servers.site.clone();
    site.joined(peers.clone());
    site.open(gateway.clone()).await?;
    ready();
    let stopped = async {
        stop.await;
        site.close(config.gateway.stop_notice.0, config.gateway.stop_timeout.0)
            .await;
    };
    let outcome = tokio::select! {
        () = stopped => Ok(()),
        error = stay_awake => Err(error),
        error = servers.failure() => Err(error),
    };
    *jobs.lock().await = Jobs::default();
    outcome.and(
        gateway
            .stop()
            .await
            .context("the end of the audit log is lost"),
    )
}
