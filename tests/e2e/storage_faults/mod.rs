//! Disks, storage accounts and limits that are not what they were.

mod accounts;
mod descriptors;
mod downloads;
mod hung_disks;
mod mounts;
mod upkeep;

use crate::cluster::{Cluster, eventually};
use crate::http::http_get;

/// The sum of a node's series whose lines start with `prefix`.
fn metric(cluster: &Cluster, node: usize, prefix: &str) -> f64 {
    let text = http_get(&cluster.gateway(node), "/metrics");
    let lines = text.lines().filter(|line| line.starts_with(prefix));
    lines
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

/// A node's log: in its folder, beside it in a `Rig`, or that of `tarn up` if the node runs in that process.
fn log(cluster: &Cluster, node: usize) -> String {
    let dir = cluster.node_dir(node);
    let files = [
        dir.join("log"),
        dir.with_extension("log"),
        dir.with_file_name("log"),
    ];
    let mut logs = files.iter().flat_map(std::fs::read_to_string);
    logs.next().unwrap()
}

async fn until_logged(cluster: &Cluster, node: usize, words: &str) {
    eventually(words, async || log(cluster, node).contains(words)).await;
}
