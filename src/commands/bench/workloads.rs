//! The calls of each workload.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{TryFutureExt, TryStreamExt};
use tarn_client::{Appender, Client, CreateOptions};
use tarn_proto::limits;
use tokio::io::AsyncWriteExt;

use super::timing::Phase;
use crate::cli::{Bench, Workload};

/// After so many bytes a file's content repeats. It is a prime, so that no block is like another.
const PERIOD: u64 = 4_194_319;
const LISTINGS: u64 = 5;
const RANDOM_READ: u64 = 64 << 10;

pub struct Round {
    pub folder: String,
    client: Client,
    clients: u64,
    count: u64,
    size: u64,
    /// Two periods of random bytes.
    noise: Bytes,
}

impl Round {
    pub fn new(client: &Client, options: &Bench) -> Result<Arc<Self>> {
        let (usual, most) = match options.workload {
            Workload::Names | Workload::List => (0, 0),
            Workload::Small => (8 << 10, limits::BLOCK_BYTES as u64),
            Workload::Append => (1 << 10, limits::BLOCK_BYTES as u64),
            Workload::Large => (1 << 30, u64::MAX),
        };
        let size = options.size.unwrap_or(usual);
        ensure!(
            size <= most,
            "--size: that workload takes at most {most} bytes"
        );
        let mut period = vec![0; PERIOD as usize];
        rand::fill(&mut period[..]);
        Ok(Arc::new(Self {
            folder: format!(
                "{}/tarn-bench-{:08x}",
                options.folder.trim_end_matches('/'),
                rand::random::<u32>()
            ),
            client: client.clone(),
            clients: options.clients,
            count: options.count,
            size,
            noise: period.repeat(2).into(),
        }))
    }

    pub async fn run(self: &Arc<Self>, workload: Workload) -> Result<Vec<Phase>> {
        match workload {
            Workload::Names => self.names().await,
            Workload::List => self.list().await,
            Workload::Small => self.small().await,
            Workload::Append => self.append().await,
            Workload::Large => self.large().await,
        }
    }

    fn path(&self, number: u64) -> String {
        format!("{}/{number:08}", self.folder)
    }

    /// What a file has at `offset`. The `length` is at most a period.
    fn content(&self, offset: u64, length: u64) -> Bytes {
        let start = offset % PERIOD;
        self.noise.slice(start as usize..(start + length) as usize)
    }

    /// Requires `data` to be what a file has at `offset`, and returns its length.
    fn check(&self, offset: u64, data: &[u8]) -> Result<u64> {
        let is_right = |piece: &[u8]| piece == self.content(offset, piece.len() as u64);
        ensure!(
            data.chunks(PERIOD as usize).all(is_right),
            "a read has returned other bytes than were written"
        );
        Ok(data.len() as u64)
    }

    async fn calls<F: Future<Output = Result<u64>> + Send>(
        self: &Arc<Self>,
        operation: &'static str,
        count: u64,
        call: impl Fn(Arc<Self>, u64) -> F + Clone + Send + 'static,
    ) -> Result<Phase> {
        let clients = vec![self.clone(); self.clients as usize];
        let call = move |round: Arc<Self>, number| {
            call(round.clone(), number).map_ok(|bytes| (round, bytes))
        };
        Phase::measure(operation, clients, count, call).await
    }

    async fn put_files(self: &Arc<Self>, operation: &'static str) -> Result<Phase> {
        self.calls(operation, self.count, |round, number| async move {
            round
                .client
                .put(
                    &round.path(number),
                    round.content(number, round.size),
                    CreateOptions::new(),
                )
                .await?;
            Ok(round.size)
        })
        .await
    }

