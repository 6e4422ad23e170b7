//! The two ways in which a disk keeps replicas: a file for each, or many in one shared log.
//! Either shows a replica as one run of bytes, a header and then blocks. Everything here blocks.

mod file_io;
mod files;
mod log;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::time::SystemTime;

use bytes::Bytes;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;
use tarn_proto::{ErrorKind, Result};

pub use self::file_io::{read, sync, sync_name};
pub use self::files::{Draft, Files};
pub use self::log::{Log, Logged, LoggedReplica, logged_replicas};
use crate::replica::ReplicaHeader;

/// Sealed replicas are listed a shard at a time.
pub const SHARDS: usize = 256;

/// The last byte of the id.
fn shard_of(extent: ExtentId) -> u8 {
    extent.0 as u8
}

/// Whether the node has heard a replica's final length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Open,
    Sealed,
}

/// One way to keep replicas on a disk.
pub trait Engine {
    fn has(&self, extent: ExtentId, stage: Stage) -> io::Result<bool>;

    /// The sealed replicas whose id ends in the byte `shard`, or else the open ones.
    fn list(&self, shard: Option<u8>) -> io::Result<Vec<ExtentId>>;

    /// Stores the concatenation of `parts` as a replica, durably, and whole or not at all.
    fn put(&self, extent: ExtentId, stage: Stage, parts: Vec<Bytes>) -> Result<()>;

    /// What it returns stays readable if the replica is replaced or deleted.
    fn open(&self, extent: ExtentId, stage: Stage) -> Result<Box<dyn Medium>>;

    /// A crash may bring the replica back.
    fn delete(&self, extent: ExtentId, stage: Stage) -> io::Result<()>;
}

/// The bytes of one replica.
pub trait Medium: Send + Sync {
    fn size(&self) -> io::Result<u64>;

    fn read(&self, position: u64, length: usize) -> Result<Bytes>;

    fn header(&self) -> Result<ReplicaHeader> {
        ReplicaHeader::decode(&self.read(0, ReplicaHeader::BYTES)?)
    }

    /// Makes `blocks` durable at `position`. The header is `began` no later than they are, and `done` no sooner.
    fn append(
        &self,
        position: u64,
        blocks: &[Block],
        began: ReplicaHeader,
        done: ReplicaHeader,
    ) -> Result<()>;

    /// When it was last written.
    fn written(&self) -> Result<SystemTime>;

    /// Only a replica in a file of its own can be changed in place.
    fn file(&self) -> Option<&File>;

    /// Only one in the log can be appended to without a thread.
    fn logged(&self) -> Option<&Logged> {
        None
    }
}

/// Reads with zeros for what is lost, which the checksums then tell from what is not.
pub fn rescue(medium: &dyn Medium, position: u64, length: usize) -> Result<Bytes> {
    const SECTOR: usize = 512;
    match medium.read(position, length) {
        Err(error) if error.kind() == ErrorKind::DataLoss && length <= SECTOR => {
            Ok(vec![0; length].into())
        }
        Err(error) if error.kind() == ErrorKind::DataLoss => {
            let half = length / 2;
            let halves = [
                rescue(medium, position, half)?,
                rescue(medium, position + half as u64, length - half)?,
            ];
            Ok(halves.concat().into())
        }
        outcome => outcome,
    }
}
