//! Files as streams of bytes, for the front doors whose clients know nothing of blocks or handles.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{BoxStream, Fuse};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::access::{EXECUTE, WRITE};
use tarn_proto::ids::RequestId;
use tarn_proto::v1::{self, CreateOptions};
use tarn_proto::{Error, ErrorKind, Path, Result};
use tokio::task::JoinHandle;

use super::abandon::remove_upload;
use super::admission::{Claim, Direction};
use super::{Creation, Observed, Source, Store, patiently};

const BLOCKS_IN_FLIGHT: usize = 2;
/// The pause in a body after which what has come so far is written.
const LULL: Duration = Duration::from_secs(5);

/// How long the refusal of an upload waits for its file to be gone.
const REMOVAL: Duration = Duration::from_secs(5);

/// A request's body.
pub type Body<'a> = BoxStream<'a, Result<Bytes>>;

/// A body that is being cut into blocks.
struct Blocks<'a> {
    source: Fuse<Body<'a>>,
    /// What the last block had no room for.
    rest: Bytes,
}

impl<'a> Blocks<'a> {
    fn of(body: Body<'a>) -> Self {
        Self {
            source: body.fuse(),
            rest: Bytes::new(),
        }
    }

    fn is_over(&self) -> bool {
        self.source.is_done()
    }
}

/// A block, with its share of the memory budget.
struct Claimed {
    data: Vec<u8>,
    claim: Claim,
}

impl AsRef<[u8]> for Claimed {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// A writer that is closed when this is dropped, as it is when its client goes away.
pub struct Held {
    store: Arc<Store>,
    pub writer: v1::Writer,
    is_done: bool,
    /// The file to remove with it.
    abandons: Option<Path>,
}

impl Held {
    fn new(store: &Arc<Store>, writer: v1::Writer) -> Self {
        Self {
            store: store.clone(),
            writer,
            is_done: false,
            abandons: None,
        }
    }

    /// Leaves the writer as it is.
    pub fn release(mut self) {
        self.is_done = true;
    }

    async fn close(self) -> Result<()> {
        let request = RequestId::random();
        patiently(|| self.store.close_writer(request, &self.writer.handle))
            .await
            .map(|()| self.release())
    }

    /// Starts to close the writer, and to remove the file that it abandons.
    fn give_up(&mut self) -> JoinHandle<Result<()>> {
        self.is_done = true;
        let store = self.store.clone();
        let handle = self.writer.handle.clone();
        let abandons = self.abandons.take();
        tokio::spawn(async move {
            let request = RequestId::random();
            match abandons {
                Some(path) => Box::pin(remove_upload(&store, &path, &handle)).await,
                None => patiently(|| store.close_writer(request, &handle)).await,
            }
        })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if !self.is_done {
            self.give_up();
        }
    }
}

/// A whole body that has no name yet.
pub enum Received {
    Small(Bytes),
    Staged(Held),
}

impl Store {
    /// A file as it is now, and the handle that reads it so.
    pub async fn open_stream(&self, path: &Path) -> Result<(Observed, Bytes)> {
        let source = &Source::Path(path.clone());
        let opened = patiently(|| self.open(source, 0..0, 0)).await?;
        let handle = self.pack(&opened.handle, Some(path));
        opened
            .file
            .map(|file| (file, handle))
            .ok_or_else(|| Error::internal("the file has no entry"))
    }

    /// A range of a file, as a stream that goes on where it was after a transient error. The first bytes
    /// have been read by the time this returns, so that most failures come before any answer.
    pub async fn read_stream(
        self: &Arc<Self>,
        handle: Bytes,
        range: Range<u64>,
    ) -> Result<Body<'static>> {
        let (first, rest) = self.start_reading(&handle, range.clone()).await?;
        let left = range.start + first.as_ref().map_or(0, Bytes::len) as u64..range.end;
        let next = |(store, handle, mut left, mut rest): (
            Arc<Self>,
            Bytes,
            Range<u64>,
            Body<'static>,
        )| async move {
            let chunk;
            (chunk, rest) = match rest.try_next().await {
                Err(error) if error.is_transient() => {
                    store.start_reading(&handle, left.clone()).await?
                }
                chunk => (chunk?, rest),
            };
            left.start += chunk.as_ref().map_or(0, Bytes::len) as u64;
            Ok::<_, Error>(chunk.map(|chunk| (chunk, (store, handle, left, rest))))
        };
        let store = self.clone();
        let rest = stream::try_unfold((self.clone(), handle, left, rest), next);
        Ok(stream::iter(first.map(Ok))
            .chain(rest)
            .inspect_err(move |error| store.end(Some(error.kind())))
            .boxed())
    }

