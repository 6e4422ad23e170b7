//! One disk: its two engines, its other folders, and its free space.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use tarn_proto::ids::ExtentId;
use tarn_proto::v1::{DiskDetails, DiskStatus, Tier};
use tarn_proto::{Error, Result, descriptors, events, faults};
use tokio::sync::watch;

use crate::engine::{Engine, Files, Log};
use crate::space::{self, Space, SpaceGauge};

/// For so long, a disk that had room is taken to have it still.
const JUST_NOW: Duration = Duration::from_millis(50);
/// More than a disk is written in that time.
const PLENTY: u64 = 1 << 30;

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

/// What is known of a disk. `probe.rs` tells how it changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Working,
    /// It is late to answer. Its replicas are out of reach, but not lost.
    Stalled,
    /// The node lacked the descriptors or the memory to open it. Its replicas are not lost either.
    Unopened,
    /// It has not answered for so long that it counts as failed.
    Hung,
    /// It has returned an error.
    Broken,
}

pub struct Disk {
    options: DiskOptions,
    pub files: Files,
    /// Both are absent if the disk could not be opened.
    pub log: Option<Log>,
    gauge: Option<SpaceGauge>,
    /// 0 if it is unknown.
    file_system: u64,
    health: watch::Sender<Health>,
    /// When it was last asked for room, if it had some.
    roomy: Mutex<Option<Instant>>,
}

impl Disk {
    /// A disk that cannot be prepared is out of use, and the node goes on with its others.
    pub fn open(options: DiskOptions, segment_bytes: u64) -> Self {
        let root = &options.folder;
        let files = Files::new(&options.folder);
        let prepare = || -> Result<(Log, SpaceGauge)> {
            for folder in ["quarantine", "log"].map(|name| root.join(name)) {
                if !folder.is_dir() {
                    fs::create_dir(folder)?;
                }
            }
            files.prepare()?;
            File::open(root)?.sync_all()?;
            let gauge = SpaceGauge::start(root.clone())?;
            gauge.fresh();
            Ok((Log::open(&root.join("log"), segment_bytes)?, gauge))
        };
        let (health, opened) = match (!options.has_failed).then(prepare) {
            None => (Health::Broken, None),
            Some(Ok(opened)) => (Health::Working, Some(opened)),
            Some(Err(error)) if error.is_transient() => {
                tracing::error!(disk = ?root, %error, "cannot open the disk; raise the node's limits and restart it");
                (Health::Unopened, None)
            }
            Some(Err(error)) => {
                report_failure(root, &error);
                (Health::Broken, None)
            }
        };
        let (log, gauge) = opened.unzip();
        Self {
            file_system: log
                .as_ref()
                .and_then(|_| space::file_system_of(root).ok())
                .unwrap_or(0),
            health: watch::Sender::new(health),
            roomy: Mutex::default(),
            options,
            files,
            log,
            gauge,
        }
    }

    pub fn folder(&self) -> &Path {
        &self.options.folder
    }

    pub fn health(&self) -> Health {
        *self.health.borrow()
    }

    /// Returns what it was before.
    pub fn set_health(&self, health: Health) -> Health {
        self.health.send_replace(health)
    }

    pub fn is_working(&self) -> bool {
        self.health() == Health::Working
    }

    /// Whether its replicas count as lost.
    pub fn has_failed(&self) -> bool {
        matches!(self.health(), Health::Hung | Health::Broken)
    }

    pub fn require_working(&self) -> Result<()> {
        self.is_working().then_some(()).ok_or_else(silent)
    }

