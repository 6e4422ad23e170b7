//! Chunks of remote extents on this gateway's disk, as they are stored and so encrypted.
//! It starts empty, and may lose anything.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::Weighter;
use tarn_proto::ids::ExtentId;
use tarn_proto::wire::frames::Slice;
use tarn_proto::{Error, Result, block};

const EXTENSION: &str = "chunk";
/// What the smallest chunk is counted as, which bounds their number.
const LEAST_BYTES: u64 = 32 << 10;
/// The cache is sized for chunks this large, or its shards would each be too small for one.
const LARGE_BYTES: u64 = 4 << 20;

/// One chunk, which can be read for as long as it is held.
pub enum Cached {
    OnDisk {
        file: PathBuf,
        length: u64,
    },
    /// The disk did not take it, so it is not kept.
    InMemory(Bytes),
}

impl Drop for Cached {
    fn drop(&mut self) {
        if let Self::OnDisk { file, .. } = self {
            fs::remove_file(file).ok();
        }
    }
}

impl Cached {
    /// The frames in `range` of the extent, in which the chunk starts at `offset`. This blocks.
    pub fn slices(&self, offset: u64, range: &Range<u64>) -> Result<Vec<Slice>> {
        let lost = || Error::data_loss("a chunk is cut short");
        match self {
            Self::InMemory(bytes) => {
                let read = |at, length| {
                    Ok(bytes.slice_ref(
                        bytes
                            .get(at as usize..at as usize + length)
                            .ok_or_else(lost)?,
                    ))
                };
                slices(read, bytes.len() as u64, offset, range)
            }
            Self::OnDisk { file, length } => {
                let file = File::open(file)?;
                let read = |at, length| {
                    let mut bytes = vec![0; length];
                    file.read_exact_at(&mut bytes, at)
                        .map(|()| bytes.into())
                        .map_err(|_| lost())
                };
                slices(read, *length, offset, range)
            }
        }
    }
}

/// As `block::slice`, for all blocks in the `length` bytes that `read` reaches.
fn slices(
    read: impl Fn(u64, usize) -> Result<Bytes>,
    length: u64,
    mut offset: u64,
    range: &Range<u64>,
) -> Result<Vec<Slice>> {
    let mut slices = Vec::new();
    let mut position = 0;
    while position < length && offset < range.end {
        let (header, slice) = block::slice(
            |at, count| read(position + at, count),
            length - position,
            offset,
            range,
        )?;
        slices.extend(slice);
        offset += header.label.length() as u64;
        position += header.stored_length() as u64;
    }
    Ok(slices)
}

/// An extent, and where a chunk starts in it.
pub type ChunkKey = (ExtentId, u64);

#[derive(Clone)]
struct DiskBytes {
    capacity: u64,
}

impl Weighter<ChunkKey, Arc<Cached>> for DiskBytes {
    fn weight(&self, _: &ChunkKey, cached: &Arc<Cached>) -> u64 {
        match **cached {
            Cached::OnDisk { length, .. } => length.max(LEAST_BYTES),
            // Too heavy to be kept.
            Cached::InMemory(_) => self.capacity + 1,
        }
    }
}

pub struct Cache {
    folder: PathBuf,
    chunks: quick_cache::sync::Cache<ChunkKey, Arc<Cached>, DiskBytes>,
}

impl Cache {
    pub fn new(folder: PathBuf, bytes: u64) -> Self {
        for old in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let file = old.path();
            if file.extension() == Some(EXTENSION.as_ref()) {
                fs::remove_file(file).ok();
            }
        }
        Self {
            folder,
            chunks: quick_cache::sync::Cache::with_weighter(
                (bytes / LARGE_BYTES).max(1) as usize,
                bytes,
                DiskBytes { capacity: bytes },
            ),
        }
    }

    /// The chunk, and whether it was here. Of those who miss it at once, one does the `fetch`.
    pub async fn get(
        &self,
        key: ChunkKey,
        fetch: impl Future<Output = Result<Bytes>>,
    ) -> Result<(Arc<Cached>, bool)> {
        let guard = match self.chunks.get_value_or_guard_async(&key).await {
            Ok(cached) => return Ok((cached, true)),
            Err(guard) => guard,
        };
        let bytes = fetch.await?;
        let folder = self.folder.clone();
        let keep = move || {
            let file = folder.join(format!("{}-{:x}.{EXTENSION}", key.0, rand::random::<u64>()));
            let on_disk = Cached::OnDisk {
                file: file.clone(),
                length: bytes.len() as u64,
            };
            match fs::create_dir_all(folder).and_then(|()| fs::write(file, &bytes)) {
                Ok(()) => on_disk,
                Err(_) => Cached::InMemory(bytes),
            }
        };
        let cached = Arc::new(tokio::task::spawn_blocking(keep).await?);
        guard.insert(cached.clone()).ok();
        Ok((cached, false))
    }

    pub fn forget(&self, key: &ChunkKey) {
        self.chunks.remove(key);
    }
}
