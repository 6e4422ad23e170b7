//! Walks of a subtree, a page at a time, and the content summary that is one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, stream};
use tarn_proto::v1::ContentSummary;
use tarn_proto::wire::list_folder::Folder;
use tarn_proto::wire::{Found, ListFolder};
use tarn_proto::{Path, Result};

use super::Store;

const REPORT_EVERY: Duration = Duration::from_secs(1);

pub(super) type Page = Vec<(Path, Found)>;

/// Gives some entries, and everything below them.
pub(super) struct Walk {
    first: Option<Page>,
    /// Folders, each with the name that its listing has reached. Depth first, so this holds at most
    /// one page for each level.
    pending: Vec<(Path, Found, String)>,
}

impl Walk {
    pub fn new(tops: Page) -> Self {
        Self {
            first: Some(tops),
            pending: Vec::new(),
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Page>> {
        let page = match (self.first.take(), self.pending.pop()) {
            (Some(tops), _) => tops,
            (None, None) => return Ok(None),
            (None, Some((path, folder, after))) => {
                let request = ListFolder {
                    folder: Some(Folder::Found(folder)),
                    after,
                    limit: 0,
                };
                let listing = store.rings.call(store.naming()?, &request).await?;
                let children = listing
                    .children
                    .into_iter()
                    .map(|child| (path.child(&child.name), child.found))
                    .collect();
                self.pending
                    .extend(listing.next.map(|after| (path, folder, after)));
                children
            }
        };
        let folders = page.iter().filter(|(_, found)| found.entry.folder);
        self.pending
            .extend(folders.map(|(path, found)| (path.clone(), *found, String::new())));
        Ok(Some(page))
    }
}

impl Store {
    /// Running totals of what is at and below `path`. The last is the result.
    pub async fn summarize(
        self: Arc<Self>,
        path: Path,
    ) -> Result<impl Stream<Item = Result<ContentSummary>> + use<>> {
        let count = |store: Arc<Self>, mut total: ContentSummary, page| async move {
            for entry in store.observe_all(page).await? {
                *(if entry.entry.folder {
                    &mut total.folders
                } else {
                    &mut total.files
                }) += 1;
                total.length += entry.length;
            }
            Ok(total)
        };
        self.running_totals(path, count).await
    }

    /// Folds the pages at and below `path` with `add`, and reports the total about once a second.
    pub(super) async fn running_totals<T, A, F>(
        self: Arc<Self>,
        path: Path,
        add: A,
    ) -> Result<impl Stream<Item = Result<T>> + use<T, A, F>>
    where
        T: Default + Clone,
        A: Fn(Arc<Self>, T, Page) -> F + Copy,
        F: Future<Output = Result<T>>,
    {
        let found = self.lookup(&path).await?;
        let start = Some((self, Walk::new(vec![(path, found)]), T::default()));
        Ok(stream::try_unfold(start, move |state| async move {
            let (Some((store, mut walk, mut total)), start) = (state, Instant::now()) else {
                return Ok(None);
            };
            while let Some(page) = walk.next(&store).await? {
                total = add(store.clone(), total, page).await?;
                if start.elapsed() >= REPORT_EVERY {
                    return Ok(Some((total.clone(), Some((store, walk, total)))));
                }
            }
            Ok(Some((total, None)))
        }))
    }
}
