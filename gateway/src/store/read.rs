//! Reading: frames come from the nearest replica, and are checked, decrypted and unpacked here.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::ids::NodeId;
use tarn_proto::peer::Operation;
use tarn_proto::v1::{GetResponse, ReadResponse};
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{Extent, Frames, ReadFrames};
use tarn_proto::{Error, ErrorKind, Path, Result, block, faults, limits};

use super::Store;
use super::admission::Direction;
use super::layout::{Opened, Source, Span};
use super::observe::Observed;
use super::remote::{or_remote, read_only};

const CHUNK_BYTES: u64 = 1 << 20;
const CHUNKS_AHEAD: usize = 4;
/// After this long, the next replica is asked as well.
const SLOW: Duration = Duration::from_millis(250);
const SPANS_AT_ONCE: u32 = 256;
const MOVES_FOLLOWED: usize = 8;

impl Store {
    /// The bytes of `range` that the file has, in order.
    pub async fn read(
        self: Arc<Self>,
        source: Source,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<ReadResponse>> + use<>> {
        let opened = self
            .open_to_read(&source, range.clone(), SPANS_AT_ONCE)
            .await?;
        self.read_opened(opened, range)
    }

    /// A small file whole, or else where it is. Remote bytes are left to the gateway that caches them.
    pub async fn get(self: Arc<Self>, path: Path) -> Result<GetResponse> {
        let opened = self.open(&Source::Path(path), 0..u64::MAX, 0).await?;
        let is_on_disks = |span: &Span| span.extent.holders().next().is_some();
        if opened.handle.length > limits::SMALL_READ_BYTES as u64
            || !opened.spans.iter().all(is_on_disks)
        {
            return Ok(GetResponse {
                located: Some(self.describe(opened).await?),
                ..GetResponse::default()
            });
        }
        let entry = opened.file.as_ref().map(Observed::describe);
        let data = join(self.read_opened(opened, 0..u64::MAX)?).await?.data;
        Ok(GetResponse {
            entry,
            data,
            located: None,
        })
    }

    fn read_opened(
        self: Arc<Self>,
        Opened {
            file,
            handle,
            spans,
            ..
        }: Opened,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<ReadResponse>> + use<>> {
        let path = file.map(|file| file.path);
        let length = range.end.min(handle.length).saturating_sub(range.start);
        self.reserve(length.min(CHUNKS_AHEAD as u64 * CHUNK_BYTES) as usize)?;
        let meter = self.clone();
        let store = self.clone();
        let end = range.end;
        let later_pages =
            stream::try_unfold(spans.last().map(|last| last.in_file.end), move |next| {
                let store = store.clone();
                async move {
                    let spans = store
                        .spans(&handle, next.unwrap_or(end)..end, SPANS_AT_ONCE)
                        .await?;
                    let next = spans.last().map(|last| last.in_file.end);
                    Ok::<_, Error>(next.is_some().then_some((spans, next)))
                }
            });
        let pages = stream::iter([Ok(spans)]).chain(later_pages);
        let chunks = pages
            .map_ok(move |spans| stream::iter(chunks(spans, range.clone()).map(Ok::<_, Error>)))
            .try_flatten();
        let reads =
            chunks.map_ok(move |(extent, range)| self.clone().read_chunk(extent, range).boxed());
        Ok(meter
            .pace(reads.try_buffered(CHUNKS_AHEAD))
            .map_err(move |error| match &path {
                Some(path) => error.about(path),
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
                    store.until_turn(Direction::Read).await;
                }
                store.charge(Direction::Read, chunk.data.len());
                Ok(chunk)
            }
        })
    }

    /// A range of an extent that fits in memory.
    pub(super) async fn read_extent(
        self: &Arc<Self>,
        extent: &Arc<Extent>,
        range: Range<u64>,
    ) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        for start in range.clone().step_by(CHUNK_BYTES as usize) {
            data.extend_from_slice(
                &self
                    .clone()
                    .read_chunk(extent.clone(), start..range.end.min(start + CHUNK_BYTES))
                    .await?
                    .data,
            );
        }
        Ok(data)
    }

    async fn read_chunk(
        self: Arc<Self>,
        extent: Arc<Extent>,
        range: Range<u64>,
    ) -> Result<ReadResponse> {
        if self.mirror.is_some() && extent.remote.is_none() {
            return Err(read_only("those bytes are on the cluster's disks"));
        }
        let request = &ReadFrames {
            extent: extent.id,
            start: range.start,
            end: range.end,
        };
        let keys = self.keys_with(&self.caller.account, extent.key).await?;
        let key = keys.for_extent(&extent)?;
        let range = &range;
        let store = &*self;
        let read = |extent: Arc<Extent>| async move {
            let unpack = |frames: Frames| block::unpack(frames.slices, range, key);
            let from_disks = store
                .ask_listed_replicas(&extent, request, &unpack)
                .await
                .map(|(data, node)| (data, node == store.peers.me()));
            or_remote(&extent, from_disks, || {
                store.read_remote(&extent, range, key)
            })
            .await
        };
        let (data, local) = self.wherever(extent, read).await?;
        Ok(ReadResponse {
            data: data.into(),
            local,
        })
    }

