//! Clients that work on a few files at a time, and write down what happens.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use futures::TryStreamExt;
use rand::prelude::*;
use tarn_client::{Client, CreateOptions, ErrorKind};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::history::{Answer, Call, History, Request};
use super::rig::Rig;
use crate::cluster::{eventually, noise};

/// About ten fill one of the harness's extents.
const RECORD_BYTES: usize = 6000;
/// Short histories keep the checker quick.
const CALLS_PER_FOLDER: usize = 80;

/// Each record is its number, and then noise that follows from the number.
fn bytes_of(records: &[u32]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for record in records {
        bytes.extend(record.to_le_bytes());
        bytes.extend(noise((*record).into(), RECORD_BYTES - size_of::<u32>()));
    }
    bytes
}

fn folder_path(folder: usize, side: bool) -> String {
    format!("/{folder}-{side}")
}

struct Shared {
    history: History,
    calls: AtomicUsize,
    records: AtomicU32,
    /// The name that the present folder was last given.
    side: AtomicBool,
    stop: AtomicBool,
}

pub struct Traffic {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
    ledger: tokio::task::JoinHandle<Vec<Ledger>>,
}

/// A file with one writer: the records that it was sent, and how many of them were flushed.
struct Ledger {
    path: String,
    records: Vec<u32>,
    flushed: usize,
}

impl Traffic {
    pub async fn start(rig: &Rig, seed: u64) -> Self {
        let shared = Shared {
            history: History::new(),
            calls: 0.into(),
            records: 0.into(),
            side: false.into(),
            stop: false.into(),
        };
        let shared = Arc::new(shared);
        let mut clients = JoinSet::new();
        for node in rig.all() {
            let rng = |role: u64| StdRng::seed_from_u64(seed << 8 | role << 4 | node as u64);
            clients.spawn(shared.clone().work(rig.client(node).await, node, rng(0)));
            clients.spawn(shared.clone().watch(
                rig.cluster.client_of(node).await,
                100 + node,
                rng(1),
            ));
        }
        Self {
            ledger: tokio::spawn(shared.clone().keep_ledgers(rig.client(1).await)),
            shared,
            clients,
        }
    }

    pub fn history(&self) -> &History {
        &self.shared.history
    }

    /// Picks one of the paths that the clients are working on.
    pub fn picker(&self) -> impl Fn(&mut StdRng) -> String + use<> {
        let shared = self.shared.clone();
        move |rng| {
            let folder = folder_path(
                shared.calls.load(Relaxed) / CALLS_PER_FOLDER,
                shared.side.load(Relaxed),
            );
            match rng.random_range(0..10) {
                0..2 => "/".into(),
                2 => "/ledgers".into(),
                3..7 => folder,
                file => format!("{folder}/{}", file - 7),
            }
        }
    }

    /// Waits until `count` more calls have been started.
    pub async fn advance(&self, count: usize) {
        let goal = self.shared.calls.load(Relaxed) + count;
        eventually("the clients to go on", async || {
            self.shared.calls.load(Relaxed) >= goal
        })
        .await;
    }

    /// Stops the clients, and then reads every file once more.
    pub async fn finish(&mut self, client: &Client) {
        let shared = &self.shared;
        let history = &shared.history;
        shared.stop.store(true, Relaxed);
        std::mem::take(&mut self.clients).join_all().await;
        for folder in history.folders() {
            for (side, file) in [false, true]
                .into_iter()
                .flat_map(|side| (0..3).map(move |file| (side, file)))
            {
                let read = async || {
                    shared
                        .call(
                            client,
                            0,
                            folder,
                            side,
                            Request::Read { file },
                            Duration::from_secs(60),
                        )
                        .await
                };
                eventually("a last read", read).await;
            }
        }
        for Ledger {
            path,
            records,
            flushed,
        } in (&mut self.ledger).await.unwrap()
        {
            match client.read(&path).await {
                Ok(read)
                    if read.len() >= flushed * RECORD_BYTES
                        && bytes_of(&records).starts_with(&read) => {}
                other => history.violate(format!(
                    "{path} should start with {flushed} records: {:?}",
                    other.map(|read| read.len())
                )),
            }
        }
    }
}

