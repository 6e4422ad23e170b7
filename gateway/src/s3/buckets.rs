//! Buckets, and the listing of their keys.

use base64::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::S3ErrorCode;
use s3s::dto::*;
use tarn_proto::{ErrorKind, Path, limits};

use super::errors::{Answer, refuse};
use super::objects::etag_of;
use super::{Call, timestamp};
use crate::store::{KeyQuery, Listed, patiently};

const IN_KEY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.');

/// A key or a part of one, as a listing with this `encoding` has it.
pub fn encoded(text: &str, encoding: &Option<EncodingType>) -> String {
    if encoding.is_some() {
        utf8_percent_encode(text, IN_KEY).to_string()
    } else {
        text.into()
    }
}

/// The size of a page.
pub fn most(asked: Option<i32>) -> Answer<usize> {
    match usize::try_from(asked.unwrap_or(i32::MAX)) {
        Ok(asked) => Ok(asked.min(limits::PAGE)),
        Err(_) => refuse(
            S3ErrorCode::InvalidArgument,
            "a page cannot have a negative size",
        ),
    }
}

struct Page {
    objects: Vec<Object>,
    prefixes: Vec<CommonPrefix>,
    /// The last key or prefix, if more follow.
    next: Option<String>,
}

impl Call {
    /// The folder of a bucket that exists.
    pub(super) async fn bucket(&self, name: &str) -> Answer<Path> {
        let path = self.store.bucket_path(name)?;
        if self.store.is_folder(&path).await? {
            Ok(path)
        } else {
            refuse(
                S3ErrorCode::NoSuchBucket,
                "the account has no top-level folder of that name",
            )
        }
    }

    pub(super) async fn list_buckets(&self, input: ListBucketsInput) -> Answer<ListBucketsOutput> {
        let root = &self.store.path("/")?;
        let limit = input
            .max_buckets
            .map_or(10_000, |most| most.clamp(1, 10_000) as usize);
        let mut after = input.continuation_token.unwrap_or_default();
        let mut buckets = Vec::new();
        loop {
            let (page, next) = patiently(|| {
                self.store
                    .observe_page(root, after.clone(), (limit - buckets.len()) as u32)
            })
            .await?;
            let folders = page.iter().filter(|entry| {
                entry.entry.folder
                    && entry
                        .path
                        .name()
                        .starts_with(input.prefix.as_deref().unwrap_or_default())
            });
            buckets.extend(folders.map(|folder| Bucket {
                name: Some(folder.path.name().into()),
                creation_date: Some(timestamp(folder.entry.created)),
                bucket_region: None,
            }));
            after = next;
            if after.is_empty() || buckets.len() == limit {
                let continuation_token = Some(after).filter(|after| !after.is_empty());
                let owner = Some(owner(&self.store.caller().account));
                return Ok(ListBucketsOutput {
                    buckets: Some(buckets),
                    continuation_token,
                    owner,
                    prefix: input.prefix,
                });
            }
        }
    }

    pub(super) async fn create_bucket(
        &self,
        input: CreateBucketInput,
    ) -> Answer<CreateBucketOutput> {
        let store = &self.store;
        let path = &self.store.bucket_path(&input.bucket)?;
        match store
            .once_for_all(path, |ticket| store.make_folder(ticket, path, false, None))
            .await
        {
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists && store.is_folder(path).await? =>
            {
                refuse(
                    S3ErrorCode::BucketAlreadyOwnedByYou,
                    "the account has that bucket already",
                )
            }
            outcome => Ok(outcome.map(|()| Default::default())?),
        }
    }

    pub(super) async fn head_bucket(&self, input: HeadBucketInput) -> Answer<HeadBucketOutput> {
        self.bucket(&input.bucket).await.map(|_| HeadBucketOutput {
            bucket_region: self.region.clone(),
            ..Default::default()
        })
    }

    pub(super) async fn delete_bucket(
        &self,
        input: DeleteBucketInput,
    ) -> Answer<DeleteBucketOutput> {
        Ok(self
            .store
            .delete_bucket(&self.bucket(&input.bucket).await?)
            .await
            .map(|()| Default::default())?)
    }

    /// It is wherever the client thinks.
    pub(super) async fn get_bucket_location(
        &self,
        input: GetBucketLocationInput,
    ) -> Answer<GetBucketLocationOutput> {
        self.bucket(&input.bucket)
            .await
            .map(|_| GetBucketLocationOutput {
                location_constraint: self.region.clone().map(Into::into),
            })
    }

