//! Sending a call until it has an answer, through other gateways if need be.
//!
//! Every attempt is the same message, with the same request id, and starts at the same ring, so a change
//! takes effect once. An attempt that ends in `Unavailable`, or is dropped, may still be on its way. A
//! later refusal that would not stop that attempt is therefore reported as `Unavailable` too.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::TryFutureExt;
use prost::Message;
use tarn_proto::access::SOURCE_MODE_HEADER;
use tarn_proto::hints::{REGION_HEADER, RING_HEADER};
use tarn_proto::ids::RingId;
use tarn_proto::trace::{self, TraceId};
use tarn_proto::transport::{self, Backoff};
use tarn_proto::v1::file_system_client::FileSystemClient;
use tarn_proto::v1::{Call, Region};
use tarn_proto::{Error, ErrorKind, Path, Result, limits};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::Client;
use crate::credentials::Connection;
use crate::failures::Failures;
use crate::methods::Method;

/// The longest that one attempt may take. Pings find a dead gateway long before.
pub const DEADLINE: Duration = Duration::from_secs(240);
/// A deep check reads a whole page of files between two totals.
const TOTAL_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// A larger request goes alone. The rest of a call's room is for its other fields.
const SHARED_BYTES: usize = limits::CALL_BYTES - 1024;

pub fn api(channel: Connection) -> FileSystemClient<Connection> {
    FileSystemClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES)
}

impl Client {
    /// Sends `request` about `path` until there is an answer that is not transient.
    pub(crate) async fn call<M: Method>(&self, path: &Path, request: M) -> Result<M::Response> {
        self.call_via(None, path, &request, &AtomicBool::new(false))
            .await
    }

    /// As [`Self::call`], for a request that makes a file from a local one with this mode.
    pub(crate) async fn call_with_source<M: Method>(
        &self,
        path: &Path,
        request: M,
        source_mode: Option<u32>,
    ) -> Result<M::Response> {
        self.send(None, path, &request, source_mode, &AtomicBool::new(false))
            .await
    }

    /// As [`Self::call`], through the `preferred` gateway if that works.
    /// Sets `is_in_doubt` if the end of any attempt is unknown.
    pub(crate) async fn call_via<M: Method>(
        &self,
        preferred: Option<&str>,
        path: &Path,
        request: &M,
        is_in_doubt: &AtomicBool,
    ) -> Result<M::Response> {
        self.send(preferred, path, request, None, is_in_doubt).await
    }

