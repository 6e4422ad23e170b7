//! Reading: frames come from the nearest replica, and are checked and unpacked here.

use std::ops::Range;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::block::Header;
use tarn_proto::ids::NodeId;
use tarn_proto::peer::Operation;
use tarn_proto::v1::ReadResponse;
use tarn_proto::wire::{Extent, Frames, ReadFrames, Replica};
use tarn_proto::{Error, ErrorKind, Result};

use super::Store;
use super::layout::{Opened, Source, Span};

const CHUNK_BYTES: u64 = 1 << 20;
const CHUNKS_AHEAD: usize = 4;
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
        } = self.open(&source, range.clone(), SPANS_AT_ONCE).await?;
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
        Ok(reads
            .try_buffered(CHUNKS_AHEAD)
            .map_err(move |error| match &file {
                Some(file) => error.about(&file.path),
                None => error,
            }))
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
        let (data, node) = self
            .ask_any_replica(&extent, &request, |frames| unpack(frames, &range))
            .await?;
        Ok(ReadResponse {
            data: data.into(),
            local: node == self.peers.me(),
        })
    }

    /// Asks the replicas of `extent`, nearest first, until one gives an answer that `accept` takes.
    pub(super) async fn ask_any_replica<O: Operation, T>(
        &self,
        extent: &Extent,
        request: &O,
        accept: impl Fn(O::Reply) -> Result<T>,
    ) -> Result<(T, NodeId)> {
        let map = self.peers.map();
        let here = map.node(self.peers.me());
        let distance = |replica: &&Replica| {
            let near = map
                .node(replica.node)
                .zip(here)
                .map(|(node, here)| (!node.up, node.id != here.id, node.rack != here.rack));
            (
                replica.behind(),
                self.peers.is_unreachable(replica.node),
                near.unwrap_or((true, true, true)),
            )
        };
        let mut replicas: Vec<_> = extent.replicas.iter().collect();
        replicas.sort_by_cached_key(distance);

        let (mut kind, mut causes) = (ErrorKind::DataLoss, Vec::new());
        for replica in replicas {
            let error = match self
                .peers
                .call(replica.node, request)
                .await
                .and_then(&accept)
            {
                Ok(value) => return Ok((value, replica.node)),
                Err(error) => error,
            };
            let name = map.name_of(replica.node);
            match error.is_transient() {
                true => kind = ErrorKind::Unavailable,
                false => {
                    tracing::warn!(extent = %extent.id, node = name, %error, "a replica is unreadable")
                }
            }
            causes.push(format!("{name}: {error}"));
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
fn unpack(frames: Frames, range: &Range<u64>) -> Result<Vec<u8>> {
    let mut data = Vec::with_capacity((range.end - range.start) as usize);
    let wrong = || Error::data_loss("the replica returned other blocks than were asked for");
    for slice in frames.slices {
        let header = Header::parse(&slice.header)?;
        let start = (range.start + data.len() as u64)
            .checked_sub(slice.offset)
            .ok_or_else(wrong)?;
        let end = (range.end - slice.offset).min(header.length as u64);
        header.decode(start as usize..end as usize, &slice.frames, &mut data)?;
    }
    if data.len() as u64 == range.end - range.start {
        Ok(data)
    } else {
        Err(wrong())
    }
}
