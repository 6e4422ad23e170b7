//! Reading from packs: one ranged request for each chunk, to the nearest storage account that works.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tarn_proto::block::{self, Block, ExtentKey};
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::wire::{
    Blocks, CacheExtent, Condition, DoubtPack, Extent, FetchRemoteBlocks, RemoteCopy,
};
use tarn_proto::{Error, ErrorKind, Result};

use super::bucket::Bucket;
use super::cache::Cached;
use super::elect;
use super::pack::{self, ChunkAt};
use crate::store::{Gateway, Store};

/// How much of a pack is fetched at once when much of it is wanted.
const WINDOW_BYTES: u64 = 8 << 20;
/// For how long one look at a pack stands for all its extents.
const SEEN_FOR: Duration = Duration::from_secs(1);

/// The part of a pack that was last fetched.
#[derive(Default)]
pub struct Window(tokio::sync::Mutex<Fetched>);

#[derive(Default)]
struct Fetched {
    pack: u64,
    start: u64,
    bytes: Bytes,
}

/// The answer from an extent's replicas, or else that from its remote copy. It is not lost while either may return.
pub async fn or_remote<T, F: Future<Output = Result<T>>>(
    extent: &Extent,
    from_disks: Result<T>,
    from_pack: impl FnOnce() -> F,
) -> Result<T> {
    match from_disks {
        Err(first) if extent.remote.is_some() => match Box::pin(from_pack()).await {
            Err(_) if first.is_transient() && extent.holders().next().is_some() => Err(first),
            answer => answer,
        },
        answer => answer,
    }
}

fn copy_of(extent: &Extent) -> Result<&RemoteCopy> {
    extent
        .remote
        .as_ref()
        .ok_or_else(|| Error::data_loss(format!("extent {} has no remote copy", extent.id)))
}

fn not_in_copy(extent: &Extent) -> Error {
    Error::data_loss(format!(
        "extent {} has no remote copy of those bytes",
        extent.id
    ))
}

/// Requires `stored` to be the blocks that were written as `chunk`.
fn authentic(stored: Bytes, chunk: &ChunkAt, key: ExtentKey) -> Result<Vec<Block>> {
    let blocks = block::split(stored)?;
    let mut end = chunk.in_extent.start;
    for block in &blocks {
        block.authenticate(key, end)?;
        end += block.label().length() as u64;
    }
    if end == chunk.in_extent.end {
        Ok(blocks)
    } else {
        Err(Error::data_loss("a chunk has the wrong length"))
    }
}

impl Store {
    async fn get_from(&self, bucket: &Bucket, extent: &Extent, range: Range<u64>) -> Result<Bytes> {
        let name = copy_of(extent)?.pack;
        let object = pack::object(self.peers.cluster().id, &extent.account, name);
        bucket.get(&object, range).await
    }

    /// Has the pack written again, from whatever is left of it.
    fn doubt_pack(&self, copy: &RemoteCopy, cause: &Error) {
        let rings = self.rings.clone();
        let id = copy.pack.id;
        tracing::debug!(%cause, "pack {id:016x} is unreadable");
        tokio::spawn(async move { rings.call(RingId::PACKS, &DoubtPack { id }).await });
    }

    /// A chunk as it is stored, and its blocks, from the first storage account that has it intact.
    async fn fetch_chunk(&self, extent: &Extent, chunk: &ChunkAt) -> Result<(Bytes, Vec<Block>)> {
        let copy = copy_of(extent)?;
        let keys = self.keys_with(&extent.account, extent.key).await?;
        let (buckets, mut failure) = self.buckets(copy.remotes.clone()).await;
        for bucket in elect(buckets, usize::MAX, &self.options.remote.region) {
            let fetched = self.get_from(&bucket, extent, chunk.in_pack.clone()).await;
            let verified = fetched.and_then(|stored| {
                let blocks = authentic(stored.clone(), chunk, keys.for_extent(extent)?)?;
                Ok((stored, blocks))
            });
            match verified {
                Ok(chunk) => return Ok(chunk),
                Err(error) if error.is_transient() => failure = Some(error),
                Err(error) => {
                    self.doubt_pack(copy, &error);
                    failure = failure.or(Some(error));
                }
            }
        }
        Err(failure
            .unwrap_or_else(|| Error::data_loss("no storage account has it"))
            .about(format_args!("extent {}", extent.id)))
    }

    async fn cached_chunk(&self, extent: &Extent, chunk: &ChunkAt) -> Result<(Arc<Cached>, bool)> {
        self.remotes
            .cache
            .get((extent.id, chunk.in_extent.start), async {
                Ok(self.fetch_chunk(extent, chunk).await?.0)
            })
            .await
    }

    /// The bytes of `range`, and whether all were in the cache.
    pub(in crate::store) async fn read_remote(
        &self,
        extent: &Extent,
        range: &Range<u64>,
        key: ExtentKey<'_>,
    ) -> Result<(Vec<u8>, bool)> {
        let mut data = Vec::new();
        let mut was_cached = true;
        for chunk in pack::chunks(extent) {
            let part = range.start.max(chunk.in_extent.start)..range.end.min(chunk.in_extent.end);
            if part.is_empty() {
                continue;
            }
            let unpack = async |cached: Arc<Cached>| {
                let offset = chunk.in_extent.start;
                let wanted = part.clone();
                block::unpack(
                    tokio::task::spawn_blocking(move || cached.slices(offset, &wanted)).await??,
                    &part,
                    key,
                )
            };
            let (cached, is_hit) = self.cached_chunk(extent, &chunk).await?;
            was_cached &= is_hit;
            data.extend(match unpack(cached).await {
                Ok(bytes) => bytes,
                // It was good when it was fetched, so the cache's disk is at fault.
                Err(_) => {
                    self.remotes
                        .cache
                        .forget(&(extent.id, chunk.in_extent.start));
                    let (stored, _) = self.fetch_chunk(extent, &chunk).await?;
                    unpack(Arc::new(Cached::InMemory(stored))).await?
                }
            });
        }
        if data.len() as u64 == range.end - range.start {
            Ok((data, was_cached))
        } else {
            Err(not_in_copy(extent))
        }
    }

