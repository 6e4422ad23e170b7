//! Reading: frames come from the nearest replica, and are checked, decrypted and unpacked here.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::block::{ExtentKey, Header};
use tarn_proto::ids::NodeId;
use tarn_proto::peer::Operation;
use tarn_proto::v1::ReadResponse;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{Extent, Frames, ReadFrames};
use tarn_proto::{Error, ErrorKind, Result};

use super::Store;
use super::admission::Direction;
use super::layout::{Opened, Source, Span};

const CHUNK_BYTES: u64 = 1 << 20;
const CHUNKS_AHEAD: usize = 4;
/// After this long, the next replica is asked as well.
const SLOW: Duration = Duration::from_millis(250);
const SPANS_AT_ONCE: u32 = 256;

impl Store {
    /// The bytes of `range` that the file has, in order.
    pub async fn read(
        self: Arc<Self>,
        source: Source,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<ReadResponse>> + use<>> {
        let Opened {
            file,
            handle,
            spans,
            ..
        } = self.open(&source, range.clone(), SPANS_AT_ONCE).await?;
        let length = range.end.min(handle.length).saturating_sub(range.start);
        self.reserve(length.min(CHUNKS_AHEAD as u64 * CHUNK_BYTES) as usize)?;
        let meter = self.clone();
        let (store, end) = (self.clone(), range.end);
        let later_pages =
            stream::try_unfold(spans.last().map(|last| last.in_file.end), move |next| {
                let store = store.clone();
                async move {
                    let spans = store
                        .spans(&handle, next.unwrap_or(end)..end, SPANS_AT_ONCE)
                        .await?;
                    Ok::<_, Error>(
                        spans
                            .last()
                            .map(|last| Some(last.in_file.end))
                            .map(|next| (spans, next)),
                    )
                }
            });
        let pages = stream::iter([Ok(spans)]).chain(later_pages);
        let chunks = pages
            .map_ok(move |spans| stream::iter(chunks(spans, range.clone()).map(Ok::<_, Error>)))
            .try_flatten();
        let reads = chunks.map_ok(move |(extent, range)| self.clone().read_chunk(extent, range));
        Ok(meter
            .pace(reads.try_buffered(CHUNKS_AHEAD))
            .map_err(move |error| match &file {
                Some(file) => error.about(&file.path),
                None => error,
            }))
    }

    /// Counts the bytes of `chunks`, and gives them no faster than the account's rate allows.
    fn pace(
        self: Arc<Self>,
        chunks: impl Stream<Item = Result<ReadResponse>>,
    ) -> impl Stream<Item = Result<ReadResponse>> {
        chunks.enumerate().then(move |(index, chunk)| {
            let store = self.clone();
            async move {
                let chunk = chunk?;
                // Admission was the first one's turn.
                if index > 0 {
                    store.until_turn_to_read().await;
                }
                store.charge(Direction::Read, chunk.data.len());
                Ok(chunk)
            }
        })
    }

    async fn read_chunk(
        self: Arc<Self>,
        extent: Arc<Extent>,
        range: Range<u64>,
    ) -> Result<ReadResponse> {
        let request = ReadFrames {
            extent: extent.id,
            start: range.start,
            end: range.end,
        };
        let keys = self.keys_with(&self.caller.account, extent.key).await?;
        let key = keys.for_extent(&extent)?;
        let (data, node) = self
            .ask_any_replica(&extent, &request, |frames| unpack(frames, &range, key))
            .await?;
        Ok(ReadResponse {
            data: data.into(),
            local: node == self.peers.me(),
        })
    }

    /// Asks the replicas of `extent` until one gives an answer that `accept` takes.
    pub(super) async fn ask_any_replica<O: Operation, T>(
        &self,
        extent: &Extent,
        request: &O,
        accept: impl Fn(O::Reply) -> Result<T>,
    ) -> Result<(T, NodeId)> {
        let error = match self.ask_listed_replicas(extent, request, &accept).await {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        // The list may be old: repair moves replicas, and the collector removes them.
        match self.rings.fate(extent.name()).await?.extent {
            None => Err(Error::at("the file", ErrorKind::Changed)),
            Some(now)
                if now
                    .replicas
                    .iter()
                    .any(|replica| extent.replica_on(replica.node).is_none()) =>
            {
                self.ask_listed_replicas(&now, request, &accept).await
            }
            Some(_) => Err(error),
        }
    }

    /// Nearest first. The next is asked as soon as one fails or is slow, and a bad one is reported.
    async fn ask_listed_replicas<O: Operation, T>(
        &self,
        extent: &Extent,
        request: &O,
        accept: &impl Fn(O::Reply) -> Result<T>,
    ) -> Result<(T, NodeId)> {
        let map = self.peers.map();
        let here = map.node(self.peers.me());
        let distance = |node: &NodeId| {
            let near = map
                .node(*node)
                .zip(here)
                .map(|(node, here)| (!node.up, node.id != here.id, node.rack != here.rack));
            (
                extent.holders().all(|holder| holder != *node),
                self.peers.is_unreachable(*node),
                near.unwrap_or((true, true, true)),
            )
        };
        let mut untried: Vec<_> = extent
            .replicas
            .iter()
            .map(|replica| replica.node)
            .filter(|node| !map.is_removed(*node))
            .collect();
        untried.sort_by_cached_key(|node| Reverse(distance(node)));

        let (mut kind, mut causes, mut asked) =
            (ErrorKind::DataLoss, Vec::new(), FuturesUnordered::new());
        loop {
            asked.extend(
                untried
                    .pop()
                    .map(|node| async move { (node, self.peers.call(node, request).await) }),
            );
            let Ok(next) = tokio::time::timeout(SLOW, asked.next()).await else {
                continue;
            };
            let Some((node, reply)) = next else { break };
            let error = match reply.and_then(accept) {
                Ok(value) => return Ok((value, node)),
                Err(error) => error,
            };
            if error.is_transient() {
                kind = ErrorKind::Unavailable;
            } else if extent.holders().any(|holder| holder == node) {
                self.report_bad(extent, node, &error);
            }
            causes.push(format!("{}: {error}", map.name_of(node)));
        }
        Err(Error::new(
            kind,
            format!(
                "no replica of extent {} can be read ({})",
                extent.id,
                causes.join("; ")
            ),
        ))
    }

    fn report_bad(&self, extent: &Extent, node: NodeId, error: &Error) {
        let (rings, name, error, node_name) = (
            self.rings.clone(),
            extent.name(),
            error.clone(),
            self.peers.map().name_of(node),
        );
        tokio::spawn(async move {
            if let Ok(Some(extent)) = rings.change_replica(name, node, Change::Doubt(true)).await
                && extent.replica_on(node).is_some()
            {
                tracing::warn!(extent = %extent.id, node = node_name, %error, "a replica is unreadable");
            }
        });
    }
}

/// Cuts the part of `spans` that is in `range` into ranges of extents.
fn chunks(spans: Vec<Span>, range: Range<u64>) -> impl Iterator<Item = (Arc<Extent>, Range<u64>)> {
    spans.into_iter().flat_map(
        move |Span {
                  in_file,
                  skip,
                  extent,
              }| {
            let in_extent =
                |offset: u64| skip + offset.clamp(in_file.start, in_file.end) - in_file.start;
            let (start, end, extent) = (
                in_extent(range.start),
                in_extent(range.end),
                Arc::new(extent),
            );
            // Aligned, so that two chunks seldom need the same frame.
            (start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(move |index| {
                (
                    extent.clone(),
                    start.max(index * CHUNK_BYTES)..end.min((index + 1) * CHUNK_BYTES),
                )
            })
        },
    )
}

/// Exactly the bytes of `range`, or an error.
fn unpack(frames: Frames, range: &Range<u64>, key: ExtentKey) -> Result<Vec<u8>> {
    let mut data = Vec::with_capacity((range.end - range.start) as usize);
    let wrong = || Error::data_loss("the replica returned other blocks than were asked for");
    for slice in frames.slices {
        let header = Header::parse(&slice.header)?;
        let start = (range.start + data.len() as u64)
            .checked_sub(slice.offset)
            .ok_or_else(wrong)?;
        let end = (range.end - slice.offset).min(header.label.length() as u64);

        header.decode(
            key,
            slice.offset,
            start as usize..end as usize,
            &slice.frames,
            &mut data,
        )?;
    }
    if data.len() as u64 == range.end - range.start {
        Ok(data)
    } else {
        Err(wrong())
    }
}
