//! One replica, in either engine: a header, then its blocks as they were appended. Everything here blocks.
//!
//! One that was cut at a block boundary still verifies, so the header keeps two marks. `high_water`
//! is raised in the same fsync as the blocks, hence before any acknowledgement: a replica that reaches
//! it has lost nothing. `synced` is raised after that fsync: below it nothing can be torn, so loading
//! checks only the blocks past it in full.

mod header;
#[cfg(test)]
pub mod tests;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use parking_lot::RwLock;
use tarn_proto::block::{self, Block, Header, Label};
use tarn_proto::ids::RequestId;
use tarn_proto::wire::frames::Slice;
use tarn_proto::wire::{ExtentName, FencedReplica};
use tarn_proto::{Error, ErrorKind, Result, limits};

pub use self::header::ReplicaHeader;
use crate::engine::{self, Medium};

/// A replica. Any number may read it, but only one at a time may change it.
pub struct Replica {
    medium: Box<dyn Medium>,
    index: RwLock<Index>,
}

struct Index {
    header: ReplicaHeader,
    /// The blocks that are durable.
    slots: Vec<Slot>,
}

/// Where a block is.
#[derive(Clone, Copy)]
struct Slot {
    /// Among the user's bytes.
    offset: u64,
    /// In the medium, where it takes `stored` bytes.
    position: u64,
    stored: u32,
    label: Label,
}

impl Slot {
    fn matches(&self, block: &Block) -> bool {
        (block.label(), block.stored().len()) == (&self.label, self.stored as usize)
    }

    fn end(&self) -> u64 {
        self.offset + self.label.length() as u64
    }

    fn end_position(&self) -> u64 {
        self.position + u64::from(self.stored)
    }
}

impl Index {
    fn length(&self) -> u64 {
        self.slots.last().map_or(0, Slot::end)
    }

    fn file_length(&self) -> u64 {
        self.slots
            .last()
            .map_or(ReplicaHeader::BYTES as u64, Slot::end_position)
    }

    fn push(&mut self, block: &Header) {
        self.slots.push(Slot {
            offset: self.length(),
            position: self.file_length(),
            stored: block.stored_length() as u32,
            label: block.label,
        });
    }

    fn overlapping(&self, range: &Range<u64>) -> Result<&[Slot]> {
        if range.end > self.length() {
            return Err(Error::data_loss("the replica is incomplete"));
        }
        let from_start =
            &self.slots[self.slots.partition_point(|slot| slot.end() <= range.start)..];
        Ok(&from_start[..from_start.partition_point(|slot| slot.offset < range.end)])
    }
}

impl Replica {
    /// Reads the index of the intact blocks at the start of `medium`. What follows them is left alone.
    pub fn load(medium: Box<dyn Medium>) -> Result<Self> {
        let size = medium.size()?;
        let mut index = Index {
            header: medium.header()?,
            slots: Vec::new(),
        };
        while index.file_length() < size {
            match next_block(&*medium, size, &index) {
                Ok(block) => index.push(&block),
                Err(error) if error.kind() == ErrorKind::DataLoss => break,
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            medium,
            index: RwLock::new(index),
        })
    }

    /// After a crash of the process alone, blocks may exist only in the page cache.
    pub fn make_durable(&self) -> io::Result<()> {
        self.medium.file().map_or(Ok(()), File::sync_data)
    }

    pub fn medium(&self) -> &dyn Medium {
        &*self.medium
    }

    pub fn is_logged(&self) -> bool {
        self.medium.logged().is_some()
    }

    /// Whether its blocks are coalesced ones, if it has any.
    pub fn is_coalesced(&self) -> Option<bool> {
        Some(self.index.read().slots.first()?.label.is_coalesced())
    }

    pub fn name(&self) -> ExtentName {
        self.index.read().header.name
    }

    /// How many of the user's bytes it holds.
    pub fn length(&self) -> u64 {
        self.index.read().length()
    }

    pub fn index_bytes(&self) -> usize {
        size_of_val(&self.index.read().slots[..])
    }

    pub fn describe(&self) -> FencedReplica {
        let index = self.index.read();
        FencedReplica {
            labels: index
                .slots
                .iter()
                .map(|slot| Bytes::copy_from_slice(slot.label.as_bytes()))
                .collect(),
            length: index.length(),
            stored: index.file_length() - ReplicaHeader::BYTES as u64,
            modified: index.header.modified,
            marks: Some(index.header.marks),
        }
    }

