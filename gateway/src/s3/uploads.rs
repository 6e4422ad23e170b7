//! Multipart uploads.
//!
//! A part that is sent again replaces itself. A completion that is sent again finds its upload gone, and succeeds if
//! the object has the ETag that it would have given it. An upload that nobody ends expires with its parts.

use std::collections::HashMap;

use s3s::S3ErrorCode;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::*;
use tarn_proto::wire::{Digest, PartSource, Upload, UploadedPart};
use tarn_proto::{ErrorKind, Path, limits};

use super::conditions::{Preconditions, copy_preconditions};
use super::digests::{self, Checksums, with_checksums};
use super::errors::{Answer, refuse};
use super::listing::{encoded, page_size};
use super::{Call, owner, sources, timestamp};
use crate::store::{Body, ObjectKey};

fn show_id(id: u64) -> String {
    format!("{id:016x}")
}

fn parse_id(text: &str) -> Answer<u64> {
    u64::from_str_radix(text, 16)
        .or_else(|_| refuse(S3ErrorCode::NoSuchUpload, "that is not an upload's id"))
}

fn etag(digest: Digest) -> Option<ETag> {
    Some(ETag::Strong(digest.etag()))
}

/// The ETag of an object of these parts.
fn etag_of_whole(parts: &[CompletedPart]) -> Option<String> {
    let md5s: Option<Vec<_>> = parts
        .iter()
        .map(|part| {
            u128::from_str_radix(part.e_tag.as_ref()?.value(), 16)
                .ok()
                .map(u128::to_be_bytes)
        })
        .collect();
    Some(Digest::new(Md5::checksum(&md5s?.concat()), 0, parts.len() as u32).etag())
}

/// The parts that were `named`, each of which has to be as the client thinks.
fn select<'a>(
    stored: &'a [UploadedPart],
    named: &[CompletedPart],
) -> Answer<Vec<&'a UploadedPart>> {
    if named.is_empty() {
        return refuse(
            S3ErrorCode::MalformedXML,
            "an upload needs at least one part",
        );
    }
    if !named.is_sorted_by(|first, second| first.part_number < second.part_number) {
        return refuse(
            S3ErrorCode::InvalidPartOrder,
            "the parts are not in rising order",
        );
    }
    let stored =
        HashMap::<_, _>::from_iter(stored.iter().map(|part| (Some(part.number as i32), part)));
    let find = |named: &CompletedPart| {
        let part = *stored.get(&named.part_number)?;
        let sums = [
            ("crc32", &named.checksum_crc32),
            ("crc32c", &named.checksum_crc32c),
            ("crc64nvme", &named.checksum_crc64nvme),
            ("sha1", &named.checksum_sha1),
            ("sha256", &named.checksum_sha256),
        ];
        let agrees = sums
            .iter()
            .all(|(name, sum)| sum.is_none() || sum.as_ref() == part.checksums.get(*name));
        (agrees && named.e_tag.as_ref()?.value() == part.digest.etag()).then_some(part)
    };
    match named.iter().map(find).collect() {
        Some(parts) => Ok(parts),
        None => refuse(
            S3ErrorCode::InvalidPart,
            "a part is missing, or has another ETag or checksum",
        ),
    }
}

impl Call {
    /// An upload's path and id.
    fn target(&self, bucket: &str, key: &str, id: &str) -> Answer<(Path, u64)> {
        Ok((self.store.object_key(bucket, key)?.path, parse_id(id)?))
    }

    pub(super) async fn create_multipart_upload(
        &self,
        input: CreateMultipartUploadInput,
    ) -> Answer<CreateMultipartUploadOutput> {
        let key = self.store.object_key(&input.bucket, &input.key)?;
        let attributes = self.attributes(input.metadata)?;
        self.bucket(&input.bucket).await?;
        let id = self.store.start_upload(&key, attributes).await?;
        Ok(CreateMultipartUploadOutput {
            upload_id: Some(show_id(id)),
            bucket: Some(input.bucket),
            key: Some(input.key),
            checksum_algorithm: input.checksum_algorithm,
            checksum_type: input.checksum_type,
            ..Default::default()
        })
    }

