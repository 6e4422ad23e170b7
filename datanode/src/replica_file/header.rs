//! The 64 bytes at the start of a replica's file. docs/formats.md has the layout.

use bytes::{Buf, BufMut};
use tarn_proto::ids::{ExtentId, PartialId};
use tarn_proto::wire::{ExtentName, Marks};
use tarn_proto::{Error, Result};

const MAGIC: [u8; 4] = *b"TREP";
const VERSION: u32 = 1;

/// It lies within one sector, so it is rewritten whole or not at all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileHeader {
    pub name: ExtentName,
    pub marks: Marks,
    pub modified: u64,
}

impl FileHeader {
    pub const BYTES: usize = 64;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(Self::BYTES);
        out.put_slice(&MAGIC);
        out.put_u32_le(VERSION);
        let Self {
            name,
            marks,
            modified,
        } = *self;
        for word in [
            name.id.0,
            name.partial.0,
            name.offset,
            marks.high_water,
            marks.synced,
            modified,
        ] {
            out.put_u64_le(word);
        }
        out.put_u32_le(0); // The layout generation: the blocks are the ones that were appended.
        out.put_u32_le(crc32fast::hash(&out));
        out
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self> {
        let (covered, mut checksum) = bytes.split_at(Self::BYTES - 4);
        let intact = covered
            .strip_prefix(&MAGIC)
            .filter(|_| crc32fast::hash(covered) == checksum.get_u32_le());
        let mut fields =
            intact.ok_or_else(|| Error::data_loss("the replica's header is damaged"))?;
        if fields.get_u32_le() != VERSION {
            return Err(Error::internal(
                "the replica is in a format that only a newer Tarn reads",
            ));
        }
        let [id, partial, offset, high_water, synced, modified] =
            std::array::from_fn(|_| fields.get_u64_le());
        let name = ExtentName {
            id: ExtentId(id),
            partial: PartialId(partial),
            offset,
        };
        Ok(Self {
            name,
            marks: Marks { high_water, synced },
            modified,
        })
    }
}