    /// It was never turned on.
    pub(super) async fn get_bucket_versioning(
        &self,
        input: GetBucketVersioningInput,
    ) -> Answer<GetBucketVersioningOutput> {
        self.bucket(&input.bucket).await.map(|_| Default::default())
    }

    async fn page(
        &self,
        bucket: &str,
        query: &KeyQuery,
        encoding: &Option<EncodingType>,
    ) -> Answer<Page> {
        let (items, has_more) = self
            .store
            .list_keys(&self.store.bucket_path(bucket)?, query)
            .await?;
        if items.is_empty() {
            self.bucket(bucket).await?;
        }
        let mut page = Page {
            objects: Vec::new(),
            prefixes: Vec::new(),
            next: items
                .last()
                .filter(|_| has_more)
                .map(|last| last.key.clone()),
        };
        for Listed { key, object } in items {
            let key = Some(encoded(&key, encoding));
            match object {
                None => page.prefixes.push(CommonPrefix { prefix: key }),
                Some(file) => page.objects.push(Object {
                    key,
                    e_tag: Some(etag_of(&self.store, &file)),
                    size: Some(file.length as i64),
                    last_modified: Some(timestamp(file.modified)),
                    owner: Some(owner(&file.access.owner)),
                    storage_class: Some(ObjectStorageClass::from_static(
                        ObjectStorageClass::STANDARD,
                    )),
                    ..Default::default()
                }),
            }
        }
        Ok(page)
    }

    pub(super) async fn list_objects(&self, input: ListObjectsInput) -> Answer<ListObjectsOutput> {
        let ListObjectsInput {
            bucket,
            delimiter,
            encoding_type,
            marker,
            max_keys,
            prefix,
            ..
        } = input;
        let limit = most(max_keys)?;
        let text = |text: &Option<String>| text.clone().unwrap_or_default();
        let query = KeyQuery {
            prefix: text(&prefix),
            delimiter: text(&delimiter),
            after: text(&marker),
            limit,
        };
        let page = self.page(&bucket, &query, &encoding_type).await?;
        let shown = |text: Option<String>| text.map(|text| encoded(&text, &encoding_type));
        Ok(ListObjectsOutput {
            name: Some(bucket),
            prefix: shown(Some(text(&prefix))),
            marker: shown(Some(text(&marker))),
            delimiter: shown(delimiter),
            max_keys: Some(limit as i32),
            is_truncated: Some(page.next.is_some()),
            next_marker: shown(page.next),
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            encoding_type,
            ..Default::default()
        })
    }

    pub(super) async fn list_objects_v2(
        &self,
        input: ListObjectsV2Input,
    ) -> Answer<ListObjectsV2Output> {
        let ListObjectsV2Input {
            bucket,
            continuation_token,
            delimiter,
            encoding_type,
            max_keys,
            prefix,
            start_after,
            ..
        } = input;
        let limit = most(max_keys)?;
        let text = |text: &Option<String>| text.clone().unwrap_or_default();
        let after = match continuation_token
            .as_ref()
            .filter(|token| !token.is_empty())
            .map(|token| BASE64_URL_SAFE_NO_PAD.decode(token).map(String::from_utf8))
        {
            Some(Ok(Ok(key))) => key,
            Some(_) => {
                return refuse(
                    S3ErrorCode::InvalidArgument,
                    "that continuation token is not from a listing",
                );
            }
            None => text(&start_after),
        };
        let query = KeyQuery {
            prefix: text(&prefix),
            delimiter: text(&delimiter),
            after,
            limit,
        };
        let page = self.page(&bucket, &query, &encoding_type).await?;
        let shown = |text: Option<String>| text.map(|text| encoded(&text, &encoding_type));
        Ok(ListObjectsV2Output {
            name: Some(bucket),
            prefix: shown(Some(text(&prefix))),
            start_after: shown(start_after),
            delimiter: shown(delimiter),
            max_keys: Some(limit as i32),
            key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next.is_some()),
            next_continuation_token: page.next.map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
            continuation_token,
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            encoding_type,
            ..Default::default()
        })
    }
}

pub fn owner(name: &str) -> Owner {
    Owner {
        id: Some(name.into()),
        display_name: Some(name.into()),
    }
}
