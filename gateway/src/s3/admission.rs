//! Has every request admitted once `s3s` has checked its signature, and tells the audit log how it has ended.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::StreamExt;
use http::{Request, StatusCode};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};
use tarn_proto::{ErrorKind, Result, limits};
use tonic::body::Body;

use super::errors::{Refusal, kind_of};
use crate::messages::{STALL, incoming, outgoing};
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
        let count = move |chunk: Result<Bytes>| {
            let chunk = chunk?;
            visit.hold(chunk.len())?;
            Ok(chunk)
        };
        request.map(|body| {
            if http_body::Body::is_end_stream(&body) {
                s3s::Body::empty()
            } else {
                s3s::Body::http_body_unsync(outgoing(incoming(body, STALL).map(count).boxed()))
            }
        })
    }

    fn hold(&self, bytes: usize) -> Result<()> {
        let held = self.held.fetch_add(bytes, Ordering::Relaxed) + bytes;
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
pub struct Doorman(pub Arc<Gateway>);

#[tonic::async_trait]
impl S3Auth for Doorman {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        self.0.secret_of(access_key).map(Into::into).ok_or_else(|| {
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
        let admitted = self.0.admit_patiently(knock).await;
        let visit = context
            .extensions_mut()
            .get_or_insert_default::<Arc<Visit>>();
        visit.has_knocked.store(true, Ordering::Relaxed);
        visit.store.set(admitted.map_err(Refusal::from)?).ok();
        Ok(())
    }
}

/// Any top-level folder is a bucket.
impl NameValidation for Doorman {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}
