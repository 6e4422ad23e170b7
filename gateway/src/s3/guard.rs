//! What is refused before `s3s` sees it: signatures that cover too little, and wishes that would be dropped in silence.

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request};
use s3s::{S3Result, s3_error};

use crate::messages::header;

/// How the headers start that ask for what Tarn lacks.
const LACKING_HEADERS: [&str; 7] = [
    "x-amz-server-side-encryption-customer-",
    "x-amz-server-side-encryption-aws-kms-",
    "x-amz-copy-source-server-side-encryption-",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-write-offset-bytes",
    "x-amz-if-match-",
];

fn parameter<B>(request: &Request<B>, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri().query()?.as_bytes());
    pairs
        .find(|(other, _)| other == name)
        .map(|(_, value)| value.into())
}

/// Whether it has any of AWS's signatures.
pub fn is_signed<B>(request: &Request<B>) -> bool {
    header(request.headers(), AUTHORIZATION).is_some_and(|value| value.starts_with("AWS"))
        || ["X-Amz-Signature", "AWSAccessKeyId"]
            .iter()
            .any(|name| parameter(request, name).is_some())
}

/// The names of the headers that a signature of version 4 covers, with semicolons between them.
fn signed_headers<B>(request: &Request<B>, authorization: &str) -> Option<String> {
    if parameter(request, "X-Amz-Signature").is_some() {
        return parameter(request, "X-Amz-SignedHeaders");
    }
    // `s3s` skips much of the header, so a second list could be the one that it checks.
    if !authorization.starts_with("AWS4-HMAC-SHA256 ")
        || authorization.matches("SignedHeaders=").count() != 1
    {
        return None;
    }
    authorization
        .split([',', ' '])
        .find_map(|part| part.strip_prefix("SignedHeaders="))
        .map(Into::into)
}

pub fn check<B>(request: &Request<B>) -> S3Result<()> {
    let headers = request.headers();
    let authorization = header(headers, AUTHORIZATION).unwrap_or_default();
    if request.method() == Method::POST
        && header(headers, CONTENT_TYPE)
            .is_some_and(|kind| kind.to_ascii_lowercase().contains("multipart/form-data"))
    {
        return Err(s3_error!(
            NotImplemented,
            "forms are not supported by Tarn; use a presigned PUT"
        ));
    }
    if authorization.starts_with("AWS ") || parameter(request, "Signature").is_some() {
        return Err(s3_error!(
            InvalidRequest,
            "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256."
        ));
    }
    let signed = signed_headers(request, authorization).ok_or_else(|| {
        s3_error!(
            AccessDenied,
            "the request is not signed; `tarn env` prints an access key"
        )
    })?;
    // Or a signed request could be sent to another bucket.
    if signed.split(';').all(|name| name != "host") {
        return Err(s3_error!(AccessDenied, "the header host is not signed"));
    }
    for (name, value) in headers {
        let name = name.as_str();
        // Or a URL for a PUT could be made to copy any object of its signer's.
        if name.starts_with("x-amz-")
            && name != "x-amz-content-sha256"
            && signed.split(';').all(|other| other != name)
        {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
        let is_lacking = match name {
            "x-amz-acl" => value != "private" && value != "bucket-owner-full-control",
            "x-amz-tagging" => !value.is_empty(),
            _ => LACKING_HEADERS.iter().any(|start| name.starts_with(start)),
        };
        if is_lacking {
            return Err(s3_error!(NotImplemented, "{name} is not supported by Tarn"));
        }
    }
    let wants_part = request.method() != Method::PUT && parameter(request, "partNumber").is_some();
    if wants_part || parameter(request, "versionId").is_some_and(|id| id != "null") {
        Err(s3_error!(
            NotImplemented,
            "Tarn keeps neither versions of an object nor its parts"
        ))
    } else {
        Ok(())
    }
}
