//! Which front door a request is for, and what the HTTP doors share.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_TYPE, EXPECT};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tarn_proto::{Error, Result};
use tower::ServiceExt;

use crate::store::{Body, Credential, Gateway};
use crate::{console, grpc, s3, webhdfs};

const LINGER: Duration = Duration::from_secs(5);

pub type Response = http::Response<tonic::body::Body>;

/// The front doors of one gateway.
pub struct Doors {
    pub gateway: Arc<Gateway>,
    grpc: tonic::service::Routes,
    s3: s3::Door,
}

impl Doors {
    pub async fn new(gateway: Arc<Gateway>) -> Result<Self> {
        Ok(Self {
            grpc: grpc::routes(gateway.clone()).await?,
            s3: s3::Door::new(gateway.clone()),
            gateway,
        })
    }

    pub async fn answer(&self, request: Request<tonic::body::Body>) -> Response {
        // A signature comes first, so that a bucket can have any name and an object any type.
        let is_signed = s3::is_signed(&request);
        if !is_signed && is_grpc(&request) {
            let Ok(response) = self.grpc.clone().oneshot(request).await;
            response
        } else if !is_signed && is_below(webhdfs::PREFIX, &request) {
            Box::pin(webhdfs::answer(&self.gateway, lingering(request))).await
        } else if !is_signed && console::is_for(&request) {
            Box::pin(console::answer(&self.gateway, lingering(request))).await
        } else {
            Box::pin(self.s3.answer(lingering(request))).await
        }
    }
}

pub fn is_grpc<B>(request: &Request<B>) -> bool {
    header(request.headers(), CONTENT_TYPE).is_some_and(|kind| kind.starts_with("application/grpc"))
}

/// Whether its path is `prefix`, or goes on from there with a slash.
pub fn is_below<B>(prefix: &str, request: &Request<B>) -> bool {
    let rest = request.uri().path().strip_prefix(prefix);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// An answer whose type no browser is to guess.
pub fn with_type(kind: &'static str, body: tonic::body::Body) -> Response {
    let mut response = Response::new(body);
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(
        "x-content-type-options",
        HeaderValue::from_static("nosniff"),
    );
    response
}

pub fn with_status(status: StatusCode, mut response: Response) -> Response {
    *response.status_mut() = status;
    response
}

pub fn json_reply(value: serde_json::Value) -> Response {
    with_type(
        "application/json",
        tonic::body::Body::new(value.to_string()),
    )
}

/// A body that is read on for a while once it is dropped. Otherwise a client that is still sending would get a reset
/// instead of the refusal.
struct Lingering(tonic::body::Body);

impl Drop for Lingering {
    fn drop(&mut self) {
        let mut body = std::mem::take(&mut self.0);
        if !http_body::Body::is_end_stream(&body) {
            tokio::spawn(tokio::time::timeout(LINGER, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }
}

fn lingering(request: Request<tonic::body::Body>) -> Request<tonic::body::Body> {
    // Such a client sends nothing before it is asked to.
    if request.headers().contains_key(EXPECT) || http_body::Body::is_end_stream(request.body()) {
        return request;
    }
    let next = |mut body: Lingering| async move {
        match body.0.frame().await {
            Some(frame) => Some((frame, body)),
            None => {
                drop(std::mem::take(&mut body.0));
                None
            }
        }
    };
    request.map(|body| {
        tonic::body::Body::new(StreamBody::new(
            stream::unfold(Lingering(body), next).fuse(),
        ))
    })
}

pub fn header(headers: &HeaderMap, name: impl http::header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn bearer(headers: &HeaderMap) -> Option<Credential<'_>> {
    let (scheme, token) = header(headers, AUTHORIZATION)?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(Credential::Bearer(token.trim()))
}

/// A request's bytes, which fail if none has come for `patience`.
pub fn incoming(body: tonic::body::Body, patience: Duration) -> Body<'static> {
    let next = move |mut body: http_body_util::BodyDataStream<_>| async move {
        let chunk = tokio::time::timeout(patience, body.next())
            .await
            .map_err(|_| Error::invalid("the request's body has stalled"))?;
        Ok(chunk
            .transpose()
            .map_err(|_| Error::invalid("the request's body has broken off"))?
            .map(|chunk| (chunk, body)))
    };
    stream::try_unfold(body.into_data_stream(), next).boxed()
}

/// A response's bytes. An error breaks the connection off, which is all that is left to tell the client by.
pub fn outgoing(body: Body<'static>) -> tonic::body::Body {
    tonic::body::Body::new(StreamBody::new(body.map_ok(Frame::data)))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
