//! Blocks: the unit of atomic append, in the form in which they are sent and stored.
//!
//! A block is a header, then frames of 64 KiB of the user's bytes each. Frames are compressed and
//! checksummed one by one, so a small read costs one frame, and every checksum that a datanode needs
//! is over stored bytes. docs/formats.md has the layout.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::ids::RequestId;
use crate::{Error, Result, limits};

/// The user's bytes in each frame of a block but the last.
pub const FRAME_BYTES: usize = 64 << 10;
/// No header is longer than this.
pub const MAX_HEADER_BYTES: usize = header_length(limits::BLOCK_BYTES / FRAME_BYTES);

const MAGIC: [u8; 4] = *b"TBLK";
const VERSION: u8 = 1;
const NO_CIPHER: u8 = 0;
const FIXED_BYTES: usize = 68;
/// Room for the random id from which a block's key is derived.
const BLOCK_ID_BYTES: usize = 16;
/// Room for the tag that authenticates an encrypted content checksum.
const TAG_BYTES: usize = 16;
/// Marks a frame that is stored compressed. One that would not shrink is stored as it is.
const COMPRESSED: u32 = 1 << 31;

const fn header_length(frames: usize) -> usize {
    FIXED_BYTES + 8 * frames + 4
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
    /// The append that wrote the block.
    pub append: RequestId,
    /// How many of the user's bytes it holds.
    pub length: usize,
    /// The CRC-32 of those bytes.
    pub crc: u32,
    frames: Vec<Frame>,
}

#[derive(Clone, Copy, Debug)]
struct Frame {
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

impl Block {
    /// Turns 1 byte to 4 MiB into a block.
    pub fn encode(data: &[u8], append: RequestId, compression: Compression) -> Result<Self> {
        limits::check(data.len(), limits::BLOCK_BYTES, "bytes in one piece")?;
        if data.is_empty() {
            return Err(Error::invalid("a block cannot be empty"));
        }
        let header_length = header_length(data.len().div_ceil(FRAME_BYTES));
        let mut stored = Vec::with_capacity(header_length + data.len());
        stored.resize(header_length, 0);
        let mut scratch = match compression {
            Compression::None => Vec::new(),
            Compression::Lz4 => {
                vec![0; lz4_flex::block::get_maximum_output_size(data.len().min(FRAME_BYTES))]
            }
        };
        let frames = data.chunks(FRAME_BYTES).map(|plain| {
            let packed = match compression {
                Compression::None => None,
                Compression::Lz4 => lz4_flex::compress_into(plain, &mut scratch).ok(),
            };
            let packed = packed.filter(|length| *length < plain.len());
            let frame = packed.map_or(plain, |length| &scratch[..length]);
            stored.extend_from_slice(frame);
            Frame {
                stored: frame.len(),
                compressed: packed.is_some(),
                crc: crc32fast::hash(frame),
            }
        });
        let frames = frames.collect();
        let header = Header {
            append,
            length: data.len(),
            crc: crc32fast::hash(data),
            frames,
        };
        stored[..header_length].copy_from_slice(&header.encode(compression));
        Ok(Self {
            header,
            stored: stored.into(),
        })
    }

    /// Checks that `stored` is exactly one intact block.
    pub fn verify(stored: Bytes) -> Result<Self> {
        let header = Header::parse(&stored)?;
        let frames = stored.get(header.header_length()..).unwrap_or_default();
        header.check_frames(0..header.frames.len(), frames)?;
        Ok(Self { header, stored })
    }

    /// The block's header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The block as it is sent and stored.
    pub fn stored(&self) -> &Bytes {
        &self.stored
    }
}

impl Header {
    fn encode(&self, compression: Compression) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.header_length());
        out.put_slice(&MAGIC);
        out.put_slice(&[VERSION, compression as u8, NO_CIPHER, 0]);
        out.put_u32_le(0); // The key's id.
        out.put_u32_le(self.length as u32);
        out.put_slice(&self.append.to_bytes());
        out.put_bytes(0, BLOCK_ID_BYTES);
        out.put_u32_le(self.crc);
        out.put_bytes(0, TAG_BYTES);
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
        let mut fixed = bytes
            .get(..FIXED_BYTES)
            .and_then(|b| b.strip_prefix(&MAGIC))
            .ok_or_else(damaged)?;
        let (version, compression, cipher) = (fixed.get_u8(), fixed.get_u8(), fixed.get_u8());
        fixed.advance(1 + 4);
        let length = fixed.get_u32_le() as usize;
        let append = RequestId::from_bytes(fixed.get_u128().to_be_bytes());
        fixed.advance(BLOCK_ID_BYTES);
        let crc = fixed.get_u32_le();

