//! Finding the disks that have failed, with an error or by not answering.
//!
//! Each disk has one probe under way at a time, on a thread of its own. A disk whose probe is late is
//! *stalled*: calls that need it fail at once, and nothing counts as lost. If the probe stays away, the disk
//! is *hung*, which counts as failed, so its replicas are made again. When the probe does return, the disk
//! is back, with what a restart would find on it. A disk that returns an error is out until a restart.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tarn_proto::jobs::{Job, Progress};
use tarn_proto::{Error, Result, events, faults};

use crate::Datanode;
use crate::disk::{self, Disk, Health};

/// Lateness is counted in rounds and not by the clock, which goes on while the process is suspended.
const ROUND: Duration = Duration::from_secs(1);
const STALLED_AFTER: u32 = 10;
const HUNG_AFTER: u32 = 30;

struct Probe {
    thread: JoinHandle<io::Result<()>>,
    /// How many rounds have found it under way.
    rounds: u32,
}

pub struct DiskProber {
    node: Arc<Datanode>,
    /// For each disk.
    probes: Vec<Option<Probe>>,
}

impl DiskProber {
    pub fn new(node: Arc<Datanode>) -> Self {
        let probes = node.store.disks().iter().map(|_| None).collect();
        Self { node, probes }
    }
}

/// Starts a probe of `disk`, or looks at the one that is under way, and returns it unless it has ended.
fn advance(node: &Datanode, disk: &Arc<Disk>, probe: Option<Probe>) -> Result<Option<Probe>> {
    let Some(Probe { thread, rounds }) = probe else {
        let disk = disk.clone();
        let thread = std::thread::Builder::new()
            .name("disk-probe".into())
            .spawn(move || disk.probe())?;
        return Ok(Some(Probe { thread, rounds: 0 }));
    };
    if !thread.is_finished() {
        let rounds = rounds.saturating_add(1);
        match rounds {
            STALLED_AFTER => change(node, disk, Health::Stalled, "it does not answer"),
            HUNG_AFTER => change(node, disk, Health::Hung, "it does not answer"),
            _ => {}
        }
        return Ok(Some(Probe { thread, rounds }));
    }
    let outcome = thread
        .join()
        .map_err(|_| Error::internal("a disk's probe has panicked"))?;
    match outcome {
        Err(error) if disk::is_at_fault(&error) => {
            change(node, disk, Health::Broken, &error.to_string());
        }
        // The probe has not reached the disk.
        Err(error) if tarn_proto::descriptors::ran_out(&error) => return Err(error.into()),
        _ => change(node, disk, Health::Working, ""),
    }
    Ok(None)
}

fn change(node: &Datanode, disk: &Arc<Disk>, health: Health, cause: &str) {
    if disk.set_health(health) == health {
        return;
    }
    let folder = disk.folder();
    match health {
        Health::Working => events::notice(format!(
            "the disk answers again and is in use: {}",
            folder.display()
        )),
        Health::Stalled => {
            events::warning(format!(
                "the disk does not answer, and takes no reads or writes: {}",
                folder.display()
            ));
            node.threads.write_off();
        }
        _ => disk::report_failure(folder, &cause),
    }
    // Which copy of a replica counts depends on the disks that are in use.
    node.store.forget_all();
    if health != Health::Working {
        let lives = Vec::from_iter(node.live.lock().values().cloned());
        for live in lives.iter().filter(|live| Arc::ptr_eq(&live.disk, disk)) {
            live.end(disk::silent());
        }
    }
}

impl Job for DiskProber {
    const NAME: &'static str = "probe disks";

    fn pause(&self) -> Duration {
        if faults::is_on("hasty-probes") {
            ROUND / 5
        } else {
            ROUND
        }
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let mut outcome = Ok(());
        for (disk, probe) in self.node.store.disks().iter().zip(&mut self.probes) {
            if matches!(disk.health(), Health::Broken | Health::Unopened) {
                continue;
            }
            match advance(&self.node, disk, probe.take()) {
                Ok(None) => progress.advance(1),
                Ok(under_way) => *probe = under_way,
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}