    async fn names(self: &Arc<Self>) -> Result<Vec<Phase>> {
        let mut phases = vec![self.put_files("create").await?];
        for operation in ["stat", "open", "rename", "delete", "mkdir"] {
            let call = move |round: Arc<Self>, number| async move {
                let client = &round.client;
                let path = &round.path(number);
                let renamed = || round.path(round.count + number);
                match operation {
                    "stat" => drop(client.stat(path).await?),
                    "open" => drop(client.open(path).await?),
                    "rename" => client.rename(path, &renamed()).await?,
                    "delete" => client.delete(&renamed()).await?,
                    _ => client.make_folder(path).await?,
                }
                Ok(0)
            };
            phases.push(self.calls(operation, self.count, call).await?);
        }
        Ok(phases)
    }

    async fn list(self: &Arc<Self>) -> Result<Vec<Phase>> {
        self.put_files("create").await?;
        let list = |round: Arc<Self>, _| async move {
            let listed = round
                .client
                .list(&round.folder)
                .try_fold(0, async |count, _| Ok(count + 1))
                .await?;
            ensure!(
                listed == round.count,
                "the listing has {listed} of {} files",
                round.count
            );
            Ok((round, 0))
        };
        let mut phase = Phase::measure("list", vec![self.clone()], LISTINGS, list).await?;
        phase.count *= self.count;
        Ok(vec![phase])
    }

    async fn small(self: &Arc<Self>) -> Result<Vec<Phase>> {
        let get = |round: Arc<Self>, number| async move {
            let data = round.client.read(&round.path(number)).await?;
            ensure!(
                data.len() as u64 == round.size,
                "a file has changed its length"
            );
            round.check(number, &data)
        };
        Ok(vec![
            self.put_files("put").await?,
            self.calls("get", self.count, get).await?,
        ])
    }

    async fn append(self: &Arc<Self>) -> Result<Vec<Phase>> {
        let mut writers = Vec::new();
        for number in 0..self.clients {
            // The first append finds the file its extent.
            let mut file = self.client.appender(&self.path(number))?.create(true);
            file.append(self.content(0, self.size)).await?;
            writers.push((self.clone(), file));
        }
        let append = |(round, mut file): (Arc<Self>, Appender), number: u64| async move {
            let size = round.size;
            file.append(round.content((number / round.clients + 1) * size, size))
                .await?;
            Ok(((round, file), size))
        };
        let phase = Phase::measure("append", writers, self.count, append).await?;
        let read = self
            .calls("", self.clients, |round, number| async move {
                round.read_whole(number).await
            })
            .await?;
        ensure!(
            read.bytes == (self.count + self.clients) * self.size,
            "the files lack appends"
        );
        Ok(vec![phase])
    }

    /// Checks a file's content, and returns its length.
    async fn read_whole(&self, number: u64) -> Result<u64> {
        let mut chunks = self
            .client
            .open(&self.path(number))
            .await?
            .stream(0..u64::MAX);
        let mut offset = 0;
        while let Some(chunk) = chunks.try_next().await? {
            offset += self.check(offset, &chunk)?;
        }
        Ok(offset)
    }

    async fn large(self: &Arc<Self>) -> Result<Vec<Phase>> {
        let write = |round: Arc<Self>, _| async move {
            let mut file = round
                .client
                .create(&round.path(0), CreateOptions::new())
                .await?;
            for offset in (0..round.size).step_by(PERIOD as usize) {
                file.write_all(&round.content(offset, PERIOD.min(round.size - offset)))
                    .await?;
            }
            Ok(file.close().await.map(|()| round.size)?)
        };
        let written = self.calls("write", 1, write).await?;
        let read = self
            .calls(
                "read",
                1,
                |round, _| async move { round.read_whole(0).await },
            )
            .await?;
        ensure!(read.bytes == self.size, "the file has changed its length");
        let file = Arc::new(self.client.open(&self.path(0)).await?);
        let random = move |round: Arc<Self>, _| {
            let file = file.clone();
            let length = RANDOM_READ.min(round.size);
            let offset = rand::random_range(0..=round.size - length);
            async move {
                let data = file.read_range(offset..offset + length).await?;
                ensure!(data.len() as u64 == length, "a read has ended early");
                round.check(offset, &data)
            }
        };
        Ok(vec![
            written,
            read,
            self.calls("random", self.count, random).await?,
        ])
    }
}
