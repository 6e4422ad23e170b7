//! One stream to one node, carrying many calls at once.
//!
//! When the stream breaks, every call on it fails and the next call connects again. While the node
//! cannot be reached, calls fail at once instead of each waiting for its own timeout.
//!
//! Pings notice a node that hangs. On a lane that carries data they would wait behind that data, so such a link
//! has a second, empty connection for them, and breaks when that one does.
//!
//! Nothing is sent twice. A call that has failed, or was dropped after it was sent, may have run.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Endpoint;
use tonic::{Status, Streaming};

use super::Lane;
use super::server::{CLUSTER_HEADER, FORMAT_HEADER, NEWEST_FORMAT_HEADER, NODE_HEADER};
use crate::ids::NodeId;
use crate::trace::{self, TraceId};
use crate::transport::Guard;
use crate::version::Format;
use crate::wire::peer_client::PeerClient;
use crate::wire::{Answer, Call};
use crate::{Error, Result, limits, transport};

const QUEUE: usize = 64;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// A link that nobody calls for this long closes, so that a large cluster is no full mesh.
const IDLE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Link {
    queue: mpsc::Sender<Queued>,
    down: Arc<AtomicBool>,
}

struct Queued {
    operation: u32,
    body: Bytes,
    trace: Option<TraceId>,
    reply: Reply,
}

type Reply = oneshot::Sender<Result<Bytes>>;
type Connection = (
    mpsc::Sender<Call>,
    BoxStream<'static, Result<Answer, Status>>,
);

impl Link {
    pub(super) fn open(
        address: &str,
        lane: Lane,
        guard: Guard,
        cluster: u64,
        node: NodeId,
        format: Format,
    ) -> Result<Self> {
        let (queue, calls) = mpsc::channel(QUEUE);
        let down = Arc::new(AtomicBool::new(false));
        let target = Target {
            endpoint: transport::endpoint(address)?,
            data_endpoint: match lane {
                Lane::Raft | Lane::Control => None,
                Lane::Bulk | Lane::Upkeep => Some(transport::data_endpoint(address)?),
            },
            guard,
            address: address.to_owned(),
            cluster,
            node,
            format,
        };
        tokio::spawn(run(target, calls, down.clone()));
        Ok(Self { queue, down })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    pub(super) fn is_down(&self) -> bool {
        self.down.load(Ordering::Relaxed) && !self.is_closed()
    }

    pub(super) async fn call(&self, operation: u32, body: Bytes) -> Result<Bytes> {
        let closed = || Error::unavailable("the connection was closed");
        let (reply, answer) = oneshot::channel();
        self.queue
            .send(Queued {
                operation,
                body,
                trace: trace::current(),
                reply,
            })
            .await
            .map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }
}

struct Target {
    endpoint: Endpoint,
    data_endpoint: Option<Endpoint>,
    guard: Guard,
    address: String,
    cluster: u64,
    node: NodeId,
    format: Format,
}

impl Target {
    async fn connect(&self) -> Result<Connection> {
        let Some(data_endpoint) = &self.data_endpoint else {
            let (calls, answers) = self.open_stream(&self.endpoint).await?;
            return Ok((calls, answers.boxed()));
        };
        let ((calls, answers), (no_calls, mut no_answers)) = tokio::try_join!(
            self.open_stream(data_endpoint),
            self.open_stream(&self.endpoint)
        )?;
        let hung_up = || Status::unavailable("the node hung up");
        let pings_failed = async move {
            let error = no_answers.message().await.err();
            drop(no_calls);
            Err(error.unwrap_or_else(hung_up))
        };
        let answers = answers.chain(stream::iter([Err(hung_up())]));
        Ok((
            calls,
            stream::select(answers, stream::once(pings_failed)).boxed(),
        ))
    }