    async fn add_part(
        &self,
        (path, id): (Path, u64),
        number: i32,
        body: Body<'_>,
        source: Option<PartSource>,
    ) -> Answer<(Digest, Checksums)> {
        if !(1..=limits::UPLOAD_PARTS as i32).contains(&number) {
            return refuse(
                S3ErrorCode::InvalidArgument,
                "a part's number is from 1 to 10,000",
            );
        }
        let upload = self.store.upload_parts(&path, id, 0, 0).await?.upload;

        let (received, digest, checksums) = self.take_in(&path, body, true).await?;
        let mut part = UploadedPart {
            number: number as u32,
            digest,
            checksums: checksums.clone(),
            time: tarn_proto::now(),
            ..Default::default()
        };
        match source {
            Some(source) => sources::note(&mut part, &source),
            None => self.require_declared(digest.length)?,
        }
        self.store.add_part(upload.name, part, received).await?;
        Ok((digest, checksums))
    }

    pub(super) async fn upload_part(&self, input: UploadPartInput) -> Answer<UploadPartOutput> {
        let target = self.target(&input.bucket, &input.key, &input.upload_id)?;
        let body = self.body(input.body);
        let (digest, checksums) = self.add_part(target, input.part_number, body, None).await?;
        let output = UploadPartOutput {
            e_tag: etag(digest),
            ..Default::default()
        };
        Ok(with_checksums!(output, checksums))
    }

    pub(super) async fn upload_part_copy(
        &self,
        input: UploadPartCopyInput,
    ) -> Answer<UploadPartCopyOutput> {
        let target = self.target(&input.bucket, &input.key, &input.upload_id)?;
        let preconditions = copy_preconditions!(input);
        let source = self.source(&input.copy_source, preconditions).await?;
        let range = match input.copy_source_range.as_deref().map(Range::parse) {
            None => 0..source.file.length,
            Some(Ok(Range::Int {
                first,
                last: Some(last),
            })) if last < source.file.length => first..last + 1,
            Some(_) => {
                return refuse(
                    S3ErrorCode::InvalidArgument,
                    "a part's range is bytes=FIRST-LAST, within its source",
                );
            }
        };
        let origin = PartSource {
            access: source.file.access.clone(),
            file: source.file.entry.id,
            offset: range.start,
            length: source.file.length,
        };
        let bytes = self.bytes_of(&source, range).await?;
        let (digest, _) = self
            .add_part(target, input.part_number, bytes, Some(origin))
            .await?;
        let result = CopyPartResult {
            e_tag: etag(digest),
            last_modified: Some(timestamp(tarn_proto::now())),
            ..Default::default()
        };
        Ok(UploadPartCopyOutput {
            copy_part_result: Some(result),
            ..Default::default()
        })
    }

