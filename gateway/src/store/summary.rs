//! Counting the folders, files and bytes in a subtree.

use std::sync::Arc;

use futures::Stream;
use tarn_proto::v1::ContentSummary;
use tarn_proto::{Path, Result};

use super::Store;
use super::walk::Walk;
use super::work::{Work, report};

struct Summary {
    walk: Walk,
    total: ContentSummary,
}

impl Work for Summary {
    type Total = ContentSummary;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(page) = self.walk.next(store).await? else {
            return Ok(false);
        };
        for observed in store.observe_all(page).await? {
            if observed.entry.folder {
                self.total.folders += 1;
            } else {
                self.total.files += 1;
            }
            self.total.length += observed.length;
        }
        Ok(true)
    }

    fn total(&self) -> ContentSummary {
        self.total
    }
}

impl Store {
    /// Running totals of what is at and below `path`. The last is the result.
    pub async fn summarize(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<ContentSummary>> + use<>> {
        let walk = self.walk(path).await?;
        let total = ContentSummary::default();
        Ok(report(self, Summary { walk, total }))
    }
}
