//! The parts of HTTP requests and responses that the front doors read and make alike.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tarn_proto::{Error, names};

use crate::store::{Body, Credential};

/// An upload that sends nothing for this long has stalled.
pub const STALL: Duration = Duration::from_secs(60);

pub type Response = http::Response<tonic::body::Body>;

/// Whether its path is `prefix`, or goes on from there with a slash.
pub fn is_below<B>(prefix: &str, request: &Request<B>) -> bool {
    let rest = request.uri().path().strip_prefix(prefix);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub fn header(headers: &HeaderMap, name: impl http::header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The account that a request names. A value that is not ASCII names one that cannot exist.
pub fn account(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(names::ACCOUNT_HEADER)?;
    Some(value.to_str().unwrap_or_default())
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

/// An answer that is `length` bytes of a file.
pub fn file_reply(bytes: Body<'static>, length: u64) -> Response {
    let mut response = with_type("application/octet-stream", outgoing(bytes));
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    response
}

pub fn redirection(status: StatusCode, location: HeaderValue) -> Response {
    let mut response = with_status(status, Response::default());
    response.headers_mut().insert(LOCATION, location);
    response
}

/// A path or a key as a URL has it.
pub fn escape_path(path: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'-')
        .remove(b'_')
        .remove(b'.');
    utf8_percent_encode(path, ESCAPED).to_string()
}