    /// Adds blocks, with one fsync. After an error, call [`Self::roll_back`] or stop using the file.
    pub fn append(&self, blocks: &[Block], time: u64) -> Result<()> {
        let (position, began, done) = self.plan(blocks, time);
        self.medium.append(position, blocks, began, done)?;
        self.note(blocks, done);
        Ok(())
    }

    /// The same for one in the log, without blocking. A failure leaves no trace.
    pub async fn append_logged(&self, blocks: &[Block], time: u64) -> Result<()> {
        let logged = self
            .medium
            .logged()
            .ok_or_else(|| Error::internal("the replica is not in the log"))?;
        let (position, _, done) = self.plan(blocks, time);
        logged.extend(position, blocks, done).await?;
        self.note(blocks, done);
        Ok(())
    }

    /// Where `blocks` go, and the header while they are written and after.
    fn plan(&self, blocks: &[Block], time: u64) -> (u64, ReplicaHeader, ReplicaHeader) {
        let added: u64 = blocks
            .iter()
            .map(|block| block.label().length() as u64)
            .sum();
        let index = self.index.read();
        let length = index.length() + added;
        let mut began = index.header;
        began.modified = began.modified.max(time);
        began.marks.high_water = began.marks.high_water.max(length);
        let mut done = began;
        done.marks.synced = done.marks.synced.max(length);
        (index.file_length(), began, done)
    }

    fn note(&self, blocks: &[Block], done: ReplicaHeader) {
        let mut index = self.index.write();
        index.header = done;
        blocks.iter().for_each(|block| index.push(block.header()));
    }

    fn own_file(&self) -> Result<&File> {
        self.medium
            .file()
            .ok_or_else(|| Error::internal("a replica in the log cannot be changed"))
    }

    /// Whether anything follows the blocks of the index.
    pub fn has_remainder(&self) -> io::Result<bool> {
        Ok(self.medium.size()? > self.index.read().file_length())
    }

    /// Its size, were it to end after `length` of the user's bytes.
    pub fn size_at(&self, length: u64) -> Result<u64> {
        let index = self.index.read();
        match index.overlapping(&(0..length))?.last() {
            None => Ok(ReplicaHeader::BYTES as u64),
            Some(last) if last.end() == length => Ok(last.end_position()),
            Some(_) => Err(Error::data_loss(
                "the replica has no block that ends at the extent's length",
            )),
        }
    }

    /// Checks about 4 MiB of blocks from the start of `range`. Returns where they end, and the offsets
    /// of the damaged ones.
    pub fn verify(&self, range: Range<u64>) -> Result<(u64, Vec<u64>)> {
        let slots = self.whole_blocks(range)?;
        let mut damaged = Vec::new();
        for slot in &slots {
            match self.read(slot.position, slot.stored as usize) {
                Err(error) if error.kind() != ErrorKind::DataLoss => return Err(error),
                read => {
                    let block = read.and_then(Block::verify);
                    if !block.is_ok_and(|block| slot.matches(&block)) {
                        damaged.push(slot.offset);
                    }
                }
            }
        }
        Ok((slots.last().map_or(0, Slot::end), damaged))
    }

    /// Writes a good copy of the block at `offset` over the damaged one. Nothing else is touched, as
    /// this may be the only replica in which the other blocks are good.
    pub fn patch(&self, offset: u64, block: &Block) -> Result<()> {
        let slot = self.whole_blocks(offset..offset + 1)?[0];
        if !slot.matches(block) {
            // Each coalescing encrypts the same bytes anew.
            return Err(if block.label().is_coalesced() {
                other_generation()
            } else {
                Error::data_loss("the replicas disagree about a block")
            });
        }
        let file = self.own_file()?;
        file.write_all_at(block.stored(), slot.position)?;
        Ok(engine::sync(file)?)
    }

