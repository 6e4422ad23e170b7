//! What happens on a new connection before HTTP/2 does: TLS, and between nodes a proof that both have
//! the cluster key. The proof sends nothing that could be used again.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use http::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::server::Connected;
use tonic::transport::{Channel, Endpoint};

use super::{Tls, dial};
use crate::keys::{Key, TAG_BYTES};
use crate::{Error, Result};

const HANDSHAKE_TIME: Duration = Duration::from_secs(3);
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);
/// After how much silence TCP asks whether the other side is still there, and how often from then on.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(15);
const KEEPALIVE_EVERY: Duration = Duration::from_secs(5);
const MAGIC: [u8; 8] = *b"TARNPEER";
const NONCE_BYTES: usize = 16;

/// A connection, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

impl Connected for Box<dyn Io> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

/// Makes and accepts connections. The default does so in the clear, with anyone, on loopback.
#[derive(Clone, Default)]
pub struct Guard {
    /// For connections that are encrypted.
    pub tls: Option<Arc<Tls>>,
    /// For those between nodes, which with TLS also need each other's certificates.
    pub cluster_key: Option<Key>,
    /// The address at which connections start.
    pub from: Option<IpAddr>,
    /// Whether it may connect beyond loopback without TLS.
    pub allow_plaintext: bool,
}

/// Whether `address` never leaves this machine.
pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

impl Guard {
    /// Connects now. The first lookup of a name does not count against the endpoint's time limit.
    pub async fn connect(&self, endpoint: &Endpoint) -> Result<Channel> {
        let host = host_of(endpoint.uri());
        if !dial::RESOLVER.knows(host) {
            dial::RESOLVER.resolve(host, 0).await.map_err(broken)?;
        }
        let guard = self.clone();
        Ok(endpoint
            .connect_with_connector(tower::service_fn(move |uri| guard.clone().dial(uri)))
            .await?)
    }

    /// Connects whenever a call needs it.
    pub fn connect_lazily(&self, endpoint: &Endpoint) -> Channel {
        let guard = self.clone();
        endpoint.connect_with_connector_lazy(tower::service_fn(move |uri| guard.clone().dial(uri)))
    }

    async fn dial(self, uri: Uri) -> Result<TokioIo<Box<dyn Io>>> {
        let host = host_of(&uri);
        let stream = self.reach(host, uri.port_u16().unwrap_or_default()).await?;
        let mut io: Box<dyn Io> = match &self.tls {
            None => Box::new(stream),
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned())
                    .map_err(|error| Error::invalid(error.to_string()))?;
                Box::new(
                    TlsConnector::from(tls.configs().client)
                        .connect(name, stream)
                        .await
                        .map_err(broken)?,
                )
            }
        };
        if let Some(key) = &self.cluster_key
            && !prove_as_caller(&mut io, key).await.map_err(broken)?
        {
            return Err(Error::unauthenticated("it has another cluster key"));
        }
        Ok(TokioIo::new(io))
    }

    async fn reach(&self, host: &str, port: u16) -> Result<TcpStream> {
        let mut addresses = dial::RESOLVER.resolve(host, port).await.map_err(broken)?;
        addresses
            .retain(|address| self.tls.is_some() || self.allow_plaintext || is_loopback(*address));
        if addresses.is_empty() {
            return Err(Error::invalid(format!(
                "{host} is beyond loopback, which needs TLS, or else allow_plaintext"
            )));
        }
        dial::connect(addresses, self.from).await.map_err(broken)
    }

    /// The connections at `listener` that have passed.
    pub fn incoming(self, listener: TcpListener) -> impl Stream<Item = io::Result<Box<dyn Io>>> {
        let streams = stream::unfold(listener, |listener| async {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => return Some((stream, listener)),
                    // Out of files, most likely, which trying again at once would not change.
                    Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
                }
            }
        });
        let handshakes =
            streams.map(move |stream| super::within(HANDSHAKE_TIME, self.clone().admit(stream)));
        handshakes
            .buffer_unordered(crate::descriptors::shares().handshakes)
            .filter_map(|outcome| {
                std::future::ready(
                    outcome
                        .inspect_err(|error| tracing::debug!(%error, "refused a connection"))
                        .ok()
                        .map(Ok),
                )
            })
    }

    async fn admit(self, stream: TcpStream) -> Result<Box<dyn Io>> {
        stream.set_nodelay(true)?;
        // HTTP/1.1 has no pings, and a client that has vanished must not keep its lease.
        let probes = socket2::TcpKeepalive::new()
            .with_time(KEEPALIVE_AFTER)
            .with_interval(KEEPALIVE_EVERY);
        socket2::SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        let mut io: Box<dyn Io> = match &self.tls {
            None => Box::new(stream),
            Some(tls) => {
                let servers = tls
                    .configs()
                    .servers
                    .ok_or_else(|| Error::internal("the node has no certificate"))?;
                let config = if self.cluster_key.is_some() {
                    servers.for_nodes
                } else {
                    servers.for_anyone
                };
                Box::new(TlsAcceptor::from(config).accept(stream).await?)
            }
        };
        match &self.cluster_key {
            Some(key) if !prove_as_listener(&mut io, key).await? => {
                Err(Error::unauthenticated("it lacks the cluster key"))
            }
            _ => Ok(io),
        }
    }
}

fn host_of(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

fn broken(error: io::Error) -> Error {
    Error::unavailable(error.to_string())
}

async fn receive<const N: usize>(io: &mut impl Io) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    io.read_exact(&mut bytes).await.map(|_| bytes)
}

async fn send(io: &mut impl Io, parts: &[&[u8]]) -> io::Result<()> {
    io.write_all(&parts.concat()).await?;
    io.flush().await
}

async fn prove_as_caller(io: &mut impl Io, key: &Key) -> io::Result<bool> {
    let ours: [u8; NONCE_BYTES] = rand::random();
    send(io, &[&MAGIC, &ours]).await?;
    if receive(io).await? != MAGIC {
        return Err(io::Error::other(
            "it does not answer as a node does; check that all or none use TLS",
        ));
    }
    let theirs = receive::<NONCE_BYTES>(io).await?;
    let proof = receive::<TAG_BYTES>(io).await?;
    if !key.has_tagged("listener", &[&ours, &theirs], &proof) {
        return Ok(false);
    }
    send(io, &[&key.tag("caller", &[&ours, &theirs])])
        .await
        .map(|()| true)
}

async fn prove_as_listener(io: &mut impl Io, key: &Key) -> io::Result<bool> {
    if receive(io).await? != MAGIC {
        return Ok(false);
    }
    let theirs = receive::<NONCE_BYTES>(io).await?;
    let ours: [u8; NONCE_BYTES] = rand::random();
    send(
        io,
        &[&MAGIC, &ours, &key.tag("listener", &[&theirs, &ours])],
    )
    .await?;
    let proof = receive::<TAG_BYTES>(io).await?;
    Ok(key.has_tagged("caller", &[&theirs, &ours], &proof))
}
