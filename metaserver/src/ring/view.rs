//! Reading and writing tables.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::{Bound, Deref, Range, RangeBounds};

use prost::Message;
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};
use tarn_proto::ids::{IntentId, RingId};
use tarn_proto::wire::{Caller, Count};
use tarn_proto::{Error, Result};

use super::frozen::FrozenRing;
use super::load::Load;
use super::state::{Moment, Space};
use super::{Key, Table};

/// How many rows the counted tables have.
const SIZE: Table<(), Count> = Table::new(31);

/// After this many writes, a command is full.
const MOST_WRITES: usize = 2000;

/// Changes to rows. `None` deletes.
pub(super) type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
/// A key and its value.
pub(super) type StoredRow = Result<(Box<[u8]>, Box<[u8]>), String>;

/// Where a view's rows are.
pub(super) enum Stored<'a> {
    Live(Moment<'a>),
    Frozen(FrozenRing<'a>),
}

impl Stored<'_> {
    fn rows(
        &self,
        range: Range<Vec<u8>>,
        backwards: bool,
    ) -> Box<dyn Iterator<Item = StoredRow> + '_> {
        match self {
            Self::Frozen(ring) => ring.rows(range, backwards),
            Self::Live(Moment {
                snapshot, state, ..
            }) => {
                let mut options = ReadOptions::default();
                options.set_iterate_range(range);
                let mode = if backwards {
                    IteratorMode::End
                } else {
                    IteratorMode::Start
                };
                Box::new(
                    snapshot.iterator_opt(mode, options).map(|row| {
                        row.map_err(|error| state.integrity().inspect(error).to_string())
                    }),
                )
            }
        }
    }
}

/// A ring's tables at one moment.
pub struct View<'a> {
    stored: Stored<'a>,
    space: Space,
    load: &'a Load,
    pub(super) caller: Option<Caller>,
    /// The writes that have not reached the store.
    unwritten: Writes,
    locks: RefCell<BTreeSet<IntentId>>,
    /// A failure of storage is this member's alone, so it must never become a command's answer.
    failure: RefCell<Option<Error>>,
}

impl<'a> View<'a> {
    pub(super) fn new(stored: Stored<'a>, unwritten: Writes, space: Space, load: &'a Load) -> Self {
        Self {
            stored,
            load,
            caller: None,
            space,
            unwritten,
            locks: RefCell::default(),
            failure: RefCell::default(),
        }
    }

    /// The ring that these tables belong to.
    pub fn ring(&self) -> RingId {
        self.space.ring
    }

    /// For whom the operation is. `None`: for the cluster itself.
    pub fn caller(&self) -> Option<&Caller> {
        self.caller.as_ref()
    }

    /// How many rows the counted tables have.
    pub fn size(&self) -> Result<u64> {
        self.count(SIZE, &())
    }

    /// What this member was asked lately. No command's effect may depend on it.
    pub fn load(&self) -> &Load {
        self.load
    }

    /// The row with this key.
    pub fn get<K: Key, V: Message + Default>(
        &self,
        table: Table<K, V>,
        key: &K,
    ) -> Result<Option<V>> {
        let key = self.key(table, key);
        let decode = |bytes: &[u8]| V::decode(bytes).map_err(|error| self.fail(error));
        match (self.unwritten.get(&key), &self.stored) {
            (Some(value), _) => value.as_deref().map(decode).transpose(),
            (None, Stored::Live(moment)) => {
                let value = moment
                    .get(key, table.is_cached)
                    .map_err(|error| self.fail(error))?;
                value.as_deref().map(decode).transpose()
            }
            (None, Stored::Frozen(ring)) => {
                let row = ring
                    .rows(key.clone()..[key, vec![0]].concat(), false)
                    .next();
                row.map(|row| decode(&row.map_err(|error| self.fail(error))?.1))
                    .transpose()
            }
        }
    }

    /// The count with this key, which is 0 without a row.
    pub fn count<K: Key>(&self, table: Table<K, Count>, key: &K) -> Result<u64> {
        Ok(self.get(table, key)?.unwrap_or_default().value)
    }

    /// The rows in a range of keys, in order.
    pub fn scan<K: Key, V: Message + Default, R: RangeBounds<K>>(
        &self,
        table: Table<K, V>,
        range: R,
    ) -> impl Iterator<Item = Result<(K, V)>> + use<'_, 'a, K, V, R> {
        self.rows(byte_range(self.key(table, &()), &range), false)
    }

