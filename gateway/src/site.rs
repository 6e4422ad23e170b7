//! A node's HTTP address, from its start to its stop. It answers for the node's health all along, and has a
//! gateway's front doors while those are open.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{FutureExt, TryStreamExt};
use http::{HeaderValue, Request, StatusCode};
use http_body::{Frame, SizeHint};
use tarn_proto::peer::Peers;
use tarn_proto::trace::{self, TraceId};
use tarn_proto::transport::{self, Guard};
use tarn_proto::wire::{NodeReport, Probe};
use tarn_proto::{Error, Result, descriptors, metrics};
use tokio::net::TcpListener;
use tokio::sync::{SetOnce, watch};
use tonic::Status;
use tonic::body::Body;

use crate::connections::{Connections, Exchange};
use crate::doors::{Doors, is_grpc};
use crate::messages::{Response, with_status, with_type};
use crate::s3;
use crate::store::Gateway;

/// How long an HTTP client, which knows no other gateway, is kept waiting for one that is starting.
const START: Duration = Duration::from_secs(10);
/// For the last answers to leave, on connections that their clients are slow to close.
const FLUSH: Duration = Duration::from_secs(1);
/// How often a closing gateway is asked whether it is idle.
const IDLE_CHECK: Duration = Duration::from_millis(20);

/// What listens on a node's HTTP addresses.
#[derive(Default)]
pub struct Site {
    peers: OnceLock<Arc<Peers>>,
    doors: SetOnce<Doors>,
    /// Each address that has doors holds a receiver until its last connection has ended.
    closing: watch::Sender<bool>,
}

impl Site {
    /// Reports on the node that `peers` belong to from now on.
    pub fn joined(&self, peers: Arc<Peers>) {
        self.peers.get_or_init(|| peers);
    }

    /// Lets clients in.
    pub async fn open(&self, gateway: Arc<Gateway>) -> Result<()> {
        let doors = Doors::new(gateway).await?;
        self.doors
            .set(doors)
            .map_err(|_| Error::internal("the doors are open already"))
    }

    /// Says for the time of the `notice` that it is not ready. Then it takes no more clients, and gives the requests
    /// that are under way up to `patience` to end.
    pub async fn close(&self, notice: Duration, patience: Duration) {
        let Some(Doors { gateway, .. }) = self.doors.get() else {
            return;
        };
        gateway.close();
        tokio::time::sleep(notice).await;
        self.closing.send_replace(true);
        let idle = async {
            let mut since = Instant::now();
            while since.elapsed() < FLUSH {
                tokio::time::sleep(IDLE_CHECK).await;
                if !gateway.is_idle() {
                    since = Instant::now();
                }
            }
        };
        tokio::select! {
            () = self.closing.closed() => {}
            () = idle => {}
            () = tokio::time::sleep(patience) => tracing::warn!("cutting off the requests that are still under way"),
        }
    }

    /// Serves clients and monitors, until it fails or has been closed.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, guard: Guard) -> Result<()> {
        let mut closing = self.closing.subscribe();
        let closed = async { drop(closing.wait_for(|closing| *closing).await) };
        self.run(true, listener, guard, closed).await
    }

    /// Serves only monitors, until it fails or is dropped.
    pub async fn serve_monitors(
        self: Arc<Self>,
        listener: TcpListener,
        guard: Guard,
    ) -> Result<()> {
        self.run(false, listener, guard, std::future::pending())
            .await
    }

    async fn run(
        self: Arc<Self>,
        has_doors: bool,
        listener: TcpListener,
        guard: Guard,
        end: impl Future<Output = ()>,
    ) -> Result<()> {
        let answer = move |request| {
            let site = self.clone();
            let exchange = Exchange::begin(&request);
            async move {
                let response = site.answer(request, has_doors).await;
                Ok::<_, Infallible>(match exchange {
                    Some(exchange) => response.map(|body| exchange.answer_with(body)),
                    None => response,
                })
            }
        };
        let shares = descriptors::shares();
        let limit = if has_doors {
            shares.clients
        } else {
            shares.monitors
        };
        let connections = Connections::new(limit);
        let admit = |io| connections.clone().admit(io).map(Ok);
        let incoming = guard.incoming(listener).try_filter_map(admit);
        let server = transport::server().accept_http1(true);
        let serve = server.serve_with_incoming_shutdown(tower::service_fn(answer), incoming, end);
        tokio::select! {
            outcome = serve => Ok(outcome?),
            never = connections.sweep() => match never {},
        }
    }

    async fn answer(&self, request: Request<Body>, has_doors: bool) -> Response {
        match request.uri().path() {
            // With a signature, these are names of buckets.
            "/healthz" if !s3::is_signed(&request) => text(StatusCode::OK, "alive"),
            "/readyz" if !s3::is_signed(&request) => Box::pin(self.readiness()).await,
            "/metrics" if !s3::is_signed(&request) => Box::pin(self.metrics()).await,
            _ if has_doors => self.let_in(request).await,
            _ => text(
                StatusCode::NOT_FOUND,
                "this address has /healthz, /readyz and /metrics",
            ),
        }
    }

    async fn let_in(&self, request: Request<Body>) -> Response {
        if !self.doors.initialized() && !is_grpc(&request) {
            tokio::time::timeout(START, self.doors.wait()).await.ok();
        }
        let doors = match self.doors.get() {
            Some(doors) => doors,
            None if is_grpc(&request) => return Status::from(starting()).into_http(),
            None => return text(StatusCode::SERVICE_UNAVAILABLE, starting()),
        };
        let given = request
            .headers()
            .get(trace::HEADER)
            .map(HeaderValue::as_bytes);
        let id = given
            .and_then(TraceId::from_bytes)
            .unwrap_or_else(TraceId::random);
        let mut response = id.scope(doors.answer(request)).await;
        if let Ok(value) = HeaderValue::from_str(id.as_str()) {
            response.headers_mut().insert(trace::HEADER, value);
        }
        response.map(|body| Body::new(Traced { id, body }))
    }

    async fn report(&self) -> Result<NodeReport> {
        let peers = self.peers.get().ok_or_else(starting)?;
        peers.call(peers.me(), &Probe {}).await
    }

    async fn readiness(&self) -> Response {
        let unready = match self.report().await {
            Ok(report) => report.unready,
            Err(error) => Some(error.to_string()),
        };
        match unready {
            None => text(StatusCode::OK, "ready"),
            Some(cause) => text(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("not ready: {cause}"),
            ),
        }
    }

    async fn metrics(&self) -> Response {
        let report = self.report().await;
        let map = self.peers.get().map(|peers| peers.map());
        match metrics::text(map.as_deref().zip(report.as_ref().ok())) {
            Ok(all) => with_type("text/plain; version=0.0.4", Body::new(all)),
            Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error),
        }
    }
}

fn starting() -> Error {
    Error::unavailable("the node is starting")
}

fn text(status: StatusCode, line: impl std::fmt::Display) -> Response {
    with_status(
        status,
        with_type("text/plain; charset=utf-8", Body::new(format!("{line}\n"))),
    )
}

/// An answer's body that is polled under its request's trace id, since most of a read happens then.
struct Traced {
    id: TraceId,
    body: Body,
}

impl http_body::Body for Traced {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        trace::within(Some(self.id), || {
            Pin::new(&mut self.body).poll_frame(context)
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
