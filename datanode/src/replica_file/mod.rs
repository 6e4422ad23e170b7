//! One replica as one file: a header, then its blocks as they were appended. Everything here blocks.
//!
//! A file that was cut at a block boundary still verifies, so the header keeps two marks. `high_water`
//! is raised in the same fsync as the blocks, hence before any acknowledgement: a replica that reaches
//! it has lost nothing. `synced` is raised after that fsync: below it nothing can be torn, so loading
//! checks only the blocks past it in full.

mod header;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::RwLock;
use rustix::io::Errno;
use tarn_proto::block::{self, Block, Header, Label};
use tarn_proto::ids::RequestId;
use tarn_proto::wire::frames::Slice;
use tarn_proto::wire::{ExtentName, FencedReplica, Marks};
use tarn_proto::{Error, ErrorKind, Result, faults, limits};

use self::header::FileHeader;
use crate::disk::sync_name;

/// A replica. Any number may read it, but only one at a time may change it.
pub struct ReplicaFile {
    file: File,
    index: RwLock<Index>,
}

struct Index {
    header: FileHeader,
    /// The blocks that are durable.
    slots: Vec<Slot>,
}

/// Where a block is.
#[derive(Clone, Copy)]
struct Slot {
    offset: u64,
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
}

impl Index {
    fn length(&self) -> u64 {
        self.slots.last().map_or(0, Slot::end)
    }

    fn file_length(&self) -> u64 {
        self.slots.last().map_or(FileHeader::BYTES as u64, |last| {
            last.position + u64::from(last.stored)
        })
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

impl ReplicaFile {
    /// Creates a replica of `blocks`, durably. It will not pass for complete below `high_water`.
    pub fn create(
        path: &Path,
        name: ExtentName,
        high_water: u64,
        blocks: &[Block],
    ) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(path)?;
        let header = FileHeader {
            name,
            marks: Marks {
                high_water,
                synced: 0,
            },
            modified: 0,
        };
        let replica = Self {
            file,
            index: RwLock::new(Index {
                header,
                slots: Vec::new(),
            }),
        };
        match replica
            .append(blocks, 0)
            .and_then(|()| Ok(sync_name(path)?))
        {
            Ok(()) => Ok(replica),
            Err(error) => {
                std::fs::remove_file(path).ok();
                Err(error)
            }
        }
    }

    /// Reads the index of the intact blocks at the start of `file`. What follows them is left alone.
    pub fn load(file: File) -> Result<Self> {
        let size = file.metadata()?.len();
        let mut index = Index {
            header: read_header(&file)?,
            slots: Vec::new(),
        };
        while index.file_length() < size {
            match next_block(&file, size, &index) {
                Ok(block) => index.push(&block),
                Err(error) if error.kind() == ErrorKind::DataLoss => break,
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            file,
            index: RwLock::new(index),
        })
    }

    /// After a crash of the process alone, blocks may exist only in the page cache.
    pub fn make_durable(&self) -> io::Result<()> {
        self.file.sync_data()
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
            stored: index.file_length() - FileHeader::BYTES as u64,
            modified: index.header.modified,
            marks: Some(index.header.marks),
        }
    }