    async fn open_stream(
        &self,
        endpoint: &Endpoint,
    ) -> Result<(mpsc::Sender<Call>, Streaming<Answer>)> {
        let connect = transport::within(transport::SILENCE, async {
            let mut client = PeerClient::new(self.guard.connect(endpoint).await?)
                .max_decoding_message_size(limits::MESSAGE_BYTES);
            let (calls, outgoing) = mpsc::channel(QUEUE);
            let mut request = tonic::Request::new(ReceiverStream::new(outgoing));
            let headers = request.metadata_mut();
            headers.insert(CLUSTER_HEADER, self.cluster.into());
            headers.insert(NODE_HEADER, self.node.0.into());
            headers.insert(FORMAT_HEADER, self.format.0.into());
            headers.insert(NEWEST_FORMAT_HEADER, Format::newest().0.into());
            Ok((calls, client.calls(request).await?.into_inner()))
        });
        connect
            .await
            .map_err(|error| failure(&self.address, &error))
    }
}

fn failure(address: &str, error: &Error) -> Error {
    Error::unavailable(format!("{address}: {error}"))
}

async fn run(target: Target, mut calls: mpsc::Receiver<Queued>, down: Arc<AtomicBool>) {
    let mut failure = match target.connect().await {
        Ok(connection) => carry(&target.address, connection, &mut calls, IDLE).await,
        Err(error) => Some(error),
    };
    while let Some(error) = failure {
        down.store(true, Ordering::Relaxed);
        let Some(connection) = reconnect(&target, &error, &mut calls).await else {
            return;
        };
        down.store(false, Ordering::Relaxed);
        failure = carry(&target.address, connection, &mut calls, IDLE).await;
    }
}

/// Fails calls with `error` until there is a connection again, or the link is no longer wanted.
async fn reconnect(
    target: &Target,
    error: &Error,
    calls: &mut mpsc::Receiver<Queued>,
) -> Option<Connection> {
    let connect = async {
        loop {
            match target.connect().await {
                Ok(connection) => return connection,
                Err(_) => tokio::time::sleep(RECONNECT_PAUSE).await,
            }
        }
    };
    let refuse = async {
        while let Ok(Some(call)) = tokio::time::timeout(IDLE, calls.recv()).await {
            call.reply.send(Err(error.clone())).ok();
        }
    };
    tokio::select! {
        connection = connect => Some(connection),
        () = refuse => None,
    }
}

/// Carries calls until the connection fails, which it returns, or the link is no longer wanted: it was
/// dropped, or no call has come for `idle` and none is waiting.
async fn carry(
    address: &str,
    (outgoing, mut answers): (
        mpsc::Sender<Call>,
        impl Stream<Item = Result<Answer, Status>> + Unpin,
    ),
    calls: &mut mpsc::Receiver<Queued>,
    idle: Duration,
) -> Option<Error> {
    let waiting = Mutex::new(HashMap::<u64, Reply>::new());
    let send = async {
        let mut swept = Instant::now();
        for serial in 0.. {
            let next = tokio::time::timeout(idle, calls.recv()).await;
            if next.is_err() || swept.elapsed() > idle {
                waiting.lock().retain(|_, reply| !reply.is_closed());
                swept = Instant::now();
            }
            let Queued {
                operation,
                body,
                trace,
                reply,
            } = match next {
                Ok(call) => call?,
                Err(_) if waiting.lock().is_empty() => return None,
                Err(_) => continue,
            };
            // A caller that has given up may have gone on to do something that this must not follow.
            if reply.is_closed() {
                continue;
            }
            waiting.lock().insert(serial, reply);
            let call = Call {
                serial,
                operation,
                body,
                trace: trace.map(|id| Bytes::copy_from_slice(id.as_str().as_bytes())),
            };
            if outgoing.send(call).await.is_err() {
                break;
            }
        }
        Some(Error::unavailable("the connection was lost"))
    };
    let receive = async {
        while let Some(answer) = answers.next().await {
            let Answer {
                serial,
                body,
                fault,
            } = match answer {
                Ok(answer) => answer,
                Err(status) => return status.into(),
            };
            if let Some(reply) = waiting.lock().remove(&serial) {
                reply
                    .send(fault.map_or(Ok(body), |fault| Err(fault.into())))
                    .ok();
            }
        }
        Error::unavailable("the node hung up")
    };
    let error = tokio::select! {
        error = send => failure(address, &error?),
        error = receive => failure(address, &error),
    };
    for (_, reply) in waiting.into_inner() {
        reply.send(Err(error.clone())).ok();
    }
    Some(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_idle_link_closes_only_once_its_calls_are_answered() {
        const IDLE: Duration = Duration::from_millis(2);
        let (queue, mut calls) = mpsc::channel(1);
        let (reply, answer) = oneshot::channel();
        let call = Queued {
            operation: 1,
            body: "echo".into(),
            trace: None,
            reply,
        };
        assert!(queue.try_send(call).is_ok());

        let (outgoing, arrivals) = mpsc::channel(1);
        let slow_node = ReceiverStream::new(arrivals).then(async |call: Call| {
            tokio::time::sleep(10 * IDLE).await;
            Ok(Answer {
                serial: call.serial,
                body: call.body,
                fault: None,
            })
        });
        let failure = carry("node", (outgoing, Box::pin(slow_node)), &mut calls, IDLE).await;
        assert_eq!(failure, None);
        assert_eq!(answer.await.unwrap().unwrap(), "echo");
    }
}
