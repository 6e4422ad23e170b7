//! Group commit: one thread writes all that is waiting, with one fsync. Nobody needs a thread to wait for it.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use futures::channel::oneshot;
use parking_lot::RwLock;
use tarn_proto::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::index::{Address, Index};
use super::segment::{Kind, Record, Segment};

/// Bounds the records that wait or are being written.
const QUEUE_BYTES: u32 = 32 << 20;

/// Is told where a record went, once its group is written.
struct Waiter {
    outcome: oneshot::Sender<Result<Address>>,
    /// Here, since a caller that goes away leaves its record in the queue.
    _room: OwnedSemaphorePermit,
}

/// A sealed replica to write again, provided that it still is at `from`.
pub struct Move {
    pub from: Address,
    pub record: Record,
}

#[derive(Default)]
struct Group {
    moves: Vec<Move>,
    records: Vec<(Record, Option<Waiter>)>,
    /// Those who wait without a record.
    watchers: Vec<Waiter>,
    starts_segment: bool,
}

enum Order {
    Record(Record, Option<Waiter>),
    Flush {
        moves: Vec<Move>,
        starts_segment: bool,
        watcher: Waiter,
    },
}

impl Group {
    /// Returns whether anyone waits for `order`.
    fn add(&mut self, order: Order) -> bool {
        let is_awaited = !matches!(order, Order::Record(_, None));
        match order {
            Order::Record(record, waiter) => self.records.push((record, waiter)),
            Order::Flush {
                moves,
                starts_segment,
                watcher,
            } => {
                self.moves.extend(moves);
                self.watchers.push(watcher);
                self.starts_segment |= starts_segment;
            }
        }
        is_awaited
    }
}

/// The end of the log.
pub struct Tail {
    /// After a restart there is none: what follows the last records may be debris.
    pub active: Option<Segment>,
    /// Those that take no more records, and are yet to get their index.
    pub unclosed: Vec<Segment>,
    pub next_number: u32,
}

/// The way to the thread, which ends when this is dropped.
pub struct Queue {
    orders: mpsc::Sender<Order>,
    room: Arc<Semaphore>,
}

impl Queue {
    /// Returns once the record is durable and in the index.
    pub async fn commit(&self, record: Record) -> Result<Address> {
        let bytes = record.parts.iter().map(Bytes::len).sum();
        self.join(bytes, |waiter| Order::Record(record, Some(waiter)))
            .await
    }

    /// Has the record go with the next group that succeeds.
    pub fn enqueue(&self, record: Record) {
        self.orders.send(Order::Record(record, None)).ok();
    }

    /// Blocks until all that is waiting and `moves` are written, to a new segment if `starts_segment`.
    pub fn flush(&self, moves: Vec<Move>, starts_segment: bool) -> Result<()> {
        let order = |watcher| Order::Flush {
            moves,
            starts_segment,
            watcher,
        };
        futures::executor::block_on(self.join(0, order)).map(drop)
    }

    async fn join(&self, bytes: usize, order: impl FnOnce(Waiter) -> Order) -> Result<Address> {
        let room = self
            .room
            .clone()
            .acquire_many_owned(bytes.min(QUEUE_BYTES as usize) as u32)
            .await;
        let (answer, outcome) = oneshot::channel();
        let waiter = Waiter {
            outcome: answer,
            _room: room.map_err(Error::internal)?,
        };
        self.orders.send(order(waiter)).ok();
        outcome
            .await
            .map_err(|_| Error::internal("the log's writer has stopped"))?
    }
}

pub struct Writer {
    pub folder: PathBuf,
    pub segment_bytes: u64,
    pub index: Arc<RwLock<Index>>,
}

impl Writer {
    pub fn start(self, mut tail: Tail) -> io::Result<Queue> {
        let (queue, orders) = mpsc::channel();
        let run = move || {
            let mut group = Group::default();
            for first in &orders {
                let mut is_awaited = group.add(first);
                for order in orders.try_iter() {
                    is_awaited |= group.add(order);
                }
                if is_awaited {
                    group = self.write(&mut tail, group);
                }
            }
        };
        std::thread::Builder::new()
            .name("extent-log".into())
            .spawn(run)?;
        Ok(Queue {
            orders: queue,
            room: Arc::new(Semaphore::new(QUEUE_BYTES as usize)),
        })
    }

    /// Returns the records that have failed and that nobody waits for.
    fn write(&self, tail: &mut Tail, mut group: Group) -> Group {
        let outcome = self.append(tail, &mut group).map_err(Error::from);
        let mut unwritten = Group::default();
        for (index, (record, waiter)) in group.records.into_iter().enumerate() {
            match waiter {
                Some(waiter) => {
                    let address = outcome.as_ref().map(|all| all[index]);
                    waiter.outcome.send(address.map_err(Error::clone)).ok();
                }
                None if outcome.is_err() => unwritten.records.push((record, None)),
                None => {}
            }
        }
        for watcher in group.watchers {
            let nowhere = outcome.as_ref().map(|_| Address::default());
            watcher.outcome.send(nowhere.map_err(Error::clone)).ok();
        }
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
        moves
            .retain(|Move { from, record }| self.index.read().sealed(record.extent) == Some(*from));
        // Moves go first, so that a restart lets any other record for their extents win.
        let all = Vec::from_iter(
            moves
                .iter()
                .map(|moved| &moved.record)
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
        let mut segment = match tail.active.take() {
            Some(segment) => segment,
            None => self.start_segment(tail)?,
        };
        // Only that the earlier ones are closed tells a restart that this segment should be there.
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

        let mut index = self.index.write();
        let number = segment.number;
        index.note_segment(&segment);
        tail.active = Some(segment);
        let (moved, others) = entries.split_at(moves.len());
        for (entry, Move { from, .. }) in moved.iter().zip(moves) {
            if index.sealed(entry.extent) == Some(*from) {
                index.apply(number, *entry);
            }
        }
        // A deletion is in the index from the start.
        for entry in others.iter().filter(|entry| entry.kind != Kind::Delete) {
            index.apply(number, *entry);
        }
        Ok(others
            .iter()
            .map(|entry| Address::of(number, *entry))
            .collect())
    }

    fn start_segment(&self, tail: &mut Tail) -> io::Result<Segment> {
        let segment = Segment::create(&self.folder, tail.next_number)?;
        tail.next_number += 1;
        self.index.write().note_segment(&segment);
        Ok(segment)
    }
}
