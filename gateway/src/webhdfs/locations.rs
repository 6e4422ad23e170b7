//! Where a file's bytes are. Each extent is one of HDFS's blocks.

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tarn_proto::{Result, v1};

use super::exception::Thrown;
use super::status::storage_type;
use super::{Call, Response};
use crate::store::{Source, Store, patiently};

/// A replica's host and port, as Hadoop wants them even of a node without a gateway.
fn address(replica: &v1::Replica) -> (&str, u16) {
    let gateway = replica
        .gateway
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host, port.parse().ok()?)));
    gateway.unwrap_or((&replica.host, 1))
}

fn rack(replica: &v1::Replica) -> String {
    format!("/{}", replica.rack.trim_start_matches('/'))
}

fn block_location(extent: &v1::Extent) -> Value {
    let each =
        |value: &dyn Fn(&v1::Replica) -> String| Vec::from_iter(extent.replicas.iter().map(value));
    let name = |replica: &v1::Replica| {
        let (host, port) = address(replica);
        format!("{host}:{port}")
    };
    json!({
        "offset": extent.offset, "length": extent.length, "corrupt": false, "cachedHosts": [],
        "hosts": each(&|replica| replica.host.clone()), "names": each(&name),
        "topologyPaths": each(&|replica| format!("{}/{}", rack(replica), name(replica))),
        "storageTypes": each(&|replica| storage_type(replica.tier()).into()),
    })
}

fn located_block(extent: &v1::Extent) -> Value {
    let location = |replica: &v1::Replica| {
        let (ip, port) = address(replica);
        json!({"ipAddr": ip, "hostName": replica.host, "storageID": replica.node, "networkLocation": rack(replica), "xferPort": port, "infoPort": port, "ipcPort": port})
    };
    json!({
        "startOffset": extent.offset, "isCorrupt": false, "cachedLocations": [],
        "block": {"blockPoolId": "tarn", "blockId": extent.id, "numBytes": extent.length, "generationStamp": 0},
        "locations": Vec::from_iter(extent.replicas.iter().map(location)),
        "storageTypes": Vec::from_iter(extent.replicas.iter().map(|replica| storage_type(replica.tier()))),
    })
}

impl Call {
    pub(super) async fn block_locations(&self) -> Thrown<Response> {
        let (_, pages) = self.blocks(block_location).await?;
        Ok(self.streamed(
            r#"{"BlockLocations":{"BlockLocation":["#.into(),
            pages,
            "]}}",
        ))
    }

    pub(super) async fn located_blocks(&self) -> Thrown<Response> {
        let (v1::Entry { length, leased, .. }, pages) = self.blocks(located_block).await?;
        let start = format!(
            r#"{{"LocatedBlocks":{{"fileLength":{length},"isUnderConstruction":{leased},"isLastBlockComplete":{},"locatedBlocks":["#,
            !leased
        );
        Ok(self.streamed(start, pages, "]}}"))
    }

    /// The file, and pages of its extents in the range that was asked for.
    async fn blocks(
        &self,
        describe: fn(&v1::Extent) -> Value,
    ) -> Thrown<(v1::Entry, impl Stream<Item = Result<Vec<Value>>> + use<>)> {
        let offset: u64 = self.query.parsed("offset")?.unwrap_or(0);
        let source = &Source::Path(self.path.clone());
        let located = patiently(|| self.store.locate(source, offset, 0)).await?;
        let entry = located.entry.unwrap_or_default();
        let length = self.query.parsed("length")?.unwrap_or(u64::MAX);
        let end = entry.length.min(offset.saturating_add(length.max(1)));
        let after = move |page: &[v1::Extent]| {
            page.last()
                .map(|last| last.offset + last.length)
                .filter(|next| *next < end)
        };
        let next = move |(store, source, offset): (Arc<Store>, Source, Option<u64>)| async move {
            let Some(offset) = offset else {
                return Ok(None);
            };
            let page = patiently(|| store.locate(&source, offset, 0))
                .await?
                .extents;
            let offset = after(&page);
            Ok(Some((page, (store, source, offset))))
        };
        let source = Source::Handle(located.handle);
        let rest = stream::try_unfold((self.store.clone(), source, after(&located.extents)), next);
        let pages = stream::iter([Ok(located.extents)]).chain(rest);
        let described = pages.map_ok(move |page| {
            let wanted = page.iter().filter(|extent| extent.offset < end);
            wanted.map(describe).collect()
        });
        Ok((entry, described))
    }
}
