//! Reading, writing and deleting objects.
//!
//! What an object has besides its bytes is in extended attributes: `user.NAME` for its metadata, and `s3.NAME` for its
//! headers and checksums.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use s3s::dto::{self, *};
use s3s::{S3Error, S3ErrorCode};
use tarn_proto::limits;
use tarn_proto::wire::ObjectLabel;

use super::conditions::{Preconditions, copy_preconditions};
use super::digests::{Checksums, with_checksums};
use super::errors::{Answer, Refusal, refuse};
use super::{Call, sources, timestamp};
use crate::store::{self, Body, Condition, ObjectKey, Observed, Store};

const KEPT_HEADERS: [&str; 6] = [
    "content-type",
    "content-encoding",
    "content-disposition",
    "content-language",
    "cache-control",
    "expires",
];
/// How the names of the attributes start.
const METADATA: &str = "user.";
const HEADER: &str = "s3.";
const CHECKSUM: &str = "s3.checksum-";

const METADATA_BYTES: usize = 8 << 10;
const EMPTY_MD5: &str = "d41d8cd98f00b204e9800998ecf8427e";
const DELETES_AT_ONCE: usize = 32;

type Attributes = BTreeMap<String, Bytes>;

pub fn etag_of(store: &Store, file: &Observed) -> ETag {
    ETag::Strong(if file.entry.folder {
        EMPTY_MD5.into()
    } else {
        store.etag(file)
    })
}

/// Those of `attributes` that start with `prefix` and that a header can hold.
fn named(attributes: &Attributes, prefix: &str) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    for (name, value) in attributes {
        if let Some(name) = name.strip_prefix(prefix)
            && http::HeaderName::from_lowercase(name.as_bytes()).is_ok()
            && let Ok(value) = str::from_utf8(value)
            && !value.contains(|c: char| c.is_control() && c != '\t')
        {
            found.insert(name.into(), value.into());
        }
    }
    found
}

/// `s3s` wants a body that threads can share.
struct Shared(Mutex<Body<'static>>);

impl Stream for Shared {
    type Item = tarn_proto::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.lock().poll_next_unpin(context)
    }
}

/// The answer to a GET or a HEAD but for its body, with the object and the range of it that was asked for.
macro_rules! describe {
    ($call:expr, $input:ident, $output:ident) => {{
        let preconditions = Preconditions {
            matches: $input.if_match,
            differs: $input.if_none_match,
            modified_since: $input.if_modified_since,
            unmodified_since: $input.if_unmodified_since,
        };
        let object = $call.find(&$input.bucket, &$input.key).await?;
        preconditions.check(&$call.store, &object.file, S3ErrorCode::NotModified)?;
        let file = &object.file;
        let mut headers = named(&object.attributes, HEADER);
        let range = $input
            .range
            .map_or(Ok(0..file.length), |range| range.check(file.length))
            .map_err(S3Error::from)?;
        let has_checksums = $input.checksum_mode.is_some()
            && $input.range.is_none()
            && file.entry.valid_digest(file.length).is_some();
        let checksums = if has_checksums {
            named(&object.attributes, CHECKSUM)
        } else {
            Checksums::new()
        };
        let output = $output {
            accept_ranges: Some("bytes".into()),
            content_length: Some((range.end - range.start) as i64),
            content_range: $input.range.map(|_| {
                format!(
                    "bytes {}-{}/{}",
                    range.start,
                    range.end.saturating_sub(1),
                    file.length
                )
            }),
            e_tag: Some(etag_of(&$call.store, file)),
            last_modified: Some(timestamp(file.modified)),
            content_type: $input
                .response_content_type
                .or(headers.remove("content-type"))
                .or(Some("application/octet-stream".into())),
            content_encoding: $input
                .response_content_encoding
                .or(headers.remove("content-encoding")),
            content_disposition: $input
                .response_content_disposition
                .or(headers.remove("content-disposition")),
            content_language: $input
                .response_content_language
                .or(headers.remove("content-language")),
            cache_control: $input
                .response_cache_control
                .or(headers.remove("cache-control")),
            expires: $input.response_expires.or(headers
                .get("expires")
                .and_then(|time| Timestamp::parse(TimestampFormat::HttpDate, time).ok())),
            metadata: Some(named(&object.attributes, METADATA).into_iter().collect()),
            ..Default::default()
        };
        (with_checksums!(output, checksums), object, range)
    }};
}

