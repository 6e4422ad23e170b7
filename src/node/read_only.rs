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
use tarn_proto::wire::{ClusterMap, Node};

use super::{folder, listen, tell_time};
use crate::config::Config;

/// Wires one up. What it returns besides must be running for as long as the gateway is used.
pub fn open(
    config: &Config,
    credentials: BTreeMap<String, String>,
) -> Result<(Arc<Gateway>, impl Future<Output = anyhow::Error> + use<>)> {
    let mirror = Mirror::new(config.mirror_options(credentials)).context("index.url")?;
    // It needs none of the cluster's, but with one its handles outlast a restart.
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
    let (name, host, rack) = (
        config.node.name.clone(),
        config.node.host.clone(),
        config.node.rack.clone(),
    );
    let me = Node {
        id: peers.me(),
        name,
        host,
        rack,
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

    let (rings, mut routes) = (
        Rings::frozen(peers.clone(), mirror.clone()),
        Routes::default(),
    );
    tarn_metaserver::add_key_routes(
        config.key_options(cluster_key.clone()),
        peers.clone(),
        rings.clone(),
        &mut routes,
    );
    let gateway = Gateway::new(
        config.gateway_options(cluster_key)?,
        peers.clone(),
        rings,
        Some(mirror),
    )?;
    gateway.add_routes(&mut routes);
    routes.add(&gateway, tell_time);
    peers.answer_with(routes);
    let stay_awake = async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            if let Err(error) = peers.stay_awake() {
                return error.into();
            }
        }
    };
    Ok((gateway, stay_awake))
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
    let _lock = folder::lock(&config.node.dir)?;
    super::allow_many_files();
    let (gateway, awake) = open(&config, credentials)?;
    let (listener, mut jobs) = (listen(&config.gateway.listen).await?, Jobs::default());
    gateway.start_jobs(&mut jobs);
    ready();
    let outcome = tokio::select! {
        () = stop => Ok(()),
        error = awake => Err(error),
        result = tarn_gateway::serve(gateway.clone(), listener, config.guard()?) => result.context("the gateway"),
    };
    drop(jobs);
    outcome.and(
        gateway
            .stop()
            .await
            .context("the end of the audit log is lost"),
    )
}
