//! The listing of a bucket's keys, in both versions.

use base64::prelude::*;
use s3s::S3ErrorCode;
use s3s::dto::*;
use tarn_proto::limits;

use super::errors::{Answer, refuse};
use super::objects::etag_of;
use super::{Call, owner, timestamp};
use crate::messages::escape_path;
use crate::store::{KeyQuery, Listed};

/// A key or a part of one, as a listing with this `encoding` has it.
pub fn encoded(text: &str, encoding: &Option<EncodingType>) -> String {
    if encoding.is_some() {
        escape_path(text)
    } else {
        text.into()
    }
}

pub fn page_size(asked: Option<i32>) -> Answer<usize> {
    match usize::try_from(asked.unwrap_or(i32::MAX)) {
        Ok(asked) => Ok(asked.min(limits::PAGE)),
        Err(_) => refuse(
            S3ErrorCode::InvalidArgument,
            "a page cannot have a negative size",
        ),
    }
}

/// The key after which the listing goes on.
fn key_in_token(token: &str) -> Answer<String> {
    match BASE64_URL_SAFE_NO_PAD.decode(token).map(String::from_utf8) {
        Ok(Ok(key)) => Ok(key),
        _ => refuse(
            S3ErrorCode::InvalidArgument,
            "that continuation token is not from a listing",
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
        let query = KeyQuery {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: input.marker.unwrap_or_default(),
            limit: page_size(input.max_keys)?,
        };
        let page = self
            .page(&input.bucket, &query, &input.encoding_type)
            .await?;
        let shown = |text: String| encoded(&text, &input.encoding_type);
        Ok(ListObjectsOutput {
            name: Some(input.bucket),
            prefix: Some(shown(query.prefix)),
            marker: Some(shown(query.after)),
            delimiter: input.delimiter.map(shown),
            max_keys: Some(query.limit as i32),
            is_truncated: Some(page.next.is_some()),
            next_marker: page.next.map(shown),
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            encoding_type: input.encoding_type,
            ..Default::default()
        })
    }

    pub(super) async fn list_objects_v2(
        &self,
        input: ListObjectsV2Input,
    ) -> Answer<ListObjectsV2Output> {
        let limit = page_size(input.max_keys)?;
        let after = match input.continuation_token.as_deref() {
            None | Some("") => input.start_after.clone().unwrap_or_default(),
            Some(token) => key_in_token(token)?,
        };
        let query = KeyQuery {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after,
            limit,
        };
        let page = self
            .page(&input.bucket, &query, &input.encoding_type)
            .await?;
        let shown = |text: String| encoded(&text, &input.encoding_type);
        Ok(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(shown(query.prefix)),
            start_after: input.start_after.map(shown),
            delimiter: input.delimiter.map(shown),
            max_keys: Some(limit as i32),
            key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next.is_some()),
            next_continuation_token: page.next.map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
            continuation_token: input.continuation_token,
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            encoding_type: input.encoding_type,
            ..Default::default()
        })
    }
}
