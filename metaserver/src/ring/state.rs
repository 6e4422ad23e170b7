//! Where rings keep their tables.
//!
//! All rings of a process share one RocksDB without a write-ahead log. It has a single column
//! family, so after a crash it holds a prefix of the batches written to it, and each ring's head says
//! how far that goes.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, IteratorMode, Options, ReadOptions, Snapshot,
    WriteBatch, WriteOptions,
};
use tarn_proto::faults;
use tarn_proto::ids::RingId;
use tarn_proto::wire::log_entry::Payload;
use tarn_proto::wire::rows::Row;
use tarn_proto::wire::{Applied, Caller, LogEntry, RingAnswer, RingHead, Rows};
use tokio::sync::Notify;

use super::cache::RowCache;
use super::integrity::{Integrity, OpenError};
use super::load::Load;
use super::operations::{Query, answer};
use super::view::{Stored, Writes};
use super::{Key, Operations, Transaction, View};

const MEMTABLE_BYTES: usize = 32 << 20;
/// A run of this many deleted rows makes RocksDB flush and compact.
const DELETED_RUN: usize = 40_000;
/// One part in this many of the cache is for single rows, and the rest for blocks.
const ROW_CACHE_PART: usize = 16;

/// The prefix of a ring's rows. An import fills the next space and then switches to it. Space 0 holds only its head.
#[derive(Clone, Copy)]
pub struct Space {
    pub ring: RingId,
    number: u32,
}

impl Space {
    pub const BYTES: usize = 8;

    pub fn first(ring: RingId) -> Self {
        Self { ring, number: 1 }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        (self.ring, self.number).write(out);
    }

    fn prefix(self) -> Vec<u8> {
        let mut prefix = Vec::new();
        self.write(&mut prefix);
        prefix
    }

    fn next(self) -> Self {
        Self {
            number: self.number + 1,
            ..self
        }
    }
}

/// The tables of all rings.
pub struct StateStore {
    db: DB,
    rows: RowCache,
    integrity: Arc<Integrity>,
}

impl StateStore {
    pub fn open(
        folder: &Path,
        cache_bytes: usize,
        integrity: Arc<Integrity>,
    ) -> Result<Arc<Self>, OpenError> {
        let mut tables = BlockBasedOptions::default();
        let row_bytes = cache_bytes / ROW_CACHE_PART;
        tables.set_block_cache(&Cache::new_lru_cache(cache_bytes - row_bytes));
        tables.set_bloom_filter(10.0, false);
        // Indexes and filters grow with the namespace, so they are paged through the cache too.
        tables.set_cache_index_and_filter_blocks(true);
        tables.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
        tables.set_partition_filters(true);
        tables.set_pin_l0_filter_and_index_blocks_in_cache(true);

        // Many tables are queues, whose scans start among the rows that were deleted. Unless a long run of those
        // is flushed and compacted away, emptying one takes quadratic time.
        let flush = format!("memtable_op_scan_flush_trigger={DELETED_RUN}");
        let mut options = Options::default()
            .get_options_from_string(flush)
            .map_err(io::Error::other)?;
        options.add_compact_on_deletion_collector_factory(DELETED_RUN, DELETED_RUN / 4, 0.0);
        options.create_if_missing(true);
        options.set_block_based_table_factory(&tables);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        // Most commands look for rows that are not there: the new name, and an earlier answer.
        options.set_memtable_prefix_bloom_ratio(0.03);
        options.set_memtable_whole_key_filtering(true);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_max_open_files(tarn_proto::descriptors::shares().ring_files as i32);
        options.set_keep_log_file_num(2);
        // A compaction that meets a rotten block fails all later writes.
        options.set_disable_auto_compactions(integrity.is_accepted());
        Ok(Arc::new(Self {
            db: DB::open(&options, folder)?,
            integrity,
            rows: RowCache::new(row_bytes),
        }))
    }

    /// Makes everything written so far durable.
    pub fn flush(&self) -> io::Result<()> {
        self.db
            .flush()
            .map_err(|error| self.integrity.inspect(error))
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        faults::stall("stall-state-write");
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        self.db
            .write_opt(batch, &unlogged)
            .map_err(|error| self.integrity.inspect(error))
    }
}

