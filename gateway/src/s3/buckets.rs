//! Buckets, which are an account's top-level folders.

use s3s::S3ErrorCode;
use s3s::dto::*;
use tarn_proto::{ErrorKind, Path};

use super::errors::{Answer, refuse};
use super::{Call, owner, timestamp};
use crate::store::patiently;

const BUCKETS_IN_PAGE: i32 = 10_000;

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
        let asked = input.max_buckets.unwrap_or(BUCKETS_IN_PAGE);
        let limit = asked.clamp(1, BUCKETS_IN_PAGE) as usize;
        let prefix = input.prefix.as_deref().unwrap_or_default();
        let mut after = input.continuation_token.unwrap_or_default();
        let mut buckets = Vec::new();
        loop {
            let (page, next) = patiently(|| {
                self.store
                    .observe_page(root, after.clone(), (limit - buckets.len()) as u32)
            })
            .await?;
            let folders = page
                .iter()
                .filter(|found| found.entry.folder && found.path.name().starts_with(prefix));
            buckets.extend(folders.map(|folder| Bucket {
                name: Some(folder.path.name().into()),
                creation_date: Some(timestamp(folder.entry.created)),
                bucket_region: None,
            }));
            after = next;
            if after.is_empty() || buckets.len() == limit {
                break;
            }
        }
        Ok(ListBucketsOutput {
            buckets: Some(buckets),
            continuation_token: Some(after).filter(|after| !after.is_empty()),
            owner: Some(owner(&self.store.caller().account)),
            prefix: input.prefix,
        })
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
        self.bucket(&input.bucket).await?;
        Ok(HeadBucketOutput {
            bucket_region: self.region.clone(),
            ..Default::default()
        })
    }

    pub(super) async fn delete_bucket(
        &self,
        input: DeleteBucketInput,
    ) -> Answer<DeleteBucketOutput> {
        let path = self.bucket(&input.bucket).await?;
        self.store.delete_bucket(&path).await?;
        Ok(Default::default())
    }

    /// A bucket is wherever the client thinks.
    pub(super) async fn get_bucket_location(
        &self,
        input: GetBucketLocationInput,
    ) -> Answer<GetBucketLocationOutput> {
        self.bucket(&input.bucket).await?;
        Ok(GetBucketLocationOutput {
            location_constraint: self.region.clone().map(Into::into),
        })
    }

    /// Versioning was never turned on.
    pub(super) async fn get_bucket_versioning(
        &self,
        input: GetBucketVersioningInput,
    ) -> Answer<GetBucketVersioningOutput> {
        self.bucket(&input.bucket).await?;
        Ok(Default::default())
    }
}
