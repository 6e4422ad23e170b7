//! The start of a block's header, and all that is done to a block with keys.
//!
//! A block's key comes from a data key, the extent's id and the label's random id, so its frames open
//! in no other block or extent. Where it lies in the extent is not known until the primary has said so.
//! That is therefore a tag of its own, made with a key that the primary can be trusted with.

use bytes::{Buf, BufMut};

use super::Compression;
use crate::ids::{ExtentId, RequestId};
use crate::keys::{Cipher, Key, TAG_BYTES};
use crate::{Error, Result, limits};

const MAGIC: [u8; 4] = *b"TBLK";
const VERSION: u8 = 1;
const AES_256_GCM: u8 = 1;

// Where the fields start.
const COALESCED: usize = 7;
const LENGTH: usize = 12;
const APPEND: usize = 16;
const CRC: usize = 48;
const PLACE: usize = CRC + 4 + TAG_BYTES;
/// The part that the checksum is encrypted as. Frames count from 0.
const CRC_PART: u32 = u32::MAX;

/// One of an account's data keys, for one extent.
#[derive(Clone, Copy)]
pub struct ExtentKey<'a> {
    /// Which of them it is.
    pub id: u32,
    /// The data key.
    pub key: &'a Key,
    /// The extent.
    pub extent: ExtentId,
}

impl ExtentKey<'_> {
    /// The key that vouches for blocks' places in the extent.
    pub fn placing_key(self) -> Key {
        self.key.derive("placing", &[&self.extent.0.to_le_bytes()])
    }

    /// Encrypts, or decrypts, the CRC of the extent's first `length` bytes, which never change.
    pub fn mask(self, length: u64, crc: u32) -> u32 {
        let pad = self.key.tag(
            "extent checksum",
            &[&self.extent.0.to_le_bytes(), &length.to_le_bytes()],
        );
        crc ^ (&pad[..]).get_u32_le()
    }
}

/// All that a header says but for its frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label([u8; Self::BYTES]);

pub(super) fn forged() -> Error {
    Error::data_loss("a block is not the one that was written there")
}

impl Label {
    /// Its length, at the start of a block.
    pub const BYTES: usize = PLACE + TAG_BYTES;

    /// For a block of `data` that has no place yet, with the cipher for its frames.
    pub(super) fn new(
        data: &[u8],
        append: Option<RequestId>,
        compression: Compression,
        key: ExtentKey,
    ) -> Result<(Self, Cipher)> {
        let mut label = Self([0; Self::BYTES]);
        let mut out = &mut label.0[..];
        out.put_slice(&MAGIC);
        out.put_slice(&[
            VERSION,
            compression as u8,
            AES_256_GCM,
            append.is_none().into(),
        ]);
        out.put_u32_le(key.id);
        out.put_u32_le(data.len() as u32);
        out.put_slice(&append.unwrap_or_default().to_bytes());
        out.put_u128(rand::random());
        out.put_u32_le(crc32fast::hash(data));
        let cipher = label.cipher(key)?;
        let tag = cipher.encrypt(CRC_PART, &[], &mut label.0[CRC..CRC + 4])?;
        label.0[CRC + 4..PLACE].copy_from_slice(&tag);
        Ok((label, cipher))
    }

    /// Reads the label at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let label = Self(*bytes.first_chunk()?);
        (label.0.starts_with(&MAGIC) && (1..=limits::BLOCK_BYTES).contains(&label.length()))
            .then_some(label)
    }

    pub(super) fn is_known_format(&self) -> bool {
        matches!(
            self.0[MAGIC.len()..],
            [VERSION, 0 | 1, AES_256_GCM, 0 | 1, ..]
        )
    }

    /// As it is stored.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// How many of the user's bytes the block holds.
    pub fn length(&self) -> usize {
        (&self.0[LENGTH..]).get_u32_le() as usize
    }

    /// The append that wrote the block. A coalesced one has none.
    pub fn append(&self) -> Option<RequestId> {
        (!self.is_coalesced())
            .then(|| RequestId::from_bytes((&self.0[APPEND..]).get_u128().to_be_bytes()))
    }

    /// Whether the block was made of smaller ones.
    pub fn is_coalesced(&self) -> bool {
        self.0[COALESCED] != 0
    }

    fn cipher(&self, key: ExtentKey) -> Result<Cipher> {
        Cipher::new(
            &key.key
                .derive("block", &[&key.extent.0.to_le_bytes(), &self.0[..CRC]]),
        )
    }

    pub(super) fn place(&mut self, placing_key: &Key, offset: u64) {
        let tag = placing_key.tag("place", &[&self.0[..PLACE], &offset.to_le_bytes()]);
        self.0[PLACE..].copy_from_slice(&tag);
    }

    /// The block's cipher, provided that it was written at `offset` in the key's extent.
    pub(super) fn cipher_at(&self, key: ExtentKey, offset: u64) -> Result<Cipher> {
        if key.placing_key().has_tagged(
            "place",
            &[&self.0[..PLACE], &offset.to_le_bytes()],
            &self.0[PLACE..],
        ) {
            self.cipher(key)
        } else {
            Err(forged())
        }
    }

    /// The CRC-32 of the user's bytes, for a block that is said to be at `offset`.
    pub fn crc(mut self, key: ExtentKey, offset: u64) -> Result<u32> {
        let crc = self
            .cipher_at(key, offset)?
            .decrypt(CRC_PART, &[], &mut self.0[CRC..PLACE]);
        Ok(crc.ok_or_else(forged)?.get_u32_le())
    }
}
