//! What processes have used, from `/proc`.

use std::fs;
use std::time::Duration;

use crate::cluster::Cluster;

/// The unit of the times in `/proc/PID/stat`.
const TICK_MS: u64 = 10;

pub fn pids(cluster: &Cluster) -> impl Iterator<Item = String> {
    let pid = |node| fs::read_to_string(cluster.node_dir(node).join("pid")).unwrap();
    (1..=cluster.nodes).map(move |node| pid(node).trim().to_owned())
}

/// The most memory that a process has had resident, in MiB.
pub fn peak(pid: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(
        line.trim()
            .strip_suffix(" kB")?
            .parse::<u64>()
            .ok()?
            .div_ceil(1024),
    )
}

/// The highest [`peak`] of any node.
pub fn highest_peak(cluster: &Cluster) -> u64 {
    pids(cluster).filter_map(|pid| peak(&pid)).max().unwrap()
}

/// Each node's time on a CPU so far, in user mode and in the kernel.
pub fn cpu_times(cluster: &Cluster) -> Vec<Duration> {
    let time = |pid| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let fields = stat.rsplit(')').next().unwrap().split_whitespace();
        // `utime` and `stime`.
        let ticks: u64 = fields
            .skip(11)
            .take(2)
            .map(|field| field.parse::<u64>().unwrap())
            .sum();
        Duration::from_millis(ticks * TICK_MS)
    };
    pids(cluster).map(time).collect()
}
