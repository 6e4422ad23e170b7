//! A checkpoint: runs of rows, then a directory of them, so that a reader fetches only those that it needs.

use std::ops::Range;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::path::Path as ObjectPath;
use prost::Message;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::keys::Key;
use tarn_proto::peer::FrozenRows;
use tarn_proto::wire::checkpoint_directory::{Ring, Run};
use tarn_proto::wire::rows::Row;
use tarn_proto::wire::{CheckpointDirectory, CheckpointName, ReadExport, Rows};
use tarn_proto::{Error, Result};

use super::{seal, unseal};
use crate::store::Store;
use crate::store::remote::bucket::Bucket;
use crate::store::remote::pack;
use crate::store::remote::upload::{Attempt, Upload};

const RUN_BYTES: usize = 128 << 10;
const CACHE_BYTES: u64 = 128 << 20;
const FETCHES_AT_ONCE: usize = 16;

pub fn folder(cluster: u64) -> ObjectPath {
    // No account's name has a dot.
    format!("{}/.checkpoints", pack::prefix(cluster)).into()
}

pub fn object(cluster: u64, CheckpointName { time, id, .. }: CheckpointName) -> ObjectPath {
    format!("{}/{time}-{id:016x}", folder(cluster)).into()
}

/// When the checkpoint at `path` was taken. Whatever else is there is someone else's.
pub fn time_of(cluster: u64, path: &ObjectPath) -> Option<u64> {
    let (time, id) = path.filename()?.split_once('-')?;
    let name = CheckpointName {
        time: time.parse().ok()?,
        id: u64::from_str_radix(id, 16).ok()?,
        ..Default::default()
    };
    (object(cluster, name) == *path).then_some(name.time)
}

fn place(object: &ObjectPath, position: u64) -> String {
    format!("{object} at {position}")
}

/// A checkpoint on its way to storage accounts.
struct Writer<'a> {
    upload: Upload,
    object: ObjectPath,
    key: &'a Key,
}

impl Writer<'_> {
    /// Returns where `message` is.
    async fn add(&mut self, message: &impl Message) -> Attempt<Range<u64>> {
        let start = self.upload.length;
        let sealed = seal(self.key, &place(&self.object, start), message)?;
        self.upload.write(&sealed).await?;
        Ok(start..self.upload.length)
    }

    async fn add_rows(&mut self, mut rows: Vec<Row>, runs: &mut Vec<Run>) -> Attempt<()> {
        while let Some(first_key) = rows.first().map(|first| first.key.to_vec().into()) {
            let mut bytes = 0;
            let count = rows.iter().take_while(|row| {
                bytes += row.encoded_len();
                bytes <= RUN_BYTES
            });
            let run = Rows {
                rows: rows.drain(..count.count().max(1)).collect(),
            };
            let Range { start, end } = self.add(&run).await?;
            runs.push(Run {
                first_key,
                start,
                end,
            });
        }
        Ok(())
    }
}

impl Store {
    /// Writes all rings as they are now to `buckets`, and reads that back.
    pub(super) async fn write_checkpoint(
        &self,
        key: &Key,
        buckets: Vec<Arc<Bucket>>,
    ) -> Attempt<CheckpointName> {
        let name = CheckpointName {
            time: self.agreed_time().await?,
            id: rand::random(),
            ..Default::default()
        };
        let sources = self.start_export(None, name.id).await?;
        let object = object(self.peers.cluster().id, name);
        let mut writer = Writer {
            upload: Upload::new(object.clone(), buckets),
            object,
            key,
        };
        match self.fill_checkpoint(&mut writer, name.id, sources).await {
            Ok(Range { start, end }) => Ok(CheckpointName { start, end, ..name }),
            Err(failure) => {
                writer.upload.abandon().await;
                Err(failure)
            }
        }
    }

    /// Returns where the directory is.
    async fn fill_checkpoint(
        &self,
        writer: &mut Writer<'_>,
        export: u64,
        sources: Vec<(RingId, NodeId)>,
    ) -> Attempt<Range<u64>> {
        let map = self.peers.map();
        let ring = |&(id, _): &(RingId, NodeId)| Ring {
            id,
            service: map.ring(id).map_or(0, |spec| spec.service),
            runs: Vec::new(),
        };
        let mut rings = Vec::from_iter(sources.iter().map(ring));
        let mut unfinished = Vec::from_iter(0..sources.len());
        // In turns, since a ring lets go of an export that nobody reads.
        while !unfinished.is_empty() {
            for index in std::mem::take(&mut unfinished) {
                let (ring, node) = sources[index];
                let rows = self
                    .peers
                    .call(node, &ReadExport { ring, export })
                    .await?
                    .rows;
                if !rows.is_empty() {
                    unfinished.push(index);
                }
                writer.add_rows(rows, &mut rings[index].runs).await?;
            }
        }
        let directory = writer
            .add(&CheckpointDirectory {
                cluster_name: self.options.cluster.clone(),
                rings,
            })
            .await?;
        writer.upload.finish().await.map(|()| directory)
    }
}

#[derive(Clone)]
struct RowBytes;

impl Weighter<u64, Arc<Rows>> for RowBytes {
    fn weight(&self, _: &u64, run: &Arc<Rows>) -> u64 {
        (run.encoded_len() + size_of_val(&run.rows[..])) as u64
    }
}

/// A checkpoint that is being read.
pub struct Checkpoint {
    bucket: Arc<Bucket>,
    object: ObjectPath,
    key: Key,
    directory: CheckpointDirectory,
    /// By where they start.
    runs: Cache<u64, Arc<Rows>, RowBytes>,
}

impl Checkpoint {
    pub async fn open(
        bucket: Arc<Bucket>,
        cluster: u64,
        name: CheckpointName,
        key: Key,
    ) -> Result<Self> {
        let runs = Cache::with_weighter(CACHE_BYTES as usize / RUN_BYTES, CACHE_BYTES, RowBytes);
        let mut checkpoint = Self {
            bucket,
            object: object(cluster, name),
            key,
            directory: Default::default(),
            runs,
        };
        checkpoint.directory = checkpoint.fetch(name.start..name.end).await?;
        Ok(checkpoint)
    }

    /// All rows of `ring`, past the cache.
    pub fn rows(&self, ring: RingId) -> stream::BoxStream<'_, Result<Rows>> {
        let ring = self
            .directory
            .rings
            .iter()
            .find(|other| other.id == ring)
            .ok_or_else(|| Error::data_loss(format!("the checkpoint lacks {ring}")));
        let runs = stream::iter([ring])
            .map_ok(|ring| stream::iter(&ring.runs).map(Ok))
            .try_flatten();
        runs.map_ok(|run| self.fetch(run.start..run.end))
            .try_buffered(FETCHES_AT_ONCE)
            .boxed()
    }

    async fn fetch<M: Message + Default>(&self, range: Range<u64>) -> Result<M> {
        let place = place(&self.object, range.start);
        let sealed = self.bucket.get(&self.object, range).await;
        let sealed = sealed.map_err(|error| error.about(&self.object))?;
        unseal(&self.key, &place, &sealed)
    }
}

impl FrozenRows for Checkpoint {
    fn directory(&self) -> &CheckpointDirectory {
        &self.directory
    }

    fn read<'a>(&'a self, run: &'a Run) -> BoxFuture<'a, Result<Arc<Rows>>> {
        self.runs
            .get_or_insert_async(&run.start, async {
                self.fetch(run.start..run.end).await.map(Arc::new)
            })
            .boxed()
    }
}
