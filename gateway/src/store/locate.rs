//! Telling a client where a file's extents are, so that it can work beside them.

use futures::{StreamExt, TryStreamExt, stream};
use rand::seq::IteratorRandom;
use tarn_proto::v1::{self, LocateFolderResponse, LocateResponse};
use tarn_proto::wire::{ClusterMap, Extent, Node};
use tarn_proto::{Path, Result};

use super::keys::DataKeys;
use super::layout::Opened;
use super::{FAN_OUT, Observed, Source, Store};

/// How many extents of each file come with a folder's page.
const EXTENTS_IN_BULK: u32 = 16;

impl Store {
    /// A page of a file's extents, from the one that holds `offset`.
    pub async fn locate(&self, source: &Source, offset: u64, limit: u32) -> Result<LocateResponse> {
        self.describe(self.open(source, offset..u64::MAX, limit).await?)
            .await
    }

    /// The address of a gateway on a node that has `extent`, unless this is one.
    pub fn gateway_beside<'a>(&self, extent: Option<&'a v1::Extent>) -> Option<&'a str> {
        let me = self.peers.map().name_of(self.peers.me());
        let replicas = &extent?.replicas;
        let beside = || {
            replicas
                .iter()
                .filter(|replica| !replica.gateway.is_empty())
        };
        let other = beside()
            .choose(&mut rand::rng())
            .filter(|_| beside().all(|replica| replica.node != me));
        other.map(|replica| replica.gateway.as_str())
    }

    /// A page of a folder's files, each with its first extents.
    pub async fn locate_folder(
        &self,
        path: &Path,
        after: String,
        limit: u32,
    ) -> Result<LocateFolderResponse> {
        let attempt = || async {
            let (mut files, next) = self.observe_page(path, after.clone(), limit).await?;
            files.retain(|file| !file.entry.folder);
            let opened = stream::iter(files)
                .map(|file| self.open_observed(file, 0..u64::MAX, EXTENTS_IN_BULK));
            let files = opened
                .buffered(FAN_OUT)
                .and_then(|file| self.describe(file))
                .try_collect()
                .await?;
            Ok(LocateFolderResponse { files, next })
        };
        self.persist(attempt).await
    }

    pub(super) async fn describe(&self, opened: Opened) -> Result<LocateResponse> {
        let Opened {
            path,
            file,
            handle,
            spans,
        } = opened;
        let needed = spans.iter().map(|span| span.extent.key).max();
        let keys = self
            .keys_with(&self.caller.account, needed.unwrap_or(0))
            .await?;
        let map = self.peers.map();
        let mut extents = Vec::with_capacity(spans.len());
        for span in spans {
            let extent = &span.extent;
            let length = span.in_file.end - span.in_file.start;
            extents.push(v1::Extent {
                id: extent.id.0,
                offset: span.in_file.start,
                length,
                crc: plain_crc(&keys, extent, length),
                modified: extent.seal.map_or(handle.modified, |seal| seal.modified),
                sealed: extent.seal.is_some(),
                replicas: places(&map, extent),
            });
        }
        Ok(LocateResponse {
            entry: file.as_ref().map(Observed::describe),
            handle: self.pack(&handle, path.as_ref()),
            extents,
        })
    }
}

/// The CRC of the user's bytes in a sealed extent, if the `length` that the file uses is all of it.
fn plain_crc(keys: &DataKeys, extent: &Extent, length: u64) -> Option<u32> {
    let masked = extent.seal.filter(|seal| seal.length == length)?.crc?;
    Some(keys.for_extent(extent).ok()?.mask(length, masked))
}

/// The nodes with a whole replica of `extent`, and then the gateway that caches its remote copy.
fn places(map: &ClusterMap, extent: &Extent) -> Vec<v1::Replica> {
    let place = |node: &Node, tier: i32, invites_readers: bool| v1::Replica {
        node: node.name.clone(),
        host: node.host.clone(),
        rack: node.rack.clone(),
        tier,
        gateway: node
            .gateway
            .clone()
            .filter(|_| invites_readers)
            .unwrap_or_default(),
    };
    let mut places = Vec::new();
    for replica in &extent.replicas {
        if let Some(node) = map.node(replica.node)
            && !replica.behind()
            && !map.is_removed(replica.node)
        {
            places.push(place(node, replica.tier, node.up));
        }
    }
    if extent.remote.is_some()
        && let Some(node) = map.gateway_for(extent.id.0)
    {
        let is_on_no_disk = extent.holders().next().is_none();
        places.push(place(node, v1::Tier::Remote.into(), is_on_no_disk));
    }
    places
}
