//! Typed tables, and keys whose bytes sort as their values do.

use std::marker::PhantomData;

use tarn_proto::ids::{EntryId, ExtentId, IntentId, NodeId, PartialId, RequestId, RingId};

/// A sorted map from `K` to the protobuf message `V`.
pub struct Table<K, V> {
    pub(super) number: u8,
    pub(super) is_counted: bool,
    pub(super) is_cached: bool,
    types: PhantomData<fn(K) -> V>,
}

impl<K, V> Table<K, V> {
    /// The `number` is stored with every row, so it never changes. Those below 16 belong to the ring
    /// itself and those below 32 to ids and intents.
    pub const fn new(number: u8) -> Self {
        Self {
            number,
            is_counted: false,
            is_cached: true,
            types: PhantomData,
        }
    }

    /// A table whose rows are what the ring's size counts.
    pub const fn counted(number: u8) -> Self {
        Self {
            is_counted: true,
            ..Self::new(number)
        }
    }

    /// A table in which hardly any row is looked for twice.
    pub const fn uncached(number: u8) -> Self {
        Self {
            is_cached: false,
            ..Self::new(number)
        }
    }
}

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Table<K, V> {}

/// What a table can be keyed by.
pub trait Key: Sized {
    /// Appends the key's bytes.
    fn write(&self, out: &mut Vec<u8>);
    /// Takes a key off the front of `bytes`.
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// The key of a table with one row.
impl Key for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

/// Takes the rest of the key, so it can only come last.
impl Key for String {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        String::from_utf8(std::mem::take(bytes).to_vec()).ok()
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

macro_rules! fixed_width_keys {
    ($($key:ty: $to_bytes:expr, $from_bytes:expr;)*) => {$(
        impl Key for $key {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&$to_bytes(*self));
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let (head, rest) = bytes.split_first_chunk()?;
                *bytes = rest;
                Some($from_bytes(*head))
            }
        }
    )*};
}

fixed_width_keys! {
    u32: u32::to_be_bytes, u32::from_be_bytes;
    u64: u64::to_be_bytes, u64::from_be_bytes;
    RequestId: RequestId::to_bytes, RequestId::from_bytes;
    u128: u128::to_be_bytes, u128::from_be_bytes;
}

macro_rules! id_keys {
    ($($id:ident),*) => {$(
        impl Key for $id {
            fn write(&self, out: &mut Vec<u8>) {
                self.0.write(out);
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Key::read(bytes).map(Self)
            }
        }
    )*};
}

id_keys!(NodeId, RingId, EntryId, PartialId, ExtentId, IntentId);

/// Stands for text that cannot come last in a key. Rows that are found by it may be for other text.
pub fn short_key(text: &str) -> u32 {
    crc32fast::hash(text.as_bytes())
}