    pub(super) async fn complete_multipart_upload(
        &self,
        input: CompleteMultipartUploadInput,
    ) -> Answer<CompleteMultipartUploadOutput> {
        let (path, id) = self.target(&input.bucket, &input.key, &input.upload_id)?;
        let condition = self.condition()?;
        let named = input
            .multipart_upload
            .and_then(|upload| upload.parts)
            .unwrap_or_default();
        let checksums = digests::given(&self.headers);
        let outcome = match self.store.whole_upload(&path, id).await {
            Ok(upload) => {
                let parts = select(&upload.parts, &named)?;
                for (algorithm, value) in &checksums {
                    digests::check_joined(&parts, algorithm, value)?;
                }
                let digest = digests::joined(&parts);
                let succession = sources::of_parts(&parts)?;
                let numbers = parts.iter().map(|part| part.number).collect();
                if input
                    .mpu_object_size
                    .is_some_and(|size| size as u64 != digest.length)
                {
                    return refuse(
                        S3ErrorCode::InvalidRequest,
                        "the parts are not as long as the object was declared to be",
                    );
                }
                self.store
                    .complete_upload(&path, upload, &numbers, digest, succession, &condition)
                    .await
            }
            Err(error) => Err(error),
        };
        let etag = etag_of_whole(&named);
        // An attempt whose answer was lost has made the object.
        let is_repeat = outcome
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::LeaseLost)
            && self.has_etag(path, etag.as_deref()).await?;
        if !is_repeat {
            self.in_bucket(&input.bucket, outcome).await?;
        }
        let output = CompleteMultipartUploadOutput {
            e_tag: etag.map(ETag::Strong),
            bucket: Some(input.bucket),
            key: Some(input.key),
            ..Default::default()
        };
        Ok(with_checksums!(output, checksums))
    }

    /// Whether there is an object at `path` with this ETag.
    async fn has_etag(&self, path: Path, etag: Option<&str>) -> Answer<bool> {
        let key = ObjectKey {
            path,
            is_folder: false,
        };
        let object = self.store.object(&key).await?;
        Ok(object.is_some_and(|object| etag == Some(&self.store.etag(&object.file))))
    }

    pub(super) async fn abort_multipart_upload(
        &self,
        input: AbortMultipartUploadInput,
    ) -> Answer<AbortMultipartUploadOutput> {
        let (path, id) = self.target(&input.bucket, &input.key, &input.upload_id)?;
        let found = self.store.whole_upload(&path, id).await?;
        self.store
            .end_upload(found.upload.name, found.parts)
            .await?;
        Ok(Default::default())
    }

    pub(super) async fn list_parts(&self, input: ListPartsInput) -> Answer<ListPartsOutput> {
        let (path, id) = self.target(&input.bucket, &input.key, &input.upload_id)?;
        let limit = page_size(input.max_parts)? as u32;
        let after = input.part_number_marker.unwrap_or(0).max(0) as u32;
        let found = self.store.upload_parts(&path, id, after, limit).await?;
        let last = found.parts.last().map(|last| last.number);
        let has_more = match last {
            Some(last) => {
                let next = self.store.upload_parts(&path, id, last, 1).await?;
                !next.parts.is_empty()
            }
            None => false,
        };
        let part = |part: &UploadedPart| {
            let described = Part {
                part_number: Some(part.number as i32),
                e_tag: etag(part.digest),
                size: Some(part.digest.length as i64),
                last_modified: Some(timestamp(part.time)),
                ..Default::default()
            };
            with_checksums!(described, part.checksums)
        };
        Ok(ListPartsOutput {
            parts: Some(found.parts.iter().map(part).collect()),
            is_truncated: Some(has_more),
            max_parts: Some(limit as i32),
            part_number_marker: input.part_number_marker,
            next_part_number_marker: last.map(|number| number as i32),
            owner: Some(owner(&found.upload.user)),
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            ..Default::default()
        })
    }

    pub(super) async fn list_multipart_uploads(
        &self,
        input: ListMultipartUploadsInput,
    ) -> Answer<ListMultipartUploadsOutput> {
        if input
            .delimiter
            .is_some_and(|delimiter| !delimiter.is_empty())
        {
            return refuse(
                S3ErrorCode::NotImplemented,
                "uploads are listed without a delimiter",
            );
        }
        let bucket = self.bucket(&input.bucket).await?;
        let limit = page_size(input.max_uploads)?;
        let id = input
            .upload_id_marker
            .as_deref()
            .filter(|id| !id.is_empty())
            .map_or(Ok(u64::MAX), parse_id)?;
        let prefix = input.prefix.as_deref().unwrap_or_default();
        let after = input.key_marker.as_deref().unwrap_or_default();
        let found = self
            .store
            .list_uploads(&bucket, prefix, (after, id), limit + 1)
            .await?;
        let describe = |upload: &Upload| MultipartUpload {
            key: Some(encoded(
                &upload.name.path[bucket.qualified().len() + 1..],
                &input.encoding_type,
            )),
            upload_id: Some(show_id(upload.name.id)),
            initiated: Some(timestamp(upload.started)),
            owner: Some(owner(&upload.user)),
            ..Default::default()
        };
        let uploads = Vec::from_iter(found.iter().take(limit).map(describe));
        Ok(ListMultipartUploadsOutput {
            is_truncated: Some(found.len() > limit),
            max_uploads: Some(limit as i32),
            prefix: Some(encoded(prefix, &input.encoding_type)),
            next_key_marker: uploads.last().and_then(|last| last.key.clone()),
            next_upload_id_marker: uploads.last().and_then(|last| last.upload_id.clone()),
            uploads: Some(uploads),
            bucket: Some(input.bucket),
            encoding_type: input.encoding_type,
            ..Default::default()
        })
    }
}
