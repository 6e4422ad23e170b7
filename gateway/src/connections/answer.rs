//! A request's answer, which can be dropped while the server is not polling it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Request;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tarn_proto::Error;
use tonic::Status;
use tonic::body::Body;

use super::Connection;
use crate::doors::is_grpc;

/// Their streams, such as a backup or the audit log, reserve no memory and may well go into a pager.
const PATIENT_SERVICES: [&str; 2] = ["/tarn.v1.Cluster/", "/tarn.v1.Accounts/"];

/// A request and its answer. Its connection is not idle while this lives.
pub struct Exchange {
    connection: Arc<Connection>,
    may_stall: bool,
}

impl Exchange {
    pub fn begin<B>(request: &Request<B>) -> Option<Self> {
        let connection = request.extensions().get::<Arc<Connection>>()?.clone();
        connection.activity.lock().requests += 1;
        let is_for = |service| request.uri().path().starts_with(service);
        Some(Self {
            connection,
            may_stall: is_grpc(request) && PATIENT_SERVICES.into_iter().any(is_for),
        })
    }

    /// Has the exchange last as long as `body`, which is cut off if its client stops reading.
    pub fn answer_with(self, body: Body) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let connection = (!self.may_stall).then(|| self.connection.clone());
        let outgoing = Arc::new(Outgoing(Mutex::new(Some(Sending {
            body,
            offered: Some(Instant::now()),
            _exchange: self,
        }))));
        if let Some(connection) = connection {
            let answers = &mut connection.activity.lock().answers;
            answers.retain(|answer| answer.strong_count() > 0);
            answers.push(Arc::downgrade(&outgoing));
        }
        Body::new(Watched(outgoing))
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let mut activity = self.connection.activity.lock();
        activity.requests -= 1;
        activity.moved = Instant::now();
    }
}

/// Empty once it was cut off.
pub struct Outgoing(Mutex<Option<Sending>>);

struct Sending {
    body: Body,
    /// Since when the server could have asked for more. `None` while the server waits for the body.
    offered: Option<Instant>,
    _exchange: Exchange,
}

impl Outgoing {
    /// Drops the body if the client has kept it waiting for `patience`, and tells whether it has.
    pub fn cut_after(&self, patience: Duration) -> bool {
        let has_stalled = |sending: &mut Sending| {
            let offered = sending.offered;
            offered.is_some_and(|since| since.elapsed() > patience)
        };
        self.0.lock().take_if(has_stalled).is_some()
    }
}

struct Watched(Arc<Outgoing>);

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(sending) = &mut *self.0.0.lock() else {
            let stalled = Error::unavailable("the client had stopped reading");
            return Poll::Ready(Some(Err(stalled.into())));
        };
        let frame = Pin::new(&mut sending.body).poll_frame(context);
        sending.offered = frame.is_ready().then(Instant::now);
        frame
    }

    fn is_end_stream(&self) -> bool {
        let sending = self.0.0.lock();
        sending.as_ref().is_some_and(|it| it.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let sending = self.0.0.lock();
        sending
            .as_ref()
            .map(|it| it.body.size_hint())
            .unwrap_or_default()
    }
}
