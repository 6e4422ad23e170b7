//! Handles and cursors: state that the client carries, so that any gateway can go on with its work.

use bytes::{BufMut, Bytes};
use prost::Message;
use tarn_proto::wire::{AppendCursor, ReadHandle, WriteHandle};
use tarn_proto::{Error, Result};

/// A message with a mark of its kind and a checksum, so that one that was mixed up or damaged is
/// refused instead of naming some other file.
pub trait Handle: Message + Default {
    const KIND: u8;
    const NAME: &str;

    fn pack(&self) -> Bytes {
        let mut bytes = vec![Self::KIND];
        bytes.extend(self.encode_to_vec());
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes.into()
    }

    fn unpack(bytes: &[u8]) -> Result<Self> {
        let intact = bytes
            .split_last_chunk()
            .filter(|(body, crc)| crc32fast::hash(body) == u32::from_le_bytes(**crc));
        let body = intact.and_then(|(body, _)| body.strip_prefix(&[Self::KIND]));
        let handle = body
            .and_then(|body| Self::decode(body).ok())
            .filter(Self::is_sound);
        handle.ok_or_else(|| Error::invalid(format!("that is not {}", Self::NAME)))
    }

    /// Whether offsets can be added to its own without overflow.
    fn is_sound(&self) -> bool;
}

const LONGEST_FILE: u64 = i64::MAX as u64;

impl Handle for ReadHandle {
    const KIND: u8 = 1;
    const NAME: &str = "a handle from Locate";

    fn is_sound(&self) -> bool {
        self.tail_offset <= self.length && self.length <= LONGEST_FILE
    }
}

impl Handle for WriteHandle {
    const KIND: u8 = 2;
    const NAME: &str = "a writer's handle";

    fn is_sound(&self) -> bool {
        self.tail_offset <= LONGEST_FILE
    }
}

impl Handle for AppendCursor {
    const KIND: u8 = 3;
    const NAME: &str = "a cursor from OpenAppend";

    fn is_sound(&self) -> bool {
        self.generation <= LONGEST_FILE
    }
}
