//! `tarn admin backup`: backups of the metadata in a local folder.
//!
//! The folder holds runs of rows, each named by its hash, and a manifest for each backup that lists its
//! runs. A run that an earlier backup has is not written again, and the manifest is written last,
//! so a backup that is cut off leaves only runs, which the next one can use.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use futures::TryStreamExt;
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tarn_client::Client;
use tarn_proto::ids::RingId;
use tarn_proto::version::{self, Format};
use tarn_proto::wire::BackupFormat;

use super::output::{Output, table, time};
use crate::local;

const RUNS: &str = "runs";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format: Format,
    pub id: u64,
    pub created: u64,
    pub expires: u64,
    pub cluster_name: String,
    pub cluster_id: u64,
    pub epoch: u32,
    /// Each ring's runs, in order.
    pub rings: BTreeMap<u32, Vec<String>>,
}

fn hash(run: &[u8]) -> String {
    format!("{:x}", Sha256::digest(run))
}

/// The format that `run` names, if it is the run that stands first in a backup for that purpose, and has no rows.
fn format_in(run: &[u8]) -> Option<Format> {
    let named = BackupFormat::decode(run).ok().filter(|_| !run.is_empty());
    named.map(|named| Format(named.format))
}

pub fn read_run(dir: &Path, name: &str) -> io::Result<Vec<u8>> {
    let file = dir.join(RUNS).join(name);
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
    let _lock = local::lock(&dir.join(RUNS))?;
    let (header, mut runs) = client.admin().backup(keep).await?;
    let backup = header.backup.unwrap_or_default();
    let mut manifest = Manifest {
        format: Format::V1,
        id: backup.id,
        created: backup.created,
        expires: backup.expires,
        cluster_name: header.cluster_name,
        cluster_id: header.cluster_id,
        epoch: header.epoch,
        rings: BTreeMap::new(),
    };
    let mut bytes = 0;
    let mut written = 0;
    let write = async {
        while let Some(run) = runs.try_next().await? {
            let name = hash(&run.rows);
            manifest.format = format_in(&run.rows).unwrap_or(manifest.format);
            if full || read_run(dir, &name).is_err() {
                local::replace(&dir.join(RUNS).join(&name), &run.rows)?;
                written += run.rows.len();
            }
            bytes += run.rows.len();
            manifest.rings.entry(run.ring).or_default().push(name);
        }
        local::replace(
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

/// The manifest of the backup with this `id`, or of the latest.
pub fn find(dir: &Path, id: Option<u64>) -> Result<Manifest> {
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
    let damaged = || format!("{}: is damaged", file.display());
    let manifest: Value = serde_json::from_slice(&fs::read(&file)?).with_context(damaged)?;
    // First, since nothing else in it need be as it is in this format.
    let format = manifest["format"].as_i64().with_context(damaged)?;
    version::require_format(&format!("{}: the backup", file.display()), format)?;
    let mut manifest: Manifest = serde_json::from_value(manifest).with_context(damaged)?;
    // The first release's command line writes format 1 into the manifest, whatever the cluster uses.
    if let Some(runs) = manifest.rings.get_mut(&RingId::CLUSTER.0)
        && let Some(first) = runs.first()
        && let Some(format) = format_in(&read_run(dir, first)?)
    {
        version::require_format(&format!("{}: the backup", file.display()), format.0.into())?;
        runs.remove(0);
    }
    Ok(manifest)
}
