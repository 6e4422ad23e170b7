//! One file of the log: a header, records, and once it is closed an index of them, which spares a restart
//! from reading them. docs/formats.md has the layout.
//!
//! The header has the same two marks as a replica's. What is missing below `synced` was lost, and what is
//! missing below `high_water` may have been acknowledged.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use tarn_proto::checksum::{checked, intact};
use tarn_proto::ids::ExtentId;
use tarn_proto::{Error, ErrorKind, Result};

use crate::engine::file_io::{open_file, publish, read, sync};
use crate::engine::{Medium, rescue};

const MAGIC: [u8; 4] = *b"TLOG";
const RECORD_MAGIC: [u8; 3] = *b"TRC";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 32;
/// The header has a page to itself, since it is written again with every group.
const START: u32 = 4096;
pub const RECORD_HEADER_BYTES: u32 = 36;
/// The time and a checksum end a record's header.
const TIME_BEFORE_CONTENT: u64 = 8 + 4;
const ENTRY_BYTES: usize = 24;
/// An fsync is quicker if the file has not grown, so a small group writes this many zeros ahead.
const AHEAD: usize = 256 << 10;
const SMALL_GROUP: usize = AHEAD / 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// An open replica, in place of any before.
    Open = 1,
    /// An open replica's new header, and more blocks.
    Extend,
    /// A sealed replica, in place of any before.
    Sealed,
    Delete,
    /// No record, but a place where some may have been.
    Torn,
    /// No record, but a place where some were.
    Lost,
}

impl Kind {
    fn from_number(number: u32) -> Option<Self> {
        use Kind::*;
        [Open, Extend, Sealed, Delete, Torn, Lost]
            .into_iter()
            .find(|kind| *kind as u32 == number)
    }
}

/// A record that is yet to be written.
pub struct Record {
    pub kind: Kind,
    pub extent: ExtentId,
    /// Where its blocks are in the replica.
    pub at: u32,
    /// The replica's header, then the blocks.
    pub parts: Vec<Bytes>,
}

/// What the index says of a record.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub kind: Kind,
    pub extent: ExtentId,
    pub at: u32,
    /// Where its content is in the segment, after the record's header.
    pub position: u32,
    pub length: u32,
}