    /// The rows whose key starts with `first` and goes on in `range`, in order.
    pub fn scan_under<A: Key, B: Key, V: Message + Default, R: RangeBounds<B>>(
        &self,
        table: Table<(A, B), V>,
        first: A,
        range: R,
    ) -> impl Iterator<Item = Result<(B, V)>> + use<'_, 'a, A, B, V, R> {
        let rows = self.rows::<(A, B), V>(byte_range(self.key(table, &first), &range), false);
        rows.map(|row| row.map(|((_, second), value)| (second, value)))
    }

    /// The first of the rows whose key starts with `first`.
    pub fn first_under<A: Key, B: Key, V: Message + Default>(
        &self,
        table: Table<(A, B), V>,
        first: A,
    ) -> Result<Option<(B, V)>> {
        self.scan_under(table, first, ..).next().transpose()
    }

    /// The row with the highest key.
    pub fn last<K: Key, V: Message + Default>(&self, table: Table<K, V>) -> Result<Option<(K, V)>> {
        self.rows(byte_range::<K>(self.key(table, &()), &(..)), true)
            .next()
            .transpose()
    }

    /// The last of the rows that [`Self::scan_under`] would give.
    pub fn last_under<A: Key, B: Key, V: Message + Default>(
        &self,
        table: Table<(A, B), V>,
        first: A,
        range: impl RangeBounds<B>,
    ) -> Result<Option<(B, V)>> {
        let row = self
            .rows::<(A, B), V>(byte_range(self.key(table, &first), &range), true)
            .next();
        Ok(row.transpose()?.map(|((_, second), value)| (second, value)))
    }

    /// Notes that the answer depends on `lock`, if there is one, not having committed.
    pub fn pass_lock(&self, lock: Option<IntentId>) {
        self.locks.borrow_mut().extend(lock);
    }

    /// Fails if any read has met a failure of storage.
    pub(super) fn require_sound(&self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(super) fn into_locks(self) -> Vec<IntentId> {
        self.locks.into_inner().into_iter().collect()
    }

    fn key<K, V>(&self, table: Table<K, V>, key: &impl Key) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(64);
        self.space.write(&mut bytes);
        bytes.push(table.number);
        key.write(&mut bytes);
        bytes
    }

    fn fail(&self, cause: impl std::fmt::Display) -> Error {
        let error = Error::internal(format!("{} cannot read its state: {cause}", self.ring()));
        self.failure.replace(Some(error.clone()));
        error
    }

    /// Merges the stored rows with the unwritten ones.
    fn rows<K: Key, V: Message + Default>(
        &self,
        range: Range<Vec<u8>>,
        backwards: bool,
    ) -> impl Iterator<Item = Result<(K, V)>> + use<'_, 'a, K, V> {
        let range = range.start.clone().min(range.end.clone())..range.end;
        let mut stored = self.stored.rows(range.clone(), backwards).peekable();
        let mut unwritten = self.unwritten.range(range);
        let mut unwritten = std::iter::from_fn(move || {
            if backwards {
                unwritten.next_back()
            } else {
                unwritten.next()
            }
        })
        .peekable();

        std::iter::from_fn(move || {
            loop {
                let mut comes_first = |key: &[u8]| match stored.peek() {
                    Some(Ok((other, _))) => {
                        if backwards {
                            key >= &**other
                        } else {
                            key <= &**other
                        }
                    }
                    Some(Err(_)) => false,
                    None => true,
                };
                let Some((key, value)) = unwritten.next_if(|(key, _)| comes_first(key)) else {
                    let row = stored.next()?.map_err(|error| self.fail(error));
                    return Some(row.and_then(|(key, value)| self.decode(&key, &value)));
                };
                stored.next_if(|row| row.as_ref().is_ok_and(|(other, _)| **other == **key));
                if let Some(value) = value {
                    return Some(self.decode(key, value));
                }
            }
        })
    }

    fn decode<K: Key, V: Message + Default>(&self, key: &[u8], value: &[u8]) -> Result<(K, V)> {
        let key = key
            .get(Space::BYTES + 1..)
            .and_then(|mut key| K::read(&mut key));
        let key = key.ok_or_else(|| self.fail("a key is damaged"))?;
        Ok((key, V::decode(value).map_err(|error| self.fail(error))?))
    }
}

/// The rows that a scan gives.
pub trait Scan<K, V>: Iterator<Item = Result<(K, V)>> + Sized {
    /// Reads them all, and keeps their keys.
    fn into_keys(self) -> Result<Vec<K>> {
        self.map(|row| row.map(|(key, _)| key)).collect()
    }

    /// Reads them all, and keeps their values.
    fn into_values(self) -> Result<Vec<V>> {
        self.map(|row| row.map(|(_, value)| value)).collect()
    }
}

impl<K, V, I: Iterator<Item = Result<(K, V)>>> Scan<K, V> for I {}

