//! One disk's folders, and its free space.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::StatVfs;
use rustix::io::Errno;
use tarn_proto::ids::ExtentId;
use tarn_proto::v1::{DiskStatus, Tier};

/// A folder on a disk of its own.
#[derive(Clone, Debug)]
pub struct DiskOptions {
    /// Where replicas go.
    pub folder: PathBuf,
    /// What kind of disk it is.
    pub tier: Tier,
    /// The free bytes below which it takes no more data.
    pub reserve: u64,
}

/// Replicas whose final length this node has yet to hear are in `open/`, so that a restart finds
/// them without looking at the rest. Those are spread over `sealed/00/` to `sealed/ff/`.
pub struct Disk {
    options: DiskOptions,
    failed: AtomicBool,
}

impl Disk {
    /// A disk that cannot be prepared counts as failed, and the node goes on with its others.
    pub fn open(options: DiskOptions) -> Self {
        let disk = Self {
            options,
            failed: AtomicBool::new(false),
        };
        disk.fail_on(disk.make_folders());
        disk
    }

    fn make_folders(&self) -> io::Result<()> {
        let root = &self.options.folder;
        let shards = (0..=u8::MAX).map(|shard| self.folder(Some(shard)));
        for folder in [
            root.join("sealed"),
            root.join("quarantine"),
            self.folder(None),
        ]
        .into_iter()
        .chain(shards)
        {
            if !folder.is_dir() {
                fs::create_dir(folder)?;
            }
        }
        File::open(root.join("sealed"))?.sync_all()?;
        File::open(root)?.sync_all()
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    /// Writes to the disk, and takes it out of use if that fails. One bad file says little about a disk,
    /// so errors on replicas only get those replicas replaced.
    pub fn probe(&self) {
        let write = || {
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.options.folder.join("probe"))?;
            file.write_all(b"probe")?;
            file.sync_data()
                .and(fs::metadata(self.folder(None)).map(drop))
        };
        if !self.has_failed() {
            self.fail_on(write());
        }
    }

    fn fail_on(&self, outcome: io::Result<()>) {
        // Running out of space, memory or file handles is not the disk's fault.
        const PASSING: [Errno; 5] = [
            Errno::NOSPC,
            Errno::DQUOT,
            Errno::NOMEM,
            Errno::MFILE,
            Errno::NFILE,
        ];
        if let Err(error) = outcome
            && Errno::from_io_error(&error).is_none_or(|code| !PASSING.contains(&code))
        {
            tracing::error!(disk = ?self.options.folder, %error, "the disk has failed and is out of use");
            self.failed.store(true, Ordering::Relaxed);
        }
    }

    /// One shard of `sealed/`, or else `open/`.
    fn folder(&self, shard: Option<u8>) -> PathBuf {
        self.options
            .folder
            .join(shard.map_or("open".into(), |shard| format!("sealed/{shard:02x}")))
    }

    pub fn open_path(&self, extent: ExtentId) -> PathBuf {
        self.folder(None).join(extent.to_string())
    }

    pub fn sealed_path(&self, extent: ExtentId) -> PathBuf {
        self.folder(Some(extent.0 as u8)).join(extent.to_string())
    }

    /// It has a folder for each job that has transient files here.
    pub fn transient_folder(&self) -> PathBuf {
        self.options.folder.join("transient")
    }

    /// Where the bytes go that were cut from a replica at `position`.
    pub fn quarantine_path(&self, extent: ExtentId, position: u64) -> PathBuf {
        self.options
            .folder
            .join(format!("quarantine/{extent}-{position}"))
    }

    /// The replicas in one shard of `sealed/`, or else in `open/`.
    pub fn list(&self, shard: Option<u8>) -> io::Result<Vec<ExtentId>> {
        let mut extents = Vec::new();
        for file in fs::read_dir(self.folder(shard))? {
            let id = file?
                .file_name()
                .to_str()
                .and_then(|name| u64::from_str_radix(name, 16).ok());
            extents.extend(id.map(ExtentId));
        }
        Ok(extents)
    }

    /// Deletes what has been in quarantine for `age`.
    pub fn empty_quarantine(&self, age: Duration) -> io::Result<()> {
        for file in fs::read_dir(self.options.folder.join("quarantine"))? {
            let file = file?;
            if file.metadata()?.modified()?.elapsed().unwrap_or_default() >= age {
                fs::remove_file(file.path())?;
            }
        }
        Ok(())
    }

    pub fn status(&self) -> DiskStatus {
        let stats = rustix::fs::statvfs(&self.options.folder)
            .ok()
            .filter(|_| !self.has_failed());
        let bytes = |blocks: fn(&StatVfs) -> u64| {
            stats
                .as_ref()
                .map_or(0, |stats| blocks(stats).saturating_mul(stats.f_frsize))
        };
        DiskStatus {
            path: self.options.folder.to_string_lossy().into_owned(),
            tier: self.options.tier.into(),
            capacity: bytes(|stats| stats.f_blocks),
            available: bytes(|stats| stats.f_bavail),
            failed: self.has_failed(),
        }
    }

    pub fn tier(&self) -> Tier {
        self.options.tier
    }

    /// Whether more may be written. The reserve keeps room for deleting, and for rings on the same disk.
    pub fn has_room(&self) -> bool {
        // With room for a new file but not for a block, gateways would choose this disk again and again.
        let reserve = self
            .options
            .reserve
            .max(2 * tarn_proto::limits::BLOCK_BYTES as u64);
        self.status().available > reserve && !tarn_proto::faults::is_on("disk-full")
    }
}

/// Makes the name of a new file durable.
pub fn sync_name(file: &Path) -> io::Result<()> {
    File::open(file.parent().unwrap_or(file))?.sync_all()
}

pub fn full() -> tarn_proto::Error {
    io::Error::from(io::ErrorKind::StorageFull).into()
}