    async fn start_reading(
        self: &Arc<Self>,
        handle: &Bytes,
        range: Range<u64>,
    ) -> Result<(Option<Bytes>, Body<'static>)> {
        patiently(|| async {
            let chunks = self
                .clone()
                .read(Source::Handle(handle.clone()), range.clone())
                .await?;
            let mut chunks = chunks.map_ok(|chunk| chunk.data).fuse().boxed();
            Ok((chunks.try_next().await?, chunks))
        })
        .await
    }

    /// The next bytes of `body`, which count against the memory budget until they are dropped. The block is short
    /// if the client pauses or memory is scarce, so that no stream holds memory while it waits.
    async fn next_block(&self, body: &mut Blocks<'_>) -> Result<Bytes> {
        if body.is_over() {
            return Ok(Bytes::new());
        }
        let mut block = Claimed {
            data: Vec::new(),
            claim: patiently(|| ready(self.claim())).await?,
        };
        while block.data.len() < self.block_bytes() && !body.is_over() {
            if body.rest.is_empty() {
                let patience = if block.data.is_empty() {
                    Duration::MAX
                } else {
                    LULL
                };
                let Ok(more) = tokio::time::timeout(patience, body.source.try_next()).await else {
                    break;
                };
                body.rest = more?.unwrap_or_default();
            }
            let length = self.block_bytes().min(block.data.len() + body.rest.len());
            if block.data.is_empty() {
                patiently(|| ready(block.claim.grow_to(length))).await?;
            } else if block.claim.grow_to(length).is_err() {
                break;
            }
            let more = body.rest.split_to(length - block.data.len());
            block.data.extend_from_slice(&more);
        }
        Ok(Bytes::from_owner(block))
    }

    fn blocks<'a>(&'a self, body: Blocks<'a>) -> impl Stream<Item = Result<Bytes>> + Send + 'a {
        stream::try_unfold(body, move |mut body| async move {
            let block = self.next_block(&mut body).await?;
            Ok((!block.is_empty()).then_some((block, body)))
        })
    }

    /// Writes `blocks` and keeps the writer alive meanwhile.
    async fn pour(
        &self,
        writer: &v1::Writer,
        blocks: impl Stream<Item = Result<Bytes>>,
    ) -> Result<()> {
        let mut end = writer.offset;
        let write = |block: Bytes| {
            let request = RequestId::random();
            let offset = end;
            end += block.len() as u64;
            // A block at a stale offset has overtaken the one before, which is being retried.
            let again = |error: Error| {
                if error.kind() == ErrorKind::StaleOffset {
                    Error::unavailable(error.to_string())
                } else {
                    error
                }
            };
            async move {
                self.until_turn(Direction::Write).await;
                self.require_still_admitted()?;
                patiently(|| async {
                    self.write(request, &writer.handle, offset, block.clone())
                        .await
                        .map_err(again)
                })
                .await
            }
        };
        let renew = async {
            loop {
                tokio::time::sleep(Duration::from_millis(writer.renew_every_ms)).await;
                self.require_still_admitted()?;
                match self.renew_writer(&writer.handle).await {
                    Err(error) if !error.is_transient() => return Err(error),
                    _ => {}
                }
            }
        };
        tokio::select! {
            written = blocks.map_ok(write).try_buffered(BLOCKS_IN_FLIGHT).try_collect() => written,
            lost = renew => lost,
        }
    }

    /// The deepest folder that there is above `path`.
    pub async fn nearest_above(&self, path: &Path) -> Result<Observed> {
        let mut depth = path.names().count();
        loop {
            depth = depth.saturating_sub(1);
            let above = &path.prefix(depth);
            match patiently(|| self.inspect(above)).await {
                Ok(file) if !file.entry.folder => {
                    return Err(Error::at(above, ErrorKind::NotAFolder));
                }
                Err(error) if error.kind() == ErrorKind::NotFound && depth > 0 => {}
                found => return found,
            }
        }
    }