impl Shared {
    fn new_record(&self) -> u32 {
        self.records.fetch_add(1, Relaxed)
    }

    async fn work(self: Arc<Self>, client: Client, id: usize, mut rng: StdRng) {
        while !self.stop.load(Relaxed) {
            let turn = self.calls.fetch_add(1, Relaxed);
            let file = rng.random_range(0..3);
            let other = rng.random_range(1..3);
            let other = (file + other) % 3;
            let request = match rng.random_range(0..100) {
                _ if turn.is_multiple_of(CALLS_PER_FOLDER) => Request::MakeFolder,
                0..16 => {
                    let records = (0..*[0, 1, 2, 13].choose(&mut rng).unwrap())
                        .map(|_| self.new_record())
                        .collect();
                    Request::Put {
                        file,
                        records,
                        overwrite: rng.random_bool(0.3),
                        staged: rng.random(),
                    }
                }
                16..58 => Request::Append {
                    file,
                    record: self.new_record(),
                    at: rng.random_bool(0.2).then(|| rng.random_range(0..4)),
                },
                58..72 => Request::Read { file },
                72..80 => Request::Stat { file },
                80..84 => Request::Rename {
                    from: file,
                    to: other,
                },
                84..91 => Request::Concat {
                    source: file,
                    target: other,
                },
                91..95 => Request::Truncate {
                    file,
                    records: rng.random_range(0..4),
                },
                95..98 => Request::Delete { file },
                _ => Request::MoveFolder,
            };
            let side = self.side.load(Relaxed)
                ^ (rng.random_bool(0.03) && !matches!(request, Request::MakeFolder));
            self.call(
                &client,
                id,
                turn / CALLS_PER_FOLDER,
                side,
                request,
                Duration::from_secs(20),
            )
            .await;
            sleep(Duration::from_millis(rng.random_range(0..30))).await;
        }
    }

    /// Reads through one gateway only, and keeps asking it even when it is cut off.
    async fn watch(self: Arc<Self>, client: Client, id: usize, mut rng: StdRng) {
        while !self.stop.load(Relaxed) {
            let file = rng.random_range(0..3);
            let request = [
                Request::List,
                Request::Stat { file },
                Request::Read { file },
            ]
            .choose(&mut rng)
            .unwrap()
            .clone();
            let folder = self.calls.load(Relaxed) / CALLS_PER_FOLDER;
            self.call(
                &client,
                id,
                folder,
                self.side.load(Relaxed),
                request,
                Duration::from_millis(500),
            )
            .await;
            sleep(Duration::from_millis(100)).await;
        }
    }

    async fn keep_ledgers(self: Arc<Self>, client: Client) -> Vec<Ledger> {
        let mut ledgers = Vec::new();
        for number in (0..).take_while(|_| !self.stop.load(Relaxed)) {
            let mut ledger = Ledger {
                path: format!("/ledgers/{number}"),
                records: Vec::new(),
                flushed: 0,
            };
            let Ok(mut writer) = client
                .create(&ledger.path, CreateOptions::new().parents(true))
                .await
            else {
                continue;
            };
            // Every other one is of small blocks only, for the coalescer.
            let (length, burst, pause) = if number % 2 == 0 {
                (200, 25, 300)
            } else {
                (20, 1, 30)
            };
            while ledger.records.len() < length && !self.stop.load(Relaxed) {
                // Every third flush is of several blocks, which are in flight together.
                let count = if ledger.flushed % 3 == 2 { burst } else { 1 };
                ledger.records.extend((0..count).map(|_| self.new_record()));
                if writer
                    .write_all(&bytes_of(&ledger.records[ledger.flushed..]))
                    .await
                    .and(writer.flush().await)
                    .is_err()
                {
                    break;
                }
                ledger.flushed = ledger.records.len();
                sleep(Duration::from_millis(pause)).await;
            }
            writer.close().await.ok();
            ledgers.push(ledger);
        }
        ledgers
    }

