//! The remote index: what it takes to read the remote tier without the cluster.
//!
//! A *checkpoint* is one object with all rings' rows at one instant, and so with accounts, permissions, the
//! keys that verify tokens, and wrapped data keys. Each account's *index* names the latest, and lists the
//! account's packs and their deletion marks. Both are sealed with the system account's key, so whoever can
//! write to the storage account can neither read names nor forge permissions.
//!
//! `publisher` writes them, `mirror` serves them as a read-only gateway, and `recovery` reads them for a restore.

mod checkpoint;
mod mirror;
mod publisher;
mod recovery;

use bytes::Bytes;
use object_store::path::Path as ObjectPath;
use prost::Message;
use tarn_proto::keys::Key;
use tarn_proto::version::Format;
use tarn_proto::wire::{Keyring, RemoteIndex, StoredIndex};
use tarn_proto::{Error, Result};

pub use self::mirror::{IndexRefresher, Mirror, MirrorOptions, read_only};
pub use self::publisher::Publisher;
pub use self::recovery::{Loss, Recovery};
use super::bucket::Bucket;
use super::pack;
use crate::store::Gateway;

/// Which of the system account's data keys seals them. It has no other.
const KEY: u32 = 1;

impl Gateway {
    /// The accounts that have an index.
    fn indexed_accounts(&self) -> Vec<String> {
        let map = self.peers.map();
        map.accounts
            .iter()
            .filter(|account| account.ready)
            .map(|account| account.settings.name.clone())
            .collect()
    }
}

fn object(cluster: u64, account: &str) -> ObjectPath {
    format!("{}/{account}/index", pack::prefix(cluster)).into()
}

/// As the key `index.url` takes it.
fn url(bucket: &Bucket, cluster: u64) -> String {
    format!(
        "{}/{}",
        bucket.spec.remote.url.trim_end_matches('/'),
        pack::prefix(cluster)
    )
}

/// Orders indexes from old to new.
fn rank(index: &RemoteIndex) -> (u32, u64, u64) {
    (index.epoch, index.restored, index.serial)
}

/// Compresses and encrypts `message`, so that it opens only at `place`.
fn seal(key: &Key, place: &str, message: &impl Message) -> Result<Bytes> {
    key.seal(
        place,
        &lz4_flex::compress_prepend_size(&message.encode_to_vec()),
    )
}

fn unseal<M: Message + Default>(key: &Key, place: &str, sealed: &[u8]) -> Result<M> {
    let plain = key
        .open(place, sealed)
        .and_then(|packed| lz4_flex::decompress_size_prepended(&packed).ok());
    plain
        .and_then(|plain| M::decode(Bytes::from(plain)).ok())
        .ok_or_else(|| damaged(place))
}

fn damaged(place: impl std::fmt::Display) -> Error {
    Error::data_loss(format!("{place}: is damaged"))
}

fn encode(
    key: &Key,
    keyring: Keyring,
    name: &ObjectPath,
    index: &RemoteIndex,
    format: Format,
) -> Result<Bytes> {
    Ok(StoredIndex {
        version: format.0,
        keyring,
        sealed: seal(key, name.as_ref(), index)?,
    }
    .encode_to_vec()
    .into())
}

fn decode(name: &ObjectPath, bytes: Bytes) -> Result<StoredIndex> {
    match StoredIndex::decode(bytes).map_err(|_| damaged(name))? {
        stored if Format(stored.version) > Format::newest() => Err(Error::invalid(format!(
            "{name}: is in a format that only a newer Tarn reads"
        ))),
        stored if Format(stored.version) < Format::V1 => Err(damaged(name)),
        stored => Ok(stored),
    }
}
