//! Restarting nodes while clients work, and nodes of other releases.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::process::Signal;
use tarn_client::{Client, CreateOptions, NodeState};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, NO_LOG, eventually, failure, list, noise, put, tarn, until_healthy};
use crate::http::{bearer, http, http_get};

/// The kinds of client.
#[derive(Clone, Copy)]
enum Kind {
    Appender,
    Writer,
    Overwriter,
    Joiner,
    Http,
}

#[derive(Default)]
struct Load {
    is_over: AtomicBool,
    /// How many rounds each kind of client has begun.
    rounds: [AtomicU64; 5],
}

impl Load {
    /// The numbers of one client's rounds.
    fn rounds(&self, kind: Kind) -> impl Iterator<Item = u64> {
        std::iter::from_fn(move || {
            (!self.is_over.load(Relaxed)).then(|| self.rounds[kind as usize].fetch_add(1, Relaxed))
        })
    }

    async fn until_all_have_worked(&self, clients: &mut JoinSet<()>) {
        let before = self.rounds.each_ref().map(|rounds| rounds.load(Relaxed));
        eventually("more work", async || {
            assert!(clients.try_join_next().is_none(), "a client has failed");
            self.rounds
                .iter()
                .zip(before)
                .all(|(rounds, before)| rounds.load(Relaxed) > before + 3)
        })
        .await;
    }
}

