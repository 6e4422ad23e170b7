//! The S3 front door, on `s3s`, which parses requests and checks signatures. docs/s3.md says what it supports.

mod admission;
mod buckets;
mod conditions;
mod digests;
mod errors;
mod guard;
mod hosts;
mod listing;
mod objects;
mod sources;
mod uploads;
mod xml;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt};
use http::{Request, Response};
use s3s::dto::*;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{S3, S3ErrorCode, S3Request, S3Response, S3Result};
use tarn_proto::Error;
use tonic::body::Body;

use self::admission::{Doorman, Visit};
use self::errors::{Answer, refuse};
pub use self::guard::is_signed;
use self::hosts::Domains;
use crate::store::{self, Gateway, Store};

/// The last second of the year 9999, with which S3's formats of time end.
const LATEST_MILLIS: u64 = 253_402_300_799_000;

pub struct Door {
    gateway: Arc<Gateway>,
    service: S3Service,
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
        let doorman = Doorman {
            gateway: gateway.clone(),
            domains: Domains::new(&gateway.options().host_names),
        };
        builder.set_host(doorman.domains.clone());
        builder.set_auth(doorman.clone());
        builder.set_access(doorman.clone());
        builder.set_validation(doorman);
        Self {
            gateway,
            service: builder.build(),
        }
    }

    pub async fn answer(&self, request: Request<Body>) -> Response<Body> {
        let visit = Arc::new(Visit::default());
        let response = match guard::check(&request) {
            Ok(()) => self.service.call(visit.watch(request)).await.ok(),
            Err(refusal) => refusal.to_http_response().ok(),
        };
        let response = match response {
            Some(failure) if failure.status().is_server_error() => match visit.unread_body() {
                Some(refusal) => refusal.error.to_http_response().ok(),
                None => Some(failure),
            },
            response => response,
        };
        let mut response = response.unwrap_or_else(errors::unanswerable);
        visit.end(&self.gateway, response.status()).await;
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

impl Call {
    fn of<T>(mut request: S3Request<T>) -> Answer<(Self, T)> {
        let visit = request.extensions.remove::<Arc<Visit>>();
        let (store, visit) = visit
            .and_then(|visit| Some((visit.store()?, visit)))
            .ok_or_else(|| Error::internal("the request was not admitted"))?;
        visit.start();
        let call = Self {
            store,
            visit,
            headers: request.headers,
            trailers: request.trailing_headers,
            region: request.region.map(|region| region.as_str().into()),
        };
        Ok((call, request.input))
    }

    /// Refuses an upload that has ended without a byte, unless it has said that it has none. A client or proxy that
    /// loses a body must not empty an object.
    fn require_declared(&self, length: u64) -> Answer<()> {
        if length > 0 || self.visit.has_length() {
            Ok(())
        } else {
            refuse(
                S3ErrorCode::MissingContentLength,
                "an upload without bytes needs Content-Length: 0",
            )
        }
    }

    fn body(&self, body: Option<StreamingBlob>) -> store::Body<'_> {
        let bytes = futures::stream::iter(body)
            .flatten()
            .inspect(|_| self.visit.pass_on());
        bytes.map_err(errors::of_body).boxed()
    }
}

fn timestamp(millis: u64) -> Timestamp {
    // Anyone can set a file's time.
    (UNIX_EPOCH + Duration::from_millis(millis.min(LATEST_MILLIS))).into()
}

fn owner(name: &str) -> Owner {
    Owner {
        id: Some(name.into()),
        display_name: Some(name.into()),
    }
}

struct Operations;

/// Has each of `s3s`'s operations answered by the method of `Call` with its name.
macro_rules! operations {
    ($($name:ident: $input:ident -> $output:ident;)*) => {
        #[tonic::async_trait]
        impl S3 for Operations {$(
            async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let (call, input) = Call::of(request)?;
                let output = call.$name(input).await;
                Ok(S3Response::new(output.inspect_err(|refusal| call.visit.note(refusal))?))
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