    /// Runs `attempt` again for as long as it fails and the extent has moved meanwhile, as it does by
    /// repair and between tiers.
    pub(super) async fn wherever<T, F: Future<Output = Result<T>>>(
        &self,
        mut extent: Arc<Extent>,
        attempt: impl Fn(Arc<Extent>) -> F,
    ) -> Result<T> {
        for _ in 0..MOVES_FOLLOWED {
            let error = match attempt(extent.clone()).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let now = Box::pin(self.rings.fate(extent.name()))
                .await?
                .extent
                .ok_or_else(|| Error::at("the file", ErrorKind::Changed))?;
            let is_listed = |node| extent.replica_on(node).is_some();
            if now.pack() == extent.pack()
                && now.replicas.iter().all(|replica| is_listed(replica.node))
                && now.tier == extent.tier
                && now.is_coalesced() == extent.is_coalesced()
            {
                return Err(error);
            }
            extent = Arc::new(now);
        }
        Err(Error::unavailable(format!(
            "extent {} keeps moving",
            extent.id
        )))
    }

    /// Asks the replicas of `extent` until one's reply is accepted: the fastest tier first, and in that the
    /// nearest. The next is asked as soon as one fails or is slow, and a bad one is reported.
    pub(super) async fn ask_listed_replicas<O: Operation, T>(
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
                extent.replica_on(*node).map(|replica| replica.tier),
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

        let mut kind = ErrorKind::DataLoss;
        let mut causes = Vec::new();
        let mut asked = FuturesUnordered::new();
        loop {
            asked.extend(
                untried
                    .pop()
                    .map(|node| async move { (node, self.peers.call(node, request).await) }),
            );
            let next = match tokio::time::timeout(SLOW, asked.next()).await {
                Ok(next) => next,
                Err(_) if faults::is_on("wait-for-slow-replicas") => asked.next().await,
                Err(_) => continue,
            };
            let Some((node, reply)) = next else { break };
            let error = match reply.and_then(accept) {
                Ok(value) => return Ok((value, node)),
                Err(error) => error,
            };
            // No other error is evidence of damage. The node may be out of descriptors, or be coalescing the replica.
            if error.kind() != ErrorKind::DataLoss {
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
        let rings = self.rings.clone();
        let name = extent.name();
        let error = error.clone();
        let node_name = self.peers.map().name_of(node);
        tokio::spawn(tarn_proto::trace::inherit(async move {
            if let Ok(Some(extent)) = rings.change_replica(name, node, Change::Doubt(true)).await
                && extent.replica_on(node).is_some()
            {
                tracing::warn!(extent = %extent.id, node = node_name, %error, "a replica is unreadable");
            }
        }));
    }
}

/// All `chunks` as one. They are copied as they come, since even a tiny one holds a whole frame's memory.
pub async fn join(chunks: impl Stream<Item = Result<ReadResponse>>) -> Result<ReadResponse> {
    let mut chunks = std::pin::pin!(chunks.fuse());
    let mut whole = chunks.try_next().await?.unwrap_or_default();
    let mut joined = Vec::new();
    while let Some(ReadResponse { data, local }) = chunks.try_next().await? {
        joined.extend_from_slice(&std::mem::take(&mut whole.data));
        joined.extend_from_slice(&data);
        whole.local &= local;
    }
    if !joined.is_empty() {
        whole.data = joined.into();
    }
    Ok(whole)
}

/// Cuts the part of `spans` that is in `range` into ranges of extents.
fn chunks(spans: Vec<Span>, range: Range<u64>) -> impl Iterator<Item = (Arc<Extent>, Range<u64>)> {
    spans.into_iter().flat_map(move |span| {
        let Span {
            in_file,
            skip,
            extent,
        } = span;
        let in_extent =
            |offset: u64| skip + offset.clamp(in_file.start, in_file.end) - in_file.start;
        let start = in_extent(range.start);
        let end = in_extent(range.end);
        let extent = Arc::new(extent);
        // Aligned, so that two chunks seldom need the same frame.
        (start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(move |index| {
            let chunk = start.max(index * CHUNK_BYTES)..end.min((index + 1) * CHUNK_BYTES);
            (extent.clone(), chunk)
        })
    })
}
