//! Deleting later, and taking a deletion back.

use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tarn_proto::v1::{DeletedEntry, ExpireRequest, ListDeletedRequest, UndeleteRequest};
use tarn_proto::{Error, Path, Result};

use crate::{Client, request_id};

impl Client {
    /// Brings back what was last deleted or replaced at `path`, also from within a deleted folder.
    pub async fn undelete(&self, path: &str) -> Result<()> {
        self.undelete_to(path, path).await
    }

    /// Like [`Self::undelete`], under another name.
    pub async fn undelete_to(&self, path: &str, destination: &str) -> Result<()> {
        let request = UndeleteRequest {
            request_id: request_id(),
            path: path.into(),
            destination: (&Path::parse(destination)?).into(),
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// What can be undeleted, oldest first.
    pub fn list_deleted(&self) -> BoxStream<'static, Result<DeletedEntry>> {
        let pages = stream::try_unfold(
            (self.clone(), Some(Bytes::new())),
            |(client, after)| async move {
                let Some(after) = after else {
                    return Ok::<_, Error>(None);
                };
                let page = client
                    .call(&Path::root(), ListDeletedRequest { after })
                    .await?;
                Ok(Some((
                    stream::iter(page.entries).map(Ok),
                    (client, Some(page.next).filter(|next| !next.is_empty())),
                )))
            },
        );
        pages.try_flatten().boxed()
    }

    /// Has a file or folder deleted `after` a time from now, or with `None` never.
    pub async fn expire(&self, path: &str, after: Option<Duration>) -> Result<()> {
        let after_ms = after.map(|after| after.as_millis().try_into().unwrap_or(u64::MAX));
        let request = ExpireRequest {
            request_id: request_id(),
            path: path.into(),
            after_ms,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }
}
