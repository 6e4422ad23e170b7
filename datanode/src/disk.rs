//! One disk: its two engines, its other folders, and its free space.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::StatVfs;
use rustix::io::Errno;
use tarn_proto::faults;
use tarn_proto::ids::ExtentId;
use tarn_proto::v1::{DiskStatus, Tier};

use crate::engine::{Engine, Files, Log};

/// For so long, a disk that had room is taken to have it still.
const JUST_NOW: Duration = Duration::from_millis(50);

/// A folder on a disk of its own.
#[derive(Clone, Debug)]
pub struct DiskOptions {
    /// Where replicas go.
    pub folder: PathBuf,
    /// What kind of disk it is.
    pub tier: Tier,
    /// The free bytes below which it takes no more data.
    pub reserve: u64,
    /// Whether it is known to have failed. It is then reported, and never touched.
    pub has_failed: bool,
}

pub struct Disk {
    options: DiskOptions,
    pub files: Files,
    /// Absent if the disk had failed from the start.
    pub log: Option<Log>,
    failed: AtomicBool,
    /// When it was last asked for room, if it had some.
    roomy: Mutex<Option<Instant>>,
}

impl Disk {
    /// A disk that cannot be prepared counts as failed, and the node goes on with its others.
    pub fn open(options: DiskOptions, segment_bytes: u64) -> Self {
        let root = &options.folder;
        let files = Files::new(&options.folder);
        let prepare = || -> tarn_proto::Result<Log> {
            for folder in ["quarantine", "log"].map(|name| root.join(name)) {
                if !folder.is_dir() {
                    fs::create_dir(folder)?;
                }
            }
            files.prepare()?;
            File::open(root)?.sync_all()?;
            Log::open(&root.join("log"), segment_bytes)
        };
        let log = if options.has_failed {
            None
        } else {
            prepare()
                .inspect_err(|error| report_failure(root, error))
                .ok()
        };
        Self {
            failed: AtomicBool::new(log.is_none()),
            roomy: Mutex::default(),
            options,
            files,
            log,
        }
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
                .and(fs::metadata(self.options.folder.join("open")).map(drop))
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
            report_failure(&self.options.folder, &error);
            self.failed.store(true, Ordering::Relaxed);
        }
    }

    /// Holds a folder for each job that has transient files on this disk.
    pub fn transient_folder(&self) -> PathBuf {
        self.options.folder.join("transient")
    }

    /// Where the bytes go that were cut from a replica at `position`.
    pub fn quarantine_path(&self, extent: ExtentId, position: u64) -> PathBuf {
        self.options
            .folder
            .join(format!("quarantine/{extent}-{position}"))
    }

    /// The sealed replicas whose id ends in the byte `shard`, or else the open ones.
    pub fn list(&self, shard: Option<u8>) -> io::Result<Vec<ExtentId>> {
        let mut extents = self.files.list(shard)?;
        if let Some(log) = &self.log {
            extents.extend(log.list(shard)?);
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
        let has_room =
            self.status().available > reserve + self.log.as_ref().map_or(0, Log::headroom);
        *self.roomy.lock() = has_room.then(Instant::now);
        has_room && !faults::is_on("disk-full")
    }

    /// Whether [`Self::has_room`] has just said so. Unlike that, this cannot hang along with the disk.
    pub fn had_room_just_now(&self) -> bool {
        self.roomy
            .lock()
            .is_some_and(|when| when.elapsed() < JUST_NOW)
            && !self.has_failed()
            && !faults::is_on("disk-full")
    }

    /// Whether `bytes` may be written in order to free as many. That may take most of the reserve.
    pub fn require_room_to_move(&self, bytes: u64) -> tarn_proto::Result<()> {
        if bytes == 0 || self.status().available > bytes + self.options.reserve / 4 {
            Ok(())
        } else {
            Err(full())
        }
    }
}

fn report_failure(disk: &Path, error: &impl std::fmt::Display) {
    tracing::error!(?disk, %error, "the disk has failed and is out of use");
}

pub fn full() -> tarn_proto::Error {
    io::Error::from(io::ErrorKind::StorageFull).into()
}
