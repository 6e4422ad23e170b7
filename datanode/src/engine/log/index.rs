//! Where in the log each replica is. It is all in memory, and follows from the segments' entries.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::sync::Arc;

use tarn_proto::ids::ExtentId;

use super::segment::{Entry, Kind, RECORD_HEADER_BYTES, Segment};
use crate::engine::{SHARDS, Stage, shard_of};
use crate::replica::ReplicaHeader;

/// Where a record's content is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub segment: u32,
    pub position: u32,
    pub length: u32,
}

impl Address {
    pub fn of(segment: u32, entry: Entry) -> Self {
        Self {
            segment,
            position: entry.position,
            length: entry.length,
        }
    }

    /// The bytes that the record takes, with its header.
    fn weight(self) -> u64 {
        u64::from(self.length) + u64::from(RECORD_HEADER_BYTES)
    }
}

/// One of a replica's records.
#[derive(Clone, Copy)]
pub struct Run {
    pub record: Address,
    /// Where its blocks are in the replica.
    pub at: u32,
}

pub struct SegmentFile {
    file: Arc<File>,
    /// The bytes that its records take, dead ones included.
    pub used: u64,
}

pub struct Index {
    pub segments: BTreeMap<u32, SegmentFile>,
    /// By shard.
    pub sealed: Vec<HashMap<ExtentId, Address>>,
    pub open: HashMap<ExtentId, Vec<Run>>,
    /// The bytes of the records in each of those two.
    pub sealed_bytes: u64,
    pub open_bytes: u64,
    /// The last gap of each kind.
    torn: Address,
    lost: Address,
}

impl Index {
    pub fn new() -> Self {
        Self {
            segments: BTreeMap::new(),
            sealed: vec![HashMap::new(); SHARDS],
            open: HashMap::new(),
            sealed_bytes: 0,
            open_bytes: 0,
            torn: Address::default(),
            lost: Address::default(),
        }
    }

    /// Adds a segment, or notes that it has grown.
    pub fn note_segment(&mut self, segment: &Segment) {
        let file = SegmentFile {
            file: segment.file.clone(),
            used: segment.used(),
        };
        self.segments.insert(segment.number, file);
    }

    pub fn file(&self, segment: u32) -> Option<Arc<File>> {
        Some(self.segments.get(&segment)?.file.clone())
    }

    pub fn sealed(&self, extent: ExtentId) -> Option<Address> {
        self.sealed[usize::from(shard_of(extent))]
            .get(&extent)
            .copied()
    }

    pub fn runs(&self, extent: ExtentId, stage: Stage) -> Option<Vec<Run>> {
        match stage {
            Stage::Open => self.open.get(&extent).cloned(),
            Stage::Sealed => Some(vec![Run {
                record: self.sealed(extent)?,
                at: ReplicaHeader::BYTES as u32,
            }]),
        }
    }

    /// The worst gap after a record, in which its replica may have gone on.
    pub fn gap_after(&self, record: Address) -> Option<Kind> {
        if self.lost > record {
            Some(Kind::Lost)
        } else if self.torn > record {
            Some(Kind::Torn)
        } else {
            None
        }
    }

    pub fn apply(&mut self, segment: u32, entry: Entry) {
        let Entry {
            kind, extent, at, ..
        } = entry;
        let address = Address::of(segment, entry);
        if matches!(kind, Kind::Open | Kind::Sealed | Kind::Delete) {
            self.remove(extent);
        }
        match kind {
            Kind::Open | Kind::Extend if self.sealed(extent).is_none() => {
                self.open.entry(extent).or_default().push(Run {
                    record: address,
                    at,
                });
                self.open_bytes += address.weight();
            }
            Kind::Sealed => {
                self.sealed[usize::from(shard_of(extent))].insert(extent, address);
                self.sealed_bytes += address.weight();
            }
            Kind::Torn => self.torn = address,
            Kind::Lost => self.lost = address,
            _ => {}
        }
    }

    pub fn remove(&mut self, extent: ExtentId) {
        for run in self.open.remove(&extent).unwrap_or_default() {
            self.open_bytes -= run.record.weight();
        }
        if let Some(address) = self.sealed[usize::from(shard_of(extent))].remove(&extent) {
            self.sealed_bytes -= address.weight();
        }
    }
}