/// One ring's tables, and the operations on them.
pub struct State {
    store: Arc<StateStore>,
    ring: RingId,
    operations: Operations,
    /// Held while the store moves to the next head. RocksDB can stall that write for seconds.
    writing: Mutex<()>,
    /// Never locked during I/O, since the runtime's own threads read it.
    published: RwLock<Published>,
    snapshots_installed: AtomicU64,
    load: Load,
    /// Tells of entries that are about to be applied.
    pub committed: Notify,
}

/// The head that the row cache agrees with.
struct Published {
    head: RingHead,
    /// How often the head has moved.
    version: u64,
    /// Whether the store may have the next head already.
    is_moving: bool,
}

impl State {
    pub fn open(
        store: Arc<StateStore>,
        ring: RingId,
        operations: Operations,
    ) -> io::Result<Arc<Self>> {
        let stored = store.db.get(head_key(ring));
        let head = match stored.map_err(|error| store.integrity.inspect(error))? {
            Some(bytes) => RingHead::decode(&*bytes)?,
            None => RingHead {
                space: 1,
                applied: Applied::default(),
            },
        };
        Ok(Arc::new(Self {
            store,
            ring,
            operations,
            writing: Mutex::default(),
            published: RwLock::new(Published {
                head,
                version: 0,
                is_moving: false,
            }),
            snapshots_installed: AtomicU64::new(0),
            load: Load::default(),
            committed: Notify::new(),
        }))
    }

    pub fn ring(&self) -> RingId {
        self.ring
    }

    pub fn operations(&self) -> &Operations {
        &self.operations
    }

    pub fn integrity(&self) -> &Integrity {
        &self.store.integrity
    }

    fn head(&self) -> RingHead {
        self.published.read().head.clone()
    }

    pub fn applied(&self) -> Applied {
        self.head().applied
    }

    pub fn snapshots_installed(&self) -> u64 {
        self.snapshots_installed.load(Ordering::Relaxed)
    }

    fn space(&self, head: &RingHead) -> Space {
        Space {
            ring: self.ring,
            number: head.space,
        }
    }

