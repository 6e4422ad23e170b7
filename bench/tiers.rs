//! Measures what packing saves, and transient writes beside durable ones. `make tiers` prints those
//! figures of docs/performance.md.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/tiers/bucket.rs"]
mod bucket;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster.rs"]
mod cluster;

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use tarn_client::CreateOptions;

use crate::bucket::Bucket;
use crate::cluster::{Cluster, noise};

const FILES: u64 = 100_000;

async fn packing(name: &str, pack_size: &str) {
    let cluster = Cluster::start(
        1,
        &[
            "tier.every=1h",
            "pack.max_wait=1h",
            &format!("pack.max_size={pack_size}"),
        ],
    );
    let client = &cluster.client().await;
    let (bucket, path) = (Bucket::add(client, "").await, |index| {
        format!("/{}/{index}", index / 1000)
    });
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
    let (time, requests) = (start.elapsed().as_secs_f64(), bucket.take_requests());
    assert_eq!((moved.extents, moved.failed), (FILES, 0));
    for index in (0..FILES).step_by(97) {
        assert!(client.read(&path(index)).await.unwrap() == noise(index, 8 << 10));
    }
    let [puts, posts, gets] = ["PUT", "POST", "GET"]
        .map(|method| requests.iter().filter(|other| *other == method).count());
    let cost = ((puts + posts) as f64 * 0.005 + gets as f64 * 0.0004) / 1000.0;
    println!("| {name} | {puts} | {posts} | {gets} | {time:.0} s | ${cost:.5} |");
}

/// Files a second, and the median and the 99th percentile of their times in milliseconds.
async fn rate(files: usize, writers: usize, write: impl AsyncFn(String)) -> [f64; 3] {
    let timed = async |_| {
        let start = Instant::now();
        write(format!("/{:x}", rand::random::<u64>())).await;
        start.elapsed().as_secs_f64() * 1000.0
    };
    let start = Instant::now();
    let mut times: Vec<_> = stream::iter(0..files)
        .map(timed)
        .buffer_unordered(writers)
        .collect()
        .await;
    times.sort_by(f64::total_cmp);
    [
        files as f64 / start.elapsed().as_secs_f64(),
        times[files / 2],
        times[files * 99 / 100],
    ]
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
        let (data, mut rounds) = (Bytes::from(noise(1, kib << 10)), [Vec::new(), Vec::new()]);
        for _ in 0..3 {
            rounds[0].push(
                rate(files, writers, async |name| {
                    drop(
                        client
                            .put(&name, data.clone(), CreateOptions::new())
                            .await
                            .unwrap(),
                    )
                })
                .await,
            );
            rounds[1].push(
                rate(files, writers, async |name| {
                    drop(job.write(&name, &data[..]).await.unwrap())
                })
                .await,
            );
        }
        let medians = rounds.map(|mut rounds| {
            rounds.sort_by(|a, b| a[0].total_cmp(&b[0]));
            rounds[1]
        });
        let cells = medians.map(|[rate, p50, p99]| format!("{rate:.0}, {p50:.2} ms, {p99:.2} ms"));
        println!(
            "| {kib} KiB | {writers} | {} | {:.1} |",
            cells.join(" | "),
            medians[1][0] / medians[0][0]
        );
    }
}

#[tokio::main]
async fn main() {
    transient().await;
    println!("| | PUTs | POSTs | GETs | Time | Cost |");
    packing("Packed", "1GiB").await;
    packing("One object a file", "1").await;
}