    /// Waits for `work`, unless the disk goes out of use first.
    pub async fn while_working<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut health = self.health.subscribe();
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            _ = health.wait_for(|health| *health != Health::Working) => Err(silent()),
        }
    }

    /// Writes to the disk and asks for its free space, for however long that takes. One bad file says little
    /// about a disk, so errors on replicas only get those replicas replaced.
    pub fn probe(&self) -> io::Result<()> {
        while self.gauge.as_ref().is_some_and(SpaceGauge::is_stuck) {
            std::thread::sleep(JUST_NOW);
        }
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.options.folder.join("probe"))?;
        file.write_all(b"probe")?;
        file.sync_data()?;
        fs::metadata(self.options.folder.join("open")).map(drop)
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

    fn space(&self, read: impl FnOnce(&SpaceGauge) -> Space) -> Space {
        let gauge = self.gauge.as_ref().filter(|_| !self.has_failed());
        gauge.map(read).unwrap_or_default()
    }

    /// Never waits for the disk.
    pub fn status(&self) -> DiskStatus {
        let space = self.space(SpaceGauge::last);
        DiskStatus {
            path: self.options.folder.to_string_lossy().into_owned(),
            tier: self.options.tier.into(),
            capacity: space.capacity,
            available: space.available,
            failed: self.has_failed(),
        }
    }

    /// What [`Self::status`] has no field for.
    pub fn details(&self) -> DiskDetails {
        let mut details = DiskDetails::default();
        details.file_system = self.file_system;
        details.reserved = self.space(SpaceGauge::last).reserved;
        details
    }

    pub fn tier(&self) -> Tier {
        self.options.tier
    }

    /// The free bytes that take no data. They keep room for deleting, and for rings on the same disk.
    fn reserve(&self) -> u64 {
        // With room for a new file but not for a block, gateways would choose this disk again and again.
        let least = 2 * tarn_proto::limits::BLOCK_BYTES as u64;
        self.options.reserve.max(least) + self.log.as_ref().map_or(0, Log::headroom)
    }

    fn takes_data(&self) -> bool {
        self.is_working() && !faults::is_on("disk-full")
    }

    /// Whether more may be written. It waits for a new reading, unless there was plenty of room just now.
    pub fn has_room(&self) -> bool {
        if !self.takes_data() {
            return false;
        }
        let reserve = self.reserve();
        let read = |gauge: &SpaceGauge| {
            let recent = gauge.within(JUST_NOW);
            recent
                .filter(|space| space.available.saturating_sub(reserve) > PLENTY)
                .unwrap_or_else(|| gauge.fresh())
        };
        let has_room = self.space(read).available > reserve;
        *self.roomy.lock() = has_room.then(Instant::now);
        has_room
    }

    /// The same by the last reading, without waiting.
    pub fn had_room(&self) -> bool {
        self.takes_data() && self.space(SpaceGauge::last).available > self.reserve()
    }

    /// Whether [`Self::has_room`] has just said so.
    pub fn had_room_just_now(&self) -> bool {
        self.roomy
            .lock()
            .is_some_and(|when| when.elapsed() < JUST_NOW)
            && self.takes_data()
    }

    pub fn require_room(&self) -> Result<()> {
        self.require_working()?;
        self.has_room().then_some(()).ok_or_else(full)
    }

    /// Whether `bytes` may be written in order to free as many. That may take most of the reserve.
    pub fn require_room_to_move(&self, bytes: u64) -> Result<()> {
        self.require_working()?;
        if bytes == 0 || self.space(SpaceGauge::fresh).available > bytes + self.options.reserve / 4
        {
            Ok(())
        } else {
            Err(full())
        }
    }
}

/// Running out of space, memory or descriptors is not the disk's fault.
pub fn is_at_fault(error: &io::Error) -> bool {
    let is_shortage = matches!(
        Errno::from_io_error(error),
        Some(Errno::NOSPC | Errno::DQUOT | Errno::NOMEM)
    );
    !is_shortage && !descriptors::ran_out(error)
}

pub fn report_failure(disk: &Path, error: &impl std::fmt::Display) {
    events::warning(format!(
        "the disk has failed and is out of use: {}: {error}",
        disk.display()
    ));
}

pub fn full() -> Error {
    io::Error::from(io::ErrorKind::StorageFull).into()
}

pub fn silent() -> Error {
    Error::unavailable("a disk of the node does not answer")
}