    /// Undoes a failed append to a file that had `size` bytes, or 0 if it ended with its blocks. A second fsync could report success
    /// for pages that the first one lost, so they are never left to pass for blocks.
    pub fn roll_back(&self, size: u64) -> io::Result<()> {
        let Some(file) = self.medium.file() else {
            return Ok(());
        };
        let index = self.index.read();
        let end = index.file_length();
        file.set_len(size.max(end))?;
        // The block there was bad before. Those after it stay, as they may be good nowhere else.
        let spoiled = size.saturating_sub(end).min(Label::BYTES as u64);
        file.write_all_at(&vec![0; spoiled as usize], end)?;
        file.write_all_at(&index.header.encode(), 0)?;
        file.sync_data()
    }

    /// Makes the file end after `length` of the user's bytes. What follows them, blocks or debris, is
    /// first copied to the path that `quarantine` gives for its position.
    pub fn cut(
        &self,
        length: u64,
        quarantine: impl FnOnce(u64) -> std::path::PathBuf,
    ) -> Result<()> {
        let mut file = self.own_file()?;
        let position = self.size_at(length)?;
        let mut index = self.index.write();
        if file.size()? > position {
            let path = quarantine(position);
            let mut copy = File::create(&path)?;
            file.seek(SeekFrom::Start(position))?;
            io::copy(&mut file, &mut copy)?;
            copy.sync_data()?;
            engine::sync_name(&path)?;
            file.set_len(position)?;
            file.sync_data()?;
        }
        index.slots.retain(|slot| slot.position < position);
        Ok(())
    }

    /// The offset of the block that `append` wrote, if it is among the first `length` bytes.
    pub fn find_append(&self, append: RequestId, length: u64) -> Result<Option<u64>> {
        self.require_generation(false)?;
        let index = self.index.read();
        Ok(index
            .overlapping(&(0..length))?
            .iter()
            .find(|slot| slot.label.append() == Some(append))
            .map(|slot| slot.offset))
    }

    /// The frames that cover `range`. The reader checks them.
    pub fn read_frames(&self, range: Range<u64>) -> Result<Vec<Slice>> {
        let slots = self.index.read().overlapping(&range)?.to_vec();
        let mut slices = Vec::new();
        for slot in slots {
            let read = |at, length| self.read(slot.position + at, length);
            let (_, slice) = block::slice(read, slot.stored.into(), slot.offset, &range)?;
            slices.extend(slice);
        }
        Ok(slices)
    }

    /// Whole blocks from the start of `range`: about 4 MiB of them.
    pub fn read_blocks(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.whole_blocks(range)?
            .iter()
            .map(|slot| self.read(slot.position, slot.stored as usize))
            .collect()
    }

    /// Fails if it has blocks, and they are not of the generation that `coalesced` names.
    pub fn require_generation(&self, coalesced: bool) -> Result<()> {
        match self.is_coalesced() {
            Some(own) if own != coalesced => Err(other_generation()),
            _ => Ok(()),
        }
    }

    fn whole_blocks(&self, range: Range<u64>) -> Result<Vec<Slot>> {
        let index = self.index.read();
        let end = range
            .end
            .min(range.start.saturating_add(limits::BLOCK_BYTES as u64))
            .min(index.length());
        match index.overlapping(&(range.start..end))? {
            slots @ [first, ..] if first.offset == range.start => Ok(slots.to_vec()),
            _ => Err(Error::data_loss(
                "the replica has no block that starts there",
            )),
        }
    }

    fn read(&self, position: u64, length: usize) -> Result<Bytes> {
        self.medium.read(position, length)
    }
}

/// Blocks from before and after coalescing are never mixed.
pub fn other_generation() -> Error {
    Error::new(
        ErrorKind::Changed,
        "the replica has the extent in other blocks",
    )
}

/// The header of the block that follows those in `index`, if that block is whole.
fn next_block(medium: &dyn Medium, size: u64, index: &Index) -> Result<Header> {
    let position = index.file_length();
    let left = (size - position) as usize;
    let header = Header::parse(&medium.read(position, left.min(block::MAX_HEADER_BYTES))?)?;
    if header.stored_length() > left {
        return Err(Error::data_loss("the block is cut short"));
    }
    if index
        .slots
        .first()
        .is_some_and(|first| first.label.is_coalesced() != header.label.is_coalesced())
    {
        return Err(Error::data_loss(
            "the block is left over from before the replica was filled",
        ));
    }
    if index.length() >= index.header.marks.synced {
        Block::verify(medium.read(position, header.stored_length())?)?;
    }
    Ok(header)
}
