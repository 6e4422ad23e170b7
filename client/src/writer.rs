//! Writing a file as its only writer.
//!
//! A few blocks are in flight at once, each with its offset, so the file is always a prefix of what was
//! written. A retried block takes effect once. If the client dies, its lease runs out and the file keeps
//! all that was flushed.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use tarn_proto::v1::{
    self, CloseWriterRequest, CreateRequest, OpenWriterRequest, RenewWriterRequest, WriteRequest,
};
use tarn_proto::{Error, ErrorKind, Path, Result, limits};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;

use crate::task::Task;
use crate::{Client, CreateOptions, request_id, required};

const BLOCKS_IN_FLIGHT: usize = 3;

/// Holds a file's lease, which it renews in the background, and adds to the file's end.
///
/// Bytes are sent a block at a time. `flush` returns when all so far are durable and visible, and
/// `shutdown` also gives the lease up. Dropping the writer gives it up too, but may lose the bytes
/// since the last flush. After an error the writer is spent.
pub struct Writer {
    target: Target,
    block_size: usize,
    /// Where the buffer will go.
    offset: u64,
    buffer: BytesMut,
    in_flight: VecDeque<Task<()>>,
    state: State,
    _renewal: Task<()>,
}

enum State {
    Open,
    Closing(Task<()>),
    Closed,
    Failed(Error),
}

#[derive(Clone)]
struct Target {
    client: Client,
    /// For messages only: the handle follows the file if it is moved.
    path: Path,
    handle: Bytes,
    /// How far the file is known to be written.
    written: watch::Sender<u64>,
}

impl Client {
    /// Waits until the cluster has been told of each [`Writer`] and staged file that was dropped. A program that ends
    /// sooner leaves a lease to run out, and a staged file to count against its account's quota until it expires.
    pub async fn finish_closing(&self) {
        self.closing.closed().await;
    }

    /// Makes an empty file, which everyone sees at once, and takes its lease.
    pub async fn create(&self, path: &str, options: CreateOptions) -> Result<Writer> {
        let (options, source_mode) = options.into_parts();
        let request = CreateRequest {
            request_id: request_id(),
            path: path.into(),
            options: Some(options),
            lease: true,
        };
        let path = Path::parse(path)?;
        let granted = required(
            self.call_with_source(&path, request, source_mode)
                .await?
                .writer,
        )?;
        Ok(Writer::new(self.clone(), path, granted))
    }

    /// Takes the lease on an existing file, to write at its end.
    pub async fn open_writer(&self, path: &str) -> Result<Writer> {
        let request = OpenWriterRequest {
            request_id: request_id(),
            path: path.into(),
        };
        let path = Path::parse(path)?;
        let granted = self.call(&path, request).await?;
        Ok(Writer::new(self.clone(), path, granted))
    }
}

impl Writer {
    pub(crate) fn new(client: Client, path: Path, granted: v1::Writer) -> Self {
        let target = Target {
            client,
            path,
            handle: granted.handle,
            written: watch::Sender::new(granted.offset),
        };
        Self {
            _renewal: Task::spawn(
                target
                    .clone()
                    .renew(Duration::from_millis(granted.renew_every_ms)),
            ),
            target,
            block_size: (granted.block_size as usize).clamp(1, limits::BLOCK_BYTES),
            offset: granted.offset,
            buffer: BytesMut::new(),
            in_flight: VecDeque::new(),
            state: State::Open,
        }
    }

    /// The file's length once all that was written is flushed.
    pub fn position(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    /// Flushes, and gives the lease up.
    pub async fn close(mut self) -> Result<()> {
        Ok(self.shutdown().await?)
    }

    pub(crate) fn handle(&self) -> Bytes {
        self.target.handle.clone()
    }

    /// Notes that the cluster has ended the writer, so that dropping it sends nothing.
    pub(crate) fn forget(&mut self) {
        self.state = State::Closed;
    }

    /// Waits until at most `limit` blocks are in flight.
    fn poll_drain(&mut self, context: &mut Context<'_>, limit: usize) -> Poll<Result<()>> {
        if let State::Failed(error) = &self.state {
            return Poll::Ready(Err(error.clone()));
        }
        while self.in_flight.len() > limit {
            let outcome = ready!(self.in_flight[0].poll_unpin(context));
            self.in_flight.pop_front();
            if let Err(error) = outcome {
                self.in_flight.clear();
                self.state = State::Failed(error.clone());
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_drain(context, BLOCKS_IN_FLIGHT - 1))?;
        let offset = self.offset;
        let data = std::mem::take(&mut self.buffer).freeze();
        self.offset += data.len() as u64;
        self.in_flight
            .push_back(Task::spawn(self.target.clone().write(offset, data)));
        Poll::Ready(Ok(()))
    }
}

impl Target {
    async fn write(self, offset: u64, data: Bytes) -> Result<()> {
        let end = offset + data.len() as u64;
        let request = WriteRequest {
            request_id: request_id(),
            handle: self.handle,
            offset,
            data,
        };
        let send = || self.client.call(&self.path, request.clone());
        match send().await {
            // The block before this one is being retried or throttled. If it fails, this is dropped.
            Err(error) if error.length().is_some_and(|length| length < offset) => {
                drop(
                    self.written
                        .subscribe()
                        .wait_for(|written| *written >= offset)
                        .await,
                );
                send().await
            }
            answer => answer,
        }?;
        self.written
            .send_modify(|written| *written = end.max(*written));
        Ok(())
    }

    async fn renew(self, every: Duration) -> Result<()> {
        loop {
            tokio::time::sleep(every).await;
            let request = RenewWriterRequest {
                handle: self.handle.clone(),
            };
            if let Err(error) = self.client.call(&self.path, request).await
                && error.kind() == ErrorKind::LeaseLost
            {
                return Err(error);
            }
        }
    }

    async fn close(self) -> Result<()> {
        let request = CloseWriterRequest {
            request_id: request_id(),
            handle: self.handle,
        };
        self.client.call(&self.path, request).await.map(drop)
    }
}

impl AsyncWrite for Writer {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &self.state {
            State::Open => {}
            State::Failed(error) => return Poll::Ready(Err(error.clone().into())),
            _ => {
                return Poll::Ready(Err(Error::invalid("the writer is closed")
                    .about(&self.target.path)
                    .into()));
            }
        }
        if self.buffer.len() == self.block_size {
            ready!(self.poll_send(context))?;
            // Whoever filled one block is likely to fill the next.
            self.buffer = BytesMut::with_capacity(self.block_size);
        }
        let taken = data.len().min(self.block_size - self.buffer.len());
        self.buffer.extend_from_slice(&data[..taken]);
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.buffer.is_empty() {
            ready!(self.poll_send(context))?;
        }
        self.poll_drain(context, 0).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(context))?;
        if let State::Open = self.state {
            self.state = State::Closing(Task::spawn(self.target.clone().close()));
        }
        if let State::Closing(closing) = &mut self.state {
            self.state =
                ready!(closing.poll_unpin(context)).map_or_else(State::Failed, |()| State::Closed);
        }
        self.poll_drain(context, 0).map_err(Into::into)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // Without a runtime, or if this fails, the lease runs out by itself.
        if !matches!(self.state, State::Closed)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let target = self.target.clone();
            let closing = target.client.closing.subscribe();
            runtime.spawn(async move {
                target.close().await.ok();
                drop(closing);
            });
        }
    }
}