async fn work(kind: Kind, client: Client, load: Arc<Load>) {
    let path = &format!("/{}", kind as usize);
    let mut expected = Vec::new();
    let record = |round: u64| noise(round, 1000);
    match kind {
        Kind::Appender => {
            let mut log = client.appender(path).unwrap().create(true);
            for round in load.rounds(kind) {
                log.append(record(round)).await.unwrap();
                expected.extend(record(round));
            }
        }
        Kind::Writer => {
            let mut writer = client.create(path, CreateOptions::new()).await.unwrap();
            for round in load.rounds(kind) {
                writer.write_all(&record(round)).await.unwrap();
                writer.flush().await.unwrap();
                expected.extend(record(round));
            }
            writer.close().await.unwrap();
        }
        Kind::Overwriter => {
            for round in load.rounds(kind) {
                expected = noise(round, 600_000);
                client
                    .put(path, expected.clone(), CreateOptions::new().overwrite(true))
                    .await
                    .unwrap();
                assert!(client.read(path).await.unwrap() == expected);
            }
        }
        Kind::Http => unreachable!("it does not use the library"),
        Kind::Joiner => {
            for round in load.rounds(kind) {
                put(&client, "/new/part", record(round)).await;
                client.rename("/new", "/old").await.unwrap();
                assert_eq!(list(&client, "/old").await.len(), 1);
                client.concat(path, ["/old/part"]).await.unwrap();
                client.delete("/old").await.unwrap();
                expected.extend(record(round));
            }
        }
    }
    assert!(client.read(path).await.unwrap() == expected, "{path}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_under_load_gives_no_client_an_error() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Arc::new(Load::default());
    let mut clients = JoinSet::new();
    for kind in [Kind::Appender, Kind::Writer, Kind::Overwriter, Kind::Joiner] {
        clients.spawn(work(kind, cluster.client().await, load.clone()));
    }
    // An HTTP client that never retries, behind a load balancer.
    let door = Arc::new(Mutex::new(cluster.gateway(1)));
    let bearer = bearer(&cluster.token());
    let http_load = load.clone();
    let http_door = door.clone();
    clients.spawn_blocking(move || {
        for round in http_load.rounds(Kind::Http) {
            let door = http_door.lock();
            let body = &round.to_string();
            let put = http(
                &door,
                "PUT /webhdfs/v1/http?op=CREATE&data=true&overwrite=true",
                &bearer,
                body,
            );
            let got = http(&door, "GET /webhdfs/v1/http?op=OPEN&data=true", &bearer, "");
            assert!(
                put.contains(" 201 ") && got.ends_with(&format!("\n{body}")),
                "{put}{got}"
            );
            parking_lot::MutexGuard::unlock_fair(door);
        }
    });

    for node in 1..=3 {
        load.until_all_have_worked(&mut clients).await;
        *door.lock() = cluster.gateway(node % 3 + 1);
        cluster.signal(node, Signal::TERM);
        cluster.wait_until_gone(node);
        load.until_all_have_worked(&mut clients).await;
        cluster.restart(node);
        cluster.sh("status --wait --timeout 90s");
    }
    load.until_all_have_worked(&mut clients).await;
    load.is_over.store(true, Relaxed);
    clients.join_all().await;
    until_healthy(&cluster.client().await).await;
    assert!((1..=3).all(|node| !cluster.log(node).contains("cutting off")));
}

#[tokio::test]
async fn a_stopping_gateway_takes_no_new_client_and_lets_an_upload_end() {
    let mut cluster = Cluster::empty(1);
    let door = &cluster.gateway(1);
    let monitor = &cluster.spare_address(1);
    cluster.up(&[
        &format!("monitor.listen={monitor}"),
        "gateway.stop_timeout=2m",
    ]);
    let client = cluster.client().await;
    let token = cluster.token();
    let mut upload = TcpStream::connect(door).unwrap();
    let head = "PUT /webhdfs/v1/f?op=CREATE&data=true HTTP/1.1\r\nhost: tarn\r\ntransfer-encoding: chunked";
    write!(
        upload,
        "{head}\r\nauthorization: Bearer {token}\r\n\r\n4\r\none \r\n"
    )
    .unwrap();
    eventually("the upload", async || client.stat("/f").await.is_ok()).await;

    cluster.signal(1, Signal::TERM);
    eventually("the closed door", async || {
        TcpStream::connect(door).is_err()
    })
    .await;
    assert!(http_get(monitor, "/readyz").ends_with("not ready: it is stopping\n"));
    write!(upload, "3\r\ntwo\r\n0\r\n\r\n").unwrap();
    assert!(
        std::io::read_to_string(upload)
            .unwrap()
            .starts_with("HTTP/1.1 201 ")
    );
    cluster.wait_until_gone(1);
    cluster.restart(1);
    assert_eq!(client.read("/f").await.unwrap(), "one two");
}

#[tokio::test]
async fn a_gateway_gives_notice_before_it_closes() {
    let cluster = Cluster::start(2, &["gateway.stop_notice=1h"]);
    cluster.feed(&["put", "-", "/f"], "bytes");
    cluster.signal(1, Signal::TERM);
    let door = &cluster.gateway(1);
    eventually("the notice", async || {
        http_get(door, "/readyz").contains(" 503 ")
    })
    .await;
    let bearer = bearer(&cluster.token());
    assert!(http(door, "GET /webhdfs/v1/f?op=OPEN&data=true", &bearer, "").ends_with("bytes"));
    assert_eq!(cluster.sh("cat /f"), "bytes");
    assert!(
        cluster
            .refusal(&cluster.token(), "status --wait --timeout 1s")
            .contains("node-1 is not ready: it is stopping")
    );
}

#[tokio::test]
async fn waiting_for_a_node_that_has_lost_its_replicas_waits_for_their_repair() {
    let mut cluster = Cluster::start(3, &[NO_LOG]);
    for number in 0..20 {
        cluster.feed(&["put", "-", &format!("/{number}")], "bytes");
    }
    cluster.sh("status --wait");
    cluster.kill(3);
    cluster
        .replica_files(3)
        .iter()
        .for_each(|file| std::fs::remove_file(file).unwrap());
    cluster.restart(3);
    cluster.sh("status --wait");
    assert_eq!(cluster.replicas(3).len(), 20);
}

#[tokio::test]
async fn nodes_tell_their_versions_and_none_works_with_a_newer_format() {
    let mut cluster = Cluster::start(4, &[]);
    let client = cluster.client_of(1).await;
    let nodes = client.status().await.unwrap().nodes;
    assert!(
        nodes
            .iter()
            .all(|node| node.version == env!("CARGO_PKG_VERSION"))
    );

    cluster.kill(4);
    let newer = cluster.arm(2, "format", "1");
    let config = cluster.node_dir(4).join("config.toml");
    let refusal = failure(
        tarn()
            .args(["serve", "--config"])
            .arg(config)
            .output()
            .unwrap(),
    );
    assert!(
        refusal.contains("uses format 2, which is a newer Tarn's") && refusal.contains("upgrade"),
        "{refusal}"
    );
    drop(newer);

    // One that finds no seed at its start is kept out by each node that it meets later.
    cluster.stop();
    cluster.restart(4);
    let _newer = cluster.arm(4, "format", "1");
    for node in 1..=3 {
        cluster.restart(node);
    }
    eventually("the warning", async || {
        cluster
            .log(4)
            .contains("uses format 1, which is an older Tarn's")
    })
    .await;
    assert_eq!(
        client.status().await.unwrap().nodes[3].state(),
        NodeState::Down
    );
    assert!(http_get(&cluster.gateway(4), "/readyz").contains("out of touch"));
}
