//! Blocks: the unit of atomic append, in the form in which they are sent and stored.
//!
//! A block is a header, then frames of 64 KiB of the user's bytes each. Frames are compressed,
//! encrypted and checksummed one by one, so a small read costs one frame, and every checksum that a
//! datanode needs is over stored bytes. docs/formats.md has the layout.

mod label;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

pub use self::label::{ExtentKey, Label};
use crate::ids::RequestId;
use crate::keys::{Key, TAG_BYTES};
use crate::wire::frames::Slice;
use crate::{Error, Result, faults, limits};

/// The user's bytes in each frame of a block but the last.
pub const FRAME_BYTES: usize = 64 << 10;
/// No header is longer than this.
pub const MAX_HEADER_BYTES: usize = header_length(limits::BLOCK_BYTES / FRAME_BYTES);
/// No block is longer than this as it is stored.
pub const MAX_STORED_BYTES: usize =
    MAX_HEADER_BYTES + limits::BLOCK_BYTES / FRAME_BYTES * (FRAME_BYTES + TAG_BYTES);

/// Marks a frame that is stored compressed. One that would not shrink is stored as it is.
const COMPRESSED: u32 = 1 << 31;
/// The fault by which tests and benchmarks find out what encryption does.
const NO_ENCRYPTION: &str = "skip-encryption";

/// The label, a length and a checksum for each frame, and a checksum of all that.
const fn header_length(frames: usize) -> usize {
    Label::BYTES + 8 * frames + 4
}

/// How frames are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    /// Not at all.
    None = 0,
    /// In LZ4's block format.
    Lz4 = 1,
}

/// A block's header, checked against its own checksum.
#[derive(Clone, Debug)]
pub struct Header {
    /// What it says of the whole block.
    pub label: Label,
    frames: Vec<Frame>,
}

#[derive(Clone, Copy, Debug)]
struct Frame {
    /// With its tag.
    stored: usize,
    compressed: bool,
    crc: u32,
}

/// A whole block whose checksums hold.
#[derive(Clone, Debug)]
pub struct Block {
    header: Header,
    stored: Bytes,
}

/// Reads the header of a stored block, which has at most `room` bytes and is at `offset` in its extent, and
/// its frames in `range` of that extent. `read` takes a position in the block and a length.
pub fn slice(
    read: impl Fn(u64, usize) -> Result<Bytes>,
    room: u64,
    offset: u64,
    range: &Range<u64>,
) -> Result<(Header, Option<Slice>)> {
    let start = read(0, room.min(MAX_HEADER_BYTES as u64) as usize)?;
    let header = Header::parse(&start)?;
    let within = |at: u64| at.saturating_sub(offset).min(header.label.length() as u64) as usize;
    let wanted = within(range.start)..within(range.end);
    if wanted.is_empty() {
        return Ok((header, None));
    }
    let stored = header.stored_range(&wanted);
    let slice = Slice {
        offset,
        header: start.slice(..header.header_length()),
        frames: read(stored.start as u64, stored.len())?,
    };
    Ok((header, Some(slice)))
}

/// Checks that `stored` is a run of intact blocks.
pub fn split(mut stored: Bytes) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    while !stored.is_empty() {
        let length = Header::parse(&stored)?.stored_length().min(stored.len());
        blocks.push(Block::verify(stored.split_to(length))?);
    }
    Ok(blocks)
}

/// Exactly the bytes of `range` in the key's extent, from the `slices` that cover it, or an error.
pub fn unpack(slices: Vec<Slice>, range: &Range<u64>, key: ExtentKey) -> Result<Vec<u8>> {
    // Whole frames are decrypted in it, with their tags.
    let stored: usize = slices.iter().map(|slice| slice.frames.len()).sum();
    let mut data = Vec::with_capacity(stored.max((range.end - range.start) as usize));
    let wrong = || Error::data_loss("the replica returned other blocks than were asked for");
    for slice in slices {
        let header = Header::parse(&slice.header)?;
        let start = (range.start + data.len() as u64)
            .checked_sub(slice.offset)
            .ok_or_else(wrong)?;
        let end = (range.end - slice.offset).min(header.label.length() as u64);
        header.decode(
            key,
            slice.offset,
            start as usize..end as usize,
            &slice.frames,
            &mut data,
        )?;
    }
    if data.len() as u64 == range.end - range.start {
        Ok(data)
    } else {
        Err(wrong())
    }
}

