//! Content summaries: a walk of a subtree, a page at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, stream};
use tarn_proto::v1::ContentSummary;
use tarn_proto::wire::list_folder::Folder;
use tarn_proto::wire::{Found, ListFolder};
use tarn_proto::{Path, Result};

use super::Store;

const REPORT_EVERY: Duration = Duration::from_secs(1);

struct Walk {
    store: Arc<Store>,
    total: ContentSummary,
    /// Folders, each with the name that its listing has reached. Depth first, so this holds at most
    /// one page for each level.
    pending: Vec<(Path, Found, String)>,
}

impl Walk {
    async fn count(&mut self, entries: Vec<(Path, Found)>) -> Result<()> {
        let (folders, files): (Vec<_>, Vec<_>) = entries
            .into_iter()
            .partition(|(_, found)| found.entry.folder);
        self.total.folders += folders.len() as u64;
        self.total.files += files.len() as u64;
        self.total.length += self
            .store
            .observe_all(files)
            .await?
            .iter()
            .map(|file| file.length)
            .sum::<u64>();
        self.pending.extend(
            folders
                .into_iter()
                .map(|(path, found)| (path, found, String::new())),
        );
        Ok(())
    }

    async fn advance(&mut self) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < REPORT_EVERY
            && let Some((path, folder, after)) = self.pending.pop()
        {
            let request = ListFolder {
                folder: Some(Folder::Found(folder)),
                after,
                limit: 0,
            };
            let listing = self
                .store
                .rings
                .call(self.store.naming()?, &request)
                .await?;
            let children = listing
                .children
                .into_iter()
                .map(|child| (path.child(&child.name), child.found))
                .collect();
            self.pending
                .extend(listing.next.map(|after| (path, folder, after)));
            self.count(children).await?;
        }
        Ok(())
    }
}

impl Store {
    /// Running totals of what is at and below `path`. The last is the result.
    pub async fn summarize(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<ContentSummary>> + use<>> {
        let found = self.lookup(&path).await?;
        let mut walk = Walk {
            store: self,
            total: ContentSummary::default(),
            pending: Vec::new(),
        };
        walk.count(vec![(path, found)]).await?;
        Ok(stream::try_unfold(Some(walk), |walk| async move {
            let Some(mut walk) = walk else {
                return Ok(None);
            };
            walk.advance().await?;
            Ok(Some((
                walk.total,
                Some(walk).filter(|walk| !walk.pending.is_empty()),
            )))
        }))
    }
}
