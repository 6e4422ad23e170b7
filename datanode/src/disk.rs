//! One disk's folders, and its free space.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tarn_proto::ids::ExtentId;
use tarn_proto::v1::{DiskStatus, Tier};

/// A folder on a disk of its own.
#[derive(Clone, Debug)]
pub struct DiskOptions {
    /// Where replicas go.
    pub folder: PathBuf,
    /// What kind of disk it is.
    pub tier: Tier,
    /// The free bytes below which it takes no new replicas.
    pub reserve: u64,
}

/// Replicas whose final length this node has yet to hear are in `open/`, so that a restart finds
/// them without looking at the rest. Those are spread over `sealed/00/` to `sealed/ff/`.
pub struct Disk(DiskOptions);

impl Disk {
    pub fn open(options: DiskOptions) -> io::Result<Self> {
        let root = &options.folder;
        for shard in 0..=u8::MAX {
            fs::create_dir_all(root.join(format!("sealed/{shard:02x}")))?;
        }
        fs::create_dir_all(root.join("open"))?;
        fs::create_dir_all(root.join("quarantine"))?;
        File::open(root.join("sealed"))?.sync_all()?;
        File::open(root)?.sync_all()?;
        Ok(Self(options))
    }

    pub fn open_path(&self, extent: ExtentId) -> PathBuf {
        self.0.folder.join(format!("open/{extent}"))
    }

    pub fn sealed_path(&self, extent: ExtentId) -> PathBuf {
        self.0
            .folder
            .join(format!("sealed/{:02x}/{extent}", extent.0 as u8))
    }

    /// Where the bytes go that were cut from a replica at `position`.
    pub fn quarantine_path(&self, extent: ExtentId, position: u64) -> PathBuf {
        self.0
            .folder
            .join(format!("quarantine/{extent}-{position}"))
    }

    pub fn list_open(&self) -> io::Result<Vec<ExtentId>> {
        let mut extents = Vec::new();
        for file in fs::read_dir(self.0.folder.join("open"))? {
            let id = file?
                .file_name()
                .to_str()
                .and_then(|name| u64::from_str_radix(name, 16).ok());
            extents.extend(id.map(ExtentId));
        }
        Ok(extents)
    }

    pub fn status(&self) -> io::Result<DiskStatus> {
        let stats = rustix::fs::statvfs(&self.0.folder)?;
        Ok(DiskStatus {
            path: self.0.folder.to_string_lossy().into_owned(),
            tier: self.0.tier.into(),
            capacity: stats.f_blocks.saturating_mul(stats.f_frsize),
            available: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    /// Whether a new replica for `tier` can go here.
    pub fn takes(&self, tier: Tier) -> bool {
        self.0.tier == tier
            && self
                .status()
                .is_ok_and(|status| status.available > self.0.reserve)
    }
}

/// Makes the name of a new file durable.
pub fn sync_name(file: &Path) -> io::Result<()> {
    File::open(file.parent().unwrap_or(file))?.sync_all()
}
