//! The answering side of links.
//!
//! Calls start in the order in which they were sent. Those that are still running when their link
//! closes are dropped.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};

use futures::{FutureExt, StreamExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Peers;
use crate::trace::{self, TraceId};
use crate::transport::Guard;
use crate::version::Format;
use crate::wire::peer_client::PeerClient;
use crate::wire::peer_server::{Peer, PeerServer};
use crate::wire::{Answer, Call, Greeting, Nothing};
use crate::{Error, Result, limits, transport, version};

pub(super) const CLUSTER_HEADER: &str = "tarn-cluster";
pub(super) const NODE_HEADER: &str = "tarn-node";
/// The active format, as the caller knew it when it opened the link.
pub(super) const FORMAT_HEADER: &str = "tarn-format";
/// The newest format that the caller's release supports. The first release does not send this.
pub(super) const NEWEST_FORMAT_HEADER: &str = "tarn-newest-format";

const ANSWER_QUEUE: usize = 64;
/// Past this many unanswered calls on one link, more are refused.
const CALLS_IN_FLIGHT: usize = 8192;

/// What listens on a node's peer address. It greets from the start, and takes calls once the node
/// knows its cluster.
pub struct PeerService {
    greeting: Greeting,
    peers: OnceLock<Arc<Peers>>,
}

impl PeerService {
    /// For the node that `greeting` describes.
    pub fn new(greeting: Greeting) -> Arc<Self> {
        Arc::new(Self {
            greeting,
            peers: OnceLock::new(),
        })
    }

    /// Starts to take calls from the cluster of `peers`.
    pub fn joined(&self, peers: Arc<Peers>) {
        self.peers.get_or_init(|| peers);
    }

    /// Serves until it fails or is dropped.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, guard: Guard) -> Result<()> {
        let service = PeerServer::from_arc(self).max_decoding_message_size(limits::MESSAGE_BYTES);
        Ok(transport::server()
            .add_service(service)
            .serve_with_incoming(guard.incoming(listener))
            .await?)
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    async fn greet(&self, _: Request<Nothing>) -> Result<Response<Greeting>, Status> {
        let mut greeting = Greeting {
            newest_format: Format::newest().to_field(),
            ..self.greeting.clone()
        };
        if let Some(peers) = self.peers.get() {
            greeting.version.format = peers.format().0;
            greeting.cluster_id = Some(peers.cluster.id);
            greeting.epoch = peers.cluster.epoch;
            greeting.restored = peers.cluster.restored;
        }
        Ok(Response::new(greeting))
    }

    type CallsStream = ReceiverStream<Result<Answer, Status>>;

    async fn calls(
        &self,
        request: Request<Streaming<Call>>,
    ) -> Result<Response<Self::CallsStream>, Status> {
        let peers = self
            .peers
            .get()
            .ok_or_else(|| Error::unavailable("the node is starting"))?;
        let header = |name| {
            request
                .metadata()
                .get(name)?
                .to_str()
                .ok()?
                .parse::<u64>()
                .ok()
        };
        if header(CLUSTER_HEADER) != Some(peers.cluster.header()) {
            return Err(Error::unavailable("the node belongs to another cluster").into());
        }
        if header(NODE_HEADER) != Some(self.greeting.node.0) {
            return Err(Error::unavailable("another node listens at this address now").into());
        }
        let format = header(FORMAT_HEADER).unwrap_or(0) as i64;
        version::require_format("the calling node", format)?;
        let newest = header(NEWEST_FORMAT_HEADER).map(|format| format as u32);
        version::require_support(
            "the calling node",
            Format::from_field(newest),
            peers.format(),
        )?;
        let (answers, outgoing) = mpsc::channel(ANSWER_QUEUE);
        tokio::spawn(answer_calls(peers.clone(), request.into_inner(), answers));
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }
}

async fn answer_calls(
    peers: Arc<Peers>,
    mut calls: Streaming<Call>,
    answers: mpsc::Sender<Result<Answer, Status>>,
) {
    let mut running = JoinSet::new();
    while let Some(Ok(Call {
        serial,
        operation,
        body,
        trace,
    })) = calls.next().await
    {
        let trace = trace.and_then(|text| TraceId::from_bytes(&text));
        while running.try_join_next().is_some() {}
        let answers = answers.clone();
        let answer = async move |result: Result<_>| {
            let answer = match result {
                Ok(body) => Answer {
                    serial,
                    body,
                    fault: None,
                },
                Err(error) => Answer {
                    serial,
                    body: Default::default(),
                    fault: Some(error.into()),
                },
            };
            answers.send(Ok(answer)).await.ok();
        };
        let mut call = match peers.routes() {
            Ok(routes) if running.len() < CALLS_IN_FLIGHT => {
                trace::within(trace, || routes.dispatch(operation, body))
            }
            Ok(_) => std::future::ready(Err(Error::unavailable("the node is overloaded"))).boxed(),
            Err(error) => std::future::ready(Err(error)).boxed(),
        };
        let mut call = poll_fn(move |context| trace::within(trace, || call.poll_unpin(context)));
        // The first poll happens here, so that calls start in the order in which they were sent.
        match (&mut call).now_or_never() {
            Some(result) => answer(result).await,
            None => drop(running.spawn(async move { answer(call.await).await })),
        }
    }
}

/// Asks whoever listens at `address` who it is.
pub async fn greet(guard: &Guard, address: &str) -> Result<Greeting> {
    let endpoint = transport::endpoint(address)?;
    transport::within(transport::SILENCE, async {
        Ok(PeerClient::new(guard.connect(&endpoint).await?)
            .greet(Nothing {})
            .await?
            .into_inner())
    })
    .await
}
