//! Choosing a gateway for each attempt of a call.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::future::select_ok;
use futures::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use prost::Message;
use rand::seq::SliceRandom;
use tarn_proto::hints::{Hints, REGION_HEADER, RING_HEADER};
use tarn_proto::ids::RingId;
use tarn_proto::trace::{self, TraceId};
use tarn_proto::transport::{self, Backoff, Guard};
use tarn_proto::v1::file_system_client::FileSystemClient;
use tarn_proto::v1::{Call, Region};
use tarn_proto::{Error, ErrorKind, Path, Result, limits};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::credentials::Connection;
use crate::lines::Lines;
use crate::methods::Method;
use crate::{Client, Config};

/// How long a gateway that failed is passed over, if a call would merely prefer it.
const SHUN: Duration = Duration::from_secs(10);
/// The longest that one attempt may take. Pings find a dead gateway long before.
pub const DEADLINE: Duration = Duration::from_secs(240);
/// A deep check reads a whole page of files between two totals.
const TOTAL_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// A larger request goes alone.
const SHARED_BYTES: usize = limits::CALL_BYTES - 1024;

pub type Api = FileSystemClient<Connection>;

pub fn api(channel: Connection) -> Api {
    Api::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES)
}

pub struct Gateways {
    pub config: Config,
    guard: Guard,
    hints: Hints,
    lines: Lines,
    channels: Mutex<HashMap<String, Channel>>,
    failures: Mutex<HashMap<String, Instant>>,
}

impl Gateways {
    pub async fn connect(mut config: Config) -> Result<Self> {
        if config.gateways.is_empty() {
            return Err(Error::invalid("the configuration lists no gateways"));
        }
        let listed = config.gateways.join(", ");
        // Each client keeps to one gateway, and the clients spread over all.
        config.gateways.shuffle(&mut rand::rng());
        let gateways = Self {
            guard: config.guard()?,
            config,
            hints: Hints::default(),
            lines: Lines::default(),
            channels: Mutex::default(),
            failures: Mutex::default(),
        };
        let endpoints: Vec<_> = gateways
            .config
            .gateways
            .iter()
            .map(|address| gateways.endpoint(address))
            .collect::<Result<_>>()?;
        let attempts = endpoints
            .iter()
            .map(|endpoint| gateways.guard.connect(endpoint).boxed());
        match select_ok(attempts).await.map(drop) {
            Ok(()) => Ok(gateways),
            Err(error) if !error.is_transient() => Err(error),
            Err(error) => Err(Error::unavailable(format!(
                "no cluster answers at {listed} ({error}); check that its nodes run and can be reached, or start one with `tarn up`"
            ))),
        }
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let timeout = self.config.ping_timeout.0;
        Ok(transport::endpoint(address)?
            .keep_alive_timeout(timeout)
            .connect_timeout(timeout))
    }

    pub fn is_shunned(&self, address: &str) -> bool {
        self.failures
            .lock()
            .get(address)
            .is_some_and(|failed| failed.elapsed() < SHUN)
    }

    /// The `preferred` gateway, or else the configured one whose last failure is longest ago.
    fn choose<'a>(&'a self, preferred: Option<&'a str>) -> &'a str {
        preferred
            .filter(|address| !self.is_shunned(address))
            .unwrap_or_else(|| {
                let failures = self.failures.lock();
                self.config
                    .gateways
                    .iter()
                    .min_by_key(|address| failures.get(*address))
                    .map_or("", String::as_str)
            })
    }

    fn channel(&self, address: &str) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        let endpoint = self
            .endpoint(address)
            .map_err(|error| Error::unavailable(error.to_string()))?;
        let channel = self.guard.connect_lazily(&endpoint);
        Ok(channels
            .entry(address.to_owned())
            .or_insert(channel)
            .clone())
    }
}

impl Client {
    /// Sends `request` about `path` until there is an answer that is not transient.
    pub(crate) async fn call<M: Method>(&self, path: &Path, request: M) -> Result<M::Response> {
        self.call_via(None, path, &request, &AtomicBool::new(false))
            .await
    }

    /// As [`Self::call`], through the `preferred` gateway if that works. Notes whether any attempt `is_open`: its end is unknown.
    pub(crate) async fn call_via<M: Method>(
        &self,
        preferred: Option<&str>,
        path: &Path,
        request: &M,
        is_open: &AtomicBool,
    ) -> Result<M::Response> {
        // Chosen once, as all attempts of a change must start at the same ring.
        let hints = &self.gateways.hints;
        let ring = Some(hints.ring(path, None)).filter(|ring| *ring != RingId::ROOT);
        let attempt = |gateway| async move {
            let before = is_open.swap(true, Ordering::Relaxed);
            let outcome = if M::GOES_ALONE || request.encoded_len() > SHARED_BYTES {
                Box::pin(self.send_alone(gateway, ring, request)).await
            } else {
                self.send_shared(gateway, ring, request).await
            };
            let is_unknown = outcome
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::Unavailable);
            is_open.store(before || is_unknown, Ordering::Relaxed);
            outcome
        };
        let (response, region) = self.retry_at(preferred, attempt).await.map_err(|error| {
            if error.kind() == ErrorKind::Unavailable {
                hints.forget_all(path, None);
            }
            naming(path, error)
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
        request: &M,
    ) -> Result<(M::Response, Option<Region>)> {
        let mut request = Request::new(request.clone());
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

    /// As [`Self::call_via`], for a block. A refusal that could be lifted later does not stop an attempt
    /// that is still on its way, so after one whose end is unknown it is reported as unknown too.
    pub(crate) async fn send_block<M: Method>(
        &self,
        preferred: Option<&str>,
        path: &Path,
        request: M,
    ) -> Result<M::Response> {
        let is_open = &AtomicBool::new(false);
        self.call_via(preferred, path, &request, is_open)
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::Leased
                | ErrorKind::StaleOffset
                | ErrorKind::NoSpace
                | ErrorKind::RetryExpired
                | ErrorKind::QuotaExceeded
                | ErrorKind::KeyUnavailable
                | ErrorKind::PermissionDenied
                    if is_open.load(Ordering::Relaxed) =>
                {
                    in_doubt(&error)
                }
                _ => error,
            })
    }

    /// The last of a stream of running totals. The walk behind it takes as long as the tree is large,
    /// so the deadline is for each.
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
            .map_err(|error| naming(path, error))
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
        let mut has_failed = false;
        loop {
            let address = gateways.choose(self.pinned.as_deref().or(preferred));
            let result = transport::within(DEADLINE, id.scope(attempt(address))).await;
            let Err(error) = result else { return result };
            if error.kind() == ErrorKind::Unavailable {
                gateways
                    .failures
                    .lock()
                    .insert(address.to_owned(), Instant::now());
                has_failed = true;
            }
            backoff
                .after(error)
                .await
                .map_err(|error| match error.kind() {
                    // These come from the door, which knows nothing of earlier attempts.
                    ErrorKind::Throttled | ErrorKind::Unauthenticated if has_failed => {
                        in_doubt(&error)
                    }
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
pub fn naming(path: &Path, error: Error) -> Error {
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
