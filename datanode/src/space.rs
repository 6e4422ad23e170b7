//! The size and free space of a disk. Asking for them can hang along with the disk, so one thread does
//! the asking, and everyone else reads its last answer.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::{Condvar, Mutex};

/// How long a caller waits for a new reading, before it makes do with the last.
const PATIENCE: Duration = Duration::from_secs(1);

/// In bytes. All are 0 if the file system does not tell.
#[derive(Clone, Copy, Default)]
pub struct Space {
    pub capacity: u64,
    pub available: u64,
    /// What the file system keeps for root.
    pub reserved: u64,
}

/// The way to the thread, which ends when this is dropped.
pub struct SpaceGauge {
    requests: mpsc::SyncSender<()>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    reading: Mutex<Reading>,
    renewed: Condvar,
}

#[derive(Default)]
struct Reading {
    space: Space,
    /// When the call began that gave `space`.
    taken: Option<Instant>,
    /// When the call began that is under way.
    pending: Option<Instant>,
}

impl SpaceGauge {
    pub fn start(folder: PathBuf) -> io::Result<Self> {
        let (requests, requested) = mpsc::sync_channel(1);
        let shared = Arc::<Shared>::default();
        let theirs = shared.clone();
        let measure = move || {
            for () in requested {
                let began = Some(Instant::now());
                theirs.reading.lock().pending = began;
                let space = rustix::fs::statvfs(&folder).map(|stats| Space {
                    capacity: stats.f_blocks.saturating_mul(stats.f_frsize),
                    available: stats.f_bavail.saturating_mul(stats.f_frsize),
                    reserved: stats
                        .f_bfree
                        .saturating_sub(stats.f_bavail)
                        .saturating_mul(stats.f_frsize),
                });
                *theirs.reading.lock() = Reading {
                    space: space.unwrap_or_default(),
                    taken: began,
                    pending: None,
                };
                theirs.renewed.notify_all();
            }
        };
        std::thread::Builder::new()
            .name("disk-space".into())
            .spawn(measure)?;
        Ok(Self { requests, shared })
    }

    /// The last reading, without waiting. It has a new one taken for the next caller.
    pub fn last(&self) -> Space {
        self.requests.try_send(()).ok();
        self.shared.reading.lock().space
    }

    /// The last reading, if it is younger than `age`.
    pub fn within(&self, age: Duration) -> Option<Space> {
        let reading = self.shared.reading.lock();
        let is_recent = reading.taken.is_some_and(|taken| taken.elapsed() < age);
        is_recent.then_some(reading.space)
    }

    /// A reading from after the call, or the last if that takes too long. This blocks.
    pub fn fresh(&self) -> Space {
        let asked = Instant::now();
        let mut reading = self.shared.reading.lock();
        self.requests.try_send(()).ok();
        let deadline = reading.pending.unwrap_or(asked) + PATIENCE;
        let is_old = |reading: &mut Reading| reading.taken < Some(asked);
        self.shared
            .renewed
            .wait_while_until(&mut reading, is_old, deadline);
        reading.space
    }

    /// Whether the file system is keeping the thread waiting.
    pub fn is_stuck(&self) -> bool {
        let pending = self.shared.reading.lock().pending;
        pending.is_some_and(|began| began.elapsed() > PATIENCE)
    }
}

/// A number that is the same for all folders on one file system, in any process or container of this machine.
pub fn file_system_of(folder: &Path) -> io::Result<u64> {
    // Devices' numbers repeat on other machines, and so do the ids of file systems that were cloned from one image.
    let machine = fs::read("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| rustix::system::uname().nodename().to_bytes().to_vec());
    let (front, back) = machine.split_at(machine.len() / 2);
    let machine = u64::from(crc32fast::hash(front)) << 32 | u64::from(crc32fast::hash(back));
    Ok(machine ^ fs::metadata(folder)?.dev())
}