impl Entry {
    pub fn gap(kind: Kind, position: u32) -> Self {
        Self {
            kind,
            extent: ExtentId::default(),
            at: 0,
            position,
            length: 0,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Header {
    high_water: u32,
    synced: u32,
    index_position: u32,
    index_length: u32,
}

pub struct Segment {
    pub number: u32,
    pub file: Arc<File>,
    pub entries: Vec<Entry>,
    header: Header,
    size: u32,
}

pub fn path(folder: &Path, number: u32) -> PathBuf {
    folder.join(format!("{number:08x}"))
}

/// The numbers of the segments in `folder`, in order.
pub fn numbers(folder: &Path) -> io::Result<Vec<u32>> {
    let mut numbers = Vec::new();
    for file in fs::read_dir(folder)? {
        let found = file?.path();
        if let Some(name) = found.file_name().and_then(|name| name.to_str())
            && let Ok(number) = u32::from_str_radix(name, 16)
            && path(folder, number) == found
            // A gap and another segment must be able to follow it.
            && number < u32::MAX - 1
        {
            numbers.push(number);
        }
    }
    numbers.sort();
    Ok(numbers)
}

fn fit(position: u64) -> io::Result<u32> {
    u32::try_from(position).map_err(|_| io::ErrorKind::FileTooLarge.into())
}

/// `None` for bytes that the disk has lost.
fn read_if_there(file: &File, position: u32, length: usize) -> Result<Option<Bytes>> {
    match read(file, position.into(), length) {
        Err(error) if error.kind() == ErrorKind::DataLoss => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Segment {
    pub fn create(folder: &Path, number: u32) -> io::Result<Self> {
        let draft = folder.join("draft");
        fs::remove_file(&draft).ok();
        let segment = Self {
            number,
            file: Arc::new(File::create_new(&draft)?),
            entries: Vec::new(),
            header: Header {
                high_water: START,
                synced: START,
                ..Header::default()
            },
            size: START,
        };
        segment.write_header(segment.header)?;
        segment.file.set_len(START.into())?;
        segment.file.sync_all()?;
        publish(&draft, &path(folder, number)).map(|()| segment)
    }

    /// Finds the entries in its index, or else by reading all of it.
    pub fn load(folder: &Path, number: u32) -> Result<Self> {
        let file = Arc::new(open_file(&path(folder, number))?);
        let mut segment = Self {
            number,
            size: fit(file.size()?)?,
            file,
            entries: Vec::new(),
            header: Header::default(),
        };
        let header = segment.read_header()?;
        segment.header = header.unwrap_or_default();
        match segment.read_index()? {
            Some(entries) => segment.entries = entries,
            None => segment.scan(header)?,
        }
        Ok(segment)
    }

    /// Whether there has been a later segment.
    pub fn is_closed(&self) -> bool {
        self.header.index_position > 0
    }

    /// How many bytes its records take.
    pub fn used(&self) -> u64 {
        self.header.synced.saturating_sub(START).into()
    }

    /// Whether nobody has deleted the file.
    pub fn is_linked(file: &File) -> io::Result<bool> {
        Ok(file.metadata()?.nlink() > 0)
    }

    /// When the record was written whose content is at `position`.
    pub fn time_of(file: &File, position: u32) -> Result<u64> {
        let at = u64::from(position).saturating_sub(TIME_BEFORE_CONTENT);
        Ok(read(file, at, size_of::<u64>())?.get_u64_le())
    }

    /// Adds records with one fsync, and returns their entries. After an error, call [`Self::roll_back`].
    pub fn append(&mut self, records: &[&Record]) -> io::Result<&[Entry]> {
        let start = self.header.synced;
        let time = tarn_proto::now();
        let mut bytes = Vec::new();
        let mut entries = Vec::new();
        for Record {
            kind,
            extent,
            at,
            parts,
        } in records
        {
            let first = bytes.len();
            let position = fit(u64::from(start) + first as u64 + u64::from(RECORD_HEADER_BYTES))?;
            let length = fit(parts.iter().map(|part| part.len() as u64).sum())?;
            let mut content = crc32fast::Hasher::new();
            parts.iter().for_each(|part| content.update(part));
            bytes.put_slice(&RECORD_MAGIC);
            bytes.put_u8(*kind as u8);
            bytes.put_u64_le(extent.0);
            for word in [*at, length, content.finalize()] {
                bytes.put_u32_le(word);
            }
            bytes.put_u64_le(time);
            bytes.put_u32_le(self.record_checksum(position, &bytes[first..]));
            parts.iter().for_each(|part| bytes.put_slice(part));
            entries.push(Entry {
                kind: *kind,
                extent: *extent,
                at: *at,
                position,
                length,
            });
        }
        let end = fit(u64::from(start) + bytes.len() as u64)?;
        if end > self.size && bytes.len() < SMALL_GROUP {
            bytes.resize(AHEAD, 0);
        }
        self.size = self.size.max(fit(u64::from(start) + bytes.len() as u64)?);
        self.file.write_all_at(&bytes, start.into())?;
        self.write_header(Header {
            high_water: end,
            ..self.header
        })?;
        sync(&self.file)?;
        let header = Header {
            high_water: end,
            synced: end,
            ..self.header
        };
        self.write_header(header)?;
        self.header = header;
        self.entries.extend(entries);
        Ok(&self.entries[self.entries.len() - records.len()..])
    }

    /// Cuts a failed group off. A second fsync could report success for pages that the first one lost.
    pub fn roll_back(&mut self) -> io::Result<()> {
        self.file.set_len(self.header.synced.into())?;
        self.size = self.header.synced;
        self.write_header(self.header)?;
        self.file.sync_data()
    }

    /// Adds the index, after whatever is there. Without room for that, it is closed all the same.
    pub fn close(&self) -> io::Result<()> {
        let mut index = Vec::with_capacity(self.entries.len() * ENTRY_BYTES + 4);
        for Entry {
            kind,
            extent,
            at,
            position,
            length,
        } in &self.entries
        {
            index.put_u64_le(extent.0);
            for word in [*kind as u32, *at, *position, *length] {
                index.put_u32_le(word);
            }
        }
        let index = checked(index);
        let index_position = self.size.max(self.header.synced).max(START);
        let written = self
            .file
            .write_all_at(&index, index_position.into())
            .and_then(|()| self.file.sync_data());
        let index_length = if written.is_ok() {
            fit(index.len() as u64)?
        } else {
            0
        };
        self.write_header(Header {
            index_position,
            index_length,
            ..self.header
        })?;
        self.file.sync_data()
    }

    fn write_header(&self, header: Header) -> io::Result<()> {
        let Header {
            high_water,
            synced,
            index_position,
            index_length,
        } = header;
        let mut bytes = MAGIC.to_vec();
        for word in [
            VERSION,
            self.number,
            high_water,
            synced,
            index_position,
            index_length,
        ] {
            bytes.put_u32_le(word);
        }
        self.file.write_all_at(&checked(bytes), 0)
    }

    fn read_header(&self) -> Result<Option<Header>> {
        let bytes = read_if_there(&self.file, 0, HEADER_BYTES)?.unwrap_or_default();
        let Some(mut fields) = intact(&bytes).and_then(|bytes| bytes.strip_prefix(&MAGIC)) else {
            return Ok(None);
        };
        let [
            version,
            number,
            high_water,
            synced,
            index_position,
            index_length,
        ] = std::array::from_fn(|_| fields.get_u32_le());
        if version != VERSION {
            return Err(Error::internal(
                "the log is in a format that only a newer Tarn reads",
            ));
        }
        Ok((number == self.number).then_some(Header {
            high_water,
            synced,
            index_position,
            index_length,
        }))
    }

    fn read_index(&self) -> Result<Option<Vec<Entry>>> {
        let length = self.header.index_length.min(self.size) as usize;
        let bytes =
            read_if_there(&self.file, self.header.index_position, length)?.unwrap_or_default();
        let entry = |mut bytes: &[u8]| {
            let extent = ExtentId(bytes.get_u64_le());
            let [kind, at, position, length] = std::array::from_fn(|_| bytes.get_u32_le());
            Some(Entry {
                kind: Kind::from_number(kind)?,
                extent,
                at,
                position,
                length,
            })
        };
        Ok(intact(&bytes).and_then(|index| index.chunks_exact(ENTRY_BYTES).map(entry).collect()))
    }

    /// Damage costs only the records that it hits, but nothing counts after one that was torn.
    fn scan(&mut self, header: Option<Header>) -> Result<()> {
        // After a crash of the process alone, records may exist only in the page cache.
        self.file.sync_data()?;
        let bytes = rescue(&*self.file, 0, self.size as usize)?;
        let trusted = header.map_or(self.size, |header| header.synced);
        let mut next = START;
        while next < self.size {
            match self.record_at(&bytes, next) {
                Some(entry) => {
                    next = entry.position + entry.length;
                    self.entries.push(entry);
                }
                None if next < trusted => {
                    if self
                        .entries
                        .last()
                        .is_none_or(|last| last.kind != Kind::Lost)
                    {
                        self.entries.push(Entry::gap(Kind::Lost, next));
                    }
                    next += 1;
                }
                None => break,
            }
        }
        let gap = match header {
            Some(header) if next >= header.high_water => None,
            Some(header) if next >= header.synced => Some(Kind::Torn),
            _ => Some(Kind::Lost),
        };
        self.entries.extend(gap.map(|kind| Entry::gap(kind, next)));
        self.header.synced = self.header.synced.max(next);
        self.header.high_water = self.header.high_water.max(next);
        Ok(())
    }

    fn record_at(&self, bytes: &[u8], start: u32) -> Option<Entry> {
        let position = start.checked_add(RECORD_HEADER_BYTES)?;
        let (covered, checksum) = bytes
            .get(start as usize..position as usize)?
            .split_last_chunk()?;
        let mut fields = covered
            .strip_prefix(&RECORD_MAGIC)
            .filter(|_| self.record_checksum(position, covered) == u32::from_le_bytes(*checksum))?;
        let kind = Kind::from_number(fields.get_u8().into())?;
        let extent = ExtentId(fields.get_u64_le());
        let [at, length, checksum] = std::array::from_fn(|_| fields.get_u32_le());
        let content = bytes.get(position as usize..position.checked_add(length)? as usize)?;
        // Below the mark, a replica's own checksums say which of its blocks are still good.
        (start < self.header.synced || crc32fast::hash(content) == checksum).then_some(Entry {
            kind,
            extent,
            at,
            position,
            length,
        })
    }

    /// It covers the record's place, so that a stray copy of one does not count.
    fn record_checksum(&self, position: u32, header: &[u8]) -> u32 {
        crc32fast::hash(
            &[
                &self.number.to_le_bytes()[..],
                &position.to_le_bytes(),
                header,
            ]
            .concat(),
        )
    }
}
