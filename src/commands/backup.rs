//! Backups of the metadata in a local folder, and restoring one.
//!
//! The folder holds runs of rows, each named by its hash, and a manifest for each backup that lists its
//! runs. A run that an earlier backup has is not written again, and the manifest is written last.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tarn_client::Client;
use tarn_proto::ids::{LAST_EPOCH, RingId};
use tarn_proto::wire::Rows;

use super::output::{Output, table, time};
use crate::config::{Config, Role};
use crate::node::folder::{self, Folders};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    id: u64,
    created: u64,
    expires: u64,
    cluster_name: String,
    cluster_id: u64,
    epoch: u32,
    /// Each ring's runs, in order.
    rings: BTreeMap<u32, Vec<String>>,
}

fn hash(run: &[u8]) -> String {
    Sha256::digest(run)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn read_run(dir: &Path, name: &str) -> io::Result<Vec<u8>> {
    let file = dir.join("runs").join(name);
    let run = fs::read(&file).ok().filter(|run| hash(run) == name);
    run.ok_or_else(|| io::Error::other(format!("{}: is missing or damaged", file.display())))
}

pub async fn create(
    client: &Client,
    out: &mut Output,
    dir: &Path,
    full: bool,
    keep: Duration,
) -> Result<()> {
    let _lock = folder::lock(&dir.join("runs"))?;
    let (header, mut runs) = client.admin().backup(keep).await?;
    let backup = header.backup.unwrap_or_default();
    let mut manifest = Manifest {
        format: FORMAT,
        id: backup.id,
        created: backup.created,
        expires: backup.expires,
        cluster_name: header.cluster_name,
        cluster_id: header.cluster_id,
        epoch: header.epoch,
        rings: BTreeMap::new(),
    };
    let (mut bytes, mut written) = (0, 0);
    let write = async {
        while let Some(run) = runs.try_next().await? {
            let name = hash(&run.rows);
            if full || read_run(dir, &name).is_err() {
                folder::replace(&dir.join("runs").join(&name), &run.rows)?;
                written += run.rows.len();
            }
            bytes += run.rows.len();
            manifest.rings.entry(run.ring).or_default().push(name);
        }
        folder::replace(
            &dir.join(format!("backup-{}-{}.json", backup.created, backup.id)),
            &serde_json::to_vec_pretty(&manifest)?,
        )
    };
    if let Err(error) = write.await {
        client.admin().release_backup(backup.id).await.ok();
        return Err(error);
    }
    Ok(out.item(
        || json!({"id": backup.id, "expires": backup.expires, "bytes": bytes, "written": written}),
        || {
            format!(
                "backup {}: wrote {written} of {bytes} bytes; its data is kept until {}",
                backup.id,
                time(backup.expires)
            )
        },
    )?)
}

pub async fn list(client: &Client, out: &mut Output) -> Result<()> {
    let backups = client.status().await?.backups;
    let values = backups.iter().map(
        |backup| json!({"id": backup.id, "created": backup.created, "expires": backup.expires}),
    );
    let rows = backups.iter().map(|backup| {
        [
            backup.id.to_string(),
            time(backup.created),
            time(backup.expires),
        ]
    });
    Ok(out.item(
        || values.collect::<Value>(),
        || table(["BACKUP", "CREATED", "KEPT UNTIL"], rows),
    )?)
}

fn find(dir: &Path, id: Option<u64>) -> Result<Manifest> {
    let files = fs::read_dir(dir).with_context(|| dir.display().to_string())?;
    let is_wanted = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("backup-")
            && name.ends_with(&id.map_or(".json".into(), |id| format!("-{id}.json")))
    };
    let file = files
        .flatten()
        .map(|file| file.path())
        .filter(is_wanted)
        .max()
        .with_context(|| format!("{}: has no such backup", dir.display()))?;
    let manifest: Manifest = serde_json::from_slice(&fs::read(&file)?)
        .with_context(|| format!("{}: is damaged", file.display()))?;
    ensure!(
        manifest.format == FORMAT,
        "{}: is in format {}, and this Tarn reads format {FORMAT}",
        file.display(),
        manifest.format
    );
    Ok(manifest)
}

pub async fn restore(config: &Config, dir: &Path, id: Option<u64>, least_epoch: u32) -> Result<()> {
    let manifest = find(dir, id)?;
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
    let mut folders = Folders::claim(config)?;
    let identity = &folders.identity;
    let same_cluster = identity.cluster_name == manifest.cluster_name
        && identity
            .cluster_id
            .is_none_or(|id| id == manifest.cluster_id);
    ensure!(
        same_cluster,
        "{}: the backup belongs to another cluster than this node",
        dir.display()
    );
    let epoch = identity
        .epoch
        .max(manifest.epoch)
        .saturating_add(1)
        .max(least_epoch);
    ensure!(
        epoch <= LAST_EPOCH,
        "the cluster was restored {LAST_EPOCH} times, which is the limit"
    );

    // Beside the present rings, which stay until the new ones are whole.
    let draft = tempfile::Builder::new()
        .prefix("rings-restoring-")
        .tempdir_in(&config.node.dir)?;
    let rows = |ring: RingId| {
        let names = manifest
            .rings
            .get(&ring.0)
            .map(|names| names.iter().map(|name| read_run(dir, name)));
        let missing = names
            .is_none()
            .then(|| Err(io::Error::other(format!("the backup lacks {ring}"))));
        names
            .into_iter()
            .flatten()
            .chain(missing)
            .map(|run| Ok(Rows::decode(bytes::Bytes::from(run?))?))
    };
    let map = tarn_metaserver::restore(draft.path(), identity.node(), epoch, rows).await?;

    // The epoch first: a crash below then leaves a node without rings, not one with the old epoch's.
    folders.set_rings_aside()?;
    let identity = &mut folders.identity;
    (identity.cluster_id, identity.epoch, identity.has_joined) =
        (Some(manifest.cluster_id), epoch, true);
    identity.restored = tarn_proto::now().max(identity.restored + 1);
    folders.save_identity()?;
    fs::rename(draft.keep(), folders.rings())?;
    folders.save_map(&map)?;

    if manifest.expires < tarn_proto::now() {
        crate::tell(
            "this backup has expired, so files that were deleted since may have lost their data",
        );
    }
    crate::tell(&format!(
        "restored backup {} of {}; start the nodes; after `tarn fsck --all-accounts`, run `tarn admin collector resume`",
        manifest.id,
        time(manifest.created)
    ));
    Ok(())
}
