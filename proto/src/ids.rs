//! Ids.
//!
//! Entries, partial files, extents and intents have 63-bit ids that name the ring which issued them,
//! so that anyone can route by id alone:
//!
//! ```text
//! | 0 | epoch: 7 bits | ring: 12 bits | counter: 44 bits |
//! ```
//!
//! The epoch rises with each restore from a backup, whose counters know nothing of the ids issued since.

use std::fmt;

use prost::Message;

use crate::{Error, Result};

const COUNTER_BITS: u32 = 44;
const RING_MASK: u64 = (1 << 12) - 1;

/// One more than the highest counter of a ring.
pub const COUNTER_LIMIT: u64 = 1 << COUNTER_BITS;

/// The highest epoch.
pub const LAST_EPOCH: u32 = 127;

/// Counter 0 of `epoch`.
pub fn epoch_start(epoch: u32) -> u64 {
    u64::from(epoch) << (COUNTER_BITS + RING_MASK.count_ones())
}

/// An id without its ring: the inverse of [`RingId::id`].
pub fn counter_of(id: u64) -> u64 {
    id & !(RING_MASK << COUNTER_BITS)
}

/// Scatters ids: the finalizer of SplitMix64. Results are stored, so this must never change.
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Names a node for the life of its folder. Random, so a wiped node never returns as its old self.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct NodeId(#[prost(uint64, tag = "1")] pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Names a ring.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct RingId(#[prost(uint32, tag = "1")] pub u32);

impl RingId {
    /// The ring that knows all the others.
    pub const CLUSTER: Self = Self(1);
    /// The naming ring that holds the accounts' root folders.
    pub const ROOT: Self = Self(2);
    /// The first ring of the partial-file manager, which also keeps multipart uploads.
    pub const UPLOADS: Self = Self(3);
    /// The extent ring that also keeps the table of packs.
    pub const PACKS: Self = Self(4);
    /// The ring of the secret service.
    pub const SECRETS: Self = Self(5);
    /// The highest that an id has room for.
    pub const LAST: Self = Self(RING_MASK as u32);

    /// The id that this ring issues for `counter`.
    pub fn id(self, counter: u64) -> u64 {
        (u64::from(self.0) << COUNTER_BITS) | counter
    }
}

impl fmt::Display for RingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ring {}", self.0)
    }
}

macro_rules! issued_ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
        pub struct $name(#[prost(uint64, tag = "1")] pub u64);

        impl $name {
            /// The ring that issued this id.
            pub fn ring(self) -> RingId {
                RingId(((self.0 >> COUNTER_BITS) & RING_MASK) as u32)
            }
        }

        impl From<u64> for $name {
            fn from(id: u64) -> Self {
                Self(id)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }
    )*};
}

issued_ids! {
    /// Names a folder, or a file. A file's id comes from the ring that holds its layout.
    EntryId,
    /// Names a partial file. It comes from the ring that holds its extents.
    PartialId,
    /// Names an extent. It comes from the ring that registers it.
    ExtentId,
    /// Names work that spans rings. It comes from the ring that holds the decision.
    IntentId
}

/// Names a request through all its attempts. An append's is stored in its block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct RequestId {
    #[prost(fixed64, tag = "1")]
    high: u64,
    #[prost(fixed64, tag = "2")]
    low: u64,
}

impl RequestId {
    /// A new id.
    pub fn random() -> Self {
        Self::from_bytes(rand::random())
    }

    /// Reads the `request_id` of a public message. An empty one gets a new id.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes.try_into() {
            Ok(bytes) => Ok(Self::from_bytes(bytes)),
            Err(_) if bytes.is_empty() => Ok(Self::random()),
            Err(_) => Err(Error::invalid("a request id has 16 bytes")),
        }
    }

    /// The id under which the cluster knows a user's request, so that nobody can get at the answer to
    /// another's by using the same id.
    #[must_use]
    pub fn of_user(self, account: &str, user: &str) -> Self {
        Self::from_bytes(crate::keys::digest(&[
            account.as_bytes(),
            user.as_bytes(),
            &self.to_bytes(),
        ]))
    }

    /// The id under which the request is known in the next ring that it is passed on to.
    #[must_use]
    pub fn passed_on(self) -> Self {
        // Far from `self`, since some clients count their ids up.
        let high = self.high.wrapping_add(0x9e37_79b9_7f4a_7c15);
        Self { high, ..self }
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        let value = u128::from_be_bytes(bytes);
        Self {
            high: (value >> 64) as u64,
            low: value as u64,
        }
    }

    /// The id as it is sent and stored.
    pub fn to_bytes(self) -> [u8; 16] {
        ((u128::from(self.high) << 64) | u128::from(self.low)).to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_names_its_ring() {
        for ring in [RingId(1), RingId(4095)] {
            for counter in [0, COUNTER_LIMIT - 1, epoch_start(LAST_EPOCH) + 5] {
                assert_eq!(counter_of(ring.id(counter)), counter);
                assert_eq!(ExtentId(ring.id(counter)).ring(), ring);
            }
        }
    }

    #[test]
    fn a_request_id_is_16_bytes_or_absent() {
        let id = RequestId::random();
        assert_eq!(RequestId::parse(&id.to_bytes()).unwrap(), id);
        assert_ne!(
            RequestId::parse(b"").unwrap(),
            RequestId::parse(b"").unwrap()
        );
        assert!(RequestId::parse(b"short").is_err());
    }
}