/// The keys that start with `prefix` and go on in `range`.
fn byte_range<K: Key>(prefix: Vec<u8>, range: &impl RangeBounds<K>) -> Range<Vec<u8>> {
    let at = |key: &K, just_after: bool| {
        let mut bytes = prefix.clone();
        key.write(&mut bytes);
        bytes.extend(just_after.then_some(0));
        bytes
    };
    let start = match range.start_bound() {
        Bound::Included(key) => at(key, false),
        Bound::Excluded(key) => at(key, true),
        Bound::Unbounded => prefix.clone(),
    };
    let end = match range.end_bound() {
        Bound::Included(key) => at(key, true),
        Bound::Excluded(key) => at(key, false),
        Bound::Unbounded => {
            let mut end = prefix.clone();
            while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
            if let Some(byte) = end.last_mut() {
                *byte += 1;
            }
            end
        }
    };
    start..end
}

/// A command's access to the tables. If the command fails, its writes are undone.
///
/// Every member runs the same command, so it must depend on nothing but its request and this.
pub struct Transaction<'a> {
    view: View<'a>,
    now: u64,
    undo: Vec<Undo>,
    discarded: Vec<Range<Vec<u8>>>,
}

struct Undo {
    key: Vec<u8>,
    before: Option<Option<Vec<u8>>>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: View<'a>) -> Self {
        Self {
            view,
            now: 0,
            undo: Vec::new(),
            discarded: Vec::new(),
        }
    }

    /// The leader's wall clock when it took the command.
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Whether the command has written as much as one should. Long work stops here and goes on in
    /// another command, so that the ring keeps answering.
    pub fn is_full(&self) -> bool {
        self.undo.len() >= MOST_WRITES
    }

    /// Adds or replaces a row.
    pub fn put<K: Key, V: Message>(&mut self, table: Table<K, V>, key: &K, value: &V) {
        self.change(table, key, Some(value.encode_to_vec()));
    }

    /// Adds `more` to a count and takes `less` from it. One that is 0 has no row.
    pub fn adjust<K: Key>(
        &mut self,
        table: Table<K, Count>,
        key: &K,
        less: u64,
        more: u64,
    ) -> Result<()> {
        if less != more {
            match (self.count(table, key)? + more).saturating_sub(less) {
                0 => self.delete(table, key),
                value => self.put(table, key, &Count { value }),
            }
        }
        Ok(())
    }

    /// Removes a row, if there is one.
    pub fn delete<K: Key, V>(&mut self, table: Table<K, V>, key: &K) {
        self.change(table, key, None);
    }

    fn change<K: Key, V>(&mut self, table: Table<K, V>, key: &K, value: Option<Vec<u8>>) {
        // Should a read fail here, the member stops before anything is stored.
        let presence = Table::<K, ()>::new(table.number);
        if table.is_counted
            && self
                .get(presence, key)
                .is_ok_and(|row| row.is_some() != value.is_some())
        {
            let step = if value.is_some() { 1 } else { -1 };
            let value = self.size().unwrap_or(0).saturating_add_signed(step);
            self.put(SIZE, &(), &Count { value });
        }
        self.write(self.key(table, key), value);
    }

    fn write(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let before = self.view.unwritten.insert(key.clone(), value);
        self.undo.push(Undo { key, before });
    }

    /// Drops, in constant time, rows of an uncached table that nothing will read again.
    pub(super) fn discard<K: Key, V>(&mut self, table: Table<K, V>, range: impl RangeBounds<K>) {
        self.discarded
            .push(byte_range(self.key(table, &()), &range));
    }

    pub(super) fn set_caller(&mut self, caller: Option<Caller>) {
        self.view.caller = caller;
    }

    /// Runs one command at time `now`.
    pub(super) fn run<T>(
        &mut self,
        now: u64,
        command: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.now = now;
        self.undo.clear();
        let result = command(self);
        while result.is_err()
            && let Some(Undo { key, before }) = self.undo.pop()
        {
            match before {
                Some(value) => self.view.unwritten.insert(key, value),
                None => self.view.unwritten.remove(&key),
            };
        }
        result
    }

    /// The writes of all commands that succeeded.
    pub(super) fn into_writes(self) -> Result<Writes> {
        self.view.require_sound()?;
        Ok(self.view.unwritten)
    }

    /// The same, as a batch for the store and as they are for its cache.
    pub(super) fn into_batch(self) -> io::Result<(WriteBatch, Writes)> {
        self.view.require_sound()?;
        let mut batch = WriteBatch::default();
        for (key, value) in &self.view.unwritten {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        for range in self.discarded {
            batch.delete_range(range.start, range.end);
        }
        Ok((batch, self.view.unwritten))
    }
}

impl<'a> Deref for Transaction<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}