    async fn send<M: Method>(
        &self,
        preferred: Option<&str>,
        path: &Path,
        request: &M,
        source_mode: Option<u32>,
        is_in_doubt: &AtomicBool,
    ) -> Result<M::Response> {
        // Chosen once, as all attempts of a change must start at the same ring.
        let hints = &self.gateways.hints;
        let ring = Some(hints.ring(path, None)).filter(|ring| *ring != RingId::ROOT);
        let attempt = |gateway| async move {
            let before = is_in_doubt.swap(true, Ordering::Relaxed);
            // A call on a shared stream has no headers of its own.
            let outcome =
                if M::GOES_ALONE || source_mode.is_some() || request.encoded_len() > SHARED_BYTES {
                    Box::pin(self.send_alone(gateway, ring, source_mode, request)).await
                } else {
                    self.send_shared(gateway, ring, request).await
                };
            let is_unknown = outcome
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::Unavailable);
            is_in_doubt.store(before || is_unknown, Ordering::Relaxed);
            outcome
        };
        let (response, region) = self.retry_at(preferred, attempt).await.map_err(|error| {
            if error.kind() == ErrorKind::Unavailable {
                hints.forget_all(path, None);
            }
            with_path(path, error)
        })?;
        if let Some(region) = region {
            hints.forget(path, None);
            hints.learn(region);
        }
        Ok(response)
    }

    async fn send_shared<M: Method>(
        &self,
        gateway: &str,
        ring: Option<RingId>,
        request: &M,
    ) -> Result<(M::Response, Option<Region>)> {
        let call = Call {
            serial: 0,
            method: M::NAME.into(),
            request: request.encode_to_vec().into(),
            ring: ring.map_or(0, |ring| ring.0),
            trace: trace::current()
                .map(|id| id.as_str().into())
                .unwrap_or_default(),
        };
        let headers = self.credentials.headers();
        let connect = || {
            Ok(Connection::new(
                self.gateways.channel(gateway)?,
                headers.clone(),
            ))
        };
        let mut answer = self
            .gateways
            .lines
            .call(gateway, headers.clone(), connect, call)
            .await?;
        match (answer.failure.take(), answer.region.take()) {
            (Some(failure), _) => Err(failure.into()),
            (None, region) => Ok((M::response(answer)?, region)),
        }
    }

    async fn send_alone<M: Method>(
        &self,
        gateway: &str,
        ring: Option<RingId>,
        source_mode: Option<u32>,
        request: &M,
    ) -> Result<(M::Response, Option<Region>)> {
        let mut request = Request::new(request.clone());
        if let Some(mode) = source_mode {
            let mode = format!("{mode:o}").parse().map_err(Error::internal)?;
            request.metadata_mut().insert(SOURCE_MODE_HEADER, mode);
        }
        if let Some(ring) = ring {
            request.metadata_mut().insert(RING_HEADER, ring.0.into());
        }
        let mut grpc =
            Grpc::new(self.connection(gateway)?).max_decoding_message_size(limits::MESSAGE_BYTES);
        grpc.ready().await?;
        let method = PathAndQuery::from_static(M::PATH);
        let response = grpc
            .unary(request, method, ProstCodec::<M, M::Response>::default())
            .await?;
        let region = response.metadata().get_bin(REGION_HEADER);
        let region = region.and_then(|region| Region::decode(region.to_bytes().ok()?).ok());
        Ok((response.into_inner(), region))
    }

    fn connection(&self, gateway: &str) -> Result<Connection> {
        Ok(Connection::new(
            self.gateways.channel(gateway)?,
            self.credentials.headers(),
        ))
    }

    /// As [`Self::call_via`], for an append. A refusal that could be lifted later does not stop an attempt
    /// that is still on its way, so after one whose end is unknown it is reported as unknown too.
    pub(crate) async fn send_append<M: Method>(
        &self,
        preferred: Option<&str>,
        path: &Path,
        request: M,
    ) -> Result<M::Response> {
        let is_in_doubt = &AtomicBool::new(false);
        self.call_via(preferred, path, &request, is_in_doubt)
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::Leased
                | ErrorKind::StaleOffset
                | ErrorKind::NoSpace
                | ErrorKind::RetryExpired
                | ErrorKind::QuotaExceeded
                | ErrorKind::KeyUnavailable
                | ErrorKind::PermissionDenied
                    if is_in_doubt.load(Ordering::Relaxed) =>
                {
                    in_doubt(&error)
                }
                _ => error,
            })
    }

    /// The last of a stream of running totals. The walk behind it takes as long as the tree is large,
    /// so the deadline is for each total.
    pub(crate) async fn last_total<T, F>(
        &self,
        path: &Path,
        start: impl Fn(Connection) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<Streaming<T>>, Status>>,
    {
        let walk = || async {
            let mut totals = self
                .retry(None, |channel| start(channel).err_into())
                .await?
                .into_inner();
            let mut last = None;
            while let Some(total) =
                transport::within(TOTAL_DEADLINE, totals.message().err_into()).await?
            {
                last = Some(total);
            }
            crate::required(last)
        };
        transport::retry(self.gateways.config.patience(), walk)
            .await
            .map_err(|error| with_path(path, error))
    }

    /// A call that is about no path.
    pub(crate) async fn unary<T, F>(&self, send: impl Fn(Connection) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.retry(None, |channel| {
            send(channel).map_ok(Response::into_inner).err_into()
        })
        .await
    }

    /// Repeats `attempt` while its error is transient, each time on the connection to the best gateway.
    pub(crate) async fn retry<T, F>(
        &self,
        preferred: Option<&str>,
        mut attempt: impl FnMut(Connection) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.retry_at(preferred, |gateway| {
            let attempt = self.connection(gateway).map(&mut attempt);
            async { attempt?.await }
        })
        .await
    }

    /// As [`Self::retry`], with the gateway's address.
    async fn retry_at<'a, T, F>(
        &'a self,
        preferred: Option<&'a str>,
        mut attempt: impl FnMut(&'a str) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let gateways = &self.gateways;
        let id = trace::current().unwrap_or_else(TraceId::random);
        let mut backoff = Backoff::new(gateways.config.patience());
        let mut failures = Failures::default();
        loop {
            let address = gateways.choose(self.pinned.as_deref().or(preferred));
            let result = transport::within(DEADLINE, id.scope(attempt(address))).await;
            let Err(error) = result else { return result };
            if error.kind() == ErrorKind::Unavailable {
                gateways.note_failure(address);
                failures.note(address, &error);
            }
            backoff
                .after(error)
                .await
                .map_err(|error| match error.kind() {
                    // These come from the door, which knows nothing of earlier attempts.
                    ErrorKind::Throttled | ErrorKind::Unauthenticated if !failures.is_empty() => {
                        in_doubt(&error)
                    }
                    ErrorKind::Unavailable => failures.summary().unwrap_or(error),
                    _ => error,
                })?;
        }
    }
}

fn in_doubt(refusal: &Error) -> Error {
    Error::unavailable(format!(
        "{refusal}, and an earlier attempt may yet take effect"
    ))
}

/// Makes sure that `error` names a path.
pub fn with_path(path: &Path, error: Error) -> Error {
    if error.to_string().starts_with('/') {
        error
    } else {
        error.about(path)
    }
}

/// Sends a request that is about no path to a method of any service, and awaits its answer.
macro_rules! service_call {
    ($client:expr, $service:ident, $method:ident, $request:expr) => {{
        let request = &$request;
        let send = |channel| async move {
            let mut service =
                $service::new(channel).max_decoding_message_size(tarn_proto::limits::MESSAGE_BYTES);
            service.$method(request.to_owned()).await
        };
        $client.unary(send).await
    }};
}
pub(crate) use service_call;
