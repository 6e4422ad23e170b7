//! Group commit. Whoever finds nobody writing writes all that is waiting, with one fsync.

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tarn_proto::{Error, Result};

use super::Shared;
use super::index::Address;
use super::segment::{Kind, Record, Segment};

/// Where a record went, once its group is written.
type Receipt = Arc<OnceLock<Result<Address>>>;

#[derive(Default)]
struct Group {
    /// Sealed replicas to write again, provided that they still are at the address.
    moves: Vec<(Address, Record)>,
    records: Vec<(Record, Option<Receipt>)>,
    /// Those who wait without a record.
    watchers: Vec<Receipt>,
    starts_segment: bool,
}

/// The end of the log.
pub struct Tail {
    /// After a restart there is none: what follows the last records may be debris.
    pub active: Option<Segment>,
    pub unclosed: Vec<Segment>,
    pub next_number: u32,
}

pub struct Writer {
    /// Whoever writes has taken the tail.
    queue: Mutex<(Group, Option<Tail>)>,
    written: Condvar,
}

impl Writer {
    pub fn new(tail: Tail) -> Self {
        Self {
            queue: Mutex::new((Group::default(), Some(tail))),
            written: Condvar::new(),
        }
    }
}

impl Shared {
    /// Returns once the record is durable and in the index.
    pub fn commit(&self, record: Record) -> Result<Address> {
        self.join(|group, receipt| group.records.push((record, Some(receipt))))
    }

    /// Has the record go with the next group that succeeds.
    pub fn enqueue(&self, record: Record) {
        self.writer.queue.lock().0.records.push((record, None));
    }

    /// Writes what is waiting, and `moves`.
    pub fn flush(&self, moves: Vec<(Address, Record)>, starts_segment: bool) -> Result<()> {
        let join = |group: &mut Group, receipt| {
            group.moves.extend(moves);
            group.watchers.push(receipt);
            group.starts_segment |= starts_segment;
        };
        self.join(join).map(drop)
    }

    fn join(&self, add: impl FnOnce(&mut Group, Receipt)) -> Result<Address> {
        let (receipt, mut queue) = (Receipt::default(), self.writer.queue.lock());
        add(&mut queue.0, receipt.clone());
        loop {
            if let Some(outcome) = receipt.get() {
                return outcome.clone();
            }
            let Some(mut tail) = queue.1.take() else {
                self.writer.written.wait(&mut queue);
                continue;
            };
            let group = std::mem::take(&mut queue.0);
            let unwritten = MutexGuard::unlocked(&mut queue, || self.write(&mut tail, group));
            queue
                .0
                .records
                .splice(..0, unwritten.into_iter().map(|record| (record, None)));
            queue.1 = Some(tail);
            self.writer.written.notify_all();
        }
    }

    /// Returns the records that have failed and that nobody waits for.
    fn write(&self, tail: &mut Tail, mut group: Group) -> Vec<Record> {
        let outcome = self.append(tail, &mut group).map_err(Error::from);
        let (mut unwritten, addresses) = (Vec::new(), outcome.as_deref().unwrap_or_default());
        let answer = |receipt: Receipt, address: Option<&Address>| {
            receipt.get_or_init(|| {
                outcome
                    .as_ref()
                    .map(|_| address.copied().unwrap_or_default())
                    .map_err(Error::clone)
            });
        };
        for (index, (record, receipt)) in group.records.into_iter().enumerate() {
            match receipt {
                Some(receipt) => answer(receipt, addresses.get(index)),
                None => unwritten.extend(Some(record).filter(|_| outcome.is_err())),
            }
        }
        group
            .watchers
            .into_iter()
            .for_each(|receipt| answer(receipt, None));
        unwritten
    }

    /// Returns where the group's records went.
    fn append(&self, tail: &mut Tail, group: &mut Group) -> io::Result<Vec<Address>> {
        let Group {
            moves,
            records,
            starts_segment,
            ..
        } = group;
        moves.retain(|(from, record)| self.index.read().sealed(record.extent) == Some(*from));
        // Moves go first, so that a restart lets any other record for their extents win.
        let all = Vec::from_iter(
            moves
                .iter()
                .map(|(_, record)| record)
                .chain(records.iter().map(|(record, _)| record)),
        );
        if all.is_empty() && !*starts_segment {
            return Ok(Vec::new());
        }
        let is_spent = |segment: &mut Segment| {
            *starts_segment
                || segment.used() >= self.segment_bytes
                || !Segment::is_linked(&segment.file).unwrap_or(false)
        };
        tail.unclosed.extend(tail.active.take_if(is_spent));
        let mut segment = tail
            .active
            .take()
            .map_or_else(|| self.start_segment(tail), Ok)?;
        // Only that tells a restart that this segment should be there.
        if let Err(error) = tail.unclosed.iter().try_for_each(Segment::close) {
            tail.active = Some(segment);
            return Err(error);
        }
        tail.unclosed.clear();
        let entries = match segment.append(&all) {
            Ok(entries) => entries.to_vec(),
            Err(error) => {
                match segment.roll_back() {
                    Ok(()) => tail.active = Some(segment),
                    Err(_) => tail.unclosed.push(segment),
                }
                return Err(error);
            }
        };

        let (mut index, number) = (self.index.write(), segment.number);
        index
            .segments
            .insert(number, (segment.file.clone(), segment.used()));
        tail.active = Some(segment);
        let (moved, others) = entries.split_at(moves.len());
        for (entry, (from, _)) in moved.iter().zip(moves) {
            if index.sealed(entry.extent) == Some(*from) {
                index.apply(number, *entry);
            }
        }
        // A deletion is in the index from the start.
        others
            .iter()
            .filter(|entry| entry.kind != Kind::Delete)
            .for_each(|entry| index.apply(number, *entry));
        Ok(others
            .iter()
            .map(|entry| Address {
                segment: number,
                position: entry.position,
                length: entry.length,
            })
            .collect())
    }

    fn start_segment(&self, tail: &mut Tail) -> io::Result<Segment> {
        let segment = Segment::create(&self.folder, tail.next_number)?;
        tail.next_number += 1;
        self.index
            .write()
            .segments
            .insert(segment.number, (segment.file.clone(), 0));
        Ok(segment)
    }
}