    /// Requires that the caller may write in the deepest folder above `path`, and returns that folder.
    /// This spares a client an upload that would be refused at its end.
    pub async fn require_writable_above(&self, path: &Path) -> Result<Observed> {
        let above = self.nearest_above(path).await?;
        self.caller
            .require(&above.path, &above.access, WRITE | EXECUTE)
            .map(|()| above)
    }

    /// Takes in a body for `path`. With `staged`, even a small one is stored at once. With `keeps_policy`, it
    /// starts in the tier of the file that it replaces.
    pub async fn receive(
        self: &Arc<Self>,
        path: &Path,
        body: Body<'_>,
        staged: bool,
        keeps_policy: bool,
    ) -> Result<Received> {
        let mut body = Blocks::of(body);
        let first = self.next_block(&mut body).await?;
        if body.is_over() && !staged {
            return Ok(Received::Small(first));
        }
        if !staged {
            self.require_writable_above(path).await?;
        }
        let writer = patiently(|| self.stage(Some(path.clone()), keeps_policy)).await?;
        let held = Held::new(self, writer);
        self.pour(
            &held.writer,
            stream::iter((!first.is_empty()).then_some(Ok(first))).chain(self.blocks(body)),
        )
        .await?;
        Ok(Received::Staged(held))
    }

    /// Gives a body its name, at once and whole.
    pub(super) async fn commit_body(
        &self,
        path: &Path,
        creation: &Creation,
        body: &Received,
    ) -> Result<v1::Entry> {
        self.require_still_admitted()?;
        match body {
            Received::Small(data) => {
                self.once_for_all(path, |ticket| {
                    self.put(ticket, path, creation.clone(), data.clone())
                })
                .await
            }
            Received::Staged(held) => {
                let parts = std::slice::from_ref(&held.writer.handle);
                self.once_for_all(path, |ticket| {
                    self.publish(ticket, path, creation.clone(), parts)
                })
                .await
            }
        }
    }

    /// Writes a file, which appears once it is whole.
    pub async fn put_stream(
        self: &Arc<Self>,
        path: &Path,
        creation: Creation,
        body: Body<'_>,
    ) -> Result<()> {
        let body = self
            .receive(path, body, false, creation.keeps_policy())
            .await?;
        self.commit_body(path, &creation, &body)
            .await
            .map(|_| body.release())
    }

    /// Writes a file as HDFS does: it is there from the start, unless it replaces one, and takes nothing over from that.
    /// If the upload fails, the file is removed for good.
    pub async fn create_stream(
        self: &Arc<Self>,
        path: &Path,
        options: CreateOptions,
        body: Body<'_>,
    ) -> Result<()> {
        let fresh = &CreateOptions {
            overwrite: false,
            ..options.clone()
        };
        let created = match self
            .once_for_all(path, |ticket| {
                self.create(ticket, path, Creation::afresh(fresh.clone()), true)
            })
            .await
        {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && options.overwrite => {
                return self.put_stream(path, Creation::afresh(options), body).await;
            }
            created => created?,
        };
        let mut held = Held::new(self, created.writer.unwrap_or_default());
        held.abandons = Some(path.clone());
        if let Err(error) = self.pour(&held.writer, self.blocks(Blocks::of(body))).await {
            // A client that tries again at once is to find the name free.
            tokio::time::timeout(REMOVAL, held.give_up()).await.ok();
            return Err(error);
        }
        held.abandons = None;
        held.close().await
    }

    /// Appends under the file's lease. If the body breaks off, the blocks so far stay.
    pub async fn append_stream(self: &Arc<Self>, path: &Path, body: Body<'_>) -> Result<()> {
        let held = Held::new(
            self,
            self.once_for_all(path, |ticket| self.open_writer(ticket, path))
                .await?,
        );
        self.pour(&held.writer, self.blocks(Blocks::of(body)))
            .await?;
        held.close().await
    }
}

impl Received {
    /// Keeps a staged body from being thrown away, once it has got its name.
    pub fn release(self) {
        if let Self::Staged(held) = self {
            held.release();
        }
    }
}
