//! The one address at which a gateway takes gRPC, WebHDFS and S3, and what the two HTTP doors share.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_TYPE, EXPECT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tarn_proto::transport::{self, Guard};
use tarn_proto::{Error, Result};
use tokio::net::TcpListener;
use tower::ServiceExt;

use crate::store::{Body, Credential, Gateway};
use crate::{grpc, s3, webhdfs};

const LINGER: Duration = Duration::from_secs(5);

/// Serves all front doors until it fails or is dropped.
pub async fn serve(gateway: Arc<Gateway>, listener: TcpListener, guard: Guard) -> Result<()> {
    let (grpc, s3) = (
        grpc::routes(gateway.clone()).await?,
        s3::Door::new(gateway.clone()),
    );
    let choose = move |request: Request<tonic::body::Body>| {
        let (gateway, grpc, s3) = (gateway.clone(), grpc.clone(), s3.clone());
        async move {
            // A signature comes first, so that a bucket can have any name and an object any type.
            let is_signed = s3::is_signed(&request);
            Ok::<_, Infallible>(match header(request.headers(), CONTENT_TYPE) {
                Some(kind) if !is_signed && kind.starts_with("application/grpc") => {
                    grpc.oneshot(request).await?
                }
                _ if !is_signed && request.uri().path() == "/metrics" => metrics(),
                _ if !is_signed && webhdfs::is_for(&request) => {
                    Box::pin(webhdfs::answer(&gateway, lingering(request))).await
                }
                _ => Box::pin(s3.answer(lingering(request))).await,
            })
        }
    };
    let server = transport::server().accept_http1(true);
    Ok(server
        .serve_with_incoming(tower::service_fn(choose), guard.incoming(listener))
        .await?)
}

fn metrics() -> Response<tonic::body::Body> {
    let (status, text) = match tarn_proto::metrics::text() {
        Ok(text) => (StatusCode::OK, text),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    };
    let mut response = Response::new(tonic::body::Body::new(text));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; version=0.0.4"),
    );
    response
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
