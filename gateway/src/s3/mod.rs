//! The S3 front door, on `s3s`, which parses requests and checks signatures. docs/s3.md says what it supports.

mod buckets;
mod conditions;
mod digests;
mod errors;
mod guard;
mod objects;
mod uploads;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt};
use http::{Request, Response};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::dto::*;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::validation::NameValidation;
use s3s::{S3, S3Request, S3Response, S3Result, s3_error};
use tarn_proto::Error;
use tonic::body::Body;

use self::errors::Answer;
pub use self::guard::is_signed;
use crate::doors::{incoming, outgoing};
use crate::store::{self, Credential, Gateway, Knock, Need, Store};

const IDLE: Duration = Duration::from_secs(60);
/// `s3s` holds each chunk of a streamed body in memory until its end.
const CHUNK_BYTES: usize = 80 << 20;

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

#[derive(Clone)]
pub struct Door {
    gateway: Arc<Gateway>,
    service: S3Service,
}

/// What is known of a request on both sides of `s3s`.
#[derive(Default)]
struct Visit {
    /// Whether it has asked to be admitted, and so is in the audit log.
    has_knocked: AtomicBool,
    store: OnceLock<Arc<Store>>,
    /// The bytes of its body that `s3s` has taken and not passed on.
    held: AtomicUsize,
}

/// What an operation has besides its input.
struct Call {
    store: Arc<Store>,
    visit: Arc<Visit>,
    headers: http::HeaderMap,
    trailers: Option<s3s::TrailingHeaders>,
    region: Option<String>,
}

impl Door {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        let mut builder = S3ServiceBuilder::new(Operations);
        builder.set_auth(Doorman(gateway.clone()));
        builder.set_access(Doorman(gateway.clone()));
        builder.set_validation(Doorman(gateway.clone()));
        Self {
            gateway,
            service: builder.build(),
        }
    }

    pub async fn answer(&self, request: Request<Body>) -> Response<Body> {
        let visit = Arc::new(Visit::default());
        let response = match guard::check(&request) {
            Ok(()) => self.service.call(watched(request, &visit)).await.ok(),
            Err(refusal) => refusal.to_http_response().ok(),
        };
        let mut response = response.unwrap_or_else(errors::unanswerable);
        match visit.store.get() {
            Some(store) => store.end(errors::kind_of(response.status())),
            // For the audit log.
            None if response.status() == http::StatusCode::FORBIDDEN
                && !visit.has_knocked.load(Ordering::Relaxed) =>
            {
                self.gateway
                    .admit(Knock {
                        credential: None,
                        account: None,
                        operation: "S3",
                        need: Need::Look,
                        is_for_job: false,
                    })
                    .await
                    .ok();
            }
            None => {}
        }
        // An object is the user's bytes, whatever its type says, and must not act as a page of this site.
        for (name, value) in [
            ("x-content-type-options", "nosniff"),
            ("content-security-policy", "sandbox"),
        ] {
            response
                .headers_mut()
                .insert(name, http::HeaderValue::from_static(value));
        }
        response.map(Body::new)
    }
}

/// Bounds the time and the memory that a request's body takes.
fn watched(mut request: Request<Body>, visit: &Arc<Visit>) -> Request<s3s::Body> {
    request.extensions_mut().insert(visit.clone());
    let visit = visit.clone();
    let count = move |chunk: tarn_proto::Result<bytes::Bytes>| {
        let chunk = chunk?;
        let store = visit.store.get();
        let held = visit.held.fetch_add(chunk.len(), Ordering::Relaxed) + chunk.len();
        tarn_proto::limits::check(held, CHUNK_BYTES, "bytes in a chunk")?;
        store
            .map_or(Ok(()), |store| store.reserve(held))
            .map(|()| chunk)
    };
    request.map(|body| {
        if http_body::Body::is_end_stream(&body) {
            s3s::Body::empty()
        } else {
            s3s::Body::http_body_unsync(outgoing(incoming(body, IDLE).map(count).boxed()))
        }
    })
}

struct Doorman(Arc<Gateway>);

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
        visit
            .store
            .set(admitted.map_err(errors::Refusal::from)?)
            .ok();
        Ok(())
    }
}

/// Any top-level folder is a bucket.
impl NameValidation for Doorman {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}

impl Call {
    fn of<T>(request: S3Request<T>) -> Answer<(Self, T)> {
        let S3Request {
            input,
            headers,
            mut extensions,
            region,
            trailing_headers: trailers,
            ..
        } = request;
        let admitted = extensions
            .remove::<Arc<Visit>>()
            .and_then(|visit| Some((visit.store.get()?.clone(), visit)));
        let (store, visit) =
            admitted.ok_or_else(|| Error::internal("the request was not admitted"))?;
        Ok((
            Self {
                store,
                visit,
                headers,
                trailers,
                region: region.map(|region| region.as_str().into()),
            },
            input,
        ))
    }

    fn body(&self, body: Option<StreamingBlob>) -> store::Body<'_> {
        let bytes = futures::stream::iter(body)
            .flatten()
            .inspect(|_| self.visit.held.store(0, Ordering::Relaxed));
        bytes.map_err(errors::of_body).boxed()
    }
}

fn timestamp(millis: u64) -> Timestamp {
    // Anyone can set a file's time, and the formats end with the year 9999.
    (UNIX_EPOCH + Duration::from_millis(millis.min(253_402_300_799_000))).into()
}

struct Operations;

/// Has each of `s3s`'s operations answered by the method of `Call` with its name.
macro_rules! operations {
    ($($name:ident: $input:ident -> $output:ident;)*) => {
        #[tonic::async_trait]
        impl S3 for Operations {$(
            async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let (call, input) = Call::of(request)?;
                Ok(S3Response::new(call.$name(input).await?))
            }
        )*}
    };
}

operations! {
    list_buckets: ListBucketsInput -> ListBucketsOutput;
    create_bucket: CreateBucketInput -> CreateBucketOutput;
    head_bucket: HeadBucketInput -> HeadBucketOutput;
    delete_bucket: DeleteBucketInput -> DeleteBucketOutput;
    get_bucket_location: GetBucketLocationInput -> GetBucketLocationOutput;
    get_bucket_versioning: GetBucketVersioningInput -> GetBucketVersioningOutput;
    list_objects: ListObjectsInput -> ListObjectsOutput;
    list_objects_v2: ListObjectsV2Input -> ListObjectsV2Output;
    get_object: GetObjectInput -> GetObjectOutput;
    head_object: HeadObjectInput -> HeadObjectOutput;
    get_object_tagging: GetObjectTaggingInput -> GetObjectTaggingOutput;
    put_object: PutObjectInput -> PutObjectOutput;
    copy_object: CopyObjectInput -> CopyObjectOutput;
    delete_object: DeleteObjectInput -> DeleteObjectOutput;
    delete_objects: DeleteObjectsInput -> DeleteObjectsOutput;
    create_multipart_upload: CreateMultipartUploadInput -> CreateMultipartUploadOutput;
    upload_part: UploadPartInput -> UploadPartOutput;
    upload_part_copy: UploadPartCopyInput -> UploadPartCopyOutput;
    complete_multipart_upload: CompleteMultipartUploadInput -> CompleteMultipartUploadOutput;
    abort_multipart_upload: AbortMultipartUploadInput -> AbortMultipartUploadOutput;
    list_parts: ListPartsInput -> ListPartsOutput;
    list_multipart_uploads: ListMultipartUploadsInput -> ListMultipartUploadsOutput;
}
