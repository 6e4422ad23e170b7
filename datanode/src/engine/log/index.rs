//! Where in the log each replica is. It is all in memory, and follows from the segments' entries.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::sync::Arc;

use tarn_proto::ids::ExtentId;

use super::segment::{Entry, Kind, RECORD_HEADER_BYTES};
use crate::engine::Stage;
use crate::replica::ReplicaHeader;

/// A record's content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub segment: u32,
    pub position: u32,
    pub length: u32,
}

impl Address {
    fn weight(self) -> u64 {
        u64::from(self.length) + u64::from(RECORD_HEADER_BYTES)
    }
}

/// A record, and where its blocks are in their replica.
pub type Run = (Address, u32);

pub struct Index {
    /// Each with the bytes that its records take.
    pub segments: BTreeMap<u32, (Arc<File>, u64)>,
    /// By the last byte of the id.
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
            sealed: vec![HashMap::new(); 256],
            open: HashMap::new(),
            sealed_bytes: 0,
            open_bytes: 0,
            torn: Address::default(),
            lost: Address::default(),
        }
    }

    pub fn sealed(&self, extent: ExtentId) -> Option<Address> {
        self.sealed[extent.0 as u8 as usize].get(&extent).copied()
    }

    pub fn runs(&self, extent: ExtentId, stage: Stage) -> Option<Vec<Run>> {
        match stage {
            Stage::Open => self.open.get(&extent).cloned(),
            Stage::Sealed => Some(vec![(self.sealed(extent)?, ReplicaHeader::BYTES as u32)]),
        }
    }

    /// The worst gap after a record, in which its replica may have gone on.
    pub fn gap_after(&self, record: Address) -> Option<Kind> {
        [(self.lost, Kind::Lost), (self.torn, Kind::Torn)]
            .into_iter()
            .find(|(gap, _)| *gap > record)
            .map(|(_, kind)| kind)
    }

    pub fn apply(
        &mut self,
        segment: u32,
        Entry {
            kind,
            extent,
            at,
            position,
            length,
        }: Entry,
    ) {
        let address = Address {
            segment,
            position,
            length,
        };
        if matches!(kind, Kind::Open | Kind::Sealed | Kind::Delete) {
            self.remove(extent);
        }
        match kind {
            Kind::Open | Kind::Extend if self.sealed(extent).is_none() => {
                self.open.entry(extent).or_default().push((address, at));
                self.open_bytes += address.weight();
            }
            Kind::Sealed => {
                self.sealed[extent.0 as u8 as usize].insert(extent, address);
                self.sealed_bytes += address.weight();
            }
            Kind::Torn => self.torn = address,
            Kind::Lost => self.lost = address,
            _ => {}
        }
    }

    pub fn remove(&mut self, extent: ExtentId) {
        self.open_bytes -= self
            .open
            .remove(&extent)
            .iter()
            .flatten()
            .map(|(address, _)| address.weight())
            .sum::<u64>();
        self.sealed_bytes -= self.sealed[extent.0 as u8 as usize]
            .remove(&extent)
            .map_or(0, Address::weight);
    }
}