    /// The rows as they are now. This does not wait for a write that is under way.
    pub fn view(&self) -> View<'_> {
        let published = self.published.read();
        let snapshot = self.store.db.snapshot();
        let mut space = self.space(&published.head);
        let mut version = Some(published.version);
        let before = published.is_moving.then_some(published.head.applied.last);
        drop(published);
        if let Some(before) = before {
            // Only the snapshot itself can tell on which side of the write it was taken.
            let stored = snapshot.get_pinned(head_key(self.ring));
            match stored.map(|head| head.map(|head| RingHead::decode(&*head))) {
                Ok(None) => {}
                Ok(Some(Ok(head))) if (head.space, head.applied.last) == (space.number, before) => {
                }
                Ok(Some(Ok(head))) => (space, version) = (self.space(&head), None),
                Ok(Some(Err(_))) | Err(_) => {
                    drop(self.writing.lock());
                    return self.view();
                }
            }
        }
        let moment = Moment {
            snapshot,
            version,
            state: self,
        };
        View::new(Stored::Live(moment), Writes::new(), space, &self.load)
    }

    pub fn load(&self) -> &Load {
        &self.load
    }

    /// An `Err` is a failure of this member's storage. The query's own errors are in the answer.
    pub fn query(
        &self,
        run: &Query,
        body: Bytes,
        caller: Option<Caller>,
    ) -> tarn_proto::Result<RingAnswer> {
        let mut view = self.view();
        view.caller = caller;
        let answer = answer(run(&view, body));
        view.require_sound()?;
        Ok(RingAnswer {
            locks: view.into_locks(),
            ..answer
        })
    }

    /// Applies committed entries as one batch, and returns their answers.
    pub fn apply(&self, entries: Vec<LogEntry>) -> io::Result<Vec<RingAnswer>> {
        let mut head = self.head();
        let mut tx = Transaction::new(self.view());
        let mut answers = Vec::with_capacity(entries.len());
        for LogEntry { id, payload } in entries {
            head.applied.last = Some(id);
            answers.push(match payload {
                Some(Payload::Command(command)) => self.operations.apply(&mut tx, command)?,
                Some(Payload::Membership(membership)) => {
                    head.applied.membership_at = Some(id);
                    head.applied.membership = membership;
                    RingAnswer::default()
                }
                None => RingAnswer::default(),
            });
        }
        if faults::number("lose-writes-of-ring") == i64::from(self.ring.0) {
            tx = Transaction::new(self.view());
        }
        self.advance(tx.into_batch()?, head)?;
        Ok(answers)
    }

    /// Changes rows outside any log, which only a ring's sole member may do, and before it starts.
    pub fn change_alone<T>(
        &self,
        change: impl FnOnce(&mut Transaction) -> tarn_proto::Result<T>,
    ) -> tarn_proto::Result<T> {
        let head = self.head();
        let mut tx = Transaction::new(self.view());
        let result = tx.run(tarn_proto::now(), change)?;
        self.advance(tx.into_batch()?, head)?;
        Ok(result)
    }

    /// Writes a batch together with the `next` head, and has the cache follow its `rows`.
    pub fn advance(
        &self,
        (mut batch, rows): (WriteBatch, Writes),
        next: RingHead,
    ) -> io::Result<()> {
        batch.put(head_key(self.ring), next.encode_to_vec());
        let _writing = self.writing.lock();
        self.published.write().is_moving = true;
        let written = self.store.write(batch);
        let mut published = self.published.write();
        published.is_moving = false;
        written?;
        published.version += 1;
        published.head = next;
        self.store.rows.follow(rows, published.version);
        Ok(())
    }

    /// Makes the state durable as far as it has been applied.
    pub fn flush(&self) -> io::Result<()> {
        self.store.flush()
    }

    /// Hands `read` the rows as they are now, starting at the key `from`, and how far they go. Blocks.
    pub fn export<T>(
        &self,
        from: &[u8],
        read: impl FnOnce(Applied, &mut dyn Iterator<Item = io::Result<Row>>) -> T,
    ) -> T {
        let (head, snapshot) = {
            let _unmoved = self.writing.lock();
            (self.head(), self.store.db.snapshot())
        };
        let space = self.space(&head);
        let mut options = ReadOptions::default();
        options.set_iterate_range([&space.prefix(), from].concat()..space.next().prefix());
        options.fill_cache(false);
        let mut rows = snapshot
            .iterator_opt(IteratorMode::Start, options)
            .map(|row| {
                let (key, value) = row.map_err(|error| self.integrity().inspect(error))?;
                Ok(Row {
                    key: Bytes::from(key).slice(Space::BYTES..),
                    value: value.into(),
                })
            });
        read(head.applied, &mut rows)
    }

    /// Replaces all rows, durably. A crash on the way leaves the old ones.
    pub fn import(
        &self,
        applied: Applied,
        chunks: impl Iterator<Item = io::Result<Rows>>,
    ) -> io::Result<()> {
        let old = self.space(&self.head());
        let new = old.next();
        let emptied = |space: Space| {
            let mut batch = WriteBatch::default();
            batch.delete_range(space.prefix(), space.next().prefix());
            batch
        };
        // An import that crashed may have left rows here.
        self.store.write(emptied(new))?;
        let prefix = new.prefix();
        for chunk in chunks {
            let mut batch = WriteBatch::default();
            for Row { key, value } in chunk?.rows {
                batch.put([&prefix, &key[..]].concat(), value);
            }
            self.store.write(batch)?;
        }
        self.advance(
            (emptied(old), Writes::new()),
            RingHead {
                space: new.number,
                applied,
            },
        )?;
        self.snapshots_installed.fetch_add(1, Ordering::Relaxed);
        self.store.flush()
    }
}

/// A ring's state at one version.
pub struct Moment<'a> {
    pub snapshot: Snapshot<'a>,
    /// `None` for a moment that the row cache has not reached.
    version: Option<u64>,
    pub state: &'a State,
}

impl Moment<'_> {
    pub fn get(&self, key: Vec<u8>, is_cached: bool) -> io::Result<Option<Bytes>> {
        let State {
            store, published, ..
        } = self.state;
        let version = self.version.filter(|_| is_cached);
        if let Some(value) = version.and_then(|version| store.rows.get(&key, version)) {
            return Ok(value);
        }
        let value = self
            .snapshot
            .get_pinned(&key)
            .map_err(|error| store.integrity.inspect(error))?
            .map(|value| Bytes::copy_from_slice(&value));
        if let Some(version) = version
            && let Some(published) = published.try_read()
            && published.version == version
        {
            store.rows.add(key, version, value.clone());
        }
        Ok(value)
    }
}

fn head_key(ring: RingId) -> Vec<u8> {
    Space { ring, number: 0 }.prefix()
}
