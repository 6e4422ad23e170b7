//! Reading a file, through the gateway on a node that has the bytes.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tarn_proto::v1::read_request::File;
use tarn_proto::v1::{Entry, Extent, GetRequest, GetResponse, ReadRequest, ReadResponse};
use tarn_proto::{Error, Path, Result, limits};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, ReadBuf};

use crate::calls::{api, with_path};
use crate::task::Task;
use crate::{Client, Located, required};

/// Read-ahead starts small, since the caller may want a footer, and doubles while it keeps reading.
const FIRST_FETCH: u64 = 64 << 10;
const LARGEST_FETCH: u64 = 4 << 20;
const FETCHES_AHEAD: usize = 4;
/// Of a vectored read.
const RANGES_AT_ONCE: usize = 16;
/// Ranges of a vectored read that are closer than this share one fetch.
const SHORT_GAP: u64 = 64 << 10;

/// Reads a file as it was when it was opened. Open it again to see later appends.
pub struct Reader {
    source: Arc<Source>,
    position: u64,
    /// The bytes at `position`, and then the ones after those.
    buffer: Bytes,
    /// In a mutex only so that a reader is `Sync`.
    ahead: Mutex<Option<BoxStream<'static, Result<Bytes>>>>,
}

/// What a reader has fetched, read-ahead included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadStats {
    /// All bytes.
    pub bytes: u64,
    /// Those that the gateway found on its own node.
    pub local_bytes: u64,
}

struct Source {
    client: Client,
    file: Located,
    /// The page of extents that was last needed.
    page: Mutex<Arc<[Extent]>>,
    stats: Mutex<ReadStats>,
}

impl Client {
    /// Opens a file for reading.
    pub async fn open(&self, path: &str) -> Result<Reader> {
        Ok(self.open_located(&self.locate(path).await?))
    }

    /// Opens a file that was located, without a call.
    pub fn open_located(&self, file: &Located) -> Reader {
        let page = Mutex::new(file.first_page.clone());
        let source = Arc::new(Source {
            client: self.clone(),
            file: file.clone(),
            page,
            stats: Mutex::default(),
        });
        Reader {
            source,
            position: 0,
            buffer: Bytes::new(),
            ahead: Mutex::new(None),
        }
    }

    /// A whole file, in memory.
    pub async fn read(&self, path: &str) -> Result<Bytes> {
        let request = GetRequest { path: path.into() };
        let path = Path::parse(path)?;
        let GetResponse { data, located, .. } = self.call(&path, request).await?;
        match located {
            Some(located) => {
                self.open_located(&Located::new(self, path, located)?)
                    .read_range(0..u64::MAX)
                    .await
            }
            None => Ok(data),
        }
    }
}

impl Reader {
    /// The file.
    pub fn entry(&self) -> &Entry {
        self.source.file.entry()
    }

    /// What has been fetched so far.
    pub fn stats(&self) -> ReadStats {
        *self.source.stats.lock()
    }

    /// The bytes of `range` that the file has. The position stays where it is.
    pub async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let range = self.within(&range);
        let mut chunks: Vec<_> = if range.end - range.start <= limits::SMALL_READ_BYTES as u64 {
            self.source.clone().fetch(range).await?
        } else {
            self.fetch(range, LARGEST_FETCH).try_collect().await?
        };
        Ok(if chunks.len() == 1 {
            chunks.remove(0)
        } else {
            chunks.concat().into()
        })
    }

    /// Like [`Self::read_range`] for each of `ranges`, at once. They may overlap and be in any order.
    pub async fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let merged = merge(ranges.iter().map(|range| self.within(range)).collect());
        let fetches = stream::iter(merged.clone()).map(|range| self.read_range(range));
        let fetched: Vec<_> = fetches.buffered(RANGES_AT_ONCE).try_collect().await?;
        let cut = |range: Range<u64>| {
            let index = merged.partition_point(|merged| merged.start <= range.start) - 1;
            let at = |offset: u64| (offset - merged[index].start) as usize;
            fetched[index].slice(at(range.start)..at(range.end))
        };
        Ok(ranges.iter().map(|range| cut(self.within(range))).collect())
    }

    /// The bytes of `range` that the file has, as a stream that fetches ahead.
    pub fn stream(&self, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
        self.fetch(range, LARGEST_FETCH)
    }

    fn within(&self, range: &Range<u64>) -> Range<u64> {
        let end = range.end.min(self.entry().length);
        range.start.min(end)..end
    }

    fn fetch(&self, range: Range<u64>, mut size: u64) -> BoxStream<'static, Result<Bytes>> {
        let source = self.source.clone();
        let mut rest = self.within(&range);
        let pieces = std::iter::from_fn(move || {
            let piece = rest.start..rest.end.min(rest.start + size);
            rest.start = piece.end;
            size = LARGEST_FETCH.min(2 * size);
            Some(piece).filter(|piece| !piece.is_empty())
        });
        // Tasks, because a response left unread would hold up the connection's other calls.
        let fetches =
            stream::iter(pieces).map(move |piece| Task::spawn(source.clone().fetch(piece)));
        fetches
            .buffered(FETCHES_AHEAD)
            .map_ok(|chunks| stream::iter(chunks).map(Ok))
            .try_flatten()
            .boxed()
    }
}

