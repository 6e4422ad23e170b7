//! The data disks that a node has used, so that a disk which is not mounted is never taken for a new one.
//!
//! A mount that has failed leaves an empty folder on the file system above it. Replicas that were written there would be
//! hidden as soon as the disk is mounted again.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tarn_proto::settings;

use crate::local;

const FILE: &str = "disks.toml";
/// A folder with any of these has been a disk.
const CONTENTS: [&str; 4] = ["identity.toml", "open", "sealed", "log"];

/// Where a disk's folder was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Mount {
    /// How many levels above the folder its file system is mounted.
    levels_up: usize,
    /// Tells that file system from one that is made later, and mounted in the same place.
    file_system: String,
}

impl Mount {
    /// For a `folder` that need not exist.
    fn of(folder: &Path) -> Option<Self> {
        let (missing, existing) = folder
            .ancestors()
            .enumerate()
            .find(|(_, path)| path.exists())?;
        let existing = existing.canonicalize().ok()?;
        let device = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev()).ok();
        let on_same_device = existing
            .ancestors()
            .take_while(|path| device(path) == device(&existing));
        let (levels, mount_point) = on_same_device.enumerate().last()?;
        // XFS derives its id from the device's number, which a new disk inherits.
        let id = rustix::fs::statvfs(mount_point).ok()?.f_fsid;
        let created = fs::metadata(mount_point).ok()?.created().ok();
        let created = created.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        Some(Self {
            levels_up: missing + levels,
            file_system: format!("{id:x}-{:x}", created.unwrap_or_default().as_nanos()),
        })
    }

    /// Whether another file system than the `known` one is mounted at the same place, or closer to the folder.
    fn replaces(&self, known: &Self) -> bool {
        self.levels_up <= known.levels_up && self.file_system != known.file_system
    }
}

/// Whether `folder` is missing, or has nothing that a disk of Tarn has.
pub fn is_blank(folder: &Path) -> bool {
    CONTENTS
        .iter()
        .all(|name| matches!(folder.join(name).try_exists(), Ok(false)))
}

/// By the disk's folder, which is relative to the node's own if it lies within that.
pub struct KnownDisks {
    node_folder: PathBuf,
    mounts: BTreeMap<String, Mount>,
}

impl KnownDisks {
    /// For a node that has used no disk yet.
    pub fn none(node_folder: &Path) -> Self {
        Self {
            node_folder: node_folder.to_owned(),
            mounts: BTreeMap::new(),
        }
    }

    /// The first release keeps no such list, so its folders have none at first.
    pub fn read(node_folder: &Path) -> Result<Self> {
        let mut known = Self::none(node_folder);
        let file = node_folder.join(FILE);
        if file.exists() {
            let mounts = settings::read(&file)
                .ok()
                .and_then(|table| table.try_into().ok());
            known.mounts = mounts.with_context(|| {
                format!("{}: is damaged; make sure that every data disk is mounted, then delete this file", file.display())
            })?;
        }
        Ok(known)
    }

    fn key(&self, folder: &Path) -> String {
        let folder = folder.strip_prefix(&self.node_folder).unwrap_or(folder);
        PathBuf::from_iter(folder.components())
            .to_string_lossy()
            .into_owned()
    }

    /// Whether the disk at `folder` is gone, and no new one is mounted in its place.
    pub fn is_missing(&self, folder: &Path) -> bool {
        self.mounts.get(&self.key(folder)).is_some_and(|known| {
            is_blank(folder) && !Mount::of(folder).is_some_and(|now| now.replaces(known))
        })
    }

    /// Stores the list, with the disks that are `in_use` as they are now. Those that are `out_of_use` stay as they were.
    pub fn save(mut self, in_use: &[PathBuf], out_of_use: &[PathBuf]) -> Result<()> {
        let kept = Vec::from_iter(out_of_use.iter().map(|folder| self.key(folder)));
        self.mounts.retain(|key, _| kept.contains(key));
        for folder in in_use {
            let key = self.key(folder);
            self.mounts
                .extend(Mount::of(folder).map(|mount| (key, mount)));
        }
        self.store()
    }

    /// Has the next start take these folders as new disks.
    pub fn forget(mut self, folders: &[PathBuf]) -> Result<()> {
        for folder in folders {
            self.mounts.remove(&self.key(folder));
        }
        self.store()
    }

    fn store(&self) -> Result<()> {
        local::write_settings(
            &self.node_folder.join(FILE),
            &toml::Table::try_from(&self.mounts)?,
        )
    }
}
