//! Shows that memory follows neither the size of a file nor that of a folder. Linux only.
//!
//! `make scale` prints the tables of docs/performance.md. An argument, `file` or `folder`, runs one.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster/mod.rs"]
mod cluster;
mod parts;
#[expect(dead_code, reason = "another benchmark uses the rest")]
mod usage;

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{ChildStdout, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use tarn_client::CreateOptions;

use crate::cluster::{Cluster, noise};
use crate::parts::is_chosen;
use crate::usage::{highest_peak, peak, pids};

const FILE_BYTES: usize = 10 << 30;
const CHUNK: usize = 1 << 20;
const ENTRIES: usize = 1_000_000;

/// Runs a command, hands its output to `read`, and prints a row with the peaks during it.
fn measure(cluster: &Cluster, arguments: &[&str], read: impl FnOnce(ChildStdout) + Send) {
    // This resets the peaks.
    pids(cluster).for_each(|pid| fs::write(format!("/proc/{pid}/clear_refs"), "5").unwrap());
    let start = Instant::now();
    let mut child = cluster
        .command(arguments)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let output = child.stdout.take().unwrap();
    let mut own = 0;
    thread::scope(|scope| {
        scope.spawn(|| read(output));
        while let Some(now) = peak(&child.id().to_string()) {
            own = now;
            thread::sleep(Duration::from_millis(5));
        }
    });
    assert!(child.wait().unwrap().success());
    let nodes = highest_peak(cluster);
    let seconds = start.elapsed().as_secs_f64();
    println!(
        "| `tarn {}` | {} | {seconds:.1} s | {own} MiB | {nodes} MiB |",
        arguments.join(" "),
        cluster.nodes
    );
}

fn large_file(nodes: usize) {
    let cluster = Cluster::start(nodes, &[]);
    let local = cluster.dir.path().join("big");
    let chunks = || (0..FILE_BYTES / CHUNK).map(|index| noise(index as u64, CHUNK));
    let mut file = fs::File::create(&local).unwrap();
    chunks().for_each(|chunk| file.write_all(&chunk).unwrap());
    file.sync_all().unwrap();
    drop(file);

    measure(&cluster, &["put", "big", "/big"], drop);
    fs::remove_file(&local).unwrap();
    measure(&cluster, &["get", "/big", "big"], drop);

    let mut copy = fs::File::open(&local).unwrap();
    let mut read = vec![0; CHUNK];
    assert_eq!(copy.metadata().unwrap().len(), FILE_BYTES as u64);
    for chunk in chunks() {
        copy.read_exact(&mut read).unwrap();
        assert!(read == chunk);
    }
}

async fn large_folder() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    let create = async |index| {
        client
            .put(
                &format!("/many/part-{index:07}"),
                "",
                CreateOptions::new().parents(true),
            )
            .await
    };
    stream::iter(0..ENTRIES)
        .map(create)
        .buffer_unordered(256)
        .map_ok(drop)
        .try_collect::<()>()
        .await
        .unwrap();

    let count_lines = |output| assert_eq!(BufReader::new(output).lines().count(), ENTRIES);
    measure(&cluster, &["ls", "-l", "/many"], count_lines);
    measure(&cluster, &["ls", "--json", "/many"], count_lines);

    let mut times = Vec::new();
    for [from, to] in [["/many", "/moved"], ["/moved", "/many"]].repeat(50) {
        let start = Instant::now();
        client.rename(from, to).await.unwrap();
        times.push(start.elapsed());
    }
    times.sort();
    println!(
        "\nRenaming the folder 100 times: median {:.1?}, slowest {:.1?}",
        times[50], times[99]
    );
    assert_eq!(
        client.summarize("/many").await.unwrap().files,
        ENTRIES as u64
    );
}

#[tokio::main]
async fn main() {
    println!(
        "| Command | Nodes | Time | Peak of the command | Peak of any node |\n|---|---|---|---|---|"
    );
    if is_chosen("file") {
        large_file(1);
        large_file(3);
    }
    if is_chosen("folder") {
        large_folder().await;
    }
}