/// Refuses `data` that is too short or too long for a block.
pub fn check_length(data: &[u8]) -> Result<()> {
    match data {
        [] => Err(Error::invalid("a block cannot be empty")),
        _ => limits::check(data.len(), limits::BLOCK_BYTES, "bytes in one piece"),
    }
}

impl Block {
    /// Turns 1 byte to 4 MiB into a block of the key's extent. Without an `offset` in that, it cannot
    /// be read until it is [placed](Self::placed). Without an `append`, it is a coalesced block.
    pub fn encode(
        data: &[u8],
        append: impl Into<Option<RequestId>>,
        compression: Compression,
        key: ExtentKey,
        offset: Option<u64>,
    ) -> Result<Self> {
        check_length(data)?;
        let (mut label, cipher) = Label::new(data, append.into(), compression, key)?;
        if let Some(offset) = offset {
            label.place(&key.placing_key(), offset);
        }
        let count = data.len().div_ceil(FRAME_BYTES);
        let encrypts = !faults::is_on(NO_ENCRYPTION);
        let mut stored = Vec::with_capacity(header_length(count) + data.len() + count * TAG_BYTES);
        stored.resize(header_length(count), 0);
        let mut scratch = match compression {
            Compression::None => Vec::new(),
            Compression::Lz4 => {
                vec![0; lz4_flex::block::get_maximum_output_size(data.len().min(FRAME_BYTES))]
            }
        };
        let mut header = Header {
            label,
            frames: Vec::with_capacity(count),
        };
        for (number, plain) in (0..).zip(data.chunks(FRAME_BYTES)) {
            let packed = match compression {
                Compression::None => None,
                Compression::Lz4 => lz4_flex::compress_into(plain, &mut scratch).ok(),
            };
            let packed = packed.filter(|length| *length < plain.len());
            let start = stored.len();
            let compressed = packed.is_some();
            stored.extend_from_slice(packed.map_or(plain, |length| &scratch[..length]));
            let tag = if encrypts {
                cipher.encrypt(number, &[compressed.into()], &mut stored[start..])?
            } else {
                [0; TAG_BYTES]
            };
            stored.extend_from_slice(&tag);
            header.frames.push(Frame {
                stored: stored.len() - start,
                compressed,
                crc: crc32fast::hash(&stored[start..]),
            });
        }
        Ok(Self::assemble(header, stored))
    }

    /// Writes `header` over the start of `stored`.
    fn assemble(header: Header, mut stored: Vec<u8>) -> Self {
        stored[..header.header_length()].copy_from_slice(&header.encode());
        Self {
            header,
            stored: stored.into(),
        }
    }

    /// The block as it is stored at `offset` in its extent.
    #[must_use]
    pub fn placed(mut self, placing_key: &Key, offset: u64) -> Self {
        self.header.label.place(placing_key, offset);
        Self::assemble(self.header, self.stored.into())
    }

    /// Checks that `stored` is exactly one intact block. That takes no key.
    pub fn verify(stored: Bytes) -> Result<Self> {
        let header = Header::parse(&stored)?;
        let frames = stored.get(header.header_length()..).unwrap_or_default();
        header.check_frames(0..header.frames.len(), frames)?;
        Ok(Self { header, stored })
    }

    /// Checks that it is the block that was written at `offset` in the key's extent.
    pub fn authenticate(&self, key: ExtentKey, offset: u64) -> Result<()> {
        self.header.decode(
            key,
            offset,
            0..self.label().length(),
            &self.stored[self.header.header_length()..],
            &mut Vec::new(),
        )
    }

    /// The block's header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// What the header says of the whole block.
    pub fn label(&self) -> &Label {
        &self.header.label
    }

    /// The block as it is sent and stored.
    pub fn stored(&self) -> &Bytes {
        &self.stored
    }
}

