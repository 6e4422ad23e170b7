//! The shared log: small replicas, and those that take small appends, with one fsync for all that wait.
//!
//! A sealed replica is one record, and an open one has a record for each group of its blocks. Nothing is
//! changed in place. Space comes back from the oldest segment: its sealed replicas are written again at the
//! end, its open ones move to files, and it is deleted. A deletion's record goes with its segment, since by
//! then nothing older is left for it to hide.
//!
//! An open replica cannot tell by itself that its last records are gone. So a restart notes every gap in
//! the log, a missing segment included, and no open replica from before a gap passes for complete.

mod index;
mod medium;
mod segment;
mod writer;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use parking_lot::RwLock;
use tarn_proto::ids::ExtentId;
use tarn_proto::{Error, Result};

use self::index::{Address, Index};
pub use self::medium::Logged;
use self::segment::{Entry, Kind, Record, Segment};
use self::writer::{Move, Queue, Tail, Writer};
use super::{Engine, Medium, SHARDS, Stage, rescue};
use crate::replica::ReplicaHeader;

/// About so much of a segment is written again in one group. Appends wait behind it.
const MOVE_BYTES: u64 = 256 << 10;

pub struct Log(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    segment_bytes: u64,
    index: Arc<RwLock<Index>>,
    queue: Queue,
}

/// The segment to free next.
pub struct Oldest {
    number: u32,
    /// The open replicas that start in it. They have to leave the log first.
    pub open: Vec<ExtentId>,
    sealed: Vec<(Address, ExtentId)>,
}

impl Oldest {
    /// The bytes that freeing it writes.
    pub fn alive(&self) -> u64 {
        self.sealed
            .iter()
            .map(|(address, _)| u64::from(address.length))
            .sum()
    }
}

impl Log {
    /// Reads the index of the log in `folder`. It changes nothing there.
    pub fn open(folder: &Path, segment_bytes: u64) -> Result<Self> {
        let numbers = segment::numbers(folder)?;
        let mut index = Index::new();
        let mut tail = Tail {
            active: None,
            unclosed: Vec::new(),
            next_number: 1,
        };
        for (place, &number) in numbers.iter().enumerate() {
            let segment = Segment::load(folder, number)?;
            for entry in &segment.entries {
                index.apply(number, *entry);
            }
            index.note_segment(&segment);
            tail.next_number = number + 1;
            let next_is_missing = match numbers.get(place + 1) {
                Some(next) => *next != number + 1,
                None => segment.is_closed(),
            };
            if next_is_missing {
                index.apply(number + 1, Entry::gap(Kind::Lost, 0));
                // Its number stays unused, so that every restart finds the gap.
                tail.next_number += 1;
            }
            if !segment.is_closed() {
                tail.unclosed.push(segment);
            }
        }
        let index = Arc::new(RwLock::new(index));
        let queue = Writer {
            folder: folder.into(),
            segment_bytes,
            index: index.clone(),
        }
        .start(tail)?;
        Ok(Self(Arc::new(Shared {
            folder: folder.into(),
            segment_bytes,
            index,
            queue,
        })))
    }

    /// As [`Engine::put`], without blocking.
    pub async fn store(&self, extent: ExtentId, stage: Stage, parts: Vec<Bytes>) -> Result<()> {
        let kind = if stage == Stage::Open {
            Kind::Open
        } else {
            Kind::Sealed
        };
        self.0
            .queue
            .commit(whole(kind, extent, parts))
            .await
            .map(drop)
    }

    /// Makes the deletions so far durable.
    pub fn flush(&self) -> Result<()> {
        self.0.queue.flush(Vec::new(), false)
    }

    /// The free space without which none of the log's could be given back: all open replicas may have to move
    /// before the first segment can.
    pub fn headroom(&self) -> u64 {
        let index = self.0.index.read();
        index.open_bytes + index.sealed_bytes.min(self.0.segment_bytes)
    }

    /// The oldest segment, if enough of the log is dead. That is a third, so that at most two bytes are
    /// written again for each that is freed, or much less on a disk that `is_full`.
    pub fn due(&self, is_full: bool) -> Result<Option<Oldest>> {
        let index = self.0.index.read();
        let total: u64 = index.segments.values().map(|segment| segment.used).sum();
        let enough = if is_full {
            (total / 16).max(self.0.segment_bytes / 64)
        } else {
            (total / 3).max(2 * self.0.segment_bytes)
        };
        let dead = total.saturating_sub(index.open_bytes + index.sealed_bytes);
        if dead <= enough {
            return Ok(None);
        }
        let Some(&number) = index.segments.keys().next() else {
            return Ok(None);
        };
        let is_last = index.segments.len() == 1;
        drop(index);
        // A group that is under way may yet add to it.
        self.0.queue.flush(Vec::new(), is_last)?;
        Ok(Some(self.contents(number)))
    }

