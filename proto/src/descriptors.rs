//! How a node divides its limit on open files, so that no use of descriptors can starve another.
//!
//! What the shares leave, about a quarter, is for connections to other nodes and to storage accounts, and
//! for the files of the disks' logs.

use std::io;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

/// The lowest limit under which a node is known to work.
pub const MINIMUM: usize = 1024;
/// How long [`shortage`] goes on reporting one that has passed.
const REMEMBERED: Duration = Duration::from_secs(60);

/// The most that a node has of each thing that holds descriptors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shares {
    /// The limit that is divided.
    pub limit: usize,
    /// Table files of the rings' state that are kept open.
    pub ring_files: usize,
    /// Connections to the gateway's address.
    pub clients: usize,
    /// Connections to the address for monitors.
    pub monitors: usize,
    /// Connections in their handshake, at each of a node's three addresses.
    pub handshakes: usize,
    /// Replicas that take appends and have a file of their own.
    pub live_files: usize,
    /// Replicas that are kept open for reads.
    pub cached_files: usize,
    /// Threads that work on data disks, each with up to two files.
    pub disk_threads: usize,
}

impl Shares {
    fn of(limit: usize) -> Self {
        let part = |divisor: usize, most: usize| (limit / divisor).clamp(1, most);
        Self {
            limit,
            ring_files: part(8, 2048),
            clients: part(4, 1 << 18),
            monitors: part(64, 1024),
            handshakes: part(32, 1024),
            live_files: part(8, 50_000),
            cached_files: part(16, 2048),
            disk_threads: part(32, 192),
        }
    }
}

/// The division of the limit that the process has at the first call, so a node raises its limit before.
pub fn shares() -> Shares {
    static SHARES: LazyLock<Shares> = LazyLock::new(|| {
        let limit = getrlimit(Resource::Nofile).current;
        let limit = limit.map_or(usize::MAX, |limit| limit as usize);
        if limit < MINIMUM {
            tracing::warn!(
                "the limit on open files is {limit}, and a node needs at least {MINIMUM}; raise the hard limit (ulimit -Hn, LimitNOFILE)"
            );
        }
        Shares::of(limit)
    });
    *SHARES
}

/// Whether the process or the machine has run out of descriptors, which says nothing about any file.
pub fn ran_out(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    )
}

static LAST_SHORTAGE: Mutex<Option<(Instant, &'static str)>> = Mutex::new(None);

/// Notes that something was refused for lack of descriptors. The first of a series is logged.
pub fn note_shortage(effect: &'static str) {
    let before = LAST_SHORTAGE.lock().replace((Instant::now(), effect));
    if before.is_none_or(|(when, _)| when.elapsed() > REMEMBERED) {
        let limit = shares().limit;
        tracing::warn!(limit, "the node is short of file descriptors: {effect}");
    }
}

/// Why the node is short of descriptors, if its limit is too low or it has run out in the last minute.
pub fn shortage() -> Option<String> {
    let limit = shares().limit;
    let last = *LAST_SHORTAGE.lock();
    match last.filter(|(when, _)| when.elapsed() <= REMEMBERED) {
        Some((_, effect)) => Some(format!("{effect}, under a limit of {limit} open files")),
        None => (limit < MINIMUM).then(|| {
            format!("its limit on open files is {limit}, and it needs at least {MINIMUM}")
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_leave_a_quarter_of_any_limit() {
        for limit in [MINIMUM, 4096, 65_536, 1 << 20, usize::MAX] {
            let shares = Shares::of(limit);
            let connections = shares.clients + shares.monitors + 3 * shares.handshakes;
            let replicas = shares.live_files + shares.cached_files + 2 * shares.disk_threads;
            let taken = shares.ring_files + connections + replicas;
            assert!(limit - taken >= limit / 4, "{shares:?}");
        }
    }
}