impl Call {
    async fn find(&self, bucket: &str, key: &str) -> Answer<store::Object> {
        let key = self.store.object_key(bucket, key)?;
        if let Some(object) = self.store.object(&key).await? {
            return Ok(object);
        }
        self.bucket(bucket).await?;
        refuse(S3ErrorCode::NoSuchKey, "there is no such key")
    }

    pub(super) async fn bytes_of(
        &self,
        object: &store::Object,
        range: Range<u64>,
    ) -> Answer<Body<'static>> {
        match &object.handle {
            Some(handle) => Ok(self.store.read_stream(handle.clone(), range).await?),
            None => Ok(stream::empty().boxed()),
        }
    }

    /// The object that a copy is of.
    pub(super) async fn source(
        &self,
        source: &CopySource,
        preconditions: Preconditions,
    ) -> Answer<store::Object> {
        let CopySource::Bucket {
            bucket,
            key,
            version_id,
        } = source
        else {
            return refuse(
                S3ErrorCode::NotImplemented,
                "a copy's source is a bucket and a key",
            );
        };
        if version_id.as_deref().is_some_and(|id| id != "null") {
            return refuse(
                S3ErrorCode::NotImplemented,
                "Tarn keeps no versions of an object",
            );
        }
        let object = self.find(bucket, key).await?;
        preconditions.check(&self.store, &object.file, S3ErrorCode::PreconditionFailed)?;
        Ok(object)
    }

    /// What the request gives its object.
    pub(super) fn attributes(&self, metadata: Option<Metadata>) -> Answer<Attributes> {
        let kept = |name: &str| {
            let value = String::from_utf8_lossy(self.headers.get(name)?.as_bytes());
            // This encoding is the request's, and not the object's.
            let value = value
                .trim_start_matches("aws-chunked")
                .trim_end_matches("aws-chunked")
                .trim_matches([',', ' ']);
            (!value.is_empty()).then(|| (format!("{HEADER}{name}"), value.to_owned()))
        };
        let all = metadata
            .into_iter()
            .flatten()
            .map(|(name, value)| (format!("{METADATA}{name}"), value))
            .chain(KEPT_HEADERS.into_iter().filter_map(kept));
        let all = Attributes::from_iter(all.map(|(name, value)| (name, value.into())));
        let bytes: usize = all
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        if bytes <= METADATA_BYTES && all.keys().all(|name| name.len() <= limits::NAME_BYTES) {
            Ok(all)
        } else {
            refuse(
                S3ErrorCode::MetadataTooLarge,
                "an object's metadata and headers hold up to 8 KiB",
            )
        }
    }

    /// Tells a missing bucket from a missing key.
    pub(super) async fn in_bucket<T>(
        &self,
        bucket: &str,
        outcome: tarn_proto::Result<T>,
    ) -> Answer<T> {
        if outcome.as_ref().is_err_and(|error| error.is_absence()) {
            self.bucket(bucket).await?;
        }
        Ok(outcome?)
    }

    async fn write(
        &self,
        bucket: &str,
        key: &ObjectKey,
        body: Body<'_>,
        mut attributes: Attributes,
        source: Option<&Observed>,
    ) -> Answer<(ETag, Checksums)> {
        let condition = self.condition()?;
        let (received, digest, checksums) = self.take_in(&key.path, body, false).await?;
        if source.is_none() && !key.is_folder {
            self.require_declared(digest.length)?;
        }
        attributes.extend(
            checksums
                .iter()
                .map(|(name, value)| (format!("{CHECKSUM}{name}"), value.clone().into())),
        );
        let label = ObjectLabel { digest, attributes };
        let succession = source.map(sources::of_copy).unwrap_or_default();
        let outcome = self
            .store
            .put_object(key, received, label, succession, &condition)
            .await;
        self.in_bucket(bucket, outcome).await?;
        Ok((ETag::Strong(digest.etag()), checksums))
    }

    pub(super) async fn head_object(&self, input: HeadObjectInput) -> Answer<HeadObjectOutput> {
        let (output, ..) = describe!(self, input, HeadObjectOutput);
        Ok(output)
    }

    pub(super) async fn get_object(&self, input: GetObjectInput) -> Answer<GetObjectOutput> {
        let (output, object, range) = describe!(self, input, GetObjectOutput);
        let bytes = self.bytes_of(&object, range).await?;
        Ok(GetObjectOutput {
            body: Some(StreamingBlob::wrap(Shared(Mutex::new(bytes)))),
            ..output
        })
    }

    /// No object has tags, but some clients ask before they copy.
    pub(super) async fn get_object_tagging(
        &self,
        input: GetObjectTaggingInput,
    ) -> Answer<GetObjectTaggingOutput> {
        self.find(&input.bucket, &input.key).await?;
        Ok(Default::default())
    }

    pub(super) async fn put_object(&self, input: PutObjectInput) -> Answer<PutObjectOutput> {
        let key = self.store.object_key(&input.bucket, &input.key)?;
        let attributes = self.attributes(input.metadata)?;
        let (etag, checksums) = self
            .write(&input.bucket, &key, self.body(input.body), attributes, None)
            .await?;
        let output = PutObjectOutput {
            e_tag: Some(etag),
            ..Default::default()
        };
        Ok(with_checksums!(output, checksums))
    }

    pub(super) async fn copy_object(&self, input: CopyObjectInput) -> Answer<CopyObjectOutput> {
        let key = self.store.object_key(&input.bucket, &input.key)?;
        let preconditions = copy_preconditions!(input);
        let source = self.source(&input.copy_source, preconditions).await?;
        let mut attributes = if input
            .metadata_directive
            .is_some_and(|directive| directive.as_str() == MetadataDirective::REPLACE)
        {
            self.attributes(input.metadata)?
        } else {
            source.attributes.clone()
        };
        attributes.retain(|name, _| !name.starts_with(CHECKSUM));
        let bytes = self.bytes_of(&source, 0..source.file.length).await?;
        let (etag, checksums) = self
            .write(&input.bucket, &key, bytes, attributes, Some(&source.file))
            .await?;
        let result = CopyObjectResult {
            e_tag: Some(etag),
            last_modified: Some(timestamp(tarn_proto::now())),
            ..Default::default()
        };
        Ok(CopyObjectOutput {
            copy_object_result: Some(with_checksums!(result, checksums)),
            ..Default::default()
        })
    }

    pub(super) async fn delete_object(
        &self,
        input: DeleteObjectInput,
    ) -> Answer<DeleteObjectOutput> {
        let key = self.store.object_key(&input.bucket, &input.key)?;
        let condition = input.if_match.map_or(Condition::None, |wanted| {
            Condition::Present(wanted.as_etag().map(|etag| etag.value().into()))
        });
        self.bucket(&input.bucket).await?;
        self.store.delete_object(key, condition).await?;
        Ok(Default::default())
    }

    async fn delete_one(&self, bucket: &str, object: &ObjectIdentifier) -> Answer<()> {
        if object.version_id.as_ref().is_some_and(|id| id != "null")
            || object.size.is_some()
            || object.last_modified_time.is_some()
        {
            return refuse(
                S3ErrorCode::NotImplemented,
                "an object is named by its key, and perhaps its ETag",
            );
        }
        let key = self.store.object_key(bucket, &object.key)?;
        self.store.count_change().await?;
        let condition = object.e_tag.as_ref().map_or(Condition::None, |etag| {
            Condition::Present(Some(etag.value().into()))
        });
        Ok(self.store.delete_object(key, condition).await?)
    }

    pub(super) async fn delete_objects(
        &self,
        DeleteObjectsInput { bucket, delete, .. }: DeleteObjectsInput,
    ) -> Answer<DeleteObjectsOutput> {
        limits::check(delete.objects.len(), limits::PAGE, "keys in one request")?;
        self.bucket(&bucket).await?;
        let remove = async |object: ObjectIdentifier| {
            let outcome = self.delete_one(&bucket, &object).await;
            (Some(object.key), outcome)
        };
        let outcomes: Vec<_> = stream::iter(Vec::from_iter(delete.objects.into_iter().map(remove)))
            .buffered(DELETES_AT_ONCE)
            .collect()
            .await;
        let mut deleted = Vec::new();
        let mut errors = Vec::new();
        for (key, outcome) in outcomes {
            match outcome {
                Ok(()) => deleted.push(DeletedObject {
                    key,
                    ..Default::default()
                }),
                Err(Refusal { error, .. }) => errors.push(dto::Error {
                    key,
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(Into::into),
                    version_id: None,
                }),
            }
        }
        self.store.detail(format!(
            "{} deleted, {} refused",
            deleted.len(),
            errors.len()
        ));
        Ok(DeleteObjectsOutput {
            deleted: Some(deleted).filter(|_| delete.quiet != Some(true)),
            errors: Some(errors),
            ..Default::default()
        })
    }
}
