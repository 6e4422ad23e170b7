//! The web console: a page that is part of the binary, and the calls that it makes.
//!
//! The page is the same for everyone. Each call carries a token in a header or a form, never in a cookie, so no other
//! site can make one in the user's name.

mod api;

use std::sync::Arc;

use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, Method, Request, StatusCode};
use tarn_proto::{Error, ErrorKind};
use tonic::body::Body;

use crate::messages::{Response, header, is_below, redirection, with_type};
use crate::store::Gateway;

const PREFIX: &str = "/console";
/// Nothing comes from elsewhere, and no string can become markup or a script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; connect-src 'self'; \
    form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        &[$($(($name, $kind, include_str!(concat!("page/", $name))),)*)*]
    };
}

/// Each one's name, type and content.
const FILES: &[(&str, &str, &str)] = files! {
    "text/html; charset=utf-8": "index.html";
    "text/css; charset=utf-8": "style.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8": "accounts.js" "api.js" "chart.js" "cluster.js" "custody.js" "dom.js" "file.js"
        "folder.js" "format.js" "jobs.js" "main.js" "overview.js";
};

/// Whether `request` is below the console's prefix, or a browser's for the bare address.
pub fn is_for(request: &Request<Body>) -> bool {
    is_below(PREFIX, request)
        || request.method() == Method::GET && request.uri().path() == "/" && wants_page(request)
}

fn wants_page(request: &Request<Body>) -> bool {
    header(request.headers(), ACCEPT).is_some_and(|kinds| kinds.contains("text/html"))
}

pub async fn answer(gateway: &Arc<Gateway>, request: Request<Body>) -> Response {
    let path = request
        .uri()
        .path()
        .strip_prefix("/console/")
        .map(str::to_owned);
    let mut response = match path.as_deref() {
        None => redirection(StatusCode::FOUND, HeaderValue::from_static("/console/")),
        Some("") => file("index.html"),
        Some(path) => match path.strip_prefix("api/") {
            Some(call) => api::answer(gateway, call, request).await,
            None => file(path),
        },
    };
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

fn file(name: &str) -> Response {
    match FILES.iter().find(|(known, ..)| *known == name) {
        Some((_, kind, content)) => with_type(kind, Body::new(String::from(*content))),
        None => api::refusal(&no_such_page()),
    }
}

fn no_such_page() -> Error {
    Error::new(ErrorKind::NotFound, "the console has no such page")
}