    /// Adds blocks, with one fsync. After an error, call [`Self::roll_back`] or stop using the file.
    pub fn append(&self, blocks: &[Block], time: u64) -> Result<()> {
        let (mut header, mut position, mut length) = {
            let index = self.index.read();
            (index.header, index.file_length(), index.length())
        };
        for block in blocks {
            self.file.write_all_at(block.stored(), position)?;
            position += block.stored().len() as u64;
            length += block.label().length() as u64;
        }
        header.modified = header.modified.max(time);
        header.marks.high_water = header.marks.high_water.max(length);
        self.file.write_all_at(&header.encode(), 0)?;
        self.sync()?;
        if length > header.marks.synced {
            header.marks.synced = length;
            self.file.write_all_at(&header.encode(), 0)?;
        }
        let mut index = self.index.write();
        index.header = header;
        blocks.iter().for_each(|block| index.push(block.header()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        match (
            faults::is_on("fail-data-sync"),
            faults::is_on("skip-data-sync"),
        ) {
            (true, _) => Err(Errno::IO.into()),
            (_, true) => Ok(()),
            _ => self.file.sync_data(),
        }
    }

    /// Gives `file` a new header, and keeps whatever follows. It will not pass for complete below
    /// `high_water`.
    pub fn rewrite_header(file: &File, name: ExtentName, high_water: u64) -> io::Result<()> {
        file.write_all_at(
            &FileHeader {
                name,
                marks: Marks {
                    high_water,
                    synced: 0,
                },
                modified: 0,
            }
            .encode(),
            0,
        )?;
        file.sync_data()
    }

    /// Whether anything follows the blocks of the index.
    pub fn has_remainder(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.len() > self.index.read().file_length())
    }

    /// Checks about 4 MiB of blocks from the start of `range`. Returns where they end, and the offsets
    /// of the damaged ones.
    pub fn verify(&self, range: Range<u64>) -> Result<(u64, Vec<u64>)> {
        let slots = self.whole_blocks(range)?;
        let is_intact = |slot: &&Slot| {
            let block = self
                .read(slot.position, slot.stored as usize)
                .and_then(Block::verify);
            block.is_ok_and(|block| slot.matches(&block))
        };
        let damaged = slots
            .iter()
            .filter(|slot| !is_intact(slot))
            .map(|slot| slot.offset)
            .collect();
        Ok((slots.last().map_or(0, Slot::end), damaged))
    }

    /// Writes a good copy of the block at `offset` over the damaged one. Nothing else is touched, as
    /// this may be the only replica in which the other blocks are good.
    pub fn patch(&self, offset: u64, block: &Block) -> Result<()> {
        let slot = self.whole_blocks(offset..offset + 1)?[0];
        if !slot.matches(block) {
            return Err(Error::data_loss("the replicas disagree about a block"));
        }
        self.file.write_all_at(block.stored(), slot.position)?;
        Ok(self.sync()?)
    }

    /// Removes all traces of a failed append. A second fsync could report success for pages that the
    /// first one lost, so they are cut off rather than tried again.
    pub fn roll_back(&self) -> io::Result<()> {
        let index = self.index.read();
        self.file.set_len(index.file_length())?;
        self.file.write_all_at(&index.header.encode(), 0)?;
        self.file.sync_data()
    }

    /// Makes the file end after `length` of the user's bytes. What follows them, blocks or debris, is
    /// first copied to the path that `quarantine` gives for its position.
    pub fn cut(
        &self,
        length: u64,
        quarantine: impl FnOnce(u64) -> std::path::PathBuf,
    ) -> Result<()> {
        let mut index = self.index.write();
        let kept = index.overlapping(&(0..length))?;
        if kept.last().map_or(0, Slot::end) != length {
            return Err(Error::data_loss(
                "the replica has no block that ends at the extent's length",
            ));
        }
        let kept = kept.len();
        let position = index
            .slots
            .get(kept)
            .map_or(index.file_length(), |slot| slot.position);
        if self.file.metadata()?.len() > position {
            let mut copy = File::create(quarantine(position))?;
            (&self.file).seek(SeekFrom::Start(position))?;
            io::copy(&mut &self.file, &mut copy)?;
            copy.sync_data()?;
            self.file.set_len(position)?;
            self.file.sync_data()?;
        }
        index.slots.truncate(kept);
        Ok(())
    }

    /// The offset of the block that `append` wrote, if it is among the first `length` bytes.
    pub fn find_append(&self, append: RequestId, length: u64) -> Result<Option<u64>> {
        let index = self.index.read();
        Ok(index
            .overlapping(&(0..length))?
            .iter()
            .find(|slot| slot.label.append() == append)
            .map(|slot| slot.offset))
    }

    /// The frames that cover `range`. The reader checks them.
    pub fn read_frames(&self, range: Range<u64>) -> Result<Vec<Slice>> {
        let slots = self.index.read().overlapping(&range)?.to_vec();
        let slice = |slot: Slot| {
            let read = |at, length| self.read(slot.position + at, length);
            Ok(block::slice(read, slot.stored.into(), slot.offset, &range)?.1)
        };
        slots
            .into_iter()
            .filter_map(|slot| slice(slot).transpose())
            .collect()
    }

    /// Whole blocks from the start of `range`: about 4 MiB of them.
    pub fn read_blocks(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.whole_blocks(range)?
            .iter()
            .map(|slot| self.read(slot.position, slot.stored as usize))
            .collect()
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
        read(&self.file, position, length)
    }
}

/// Which extent `file` holds, and when it was last written.
pub fn read_name(file: &File) -> Result<(ExtentName, SystemTime)> {
    Ok((read_header(file)?.name, file.metadata()?.modified()?))
}

fn read_header(file: &File) -> Result<FileHeader> {
    let mut bytes = [0; FileHeader::BYTES];
    read_into(file, 0, &mut bytes)?;
    FileHeader::decode(&bytes)
}

/// The header of the block that follows those in `index`, if that block is whole.
fn next_block(file: &File, size: u64, index: &Index) -> Result<Header> {
    let position = index.file_length();
    let left = (size - position) as usize;
    let header = Header::parse(&read(file, position, left.min(block::MAX_HEADER_BYTES))?)?;
    if header.stored_length() > left {
        return Err(Error::data_loss("the block is cut short"));
    }
    if index.length() >= index.header.marks.synced {
        Block::verify(read(file, position, header.stored_length())?)?;
    }
    Ok(header)
}

pub fn read(file: &File, position: u64, length: usize) -> Result<Bytes> {
    let mut bytes = vec![0; length];
    read_into(file, position, &mut bytes)?;
    Ok(bytes.into())
}

fn read_into(file: &File, position: u64, bytes: &mut [u8]) -> Result<()> {
    file.read_exact_at(bytes, position)
        .map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::data_loss("the replica's file is cut short"),
            // Writing a bad sector again makes the disk replace it.
            _ if Errno::from_io_error(&error) == Some(Errno::IO) => {
                Error::data_loss("the disk cannot read the replica")
            }
            _ => error.into(),
        })
}