    fn contents(&self, number: u32) -> Oldest {
        let mut sealed = Vec::new();
        for shard in 0..SHARDS {
            let index = self.0.index.read();
            let here = index.sealed[shard]
                .iter()
                .filter(|(_, address)| address.segment == number);
            sealed.extend(here.map(|(extent, address)| (*address, *extent)));
        }
        sealed.sort();
        let index = self.0.index.read();
        let open = index.open.iter().filter(|(_, runs)| {
            runs.first()
                .is_some_and(|first| first.record.segment == number)
        });
        Oldest {
            number,
            open: open.map(|(extent, _)| *extent).collect(),
            sealed,
        }
    }

    /// Writes a segment's sealed replicas again, and deletes the segment.
    pub fn free(&self, Oldest { number, sealed, .. }: Oldest) -> Result<()> {
        let Some(file) = self.0.index.read().file(number) else {
            return Ok(());
        };
        let window = |(address, _): &(Address, ExtentId)| u64::from(address.position) / MOVE_BYTES;
        for group in sealed.chunk_by(|a, b| window(a) == window(b)) {
            let copy = |&(address, extent): &(Address, ExtentId)| {
                let content = rescue(&*file, address.position.into(), address.length as usize)?;
                Ok(Move {
                    from: address,
                    record: whole(Kind::Sealed, extent, vec![content]),
                })
            };
            self.0
                .queue
                .flush(group.iter().map(copy).collect::<Result<_>>()?, false)?;
        }
        let left = self.contents(number);
        if !left.open.is_empty() || !left.sealed.is_empty() {
            return Err(Error::unavailable(
                "a replica has not left the oldest part of the log",
            ));
        }
        match fs::remove_file(segment::path(&self.0.folder, number)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            // Were the next to go first, a crash could leave a gap.
            _ => fs::File::open(&self.0.folder)?.sync_all()?,
        }
        self.0.index.write().segments.remove(&number);
        Ok(())
    }
}

fn whole(kind: Kind, extent: ExtentId, parts: Vec<Bytes>) -> Record {
    Record {
        kind,
        extent,
        at: ReplicaHeader::BYTES as u32,
        parts,
    }
}

impl Engine for Log {
    fn has(&self, extent: ExtentId, stage: Stage) -> io::Result<bool> {
        let index = self.0.index.read();
        Ok(match stage {
            Stage::Open => index.open.contains_key(&extent),
            Stage::Sealed => index.sealed(extent).is_some(),
        })
    }

    fn list(&self, shard: Option<u8>) -> io::Result<Vec<ExtentId>> {
        let index = self.0.index.read();
        Ok(match shard {
            Some(shard) => index.sealed[usize::from(shard)].keys().copied().collect(),
            None => index.open.keys().copied().collect(),
        })
    }

    fn put(&self, extent: ExtentId, stage: Stage, parts: Vec<Bytes>) -> Result<()> {
        futures::executor::block_on(self.store(extent, stage, parts))
    }

    fn open(&self, extent: ExtentId, stage: Stage) -> Result<Box<dyn Medium>> {
        Ok(Box::new(Logged::open(self.0.clone(), extent, stage)?))
    }

    fn delete(&self, extent: ExtentId, _: Stage) -> io::Result<()> {
        self.0.index.write().remove(extent);
        self.0
            .queue
            .enqueue(whole(Kind::Delete, extent, Vec::new()));
        Ok(())
    }
}

/// A replica in a disk's log.
#[derive(Clone, Debug, PartialEq)]
pub struct LoggedReplica {
    /// Whose it is.
    pub extent: ExtentId,
    /// Whether its node has heard its final length.
    pub is_sealed: bool,
    /// The file with its last record.
    pub file: PathBuf,
    /// Where that record's content is there.
    pub bytes: Range<u64>,
}

/// What is in the log of the disk at `folder`, which a node may be using.
pub fn logged_replicas(folder: &Path) -> Result<Vec<LoggedReplica>> {
    let log = Log::open(&folder.join("log"), 0)?;
    let index = log.0.index.read();
    let describe = |extent, record: Address, is_sealed| {
        let start = u64::from(record.position);
        LoggedReplica {
            extent,
            is_sealed,
            file: segment::path(&log.0.folder, record.segment),
            bytes: start..start + u64::from(record.length),
        }
    };
    let open = index
        .open
        .iter()
        .filter_map(|(extent, runs)| Some(describe(*extent, runs.last()?.record, false)));
    let sealed = index
        .sealed
        .iter()
        .flatten()
        .map(|(extent, record)| describe(*extent, *record, true));
    Ok(open.chain(sealed).collect())
}
