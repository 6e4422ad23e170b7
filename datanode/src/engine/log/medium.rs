//! A replica in the log, as one run of bytes: the header of its last record, then the blocks of all.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::RwLock;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;
use tarn_proto::{Error, Result};

use super::Shared;
use super::index::{Address, Run};
use super::segment::{Kind, Record, Segment};
use crate::engine::file_io::read_into;
use crate::engine::{Medium, Stage};
use crate::replica::ReplicaHeader;

const HEADER: u32 = ReplicaHeader::BYTES as u32;

pub struct Logged {
    log: Arc<Shared>,
    extent: ExtentId,
    /// Never empty.
    pieces: RwLock<Vec<Piece>>,
    /// The worst gap in the log after its last record, if it is open.
    gap: Option<Kind>,
}

#[derive(Clone)]
struct Piece {
    /// Absent if someone has deleted the segment's file.
    segment: Option<Arc<File>>,
    record: Address,
    at: u32,
}

impl Piece {
    fn end(&self) -> u64 {
        u64::from(self.at) + u64::from(self.record.length.saturating_sub(HEADER))
    }

    fn segment(&self) -> Result<&File> {
        self.segment
            .as_deref()
            .ok_or_else(|| Error::data_loss("a file of the log is missing"))
    }

    fn read_into(&self, skip: u64, bytes: &mut [u8]) -> Result<()> {
        read_into(
            self.segment()?,
            u64::from(self.record.position) + skip,
            bytes,
        )
    }
}

impl Logged {
    pub(super) fn open(log: Arc<Shared>, extent: ExtentId, stage: Stage) -> Result<Self> {
        let index = log.index.read();
        let runs = index
            .runs(extent, stage)
            .ok_or_else(|| Error::data_loss("the replica is missing"))?;
        let gap = runs
            .last()
            .filter(|_| stage == Stage::Open)
            .and_then(|last| index.gap_after(last.record));
        let piece = |Run { record, at }| Piece {
            segment: index.file(record.segment),
            record,
            at,
        };
        let mut pieces = Vec::from_iter(runs.into_iter().map(piece));
        drop(index);
        for together in pieces.chunk_by_mut(|a, b| a.record.segment == b.record.segment) {
            // A deleted segment could be read until the next restart, but nobody should rely on it.
            if !together[0]
                .segment
                .as_deref()
                .map_or(Ok(false), Segment::is_linked)?
            {
                together.iter_mut().for_each(|piece| piece.segment = None);
            }
        }
        Ok(Self {
            log,
            extent,
            pieces: RwLock::new(pieces),
            gap,
        })
    }

    /// As [`Medium::append`], without blocking.
    pub async fn extend(&self, position: u64, blocks: &[Block], done: ReplicaHeader) -> Result<()> {
        let at = u32::try_from(position)
            .map_err(|_| Error::internal("the replica is too long for the log"))?;
        let parts = [done.encode()]
            .into_iter()
            .chain(blocks.iter().map(|block| block.stored().clone()))
            .collect();
        let record = self
            .log
            .queue
            .commit(Record {
                kind: Kind::Extend,
                extent: self.extent,
                at,
                parts,
            })
            .await?;
        let segment = self.log.index.read().file(record.segment);
        self.pieces.write().push(Piece {
            segment,
            record,
            at,
        });
        Ok(())
    }

    fn last(&self) -> Piece {
        let pieces = self.pieces.read();
        pieces[pieces.len() - 1].clone()
    }
}

impl Medium for Logged {
    fn size(&self) -> io::Result<u64> {
        Ok(self.last().end())
    }

    /// Where records are missing, it has zeros.
    fn read(&self, position: u64, length: usize) -> Result<Bytes> {
        let mut bytes = vec![0; length];
        let end = position + length as u64;
        if end > self.size()? {
            return Err(Error::data_loss("the replica is cut short"));
        }
        if position < HEADER.into() {
            self.last().read_into(
                position,
                &mut bytes[..(end.min(HEADER.into()) - position) as usize],
            )?;
        }
        let pieces = self.pieces.read();
        let from_start = &pieces[pieces.partition_point(|piece| piece.end() <= position)..];
        for piece in from_start
            .iter()
            .take_while(|piece| u64::from(piece.at) < end)
        {
            let from = position.max(piece.at.into());
            let to = end.min(piece.end());
            if from < to {
                let part = &mut bytes[(from - position) as usize..(to - position) as usize];
                piece.read_into(from - u64::from(piece.at) + u64::from(HEADER), part)?;
            }
        }
        Ok(bytes.into())
    }

    /// Any record in a gap may have been this replica's.
    fn header(&self) -> Result<ReplicaHeader> {
        let mut header = ReplicaHeader::decode(&self.read(0, ReplicaHeader::BYTES)?)?;
        if let Some(gap) = self.gap {
            header.marks.high_water = u64::MAX;
            header.marks.synced += u64::from(gap == Kind::Lost);
        }
        Ok(header)
    }

    fn append(
        &self,
        position: u64,
        blocks: &[Block],
        _: ReplicaHeader,
        done: ReplicaHeader,
    ) -> Result<()> {
        futures::executor::block_on(self.extend(position, blocks, done))
    }

    fn written(&self) -> Result<SystemTime> {
        let last = self.last();
        let time = Duration::from_millis(Segment::time_of(last.segment()?, last.record.position)?);
        Ok(UNIX_EPOCH.checked_add(time).unwrap_or(UNIX_EPOCH))
    }

    fn file(&self) -> Option<&File> {
        None
    }

    fn logged(&self) -> Option<&Logged> {
        Some(self)
    }
}
