//! One ring's Raft log and vote, within the shared log store.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use openraft::RaftLogReader;
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};
use parking_lot::Mutex;
use prost::Message;
use rocksdb::{IteratorMode, ReadOptions};
use tarn_proto::faults;
use tarn_proto::ids::RingId;
use tarn_proto::wire::LogEntry;

use super::log_writer::{Change, LogWriter};
use super::raft_types::{Entry, LogId, Types, Vote, Wire};

/// How much of the durable log stays in memory, for followers that keep up and for applying.
const RECENT_BYTES: usize = 1 << 20;
/// The size at which a batch for a follower ends. openraft itself only counts entries.
const BATCH_BYTES: usize = 1 << 20;

const VOTE: u8 = 0;
const PURGED: u8 = 1;
const ENTRY: u8 = 2;

#[derive(Clone)]
pub struct Log {
    writer: Arc<LogWriter>,
    ring: RingId,
    recent: Arc<Mutex<Recent>>,
}

/// The end of the log: every entry that is not durable yet, and some that are.
#[derive(Default)]
struct Recent {
    entries: VecDeque<LogEntry>,
    bytes: usize,
}

impl Recent {
    fn first_index(&self) -> u64 {
        self.entries
            .front()
            .map_or(u64::MAX, |entry| entry.id.index)
    }

    fn push(&mut self, entry: LogEntry) {
        self.bytes += weight(&entry);
        self.entries.push_back(entry);
    }

    fn shrink(&mut self, durable: u64) {
        while self.bytes > RECENT_BYTES
            && let Some(entry) = self.entries.pop_front_if(|entry| entry.id.index <= durable)
        {
            self.bytes -= weight(&entry);
        }
    }

    fn remove(&mut self, indexes: &Range<u64>) {
        self.entries
            .retain(|entry| !indexes.contains(&entry.id.index));
        self.bytes = self.entries.iter().map(weight).sum();
    }
}

fn weight(entry: &LogEntry) -> usize {
    size_of::<LogEntry>() + entry.encoded_len()
}

/// Ends with the entry that uses up `budget` bytes.
fn up_to(
    budget: usize,
    entries: impl Iterator<Item = io::Result<LogEntry>>,
) -> io::Result<Vec<LogEntry>> {
    let mut taken = Vec::new();
    let mut bytes = 0;
    for entry in entries {
        let entry = entry?;
        bytes += entry.encoded_len();
        taken.push(entry);
        if bytes >= budget {
            break;
        }
    }
    Ok(taken)
}

impl Log {
    pub fn new(writer: Arc<LogWriter>, ring: RingId) -> Self {
        Self {
            writer,
            ring,
            recent: Arc::default(),
        }
    }

    /// Makes an empty log go on from `last`.
    pub async fn start_after(&mut self, last: tarn_proto::wire::LogId) -> io::Result<()> {
        self.recall_vote(last).await?;
        self.purge(LogId::from_wire(last)).await
    }

    fn key(&self, kind: u8, index: u64) -> Vec<u8> {
        [
            &self.ring.0.to_be_bytes()[..],
            &[kind],
            &index.to_be_bytes(),
        ]
        .concat()
    }

    fn get<T: Wire<Message: Message + Default>>(&self, kind: u8) -> io::Result<Option<T>> {
        let stored = self
            .writer
            .db()
            .get(self.key(kind, 0))
            .map_err(|error| self.writer.integrity().inspect(error))?;
        Ok(Wire::from_wire(
            stored.map(|bytes| Message::decode(&*bytes)).transpose()?,
        ))
    }

