//! The 64 bytes at the start of a replica. docs/formats.md has the layout.

use bytes::{Buf, BufMut, Bytes};
use tarn_proto::checksum::{checked, intact};
use tarn_proto::ids::{ExtentId, PartialId};
use tarn_proto::v1::Tier;
use tarn_proto::wire::{ExtentName, Marks};
use tarn_proto::{Error, Result};

const MAGIC: [u8; 4] = *b"TREP";
const VERSION: u32 = 1;

/// It lies within one sector, so it is rewritten whole or not at all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReplicaHeader {
    pub name: ExtentName,
    pub marks: Marks,
    pub modified: u64,
    /// Where the replica goes if it leaves the log.
    pub tier: Tier,
}

impl ReplicaHeader {
    pub const BYTES: usize = 64;

    /// For a replica that has `synced` bytes, and will not pass for complete below `high_water`.
    pub fn new(name: ExtentName, tier: Tier, synced: u64, high_water: u64) -> Self {
        Self {
            name,
            marks: Marks { high_water, synced },
            modified: 0,
            tier,
        }
    }

    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(Self::BYTES);
        out.put_slice(&MAGIC);
        out.put_u32_le(VERSION);
        let Self {
            name,
            marks,
            modified,
            tier,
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
        out.put_u32_le(tier as u32);
        checked(out).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = intact(bytes)
            .filter(|_| bytes.len() == Self::BYTES)
            .and_then(|covered| covered.strip_prefix(&MAGIC))
            .ok_or_else(|| Error::data_loss("the replica's header is damaged"))?;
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
            tier: Tier::try_from(fields.get_i32_le()).unwrap_or_default(),
        })
    }
}
