//! Giving a stopped node the rings of a backup, or of the latest checkpoint in object storage.
//!
//! The new rings are built beside the present ones, so a restore that fails before they are whole leaves
//! the node's rings as they were. One that is cut off later may leave it without rings, and can be run again.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use prost::Message;
use serde_json::json;
use tarn_gateway::Loss;
use tarn_proto::ids::{LAST_EPOCH, RingId};
use tarn_proto::text::Escaped;
use tarn_proto::wire::Rows;
use tokio::runtime::Handle;

use super::backup;
use super::output::{Output, time};
use super::remotes::index_credentials;
use crate::config::{Config, Role};
use crate::node::folder::Folders;
use crate::node::read_only;

const NEXT_STEPS: &str =
    "start the nodes; after `tarn fsck --all-accounts`, run `tarn admin collector resume`";

pub async fn from_folder(
    config: &Config,
    dir: &Path,
    id: Option<u64>,
    least_epoch: u32,
) -> Result<()> {
    let manifest = backup::find(dir, id)?;
    let rows = |ring: RingId| {
        let names = manifest
            .rings
            .get(&ring.0)
            .map(|names| names.iter().map(|name| backup::read_run(dir, name)));
        let missing = names
            .is_none()
            .then(|| Err(io::Error::other(format!("the backup lacks {ring}"))));
        names
            .into_iter()
            .flatten()
            .chain(missing)
            .map(|run| Ok(Rows::decode(bytes::Bytes::from(run?))?))
    };
    let epoch = manifest.epoch.saturating_add(1).max(least_epoch);
    rebuild(
        config,
        claim(config)?,
        &manifest.cluster_name,
        manifest.cluster_id,
        epoch,
        rows,
    )
    .await?;
    if manifest.expires < tarn_proto::now() {
        crate::tell(
            "this backup has expired, so files that were deleted since may have lost their data",
        );
    }
    crate::tell(&format!(
        "restored backup {} of {}; {NEXT_STEPS}",
        manifest.id,
        time(manifest.created)
    ));
    Ok(())
}

pub async fn from_index(
    config: &Config,
    account: Option<String>,
    least_epoch: u32,
    mut out: Output,
) -> Result<()> {
    let folders = claim(config)?;
    let node = read_only::open(config, index_credentials(config).await?)?;
    let gateway = node.gateway.clone();
    tokio::spawn(node.stay_awake());
    let recovery = gateway
        .recover(
            account
                .as_deref()
                .unwrap_or(tarn_proto::names::DEFAULT_ACCOUNT),
        )
        .await?;
    let rows = |ring| {
        let mut runs = recovery.rows(ring);
        std::iter::from_fn(move || {
            tokio::task::block_in_place(|| Handle::current().block_on(runs.next()))
        })
        .map(|run| Ok(run?))
    };
    let (cluster, epoch) = recovery.cluster();
    rebuild(
        config,
        folders,
        &config.cluster.name,
        cluster,
        epoch.saturating_add(1).max(least_epoch),
        rows,
    )
    .await?;
    crate::tell(&format!(
        "restored the checkpoint of {}; {NEXT_STEPS}",
        time(recovery.time())
    ));

    out.open_array("")?;
    let report = |account: &str, loss| match loss {
        Loss::File(path) => Ok(out.item(
            || json!({"account": account, "path": path.as_str()}),
            || format!("{account}\t{}", Escaped(path.as_str())),
        )?),
        Loss::Other(error) => {
            crate::tell(&format!("warning: {error}"));
            Ok(())
        }
    };
    recovery
        .losses(report)
        .await
        .context("cannot list the files that had bytes only on the nodes")?;
    out.close_array("")?;
    Ok(out.flush()?)
}

fn claim(config: &Config) -> Result<Folders> {
    let is_seed = config.cluster.seeds.is_empty()
        || config
            .cluster
            .seeds
            .iter()
            .any(|seed| seed == config.peer_address());
    ensure!(
        config.has(Role::Metadata) && is_seed,
        "restore on a node that is in cluster.seeds and has the metadata role"
    );
    Folders::claim(config)
}

/// Replaces the node's rings with `rows`, which are from the cluster of this name and id.
async fn rebuild<R: Iterator<Item = io::Result<Rows>>>(
    config: &Config,
    mut folders: Folders,
    name: &str,
    cluster: u64,
    least_epoch: u32,
    rows: impl Fn(RingId) -> R,
) -> Result<()> {
    let identity = &folders.identity;
    let same_cluster =
        identity.cluster_name == name && identity.cluster_id.is_none_or(|id| id == cluster);
    ensure!(
        same_cluster,
        "{}: the backup belongs to another cluster than this node",
        config.node.dir.display()
    );
    let epoch = identity.epoch.saturating_add(1).max(least_epoch);
    ensure!(
        epoch <= LAST_EPOCH,
        "the cluster was restored {LAST_EPOCH} times, which is the limit"
    );

    let draft = tempfile::Builder::new()
        .prefix("rings-restoring-")
        .tempdir_in(&config.node.dir)?;
    let map = tarn_metaserver::restore(draft.path(), identity.node(), epoch, rows).await?;

    // The epoch first: a crash below then leaves a node without rings, not one with the old epoch's.
    folders.set_rings_aside()?;
    let identity = &mut folders.identity;
    identity.cluster_id = Some(cluster);
    identity.epoch = epoch;
    identity.has_joined = true;
    identity.restored = tarn_proto::now().max(identity.restored + 1);
    folders.set_formats(folders.formats().using(map.active_format()));
    folders.save_identity()?;
    fs::rename(draft.keep(), folders.rings())?;
    folders.save_map(&map)
}