/// Sorts `ranges` and joins those that are close.
fn merge(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let close = next.start <= kept.end + SHORT_GAP;
        if close {
            kept.end = kept.end.max(next.end);
        }
        close
    });
    ranges
}

/// Requires that `responses` have all the `length` bytes that were asked for.
fn whole(responses: Vec<ReadResponse>, length: u64) -> Result<Vec<ReadResponse>> {
    let lengths = responses.iter().map(|response| response.data.len() as u64);
    if lengths.sum::<u64>() == length {
        Ok(responses)
    } else {
        Err(Error::unavailable("the gateway's answer broke off"))
    }
}

impl Source {
    async fn fetch(self: Arc<Self>, mut rest: Range<u64>) -> Result<Vec<Bytes>> {
        let mut chunks = Vec::new();
        while !rest.is_empty() {
            let extent = self.extent_at(rest.start).await?;
            // Small extents are not worth a call each, wherever they are.
            let end = if extent.length < FIRST_FETCH {
                rest.end
            } else {
                rest.end.min(extent.end())
            };
            for ReadResponse { data, local } in self
                .read(rest.start..end, self.gateway_for(&extent))
                .await?
            {
                let mut stats = self.stats.lock();
                stats.bytes += data.len() as u64;
                stats.local_bytes += if local { data.len() as u64 } else { 0 };
                chunks.push(data);
            }
            rest.start = end;
        }
        Ok(chunks)
    }

    async fn read(&self, range: Range<u64>, gateway: Option<&str>) -> Result<Vec<ReadResponse>> {
        let length = range.end - range.start;
        let request = &ReadRequest {
            file: Some(File::Handle(self.file.handle.clone())),
            offset: range.start,
            length: Some(length),
        };
        let client = &self.client;
        let path = &self.file.path;
        if length <= limits::SMALL_READ_BYTES as u64 {
            let response = client
                .call_via(gateway, path, request, &AtomicBool::new(false))
                .await?;
            return whole(vec![response], length).map_err(|error| with_path(path, error));
        }
        let attempt = |channel| async move {
            let responses = api(channel).read(request.clone()).await?.into_inner();
            whole(responses.try_collect().await?, length)
        };
        Box::pin(client.retry(gateway, attempt))
            .await
            .map_err(|error| with_path(path, error))
    }

    async fn extent_at(&self, offset: u64) -> Result<Extent> {
        let find = |page: &[Extent]| {
            page.get(page.partition_point(|extent| extent.end() <= offset))
                .filter(|extent| extent.offset <= offset)
                .cloned()
        };
        if let Some(extent) = find(&self.page.lock()) {
            return Ok(extent);
        }
        let page = self.file.page_at(offset).await?;
        let extent = find(&page);
        *self.page.lock() = page.into();
        required(extent)
    }

    /// On this host if there is a replica here. Otherwise extents spread over their replicas.
    fn gateway_for<'a>(&self, extent: &'a Extent) -> Option<&'a str> {
        let gateways = &self.client.gateways;
        let usable = extent.replicas.iter().filter(|replica| {
            !replica.gateway.is_empty() && !gateways.is_shunned(&replica.gateway)
        });
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            usable.partition(|replica| replica.host == gateways.config.host);
        let nearest = if here.is_empty() { elsewhere } else { here };
        Some(&nearest[(extent.id as usize).checked_rem(nearest.len())?].gateway)
    }
}

impl AsyncBufRead for Reader {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let reader = self.get_mut();
        if reader.buffer.is_empty() {
            let resumed = reader.ahead.get_mut().take();
            let stream =
                resumed.unwrap_or_else(|| reader.fetch(reader.position..u64::MAX, FIRST_FETCH));
            match ready!(
                reader
                    .ahead
                    .get_mut()
                    .insert(stream)
                    .poll_next_unpin(context)
            ) {
                Some(Ok(chunk)) => reader.buffer = chunk,
                Some(Err(error)) => {
                    // A later read must start from the position again, not from the chunk after.
                    *reader.ahead.get_mut() = None;
                    return Poll::Ready(Err(error.into()));
                }
                None => *reader.ahead.get_mut() = None,
            }
        }
        Poll::Ready(Ok(&reader.buffer))
    }

    fn consume(mut self: Pin<&mut Self>, amount: usize) {
        let amount = amount.min(self.buffer.len());
        bytes::Buf::advance(&mut self.buffer, amount);
        self.position += amount as u64;
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let available = ready!(self.as_mut().poll_fill_buf(context))?;
        let amount = available.len().min(out.remaining());
        out.put_slice(&available[..amount]);
        self.consume(amount);
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for Reader {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(delta) => self.entry().length.checked_add_signed(delta),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
        };
        let target =
            target.ok_or_else(|| Error::invalid("cannot seek to before the start of the file"))?;
        match target
            .checked_sub(self.position)
            .filter(|skip| *skip <= self.buffer.len() as u64)
        {
            Some(skip) => self.consume(skip as usize),
            None => {
                self.position = target;
                self.buffer = Bytes::new();
                *self.ahead.get_mut() = None;
            }
        }
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}
