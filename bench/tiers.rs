//! Measures what packing and the shared log save, and transient writes beside durable ones. `make tiers`
//! prints those figures of docs/performance.md.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/tiers/bucket.rs"]
mod bucket;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster/mod.rs"]
mod cluster;
mod parts;
#[expect(dead_code, reason = "the other benchmarks use the rest")]
mod usage;

use std::fs::File;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use rustix::fs::{Advice, fadvise};
use tarn_client::{Appender, Client, CreateOptions};

use crate::bucket::Bucket;
use crate::cluster::{Cluster, NO_LOG, files_below, noise};
use crate::parts::is_chosen;

const FILES: u64 = 100_000;
/// In dollars for a thousand requests. A POST costs as much as a PUT.
const PUT_PRICE: f64 = 0.005;
const GET_PRICE: f64 = 0.0004;

async fn packing(name: &str, pack_size: &str) {
    let cluster = Cluster::start(
        1,
        &[
            "index.every=0s",
            "tier.every=1h",
            "pack.max_wait=1h",
            &format!("pack.max_size={pack_size}"),
        ],
    );
    let client = &cluster.client().await;
    let bucket = Bucket::add(client, "").await;
    let path = |index| format!("/{}/{index}", index / 1000);
    let put = async |index| {
        drop(
            client
                .put(
                    &path(index),
                    noise(index, 8 << 10),
                    CreateOptions::new().parents(true),
                )
                .await
                .unwrap(),
        )
    };
    stream::iter(0..FILES).for_each_concurrent(64, put).await;
    client
        .set_tier("/", Some("remote".parse().unwrap()))
        .await
        .unwrap();
    bucket.state().between_puts = Duration::from_secs(1) / 300;
    bucket.take_requests();

    let start = Instant::now();
    let moved = client.apply_tiers("/").await.unwrap();
    let time = start.elapsed().as_secs_f64();
    let requests = bucket.take_requests();
    assert_eq!((moved.extents, moved.failed), (FILES, 0));
    for index in (0..FILES).step_by(97) {
        assert!(client.read(&path(index)).await.unwrap() == noise(index, 8 << 10));
    }
    let [puts, posts, gets] = ["PUT", "POST", "GET"]
        .map(|method| requests.iter().filter(|other| *other == method).count());
    let cost = ((puts + posts) as f64 * PUT_PRICE + gets as f64 * GET_PRICE) / 1000.0;
    println!("| {name} | {puts} | {posts} | {gets} | {time:.0} s | ${cost:.5} |");
}

/// Calls a second, and the median and the 99th percentile of their times in milliseconds.
#[derive(Clone, Copy)]
struct Figures {
    rate: f64,
    p50: f64,
    p99: f64,
}

impl Figures {
    fn of(mut times: Vec<f64>, start: Instant) -> Self {
        let count = times.len();
        times.sort_by(f64::total_cmp);
        Self {
            rate: count as f64 / start.elapsed().as_secs_f64(),
            p50: times[count / 2],
            p99: times[count * 99 / 100],
        }
    }
}

/// Writes `files` under random names, `writers` at a time.
async fn write_times(files: usize, writers: usize, write: impl AsyncFn(String)) -> Figures {
    let timed = async |_| {
        let start = Instant::now();
        write(format!("/{:x}", rand::random::<u64>())).await;
        start.elapsed().as_secs_f64() * 1000.0
    };
    let start = Instant::now();
    let times = stream::iter(0..files).map(timed).buffer_unordered(writers);
    Figures::of(times.collect().await, start)
}

/// Prints a row with the round of median rate of each side.
fn compare(heading: &str, sides: [Vec<Figures>; 2]) {
    let medians = sides.map(|mut rounds| {
        rounds.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        rounds[rounds.len() / 2]
    });
    let cells =
        medians.map(|Figures { rate, p50, p99 }| format!("{rate:.0}, {p50:.2} ms, {p99:.2} ms"));
    println!(
        "| {heading} | {} | {:.1} |",
        cells.join(" | "),
        medians[1].rate / medians[0].rate
    );
}