    fn stored(
        &self,
        indexes: Range<u64>,
        mode: IteratorMode,
    ) -> impl Iterator<Item = io::Result<LogEntry>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(self.key(ENTRY, indexes.start)..self.key(ENTRY, indexes.end));
        options.fill_cache(false);
        let rows = self.writer.db().iterator_opt(mode, options);
        rows.map(|row| {
            let (_, entry) = row.map_err(|error| self.writer.integrity().inspect(error))?;
            Ok(LogEntry::decode(&*entry)?)
        })
    }

    /// The entries at `indexes`, ending with the one that uses up `budget` bytes.
    async fn read(&self, indexes: Range<u64>, budget: usize) -> io::Result<Vec<Entry>> {
        // An entry leaves memory only once it is on disk, so those before `first` can be read without the lock.
        // Every ring's commits wait for that lock.
        let (first, newer) = {
            let recent = self.recent.lock();
            let first = recent.first_index();
            let newer = recent
                .entries
                .iter()
                .skip(indexes.start.saturating_sub(first) as usize)
                .take_while(|entry| entry.id.index < indexes.end);
            (first, up_to(budget, newer.cloned().map(Ok))?)
        };
        let older = indexes.start..indexes.end.min(first);
        let entries = if older.is_empty() {
            newer
        } else {
            let log = self.clone();
            let read = move || {
                faults::stall("stall-log-read");
                let older = log.stored(older, IteratorMode::Start);
                up_to(budget, older.chain(newer.into_iter().map(Ok)))
            };
            tokio::task::spawn_blocking(read).await??
        };
        Ok(entries.into_iter().map(Entry::from_wire).collect())
    }

    /// Why this log cannot belong to a state that has applied `last`, if it cannot.
    pub fn contradiction(&self, last: Option<tarn_proto::wire::LogId>) -> io::Result<Option<&str>> {
        let purged = self.get::<LogId>(PURGED)?;
        let term = self
            .get::<Vote>(VOTE)?
            .map_or(0, |vote| vote.leader_id.term);
        Ok(if purged.map(|id| id.index) > last.map(|id| id.index) {
            Some("its rows are older than the start of its log")
        } else if last.is_some_and(|last| last.term > term) {
            Some("its log has lost a vote")
        } else {
            None
        })
    }

    /// Raises the vote to that of the leader which made the entry `last`, if it is lower.
    pub async fn recall_vote(&mut self, last: tarn_proto::wire::LogId) -> io::Result<()> {
        let stored = self.get::<Vote>(VOTE)?;
        if stored.is_none_or(|vote| vote.leader_id.term < last.term) {
            self.save_vote(&Vote::new(last.term, last.leader)).await?;
        }
        Ok(())
    }

    async fn remove(&self, indexes: Range<u64>, mut changes: Vec<Change>) -> io::Result<()> {
        changes.push(Change::DeleteRange(
            self.key(ENTRY, indexes.start),
            self.key(ENTRY, indexes.end),
        ));
        self.writer.write(changes).await?;
        self.recent.lock().remove(&indexes);
        Ok(())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start..end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, BATCH_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.get(VOTE)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.get(PURGED)?;
        let newest = self.recent.lock().entries.back().cloned().map(Ok);
        let last = newest
            .or_else(|| self.stored(0..u64::MAX, IteratorMode::End).next())
            .transpose()?;
        let last_log_id = last
            .map(|entry| LogId::from_wire(entry.id))
            .or(last_purged_log_id);
        Ok(LogState {
            last_purged_log_id,
            last_log_id,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.writer
            .write(vec![Change::Put(
                self.key(VOTE, 0),
                vote.to_wire().encode_to_vec(),
            )])
            .await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut changes = Vec::new();
        let mut last = 0;
        for entry in entries.into_iter().map(Entry::to_wire) {
            last = entry.id.index;
            changes.push(Change::Put(self.key(ENTRY, last), entry.encode_to_vec()));
            self.recent.lock().push(entry);
        }
        let recent = self.recent.clone();
        let done = move |result: io::Result<()>| {
            if result.is_ok() {
                recent.lock().shrink(last);
            }
            flushed.io_completed(result);
        };
        self.writer.submit(changes, done).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.remove(last.map_or(0, |last| last.index + 1)..u64::MAX, Vec::new())
            .await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let mark = Change::Put(self.key(PURGED, 0), last.to_wire().encode_to_vec());
        self.remove(0..last.index + 1, vec![mark]).await
    }
}