        let count = length.div_ceil(FRAME_BYTES);
        let whole = bytes
            .get(..header_length(count))
            .and_then(<[u8]>::split_last_chunk);
        let (covered, checksum) = whole.ok_or_else(damaged)?;
        if !(1..=limits::BLOCK_BYTES).contains(&length)
            || crc32fast::hash(covered) != u32::from_le_bytes(*checksum)
        {
            return Err(damaged());
        }
        if version != VERSION || compression > Compression::Lz4 as u8 || cipher != NO_CIPHER {
            return Err(Error::internal(
                "a block is in a format that only a newer Tarn reads",
            ));
        }
        let mut table = &covered[FIXED_BYTES..];
        let frames = (0..count).map(|_| {
            let (word, crc) = (table.get_u32_le(), table.get_u32_le());
            Frame {
                stored: (word & !COMPRESSED) as usize,
                compressed: word & COMPRESSED != 0,
                crc,
            }
        });
        let frames: Vec<_> = frames.collect();
        if frames.iter().any(|frame| frame.stored > FRAME_BYTES) {
            return Err(damaged());
        }
        Ok(Self {
            append,
            length,
            crc,
            frames,
        })
    }

    /// The header's own length.
    pub fn header_length(&self) -> usize {
        header_length(self.frames.len())
    }

    /// The length of the header and all frames.
    pub fn stored_length(&self) -> usize {
        self.position(self.frames.len())
    }

    /// Where, within the stored block, the frames lie that cover `range` of the user's bytes.
    pub fn stored_range(&self, range: &Range<usize>) -> Range<usize> {
        let frames = self.frames_of(range);
        self.position(frames.start)..self.position(frames.end)
    }

    /// Checks the frames at [`Self::stored_range`] and adds `range` of the user's bytes to `out`.
    pub fn decode(&self, range: Range<usize>, mut stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if range.start >= range.end || range.end > self.length {
            return Err(Error::data_loss(
                "a block does not hold the bytes asked for",
            ));
        }
        let indexes = self.frames_of(&range);
        self.check_frames(indexes.clone(), stored)?;
        let mut scratch = Vec::new();
        for index in indexes {
            let (frame, start) = (self.frames[index], index * FRAME_BYTES);
            let length = FRAME_BYTES.min(self.length - start);
            let mut plain;
            (plain, stored) = stored.split_at(frame.stored);
            if frame.compressed {
                scratch.resize(length, 0);
                let unpacked = lz4_flex::decompress_into(plain, &mut scratch).unwrap_or(0);
                plain = &scratch[..unpacked];
            }
            if plain.len() != length {
                return Err(Error::data_loss("a frame has the wrong length"));
            }
            out.extend_from_slice(
                &plain[range.start.saturating_sub(start)..length.min(range.end - start)],
            );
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

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// Runs of noise and of zeroes, so that some frames shrink and others do not.
    fn sample(rng: &mut StdRng) -> (Vec<u8>, Block) {
        let mut data = vec![0; rng.random_range(1..5 * FRAME_BYTES)];
        for run in data.chunks_mut(FRAME_BYTES + 1000) {
            if rng.random() {
                rng.fill_bytes(run);
            }
        }
        let compression = *[Compression::None, Compression::Lz4].choose(rng).unwrap();
        let block = Block::encode(&data, RequestId::from_bytes(rng.random()), compression).unwrap();
        (data, block)
    }

    fn read(stored: &[u8], range: Range<usize>) -> Result<Vec<u8>> {
        let header = Header::parse(stored)?;
        let mut out = Vec::new();
        let frames = stored.get(header.stored_range(&range)).unwrap_or_default();
        header.decode(range, frames, &mut out)?;
        Ok(out)
    }

    #[test]
    fn any_range_reads_back() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let (data, block) = sample(&mut rng);
            let header = Block::verify(block.stored.clone()).unwrap().header;
            assert_eq!(
                (header.append, header.crc),
                (block.header.append, crc32fast::hash(&data))
            );
            let start = rng.random_range(0..data.len());
            let range = start..rng.random_range(start + 1..=data.len());
            assert_eq!(read(&block.stored, range.clone()).unwrap(), data[range]);
        }
    }

    #[test]
    fn damage_is_an_error_and_never_data() {
        let mut rng = StdRng::seed_from_u64(2);
        for round in 0..600 {
            let (data, block) = sample(&mut rng);
            let mut stored = block.stored.to_vec();
            let reach = if round % 2 == 0 {
                block.header.header_length()
            } else {
                stored.len()
            };
            let at = rng.random_range(0..reach);
            match round % 3 {
                0 => stored.truncate(at),
                _ => stored[at] ^= 1 << rng.random_range(0..8),
            }
            assert!(read(&stored, 0..data.len()).is_err(), "round {round}");
            assert!(Block::verify(stored.into()).is_err(), "round {round}");
        }
    }

    #[test]
    fn a_small_read_needs_one_frame() {
        let block = Block::encode(
            &vec![7; limits::BLOCK_BYTES],
            RequestId::random(),
            Compression::None,
        )
        .unwrap();
        let footer = limits::BLOCK_BYTES - 8..limits::BLOCK_BYTES;
        assert_eq!(block.header.stored_range(&footer).len(), FRAME_BYTES);
        assert_eq!(block.header.header_length(), MAX_HEADER_BYTES);
    }

    #[test]
    fn repetitive_data_shrinks() {
        let block = Block::encode(
            &b"tarn ".repeat(100_000),
            RequestId::random(),
            Compression::Lz4,
        )
        .unwrap();
        assert!(block.stored.len() < 10_000);
    }
}
