//! Measures how long clients stall when one node of three dies or hangs, and how long a dead writer's
//! lease lasts. `make failover` prints the figures of docs/reliability.md.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/cluster/mod.rs"]
mod cluster;

use std::time::{Duration, Instant};

use rustix::process::Signal;
use tarn_client::{Client, CreateOptions, Replica};
use tarn_proto::v1::CreateRequest;
use tarn_proto::v1::file_system_client::FileSystemClient;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, eventually, noise};

const KINDS: [&str; 5] = ["append", "flush", "put", "read", "concat"];
/// How long the clients run before the signal, and after it.
const BEFORE: Duration = Duration::from_secs(1);
const AFTER: Duration = Duration::from_secs(5);

/// Repeats one kind of call until `end`, and returns the slowest. Any error ends the benchmark.
async fn slowest(client: Client, kind: &str, path: String, end: Instant) -> Duration {
    let data = noise(0, 1024);
    let options = CreateOptions::new().overwrite(true);
    client
        .put(&path, data.clone(), options.clone())
        .await
        .unwrap();
    let mut appender = client.appender("/shared").unwrap().create(true);
    let mut writer = client
        .create(&format!("{path}-leased"), options.clone())
        .await
        .unwrap();
    let mut slowest = Duration::ZERO;
    while Instant::now() < end {
        let mut start = Instant::now();
        match kind {
            "append" => drop(appender.append(data.clone()).await.unwrap()),
            "flush" => writer
                .write_all(&data)
                .await
                .and(writer.flush().await)
                .unwrap(),
            "read" => assert!(client.read(&path).await.unwrap() == data),
            _ => drop(
                client
                    .put(&path, data.clone(), options.clone())
                    .await
                    .unwrap(),
            ),
        }
        if kind == "concat" {
            // The put of its source counts as a call of its own.
            slowest = slowest.max(start.elapsed());
            start = Instant::now();
            client
                .concat(&format!("{path}-all"), [&path])
                .await
                .unwrap();
        }
        slowest = slowest.max(start.elapsed());
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    slowest
}

/// The slowest call of any client while the node `victim` gets `signal`.
async fn stall(victim: usize, signal: Signal) -> Duration {
    let cluster = Cluster::start(3, &[]);
    let mut clients = JoinSet::new();
    let end = Instant::now() + BEFORE + AFTER;
    for (node, kind) in (1..=3).flat_map(|node| KINDS.map(|kind| (node, kind))) {
        let client = Client::connect(cluster.config_of(1..=3)).await.unwrap();
        let client = client.beside(&Replica {
            gateway: cluster.gateway(node),
            ..Replica::default()
        });
        clients.spawn(slowest(client, kind, format!("/{kind}-{node}"), end));
    }
    tokio::time::sleep(BEFORE).await;
    cluster.signal(victim, signal);
    clients.join_all().await.into_iter().max().unwrap()
}

async fn lease_recovery() -> Duration {
    let cluster = Cluster::start(3, &[]);
    let mut api = FileSystemClient::connect(format!("http://{}", cluster.gateway(1)))
        .await
        .unwrap();
    let mut request = tonic::Request::new(CreateRequest {
        path: "/f".into(),
        lease: true,
        ..CreateRequest::default()
    });
    request.metadata_mut().insert(
        "authorization",
        format!("Bearer {}", cluster.token()).parse().unwrap(),
    );
    api.create(request).await.unwrap();
    let start = Instant::now();
    let client = cluster.client().await;
    eventually("the lease", async || client.open_writer("/f").await.is_ok()).await;
    start.elapsed()
}

#[tokio::main]
async fn main() {
    println!("| Signal | node-1 | node-2 | node-3 |\n|---|---|---|---|");
    for (name, signal) in [
        ("SIGKILL", Signal::KILL),
        ("SIGSTOP", Signal::STOP),
        ("SIGTERM", Signal::TERM),
    ] {
        print!("| {name} |");
        for victim in 1..=3 {
            let mut worst = Duration::ZERO;
            for _ in 0..3 {
                worst = worst.max(stall(victim, signal).await);
            }
            print!(" {:.2} s |", worst.as_secs_f64());
        }
        println!();
    }
    println!(
        "\nThe lease of a writer that never wrote was recovered after {:.1?}",
        lease_recovery().await
    );
}
