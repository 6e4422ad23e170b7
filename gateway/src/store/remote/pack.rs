//! A pack's name and its index, and the chunks of an extent in it. docs/formats.md has the layout.

use std::ops::Range;

use bytes::Bytes;
use object_store::path::Path as ObjectPath;
use prost::Message;
use tarn_proto::ids::NodeId;
use tarn_proto::wire::pack_index::Item;
use tarn_proto::wire::{Chunk, Extent, Pack, PackIndex, PackName, RemoteCopy};
use tarn_proto::{Error, Result, checksum, names};

pub const VERSION: u32 = 1;
/// A chunk ends with the block that takes it past this, as stored or as read.
pub const CHUNK_BYTES: u32 = 2 << 20;

/// All that a cluster writes is below this.
pub fn prefix(cluster: u64) -> ObjectPath {
    format!("{cluster:016x}").into()
}

pub fn object(cluster: u64, account: &str, name: PackName) -> ObjectPath {
    named(cluster, account, "packs", name)
}

/// The object that is beside a pack from its deletion mark until its deletion.
pub fn marker(cluster: u64, account: &str, name: PackName) -> ObjectPath {
    named(cluster, account, "markers", name)
}

fn named(
    cluster: u64,
    account: &str,
    folder: &str,
    PackName {
        id,
        time,
        writer,
        index_offset,
    }: PackName,
) -> ObjectPath {
    format!(
        "{}/{account}/{folder}/{time}-{writer}-{index_offset}-{id:016x}",
        prefix(cluster)
    )
    .into()
}

/// The inverse of [`object`] or [`marker`], as `naming` says. Whatever else is there is someone else's.
pub fn parse(
    cluster: u64,
    path: &ObjectPath,
    naming: fn(u64, &str, PackName) -> ObjectPath,
) -> Option<(String, PackName)> {
    let [_, account, _, name] = Vec::from_iter(path.as_ref().split('/')).try_into().ok()?;
    let [time, writer, index_offset, id] = Vec::from_iter(name.split('-')).try_into().ok()?;
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let name = PackName {
        id: hex(id)?,
        time: time.parse().ok()?,
        writer: NodeId(hex(writer)?),
        index_offset: index_offset.parse().ok()?,
    };
    (names::check_account(account).is_ok() && naming(cluster, account, name) == *path)
        .then(|| (account.into(), name))
}

pub fn encode_index(index: &PackIndex) -> Bytes {
    checksum::checked(index.encode_to_vec()).into()
}

pub fn decode_index(bytes: &[u8]) -> Result<PackIndex> {
    let index = checksum::intact(bytes)
        .and_then(|body| PackIndex::decode(body).ok())
        .filter(|index| index.version == VERSION);
    index.ok_or_else(|| Error::data_loss("a pack's index is damaged, or from a newer Tarn"))
}

/// What an extent's row says of its `item` in `pack`.
pub fn copy_at(pack: &Pack, item: &Item) -> RemoteCopy {
    RemoteCopy {
        pack: pack.name,
        remotes: pack.remotes.clone(),
        position: item.position,
        chunks: item.chunks.clone(),
    }
}

/// Where one chunk is.
#[derive(Clone)]
pub struct ChunkAt {
    pub in_extent: Range<u64>,
    pub in_pack: Range<u64>,
}

/// The chunks of the extent's remote copy, in order.
pub fn chunks(extent: &Extent) -> Vec<ChunkAt> {
    let Some((copy, seal)) = extent.remote.as_ref().zip(extent.seal) else {
        return Vec::new();
    };
    let mut chunks = Vec::new();
    let mut offset = 0;
    let mut position = copy.position;
    for Chunk { length, stored } in &copy.chunks {
        let chunk = ChunkAt {
            in_extent: offset..offset + u64::from(*length),
            in_pack: position..position + u64::from(*stored),
        };
        offset = chunk.in_extent.end;
        position = chunk.in_pack.end;
        chunks.push(chunk);
    }
    // The last is not listed, since the seal says where it ends.
    chunks.push(ChunkAt {
        in_extent: offset..seal.length,
        in_pack: position..copy.position + seal.stored,
    });
    chunks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_this_cluster_would_write_is_a_packs() {
        let name = PackName {
            id: 0xab,
            time: 5,
            writer: NodeId(7),
            index_offset: 100,
        };
        let path = object(1, "acme", name);
        assert_eq!(parse(1, &path, object), Some(("acme".into(), name)));
        assert_eq!(parse(2, &path, object), None);
        for other in [
            format!("{path}.bak"),
            format!("{path}/x"),
            path.as_ref().replace("packs", "other"),
            path.as_ref().replace("/5-", "/05-"),
        ] {
            assert_eq!(parse(1, &other.into(), object), None);
        }
    }
}