    /// Whole blocks from the one at `start`, past the cache. With a `window`, their neighbours in the pack
    /// cost no further request.
    pub(super) async fn remote_blocks(
        &self,
        extent: &Extent,
        start: u64,
        window: Option<&Window>,
    ) -> Result<Vec<Block>> {
        let chunk = pack::chunks(extent)
            .into_iter()
            .find(|chunk| chunk.in_extent.contains(&start));
        let chunk = chunk.ok_or_else(|| not_in_copy(extent))?;
        let blocks = match window {
            Some(window) if let Ok(blocks) = self.through_window(extent, &chunk, window).await => {
                blocks
            }
            _ => self.fetch_chunk(extent, &chunk).await?.1,
        };
        let mut offset = chunk.in_extent.start;
        let is_before = |block: &Block| {
            offset += block.label().length() as u64;
            offset <= start
        };
        Ok(blocks.into_iter().skip_while(is_before).collect())
    }

    async fn through_window(
        &self,
        extent: &Extent,
        chunk: &ChunkAt,
        window: &Window,
    ) -> Result<Vec<Block>> {
        let copy = copy_of(extent)?;
        let keys = self.keys_with(&extent.account, extent.key).await?;
        let Range { start, end } = chunk.in_pack.clone();
        let mut window = window.0.lock().await;
        let fetched_end = window.start + window.bytes.len() as u64;
        if window.pack != copy.pack.id || start < window.start || end > fetched_end {
            let (buckets, _) = self.buckets(copy.remotes.clone()).await;
            let nearest = elect(buckets, 1, &self.options.remote.region)
                .pop()
                .ok_or_else(|| Error::unavailable("no storage account is in reach"))?;
            let range = start..(start + WINDOW_BYTES).min(copy.pack.index_offset).max(end);
            *window = Fetched {
                pack: copy.pack.id,
                start,
                bytes: self.get_from(&nearest, extent, range).await?,
            };
        }
        let stored = &window.bytes[(start - window.start) as usize..(end - window.start) as usize];
        // A copy, or each small extent could keep a whole window in memory.
        authentic(
            Bytes::copy_from_slice(stored),
            chunk,
            keys.for_extent(extent)?,
        )
    }

    /// The offset of the block that `append` wrote.
    pub(in crate::store) async fn find_remote_append(
        &self,
        extent: &Extent,
        append: RequestId,
    ) -> Result<Option<u64>> {
        let mut offset = 0;
        while offset < extent.seal.unwrap_or_default().length {
            for block in self.remote_blocks(extent, offset, None).await? {
                if block.label().append() == Some(append) {
                    return Ok(Some(offset));
                }
                offset += block.label().length() as u64;
            }
        }
        Ok(None)
    }

    /// The state of each remote copy, or why its storage account cannot tell. A bad one is queued for repacking.
    pub(in crate::store) async fn check_remote(
        &self,
        extent: &Extent,
        deep: bool,
    ) -> Vec<Result<Condition>> {
        let Some(copy) = &extent.remote else {
            return Vec::new();
        };
        let mut conditions = Vec::new();
        for id in &copy.remotes {
            let check = async {
                self.check_copy(&*self.bucket(*id).await?, extent, copy, deep)
                    .await
            };
            conditions.push(match check.await {
                Err(error) if error.kind() == ErrorKind::DataLoss => {
                    self.doubt_pack(copy, &error);
                    Ok(Condition::Damaged)
                }
                outcome => outcome.map(|()| Condition::Intact),
            });
        }
        conditions
    }

    async fn check_copy(
        &self,
        bucket: &Bucket,
        extent: &Extent,
        copy: &RemoteCopy,
        deep: bool,
    ) -> Result<()> {
        let key = (bucket.id(), copy.pack.id);
        if self
            .remotes
            .seen
            .get(&key)
            .is_none_or(|when| when.elapsed() > SEEN_FOR)
        {
            let object = pack::object(self.peers.cluster().id, &extent.account, copy.pack);
            if bucket.length(&object).await? <= copy.pack.index_offset {
                return Err(Error::data_loss("the pack is cut short"));
            }
            self.remotes.seen.insert(key, Instant::now());
        }
        if deep {
            for chunk in pack::chunks(extent) {
                block::split(self.get_from(bucket, extent, chunk.in_pack).await?)?;
            }
        }
        Ok(())
    }
}

impl Gateway {
    pub(in crate::store) async fn fetch_remote_blocks(
        self: Arc<Self>,
        FetchRemoteBlocks { extent, start }: FetchRemoteBlocks,
    ) -> Result<Blocks> {
        let blocks = self
            .acting_in(&extent.account)
            .remote_blocks(&extent, start, None)
            .await?;
        Ok(Blocks {
            blocks: blocks.iter().map(|block| block.stored().clone()).collect(),
        })
    }

    pub(in crate::store) async fn cache_extent(
        self: Arc<Self>,
        CacheExtent { extent }: CacheExtent,
    ) -> Result<()> {
        let store = self.acting_in(&extent.account);
        for chunk in pack::chunks(&extent) {
            store.cached_chunk(&extent, &chunk).await?;
        }
        Ok(())
    }
}
