//! Hot rows in memory. Resolving a path reads ten, nearly always the same, and RocksDB takes microseconds for each.
//!
//! The cache holds only rows as they are now, each with the version of its ring's state since which it has been so.
//! An older view passes it over. That takes one rule of the caller: a ring's state does not move on while a row of
//! it is being added.

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::view::Writes;

/// What a row takes besides its key and value.
const OVERHEAD: usize = 160;

#[derive(Clone)]
struct Row {
    since: u64,
    /// That there is no such row is worth knowing too.
    value: Option<Bytes>,
}

#[derive(Clone)]
struct RowBytes;

impl Weighter<Vec<u8>, Row> for RowBytes {
    fn weight(&self, key: &Vec<u8>, row: &Row) -> u64 {
        (OVERHEAD + key.capacity() + row.value.as_ref().map_or(0, Bytes::len)) as u64
    }
}

pub struct RowCache(Cache<Vec<u8>, Row, RowBytes>);

impl RowCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::with_weighter(
            bytes / (2 * OVERHEAD),
            bytes as u64,
            RowBytes,
        ))
    }

    /// The row as it was at `version`, if that is known.
    pub fn get(&self, key: &[u8], version: u64) -> Option<Option<Bytes>> {
        Some(self.0.get(key).filter(|row| row.since <= version)?.value)
    }

    /// Adds a row of the present `version`.
    pub fn add(&self, key: Vec<u8>, since: u64, value: Option<Bytes>) {
        self.0.insert(key, Row { since, value });
    }

    /// Takes on the `writes` that lead to version `since`.
    pub fn follow(&self, writes: Writes, since: u64) {
        for (key, value) in writes {
            // Removed first, as the cache may turn the new value down.
            if self.0.remove(&key).is_some() {
                self.add(key, since, value.map(Bytes::from));
            }
        }
    }
}
