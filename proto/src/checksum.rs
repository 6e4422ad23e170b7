//! The CRC-32 that ends stored headers, indexes and maps.

use bytes::BufMut;

/// `bytes`, and then their checksum.
pub fn checked(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.put_u32_le(crc32fast::hash(&bytes));
    bytes
}

/// What [`checked`] was given, if nothing has changed since.
pub fn intact(bytes: &[u8]) -> Option<&[u8]> {
    let (covered, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(covered) == u32::from_le_bytes(*checksum)).then_some(covered)
}
