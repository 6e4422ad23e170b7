//! Has every request admitted once `s3s` has checked its signature, and tells the audit log how it has ended.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::StreamExt;
use http::header::{CONTENT_LENGTH, HOST};
use http::{Request, StatusCode};
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};
use tarn_proto::{Error, ErrorKind, Result, limits};
use tonic::body::Body;

use super::errors::{self, Refusal, kind_of};
use super::hosts::{self, Domains, Host};
use super::xml::XmlMeter;
use crate::messages::{STALL, header, incoming, outgoing};
use crate::store::{Credential, Gateway, Knock, Need, Store};

/// `s3s` holds each chunk of a streamed body in memory until its end.
const CHUNK_BYTES: usize = 80 << 20;

/// The operations, by what they need. One that is missing here cannot be called.
const OPERATIONS: [(Need, &str); 4] = [
    (
        Need::Look,
        "ListBuckets HeadBucket GetBucketLocation GetBucketVersioning ListObjects ListObjectsV2 HeadObject GetObjectTagging ListParts ListMultipartUploads",
    ),
    (Need::Read, "GetObject"),
    (
        Need::Change,
        "CreateBucket DeleteBucket DeleteObject DeleteObjects CreateMultipartUpload CompleteMultipartUpload AbortMultipartUpload",
    ),
    (
        Need::Write,
        "PutObject CopyObject UploadPart UploadPartCopy",
    ),
];

/// What is known of a request on both sides of `s3s`.
#[derive(Default)]
pub struct Visit {
    /// Whether it has asked to be admitted, and so is in the audit log.
    has_knocked: AtomicBool,
    store: OnceLock<Arc<Store>>,
    refusal: OnceLock<ErrorKind>,
    /// The bytes of its body that `s3s` has taken and not passed on.
    held: AtomicUsize,
    has_length: AtomicBool,
    /// Present from its admission until its operation starts, if `s3s` reads its whole body in between.
    xml: Mutex<Option<XmlMeter>>,
    /// Why its body was not read to the end.
    body_error: OnceLock<Error>,
}

impl Visit {
    /// There is none until the request has been admitted.
    pub fn store(&self) -> Option<Arc<Store>> {
        self.store.get().cloned()
    }

    /// Has `request` carry this through `s3s`, and bounds the time and the memory that its body takes.
    pub fn watch(self: &Arc<Self>, mut request: Request<Body>) -> Request<s3s::Body> {
        request.extensions_mut().insert(self.clone());
        let visit = self.clone();
        let has_length = [CONTENT_LENGTH.as_str(), "x-amz-decoded-content-length"]
            .iter()
            .any(|name| request.headers().contains_key(*name));
        self.has_length.store(has_length, Ordering::Relaxed);
        let count = move |chunk: Result<Bytes>| {
            chunk
                .and_then(|chunk| visit.hold(&chunk).map(|()| chunk))
                .inspect_err(|error| drop(visit.body_error.set(error.clone())))
        };
        request.map(|body| {
            if http_body::Body::is_end_stream(&body) {
                s3s::Body::empty()
            } else {
                s3s::Body::http_body_unsync(outgoing(incoming(body, STALL).map(count).boxed()))
            }
        })
    }

    /// Whether the request's headers say how long its body is.
    pub fn has_length(&self) -> bool {
        self.has_length.load(Ordering::Relaxed)
    }

    /// Notes that the operation has started.
    pub fn start(&self) {
        self.xml.lock().take();
    }

    /// The refusal for XML that `s3s` could not read, which `s3s` calls an internal error whatever the cause.
    pub fn unread_body(&self) -> Option<Refusal> {
        self.xml.lock().take()?;
        let error = self.body_error.get().cloned();
        let refusal = Refusal::from(error.unwrap_or_else(errors::broken_body));
        self.note(&refusal);
        Some(refusal)
    }

    fn hold(&self, chunk: &[u8]) -> Result<()> {
        if let Some(meter) = &mut *self.xml.lock() {
            meter.add(chunk)?;
        }
        let held = self.held.fetch_add(chunk.len(), Ordering::Relaxed) + chunk.len();
        limits::check(held, CHUNK_BYTES, "bytes in a chunk")?;
        self.store.get().map_or(Ok(()), |store| store.reserve(held))
    }

    /// Notes that `s3s` has passed on the bytes that it held.
    pub fn pass_on(&self) {
        self.held.store(0, Ordering::Relaxed);
    }

    /// Notes why the operation was refused.
    pub fn note(&self, refusal: &Refusal) {
        if let Some(kind) = refusal.kind {
            self.refusal.set(kind).ok();
        }
    }

    /// Tells the audit log that the request was answered with `status`.
    pub async fn end(&self, gateway: &Arc<Gateway>, status: StatusCode) {
        if let Some(store) = self.store.get() {
            store.end(self.refusal.get().copied().or(kind_of(status)));
        } else if status == StatusCode::FORBIDDEN && !self.has_knocked.load(Ordering::Relaxed) {
            // Its signature was refused, which the log hears of as a knock without a credential.
            let knock = Knock {
                credential: None,
                account: None,
                operation: "S3",
                need: Need::Look,
                is_for_job: false,
            };
            gateway.admit(knock).await.ok();
        }
    }
}

/// Answers what `s3s` asks about a request before it runs the operation.
#[derive(Clone)]
pub struct Doorman {
    pub gateway: Arc<Gateway>,
    pub domains: Domains,
}

#[tonic::async_trait]
impl S3Auth for Doorman {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        self.gateway
            .secret_of(access_key)
            .map(Into::into)
            .ok_or_else(|| {
                s3_error!(
                    InvalidAccessKeyId,
                    "that is not one of Tarn's access keys; `tarn env` prints one"
                )
            })
    }
}

#[tonic::async_trait]
impl S3Access for Doorman {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let name = context.s3_op().name();
        let known = OPERATIONS
            .iter()
            .find_map(|(need, list)| Some((*need, list.split(' ').find(|known| *known == name)?)));
        let (need, operation) =
            known.ok_or_else(|| s3_error!(NotImplemented, "{name} is not supported by Tarn"))?;
        let credential = context
            .credentials()
            .map(|credentials| Credential::AccessKey(&credentials.access_key));
        let knock = Knock {
            credential,
            account: None,
            operation,
            need,
            is_for_job: false,
        };
        let admitted = self.gateway.admit_patiently(knock).await;
        let visit = context
            .extensions_mut()
            .get_or_insert_default::<Arc<Visit>>()
            .clone();
        visit.has_knocked.store(true, Ordering::Relaxed);
        let store = admitted.map_err(Refusal::from)?;
        visit.store.set(store.clone()).ok();

        let host = header(context.headers(), HOST).unwrap_or_default();
        if let Host::Unknown(label) = self.domains.classify(host) {
            let query = context.uri().query().unwrap_or_default();
            hosts::require_path_style(&store, label, context.s3_path(), query).await?;
        }
        if let Some(meter) = XmlMeter::of(operation) {
            let length =
                header(context.headers(), CONTENT_LENGTH).and_then(|text| text.parse().ok());
            meter
                .check_length(length.unwrap_or(0))
                .map_err(Refusal::from)?;
            *visit.xml.lock() = Some(meter);
        }
        Ok(())
    }
}

/// Any top-level folder is a bucket.
impl NameValidation for Doorman {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}
