//! Deleting later, and taking a deletion back.

use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use tarn_proto::v1::{DeletedEntry, ExpireRequest, ListDeletedRequest, UndeleteRequest};
use tarn_proto::{Path, Result};

use crate::{Client, millis, request_id};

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
        self.pages(Bytes::new(), |client, after| async move {
            let page = client
                .call(&Path::root(), ListDeletedRequest { after })
                .await?;
            Ok((
                page.entries,
                Some(page.next).filter(|next| !next.is_empty()),
            ))
        })
    }

    /// Has a file or folder deleted `after` a time from now, or with `None` never.
    pub async fn expire(&self, path: &str, after: Option<Duration>) -> Result<()> {
        let request = ExpireRequest {
            request_id: request_id(),
            path: path.into(),
            after_ms: after.map(millis),
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }
}
