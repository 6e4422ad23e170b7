//! How every gRPC connection is set up, and how callers pace their retries.

mod guard;
mod tls;

use std::time::Duration;

use tokio::time::Instant;

use tonic::transport::{Endpoint, Server};

pub use self::guard::{Guard, is_loopback};
pub use self::tls::{Tls, TlsFiles};
use crate::text::Escaped;
use crate::{Error, Result, limits};

// HTTP/2's default windows and frames halve the throughput of large messages.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
const FRAME: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 1024;

/// How long a process may leave a ping or a new connection unanswered. Pings tell a hung process
/// from a slow disk, so calls themselves can have generous deadlines.
pub const SILENCE: Duration = Duration::from_millis(1000);
const PING_EVERY: Duration = Duration::from_millis(400);

/// The client side of a connection to `address`, which is `host:port`. A [`Guard`] makes it.
pub fn endpoint(address: &str) -> Result<Endpoint> {
    let invalid = || {
        Error::invalid(format!(
            "\"{}\" is not a host:port address",
            Escaped(address)
        ))
    };
    let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| invalid())?;
    if endpoint.uri().port().is_none() || address.contains('/') {
        return Err(invalid());
    }
    Ok(endpoint
        .tcp_nodelay(true)
        .connect_timeout(SILENCE)
        .http2_keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(SILENCE)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME))
}

/// The server side.
pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_keepalive_timeout(Some(Duration::from_secs(60)))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME)
}

/// Gives up on `call` after `limit`.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(Error::unavailable(format!("no answer within {limit:?}")));
    tokio::time::timeout(limit, call).await.unwrap_or_else(late)
}

/// Growing, jittered pauses between attempts, up to a deadline.
pub struct Backoff {
    deadline: Instant,
    /// How far being throttled can put the deadline off.
    latest: Instant,
    pause: Duration,
}

impl Backoff {
    const LONGEST_PAUSE: Duration = Duration::from_millis(200);

    /// Allows retries for `patience` from now. Time spent throttled is extra, unless there is no patience.
    pub fn new(patience: Duration) -> Self {
        Self {
            deadline: Instant::now() + patience,
            latest: Instant::now()
                + if patience.is_zero() {
                    patience
                } else {
                    patience.max(limits::RETRY_WINDOW / 2)
                },
            pause: Duration::from_millis(2),
        }
    }

    /// Pauses before the next attempt, or returns `error` if it is permanent or the time is up.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        if !error.is_transient() || Instant::now() >= self.deadline {
            return Err(error);
        }
        tracing::debug!(%error, "retrying");
        if let Some(delay) = error.retry_after() {
            if delay > self.latest.saturating_duration_since(Instant::now()) {
                return Err(error);
            }
            self.deadline = self.latest.min(self.deadline + delay);
            tokio::time::sleep(delay).await;
            return Ok(());
        }
        tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = (self.pause * 2).min(Self::LONGEST_PAUSE);
        Ok(())
    }
}

/// Repeats `attempt` while its error is transient, for up to `patience`.
pub async fn retry<T, F>(patience: Duration, mut attempt: impl FnMut() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut backoff = Backoff::new(patience);
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) => backoff.after(error).await?,
        }
    }
}
