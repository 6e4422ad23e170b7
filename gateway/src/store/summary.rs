//! Counting the folders, files and bytes in a subtree.

use std::sync::Arc;

use futures::Stream;
use tarn_proto::v1::ContentSummary;
use tarn_proto::{Path, Result};

use super::Store;
pub(super) use super::walk::Walk;
pub(super) use super::work::{Work, report};

impl Work for (Walk, ContentSummary) {
    type Total = ContentSummary;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let (walk, total) = self;
        let Some(page) = walk.next(store).await? else {
            return Ok(false);
        };
        for entry in store.observe_all(page).await? {
            *(if entry.entry.folder {
                &mut total.folders
            } else {
                &mut total.files
            }) += 1;
            total.length += entry.length;
        }
        Ok(true)
    }

    fn total(&self) -> ContentSummary {
        self.1
    }
}

impl Store {
    /// Running totals of what is at and below `path`. The last is the result.
    pub async fn summarize(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<ContentSummary>> + use<>> {
        let walk = self.walk(path).await?;
        Ok(report(self, (walk, ContentSummary::default())))
    }
}
