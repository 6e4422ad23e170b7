//! How every gRPC connection is set up and used.

mod dial;
mod guard;
mod pacing;
mod tls;

use std::time::Duration;

use tonic::transport::{Endpoint, Server};

pub use self::guard::{Guard, is_loopback};
pub use self::pacing::{Backoff, retry, within};
pub use self::tls::{Tls, TlsFiles};
use crate::text::Escaped;
use crate::{Error, Result};

// HTTP/2's default windows and frames halve the throughput of large messages.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
const FRAME: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 1024;

/// How long a process may leave a ping or a new connection unanswered. Pings tell a hung process
/// from a slow disk, so calls themselves can have generous deadlines.
pub const SILENCE: Duration = Duration::from_millis(1000);
const PING_EVERY: Duration = Duration::from_millis(400);
const DATA_PING_EVERY: Duration = Duration::from_secs(5);
const DATA_PING_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a server pings, and how long it waits for the answer. It only has to notice callers that are gone.
const SERVER_PING: Duration = Duration::from_secs(60);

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

/// The same for a connection that carries data. A ping queues behind that data, and on a slow link is late although
/// the other side is well. So these pings only clear away a dead connection, and the caller must watch another one.
pub fn data_endpoint(address: &str) -> Result<Endpoint> {
    Ok(endpoint(address)?
        .http2_keep_alive_interval(DATA_PING_EVERY)
        .keep_alive_timeout(DATA_PING_TIMEOUT))
}

/// The server side.
pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(SERVER_PING))
        .http2_keepalive_timeout(Some(SERVER_PING))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME)
}
