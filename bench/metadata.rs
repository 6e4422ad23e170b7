//! Measures the metadata at scale, for docs/performance.md and docs/scaling.md. Linux only.
//!
//! `make metadata` runs all parts; arguments choose among `files`, `idle` and `costs`. `TARN_FILES` sets
//! another number of files.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster/mod.rs"]
mod cluster;
mod parts;
mod usage;

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tarn_client::{Client, CreateOptions};

use crate::cluster::{Cluster, files_below, list};
use crate::parts::is_chosen;
use crate::usage::{cpu_times, highest_peak};

const FEW: usize = 100_000;
const PER_FOLDER: usize = 1000;

fn folder(index: usize) -> String {
    format!(
        "/warehouse/table-{:03}/day-{:03}",
        index / PER_FOLDER / 100,
        index / PER_FOLDER % 100
    )
}

/// Named as Spark names its output, so that names do not compress to nothing.
fn name(index: usize) -> String {
    format!(
        "part-{:05}-{:016x}.parquet",
        index % 100_000,
        (index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    )
}

fn spread(index: usize) -> String {
    format!("{}/{}", folder(index), name(index))
}

fn in_one_folder(index: usize) -> String {
    format!("/warehouse/large/{}", name(index))
}

async fn create(client: &Client, path: &str) {
    client
        .put(path, "", CreateOptions::new().parents(true))
        .await
        .unwrap();
}

/// Runs `call` for each index, 256 at a time.
async fn in_bulk(indexes: Range<usize>, call: impl AsyncFn(usize)) {
    stream::iter(indexes)
        .for_each_concurrent(256, |index| call(index))
        .await;
}

/// The median and the 99th percentile of `count` calls, one after another.
async fn latency(count: usize, call: impl AsyncFn()) -> String {
    let mut times = Vec::new();
    for _ in 0..count {
        let start = Instant::now();
        call().await;
        times.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    times.sort_by(f64::total_cmp);
    format!(
        "{:.2} / {:.2} ms",
        times[count / 2],
        times[count * 99 / 100]
    )
}

/// Prints a row for a cluster of `total` files, from calls at random places among the first `files`.
async fn print_latencies(cluster: &Cluster, client: &Client, files: usize, total: usize) {
    // Compactions of what was just written would be measured otherwise.
    tokio::time::sleep(Duration::from_secs(15)).await;
    let any = || rand::random_range(0..files);
    let stat = latency(10_000, async || {
        drop(client.stat(&spread(any())).await.unwrap())
    })
    .await;
    let listing = latency(500, async || {
        assert_eq!(list(client, &folder(any())).await.len(), PER_FOLDER)
    })
    .await;
    let paths =
        Vec::from_iter((0..2000).map(|_| format!("{}-{}", spread(any()), rand::random::<u32>())));
    let unused = std::cell::RefCell::new(paths.iter());
    let next = || unused.borrow_mut().next().unwrap();
    let made = latency(paths.len(), async || create(client, next()).await).await;
    in_bulk(0..paths.len(), async |index| {
        client.delete(&paths[index]).await.unwrap()
    })
    .await;
    println!(
        "| {total} | {stat} | {made} | {listing} | {} MiB |",
        highest_peak(cluster)
    );
}

async fn many_files() {
    let total = std::env::var("TARN_FILES").map_or(10_000_000, |files| files.parse().unwrap());
    let large = total / 10;
    let mut cluster = Cluster::start(3, &[]);
    cluster.run(&["admin", "balancer", "off"]);
    let client = cluster.client_of(1).await;
    println!("| Files | stat | create | list of 1,000 | Peak of any node |\n|---|---|---|---|---|");
    in_bulk(0..FEW, async |index| create(&client, &spread(index)).await).await;
    print_latencies(&cluster, &client, FEW, FEW).await;
    let start = Instant::now();
    in_bulk(0..large, async |index| {
        create(&client, &in_one_folder(index)).await
    })
    .await;
    in_bulk(FEW..total - large, async |index| {
        create(&client, &spread(index)).await
    })
    .await;
    let rate = (total - FEW) as f64 / start.elapsed().as_secs_f64();
    print_latencies(&cluster, &client, total - large, total).await;
    let state = files_below(&cluster.node_dir(1).join("rings/state"));
    let bytes: u64 = state
        .iter()
        .filter_map(|file| Some(file.metadata().ok()?.len()))
        .sum();
    println!(
        "\nMade {rate:.0} files a second. A node stores {} bytes for each.",
        bytes / total as u64
    );

    for (signal, stop) in [
        ("SIGKILL", Cluster::crash as fn(&mut Cluster)),
        ("SIGTERM", Cluster::stop),
    ] {
        in_bulk(0..40_000, async |index| {
            create(&client, &format!("/{signal}/{index}")).await
        })
        .await;
        stop(&mut cluster);
        let start = Instant::now();
        cluster.up(&[]);
        client.stat(&spread(0)).await.unwrap();
        create(&client, &format!("/{signal}/after")).await;
        println!(
            "All nodes serve again {:.1?} after a start that follows {signal}.",
            start.elapsed()
        );
    }
    move_under_load(&cluster, large).await;
}

async fn move_under_load(cluster: &Cluster, entries: usize) {
    let client = cluster.client().await;
    let ring = client.admin().add_ring("naming", None).await.unwrap();
    let moving = std::cell::Cell::new(true);
    let work = async |node: usize, kind: &str| {
        // Without retries, so that no error hides in the library.
        let config = cluster.config_of([node]).retry_for(Duration::ZERO);
        let client = Client::connect(config).await.unwrap();
        let mut times = Vec::new();
        while moving.get() {
            let any = || in_one_folder(rand::random_range(0..entries));
            let path = any();
            let mut start = Instant::now();
            let new = format!("{path}-{kind}-{node}-{}", times.len());
            match kind {
                "stat" => drop(client.stat(&path).await.unwrap()),
                "list" => {
                    let page =
                        client.list_after("/warehouse/large", path.rsplit('/').next().unwrap());
                    page.take(1).try_collect::<Vec<_>>().await.unwrap();
                }
                _ => create(&client, &new).await,
            }
            if kind == "rename" {
                times.push(start.elapsed());
                start = Instant::now();
                client
                    .rename(&new, &format!("{}-{node}-{}", any(), times.len()))
                    .await
                    .unwrap();
            }
            times.push(start.elapsed());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        times
    };
    let kinds = ["stat", "create", "list", "rename"];
    let load = join_all((1..=3).flat_map(|node| kinds.map(|kind| work(node, kind))));
    let handover = async {
        let start = Instant::now();
        let moved = client
            .admin()
            .move_region("/warehouse/large", "".."", ring)
            .await
            .unwrap();
        moving.set(false);
        (moved, start.elapsed())
    };
    let (times, (moved, time)) = tokio::join!(load, handover);
    let mut times = times.concat();
    times.sort();
    assert!(moved >= entries as u64);
    println!(
        "Moved {moved} entries in {time:.0?} beside {} calls: 99% within {:.0?}, the slowest {:.0?}. Peak {} MiB.",
        times.len(),
        times[times.len() * 99 / 100],
        times[times.len() - 1],
        highest_peak(cluster)
    );
}

async fn idle_rings() {
    const TIME: Duration = Duration::from_secs(60);
    let cluster = Cluster::start(3, &[]);
    for service in ["naming", "partial-files", "extents"].repeat(20) {
        cluster.run(&["admin", "ring", "add", service]);
    }
    tokio::time::sleep(Duration::from_secs(15)).await;
    let before = cpu_times(&cluster);
    tokio::time::sleep(TIME).await;
    let used = cpu_times(&cluster)
        .into_iter()
        .zip(before)
        .map(|(after, before)| after - before);
    let shares =
        Vec::from_iter(used.map(|used| format!("{:.1}%", 100.0 * used.div_duration_f64(TIME))));
    println!(
        "65 idle rings take {} of a core on the three nodes.",
        shares.join(", ")
    );
}

/// The CPU time of all nodes for each call, and the bytes that each ring gains by a file.
async fn costs() {
    const CALLS: usize = 30_000;
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client_of(1).await;
    for (what, first) in [("put of 1 byte", 0), ("create", CALLS), ("stat", 0)] {
        let call = async |index| match what {
            "stat" => drop(client.stat(&spread(index)).await.unwrap()),
            "create" => create(&client, &spread(index)).await,
            _ => drop(
                client
                    .put(&spread(index), "x", CreateOptions::new().parents(true))
                    .await
                    .unwrap(),
            ),
        };
        let before: Duration = cpu_times(&cluster).iter().sum();
        in_bulk(first..first + CALLS, call).await;
        let used = cpu_times(&cluster).iter().sum::<Duration>() - before;
        println!("{what}: {} µs of CPU", used.as_micros() / CALLS as u128);
        if what.starts_with("put") {
            print_row_bytes(&client, CALLS).await;
        }
    }
    let map = cluster
        .node_dir(1)
        .join("cluster-map")
        .metadata()
        .unwrap()
        .len();
    println!("The map of three nodes and five rings has {map} bytes.");
}

async fn print_row_bytes(client: &Client, files: usize) {
    let (_, runs) = client
        .admin()
        .backup(Duration::from_secs(60))
        .await
        .unwrap();
    let runs: Vec<_> = runs.try_collect().await.unwrap();
    for ring in &client.status().await.unwrap().rings[1..] {
        let bytes: usize = runs
            .iter()
            .filter(|run| run.ring == ring.id)
            .map(|run| run.rows.len())
            .sum();
        println!(
            "{}: {} bytes of rows for each file",
            ring.service,
            bytes / files
        );
    }
}

#[tokio::main]
async fn main() {
    if is_chosen("idle") {
        idle_rings().await;
    }
    if is_chosen("costs") {
        costs().await;
    }
    if is_chosen("files") {
        many_files().await;
    }
}
