//! Clients of every kind, which work without a pause, and fail at any error or wrong byte.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tarn_client::{Client, CreateOptions};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, eventually, list, noise, put};
use crate::http::{bearer, http};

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
struct Rounds {
    is_over: AtomicBool,
    /// How many rounds each kind of client has begun.
    begun: [AtomicU64; 5],
}

impl Rounds {
    /// The numbers of one client's rounds.
    fn of(&self, kind: Kind) -> impl Iterator<Item = u64> {
        std::iter::from_fn(move || {
            (!self.is_over.load(Relaxed)).then(|| self.begun[kind as usize].fetch_add(1, Relaxed))
        })
    }
}

pub struct Load {
    rounds: Arc<Rounds>,
    clients: JoinSet<()>,
    /// The gateway of the HTTP client, which never retries.
    door: Arc<Mutex<String>>,
}

impl Load {
    pub async fn start(cluster: &Cluster) -> Self {
        let mut load = Self {
            rounds: Arc::default(),
            clients: JoinSet::new(),
            door: Arc::new(Mutex::new(cluster.gateway(1))),
        };
        for kind in [Kind::Appender, Kind::Writer, Kind::Overwriter, Kind::Joiner] {
            let client = cluster.client().await;
            load.clients.spawn(work(kind, client, load.rounds.clone()));
        }
        let (door, rounds) = (load.door.clone(), load.rounds.clone());
        let bearer = bearer(&cluster.token());
        load.clients
            .spawn_blocking(move || work_by_http(&door, &bearer, &rounds));
        load
    }

    /// Takes the HTTP client away from `node` between two requests, as a load balancer does.
    pub fn avoid(&self, cluster: &Cluster, node: usize) {
        *self.door.lock() = cluster.gateway(node % cluster.nodes + 1);
    }

    pub async fn until_all_have_worked(&mut self) {
        let begun = &self.rounds.begun;
        let before = begun.each_ref().map(|rounds| rounds.load(Relaxed));
        eventually("more work", async || {
            assert!(
                self.clients.try_join_next().is_none(),
                "a client has failed"
            );
            begun
                .iter()
                .zip(before)
                .all(|(rounds, before)| rounds.load(Relaxed) > before + 3)
        })
        .await;
    }

    /// Ends the work, and has each client read back every byte that it has written.
    pub async fn finish(mut self) {
        self.until_all_have_worked().await;
        self.rounds.is_over.store(true, Relaxed);
        self.clients.join_all().await;
    }
}

async fn work(kind: Kind, client: Client, rounds: Arc<Rounds>) {
    let path = &format!("/{}", kind as usize);
    let mut expected = Vec::new();
    let record = |round: u64| noise(round, 1000);
    match kind {
        Kind::Appender => {
            let mut log = client.appender(path).unwrap().create(true);
            for round in rounds.of(kind) {
                log.append(record(round)).await.unwrap();
                expected.extend(record(round));
            }
        }
        Kind::Writer => {
            let mut writer = client.create(path, CreateOptions::new()).await.unwrap();
            for round in rounds.of(kind) {
                writer.write_all(&record(round)).await.unwrap();
                writer.flush().await.unwrap();
                expected.extend(record(round));
            }
            writer.close().await.unwrap();
        }
        Kind::Overwriter => {
            for round in rounds.of(kind) {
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
            for round in rounds.of(kind) {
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

fn work_by_http(door: &Mutex<String>, bearer: &str, rounds: &Rounds) {
    for round in rounds.of(Kind::Http) {
        let door = door.lock();
        let body = &round.to_string();
        let put = http(
            &door,
            "PUT /webhdfs/v1/http?op=CREATE&data=true&overwrite=true",
            bearer,
            body,
        );
        let got = http(&door, "GET /webhdfs/v1/http?op=OPEN&data=true", bearer, "");
        assert!(
            put.contains(" 201 ") && got.ends_with(&format!("\n{body}")),
            "{put}{got}"
        );
        parking_lot::MutexGuard::unlock_fair(door);
    }
}
