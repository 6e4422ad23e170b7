//! A connection's socket, which can be closed from outside the task that serves it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tonic::transport::server::Connected;

use super::{Connection, Connections};

/// A write of no more than this may be only pings and window updates, which a stalled client gets too.
const CONTROL_BYTES: usize = 128;

pub struct Socket<T> {
    pub(super) io: T,
    pub(super) connection: Arc<Connection>,
    pub(super) serial: u64,
    pub(super) all: Arc<Connections>,
    pub(super) _place: OwnedSemaphorePermit,
}

impl<T> Drop for Socket<T> {
    fn drop(&mut self) {
        self.all.open.lock().remove(&self.serial);
    }
}

/// Each request finds its connection among its extensions.
impl<T> Connected for Socket<T> {
    type ConnectInfo = Arc<Connection>;

    fn connect_info(&self) -> Arc<Connection> {
        self.connection.clone()
    }
}

impl<T: Unpin> Socket<T> {
    /// The stream, unless it is closed. The task is woken when that happens.
    fn open(
        &mut self,
        waker: fn(&Connection) -> &AtomicWaker,
        context: &Context<'_>,
    ) -> io::Result<Pin<&mut T>> {
        waker(&self.connection).register(context.waker());
        if self.connection.is_closed.load(Ordering::Acquire) {
            Err(io::ErrorKind::ConnectionAborted.into())
        } else {
            Ok(Pin::new(&mut self.io))
        }
    }

    fn for_writing(&mut self, context: &Context<'_>) -> io::Result<Pin<&mut T>> {
        self.open(|connection| &connection.writer, context)
    }

    fn wrote(&self, bytes: usize) -> Poll<io::Result<usize>> {
        if bytes > CONTROL_BYTES {
            self.connection.activity.lock().moved = Instant::now();
        }
        Poll::Ready(Ok(bytes))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open(|connection| &connection.reader, context)?
            .poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Socket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(self.for_writing(context)?.poll_write(context, bytes))?;
        self.wrote(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let io = self.for_writing(context)?;
        let written = ready!(io.poll_write_vectored(context, parts))?;
        self.wrote(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.for_writing(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.for_writing(context)?.poll_shutdown(context)
    }
}