async fn transient() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    let job = client
        .job(Some(
            &client.start_job(Duration::from_secs(3600)).await.unwrap(),
        ))
        .unwrap();
    println!("| File | Writers | Durable: a second, p50, p99 | Transient | Ratio |");
    for (kib, files, writers) in [(8, 1000, 1), (8, 3000, 32), (1024, 200, 4)] {
        let data = Bytes::from(noise(1, kib << 10));
        let put = async |name: String| {
            let options = CreateOptions::new();
            client.put(&name, data.clone(), options).await.unwrap();
        };
        let write = async |name: String| drop(job.write(&name, &data[..]).await.unwrap());
        let mut durable = Vec::new();
        let mut transient = Vec::new();
        for _ in 0..3 {
            durable.push(write_times(files, writers, &put).await);
            transient.push(write_times(files, writers, &write).await);
        }
        compare(&format!("{kib} KiB | {writers}"), [durable, transient]);
    }
}

/// Every writer makes `each` appends of 1 KiB to a file of its own.
async fn append_times(client: &Client, writers: u64, each: usize) -> Figures {
    let write = async |seed| {
        let mut file = client
            .appender(&format!("/{:x}", rand::random::<u64>()))
            .unwrap()
            .create(true);
        let data = Bytes::from(noise(seed, 1 << 10));
        file.append(data.clone()).await.unwrap();
        (file, data)
    };
    let time = async |(mut file, data): (Appender, Bytes)| {
        let mut times = Vec::new();
        for _ in 0..each {
            let start = Instant::now();
            file.append(data.clone()).await.unwrap();
            times.push(start.elapsed().as_secs_f64() * 1000.0);
        }
        times
    };
    let files = join_all((0..writers).map(write)).await;
    let start = Instant::now();
    Figures::of(join_all(files.into_iter().map(time)).await.concat(), start)
}

async fn appends() {
    println!("| Nodes | Writers | A file each: a second, p50, p99 | Shared log | Ratio |");
    for nodes in [1, 3] {
        let clusters = [Cluster::start(nodes, &[NO_LOG]), Cluster::start(nodes, &[])];
        for (writers, each) in [(1, 3000), (64, 200)] {
            let mut rounds = [Vec::new(), Vec::new()];
            for _ in 0..5 {
                for (cluster, rounds) in clusters.iter().zip(&mut rounds) {
                    rounds.push(append_times(&cluster.client().await, writers, each).await);
                }
            }
            compare(&format!("{nodes} | {writers}"), rounds);
        }
    }
}

async fn restart() {
    const EXTENT: usize = 64 << 10;
    const PUTS: u64 = 1_000_000 / 64;
    let mut cluster = Cluster::start(1, &["extent.max_size=64KiB"]);
    // 64 extents, each of which compresses to about 4 KiB.
    let data = |seed| {
        Vec::from_iter(
            noise(seed, 64 * 4096)
                .chunks(4096)
                .map(|start| [start, &[0; EXTENT - 4096]].concat()),
        )
        .concat()
    };
    let client = &cluster.client().await;
    let put = async |index| {
        drop(
            client
                .put(&format!("/{index}"), data(index), CreateOptions::new())
                .await
                .unwrap(),
        )
    };
    stream::iter(0..PUTS).for_each_concurrent(16, put).await;
    for _ in 0..3 {
        cluster.crash();
        let log = files_below(&cluster.node_dir(1).join("data/log"));
        for file in files_below(&cluster.node_dir(1))
            .iter()
            .map(|file| File::open(file).unwrap())
        {
            file.sync_all().unwrap();
            fadvise(file, 0, None, Advice::DontNeed).unwrap();
        }
        let start = Instant::now();
        cluster.restart(1);
        let read = cluster.client().await.read("/0").await.unwrap();
        let time = start.elapsed().as_secs_f64();
        let memory = usage::highest_peak(&cluster);
        assert!(read == data(0));
        println!(
            "{} extents in {} segments: first read {time:.2} s after the start, {memory} MiB",
            cluster.replicas(1).len(),
            log.len()
        );
    }
}

/// Arguments choose among `appends`, `restart`, `transient` and `packing`.
#[tokio::main]
async fn main() {
    if is_chosen("appends") {
        appends().await;
    }
    if is_chosen("restart") {
        restart().await;
    }
    if is_chosen("transient") {
        transient().await;
    }
    if is_chosen("packing") {
        println!("| | PUTs | POSTs | GETs | Time | Cost |");
        packing("Packed", "1GiB").await;
        packing("One object a file", "1").await;
    }
}
