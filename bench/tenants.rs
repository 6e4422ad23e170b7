//! Measures how closely quotas are kept, what a noisy account costs a quiet one, and what encryption
//! costs. `make tenants` prints those figures of docs/performance.md.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster/mod.rs"]
mod cluster;
#[expect(dead_code, reason = "other benchmarks use the rest")]
mod usage;

use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use tarn_client::{Client, Config, CreateOptions, ErrorKind, Replica};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep_until};

use crate::cluster::{Cluster, noise};

const RUN: Duration = Duration::from_secs(20);
/// An account offers so many times its quota.
const OVERLOAD: f64 = 5.0;
const PIECE: usize = 256 << 10;
const EVEN: [f64; 3] = [1.0 / 3.0; 3];

/// A quota, the calls in a second that it allows, and each gateway's part of what is offered.
const CASES: [(&str, f64, [f64; 3]); 5] = [
    ("--reads 500", 500.0, EVEN),
    ("--reads 500", 500.0, [0.80, 0.17, 0.03]),
    ("--writes 100", 100.0, EVEN),
    ("--read-bytes 20MiB", 80.0, EVEN),
    ("--write-bytes 4MiB", 16.0, EVEN),
];

/// Makes calls at a fixed `rate`, whatever the answers, and returns how many passed.
async fn offer(client: Client, quota: &'static str, rate: f64) -> usize {
    let file = client.locate("/piece").await.unwrap();
    let data = Bytes::from(noise(1, PIECE));
    let start = Instant::now();
    let mut calls = JoinSet::new();
    for turn in 0..(rate * RUN.as_secs_f64()) as u32 {
        sleep_until(start + Duration::from_secs_f64(f64::from(turn) / rate)).await;
        let client = client.clone();
        let file = file.clone();
        let data = data.clone();
        let path = format!("/{:x}", rand::random::<u64>());
        calls.spawn(async move {
            let outcome = match quota.split(' ').next().unwrap() {
                "--reads" => client.stat("/piece").await.map(drop),
                "--writes" => client.make_folder(&path).await,
                "--read-bytes" => client
                    .open_located(&file)
                    .read_range(0..u64::MAX)
                    .await
                    .map(drop),
                _ => client
                    .put(&path, data, CreateOptions::new())
                    .await
                    .map(drop),
            };
            outcome
                .inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Throttled, "{error}"))
                .is_ok()
        });
    }
    calls
        .join_all()
        .await
        .into_iter()
        .filter(|passed| *passed)
        .count()
}

/// The 99th percentile, in milliseconds, of reading a file of 8 KiB a hundred times a second. It has a
/// thread of its own, so as not to wait for the other account's client.
fn quiet_p99(config: Config) -> tokio::task::JoinHandle<f64> {
    let measure = async move {
        let client = Client::connect(config).await.unwrap();
        let mut ticks = interval(Duration::from_millis(10));
        let mut times = Vec::new();
        for _ in 0..RUN.as_secs() * 100 {
            ticks.tick().await;
            let start = Instant::now();
            client.read("/small").await.unwrap();
            times.push(start.elapsed());
        }
        times.sort();
        times[times.len() * 99 / 100].as_secs_f64() * 1000.0
    };
    tokio::task::spawn_blocking(|| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(measure)
    })
}

async fn quotas() {
    let cluster = Cluster::start(3, &[]);
    cluster
        .client()
        .await
        .put("/small", noise(0, 8 << 10), CreateOptions::new())
        .await
        .unwrap();
    println!(
        "| Quota | Offered to each gateway | Passed, of the quota | Quiet p99 alone | Beside it | Ratio |"
    );
    for (number, (quota, rate, parts)) in CASES.into_iter().enumerate() {
        cluster.sh(&format!("admin account create noisy-{number}"));
        let token = cluster.token_for("ann", &format!("--account noisy-{number}"));
        let client = Client::connect(
            cluster
                .config_of(1..=3)
                .token(&token)
                .retry_for(Duration::ZERO),
        )
        .await
        .unwrap();
        client
            .put("/piece", noise(1, PIECE), CreateOptions::new())
            .await
            .unwrap();
        cluster.sh(&format!(
            "admin account quota --account noisy-{number} {quota}"
        ));

        let alone = quiet_p99(cluster.config_of(1..=3)).await.unwrap();
        let beside = quiet_p99(cluster.config_of(1..=3));
        let offers = (1..).zip(parts).map(|(node, part)| {
            offer(
                client.beside(&Replica {
                    gateway: cluster.gateway(node),
                    ..Replica::default()
                }),
                quota,
                OVERLOAD * rate * part,
            )
        });
        let passed =
            join_all(offers).await.into_iter().sum::<usize>() as f64 / RUN.as_secs_f64() / rate;
        let beside = beside.await.unwrap();
        let parts = parts
            .map(|part| format!("{:.0}%", 100.0 * OVERLOAD * part))
            .join(", ");
        println!(
            "| `{quota}` | {parts} | {:.1}% | {alone:.2} ms | {beside:.2} ms | {:.2} |",
            100.0 * passed,
            beside / alone
        );
    }
}

/// Writes a GiB and reads it back. For each: MiB a second, and the node's seconds on a CPU.
async fn stream_a_file(cluster: &Cluster) -> [f64; 4] {
    let client = cluster.client().await;
    let data = noise(2, 4 << 20);
    let clocks = || (Instant::now(), usage::cpu_times(cluster)[0]);
    let mut last = clocks();
    let mut lap = || {
        let (start, cpu_before) = last;
        last = clocks();
        let (end, cpu_after) = last;
        (
            1024.0 / (end - start).as_secs_f64(),
            (cpu_after - cpu_before).as_secs_f64(),
        )
    };
    let mut writer = client.create("/large", CreateOptions::new()).await.unwrap();
    for _ in 0..256 {
        writer.write_all(&data).await.unwrap();
    }
    writer.close().await.unwrap();
    let (write_rate, write_cpu) = lap();
    let chunks = client.open("/large").await.unwrap().stream(0..u64::MAX);
    let length = chunks.try_fold(0, async |at, chunk| {
        assert!(data[at % data.len()..].starts_with(&chunk));
        Ok(at + chunk.len())
    });
    assert_eq!(length.await.unwrap(), 1 << 30);
    let (read_rate, read_cpu) = lap();
    client.delete("/large").await.unwrap();
    client.admin().purge().await.unwrap();
    [write_rate, write_cpu, read_rate, read_cpu]
}

async fn encryption() {
    let cluster = Cluster::start(1, &[]);
    let mut rounds = [Vec::new(), Vec::new()];
    for round in 0..14 {
        let _off = (round % 2 == 1).then(|| cluster.arm(1, "skip-encryption", ""));
        rounds[round % 2].push(stream_a_file(&cluster).await);
    }
    println!("| | Write, MiB/s | Node's CPU, s | Read, MiB/s | Node's CPU, s |");
    for (name, rounds) in ["Encrypted", "Not"].into_iter().zip(rounds) {
        let cells = [0, 1, 2, 3].map(|column| {
            let mut values = Vec::from_iter(rounds.iter().map(|round| round[column]));
            let digits = column % 2 * 2;
            values.sort_by(f64::total_cmp);
            format!(
                "{:.digits$} ({:.digits$} to {:.digits$})",
                values[3], values[0], values[6]
            )
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}

#[tokio::main]
async fn main() {
    quotas().await;
    encryption().await;
}