impl Header {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.header_length());
        out.put_slice(self.label.as_bytes());
        for frame in &self.frames {
            out.put_u32_le(frame.stored as u32 | if frame.compressed { COMPRESSED } else { 0 });
            out.put_u32_le(frame.crc);
        }
        out.put_u32_le(crc32fast::hash(&out));
        out
    }

    /// Reads the header at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let damaged = || Error::data_loss("a block's header is damaged");
        let label = Label::parse(bytes).ok_or_else(damaged)?;
        let count = label.length().div_ceil(FRAME_BYTES);
        let whole = bytes
            .get(..header_length(count))
            .and_then(<[u8]>::split_last_chunk);
        let (covered, checksum) = whole.ok_or_else(damaged)?;
        if crc32fast::hash(covered) != u32::from_le_bytes(*checksum) {
            return Err(damaged());
        }
        if !label.is_known_format() {
            return Err(Error::internal(
                "a block is in a format that only a newer Tarn reads",
            ));
        }
        let mut table = &covered[Label::BYTES..];
        let frames = (0..count).map(|_| {
            let word = table.get_u32_le();
            let crc = table.get_u32_le();
            Frame {
                stored: (word & !COMPRESSED) as usize,
                compressed: word & COMPRESSED != 0,
                crc,
            }
        });
        let frames: Vec<_> = frames.collect();
        if frames
            .iter()
            .any(|frame| !(TAG_BYTES..=FRAME_BYTES + TAG_BYTES).contains(&frame.stored))
        {
            return Err(damaged());
        }
        Ok(Self { label, frames })
    }

    /// The header's own length.
    fn header_length(&self) -> usize {
        header_length(self.frames.len())
    }

    /// The length of the header and all frames.
    pub fn stored_length(&self) -> usize {
        self.position(self.frames.len())
    }

    /// Where, within the stored block, the frames lie that cover `range` of the user's bytes.
    fn stored_range(&self, range: &Range<usize>) -> Range<usize> {
        let frames = self.frames_of(range);
        self.position(frames.start)..self.position(frames.end)
    }

    /// Checks the `stored` frames that cover `range`, and that the block belongs at `offset` in the key's
    /// extent, and adds `range` of the user's bytes to `out`.
    pub fn decode(
        &self,
        key: ExtentKey,
        offset: u64,
        range: Range<usize>,
        mut stored: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if range.start >= range.end || range.end > self.label.length() {
            return Err(Error::data_loss(
                "a block does not hold the bytes asked for",
            ));
        }
        let indexes = self.frames_of(&range);
        self.check_frames(indexes.clone(), stored)?;
        let cipher = self.label.cipher_at(key, offset)?;
        let decrypts = !faults::is_on(NO_ENCRYPTION);
        let mut scratch = Vec::new();
        for index in indexes {
            let frame = self.frames[index];
            let start = index * FRAME_BYTES;
            let at = out.len();
            let length = FRAME_BYTES.min(self.label.length() - start);
            let sealed;
            (sealed, stored) = stored.split_at(frame.stored);
            out.extend_from_slice(sealed);
            if decrypts {
                cipher
                    .decrypt(index as u32, &[frame.compressed.into()], &mut out[at..])
                    .ok_or_else(label::forged)?;
            }
            out.truncate(out.len() - TAG_BYTES);
            if frame.compressed {
                scratch.resize(length, 0);
                let unpacked = lz4_flex::decompress_into(&out[at..], &mut scratch).unwrap_or(0);
                out.truncate(at);
                out.extend_from_slice(&scratch[..unpacked]);
            }
            if out.len() - at != length {
                return Err(Error::data_loss("a frame has the wrong length"));
            }
            out.truncate(at + length.min(range.end - start));
            out.drain(at..at + range.start.saturating_sub(start));
        }
        Ok(())
    }

    fn frames_of(&self, range: &Range<usize>) -> Range<usize> {
        range.start / FRAME_BYTES..range.end.div_ceil(FRAME_BYTES)
    }

    fn position(&self, frame: usize) -> usize {
        self.header_length()
            + self
                .frames
                .iter()
                .take(frame)
                .map(|frame| frame.stored)
                .sum::<usize>()
    }

    fn check_frames(&self, indexes: Range<usize>, mut stored: &[u8]) -> Result<()> {
        for frame in &self.frames[indexes] {
            match stored.split_at_checked(frame.stored) {
                Some((bytes, rest)) if crc32fast::hash(bytes) == frame.crc => stored = rest,
                _ => return Err(Error::data_loss("a frame does not match its checksum")),
            }
        }
        match stored {
            [] => Ok(()),
            _ => Err(Error::data_loss("a block is longer than its header says")),
        }
    }
}