    /// Returns whether there was an answer.
    async fn call(
        &self,
        client: &Client,
        id: usize,
        folder: usize,
        side: bool,
        request: Request,
        limit: Duration,
    ) -> bool {
        use ErrorKind::*;
        let call_time = self.history.now();
        let path = folder_path(folder, side);
        let answer = match timeout(limit, self.perform(client, folder, side, &request)).await {
            Ok(Ok(answer)) => Some(answer),
            Ok(Err(error)) => match error.kind() {
                NotFound | AlreadyExists | StaleOffset | InvalidArgument => {
                    Some(Answer::Refused(error.kind()))
                }
                Unavailable => None,
                // These say that nothing happened, which the history then holds them to.
                NoSpace | Changed | LeaseLost => return false,
                _ => {
                    self.history
                        .violate(format!("{path}: {request:?}: {error:?}"));
                    return true;
                }
            },
            Err(_) => None,
        };
        let is_answered = answer.is_some();
        if is_answered || !request.is_read() {
            self.history.record(
                folder,
                id,
                call_time,
                Call {
                    side,
                    request,
                    answer,
                },
            );
        }
        is_answered
    }

    async fn perform(
        &self,
        client: &Client,
        folder: usize,
        side: bool,
        request: &Request,
    ) -> tarn_client::Result<Answer> {
        let top = folder_path(folder, side);
        let path = |file: usize| format!("{top}/{file}");
        let offset = |records: usize| (records * RECORD_BYTES) as u64;
        let number = |bytes: u64| {
            if !bytes.is_multiple_of(RECORD_BYTES as u64) {
                self.history
                    .violate(format!("{top}: {request:?}: {bytes} is within a record"));
            }
            Ok(Answer::Number(bytes as usize / RECORD_BYTES))
        };
        match *request {
            Request::MakeFolder => client.make_folder(&top).await?,
            Request::MoveFolder => {
                client.rename(&top, &folder_path(folder, !side)).await?;
                self.side.store(!side, Relaxed);
            }
            Request::List => {
                return client
                    .list(&top)
                    .map_ok(|entry| entry.name().parse::<usize>().unwrap())
                    .try_collect()
                    .await
                    .map(Answer::Names);
            }
            Request::Put {
                file,
                ref records,
                overwrite,
                staged,
            } => {
                let data = bytes_of(records);
                let options = CreateOptions::new().overwrite(overwrite);
                if staged {
                    let mut parts = [client.stage(&top).await?, client.stage(&top).await?];
                    parts[0].write_all(&data[..data.len() / 3]).await?;
                    parts[1].write_all(&data[data.len() / 3..]).await?;
                    client.publish(&path(file), parts.into(), options).await?;
                } else {
                    client.put(&path(file), data, options).await?;
                }
            }
            Request::Append {
                file,
                record,
                at: None,
            } => return number(client.append(&path(file), bytes_of(&[record])).await?),
            Request::Append {
                file,
                record,
                at: Some(at),
            } => {
                return client
                    .append_at(&path(file), offset(at), bytes_of(&[record]))
                    .await
                    .map(|()| Answer::Number(at));
            }
            Request::Read { file } => {
                let bytes = client.read(&path(file)).await?;
                let records: Vec<_> = bytes
                    .chunks_exact(RECORD_BYTES)
                    .map(|record| u32::from_le_bytes(record[..4].try_into().unwrap()))
                    .collect();
                if bytes != bytes_of(&records) {
                    self.history.violate(format!("{}: wrong bytes", path(file)));
                }
                return Ok(Answer::Records(records));
            }
            Request::Stat { file } => return number(client.stat(&path(file)).await?.length),
            Request::Rename { from, to } => client.rename_over(&path(from), &path(to)).await?,
            Request::Concat { source, target } => {
                return number(client.concat(&path(target), [path(source)]).await?);
            }
            Request::Truncate { file, records } => {
                client.truncate(&path(file), offset(records)).await?
            }
            Request::Delete { file } => client.delete(&path(file)).await?,
        }
        Ok(Answer::Done)
    }
}
