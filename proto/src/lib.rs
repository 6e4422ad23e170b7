//! Tarn's protocols, and the vocabulary that every other crate shares.

pub mod access;
pub mod block;
pub mod checksum;
pub mod cluster_settings;
mod custody;
pub mod descriptors;
mod error;
pub mod events;
pub mod faults;
pub mod folders;
pub mod hadoop;
pub mod hints;
pub mod ids;
pub mod jobs;
pub mod json;
pub mod keys;
pub mod limits;
pub mod metrics;
pub mod names;
mod path;
pub mod peer;
mod records;
mod reports;
pub mod settings;
pub mod text;
mod tiers;
pub mod token;
pub mod trace;
pub mod transport;
pub mod version;

pub use error::{Error, ErrorKind, Obstacle, Result};
pub use path::Path;
pub use reports::DiskSpace;

/// The public gRPC API.
pub mod v1 {
    tonic::include_proto!("tarn.v1");

    /// The API's encoded `FileDescriptorSet`, for gRPC reflection.
    pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));
}

/// What nodes send to each other, and what they store.
#[allow(
    clippy::large_enum_variant,
    reason = "steps are encoded at once, never kept in bulk"
)]
pub mod wire {
    tonic::include_proto!("tarn.internal");
}

/// The wall clock, in milliseconds since the Unix epoch.
pub fn now() -> u64 {
    let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    (elapsed.as_millis() as u64).saturating_add_signed(faults::number("clock"))
}
