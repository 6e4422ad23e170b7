//! Walking a subtree, a page at a time. Folders are followed by id, so they need not keep their paths.

use std::collections::HashSet;

use tarn_proto::access::{EXECUTE, READ};
use tarn_proto::wire::{Caller, Found};
use tarn_proto::{Path, Result};

use super::Store;

pub(super) type Page = Vec<(Path, Found)>;

/// Gives some entries, and everything below them.
pub(super) struct Walk {
    first: Option<Page>,
    /// Folders, each with the name that its listing has reached. Depth first, so this holds at most
    /// one page for each level.
    pending: Vec<(Path, Found, String)>,
    /// The folder of the last page, if no ring had that part of it.
    pub lost: Option<(Path, Found)>,
    /// Whether the caller has to be allowed to remove it all, rather than to list it.
    is_removal: bool,
}

impl Walk {
    pub fn new(tops: Page) -> Self {
        Self {
            first: Some(tops),
            pending: Vec::new(),
            lost: None,
            is_removal: false,
        }
    }

    /// Takes some entries out of the last `page`, and all below them out of the walk.
    pub fn leave_out(&mut self, page: &mut Page, is_left_out: impl Fn(&Found) -> bool) {
        let ids = HashSet::<_>::from_iter(
            page.extract_if(.., |(_, found)| is_left_out(found))
                .map(|(_, found)| found.entry.id),
        );
        self.pending
            .retain(|(_, folder, _)| !ids.contains(&folder.entry.id));
    }

    fn require(&self, caller: &Caller, path: &Path, folder: &Found, entries: &Page) -> Result<()> {
        if !self.is_removal {
            return caller.require(path, &folder.access, READ | EXECUTE);
        }
        entries.iter().try_for_each(|(entry_path, entry)| {
            caller.require_emptiable(path, &folder.access, entry_path, &entry.access)
        })
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Page>> {
        let page = match (self.first.take(), self.pending.pop()) {
            (Some(tops), _) => tops,
            (None, None) => return Ok(None),
            (None, Some((path, folder, from))) => {
                let listing = store.share_of(&folder, &from, 0).await?;
                self.lost = listing.is_none().then(|| (path.clone(), folder.clone()));
                let (children, next) = match listing {
                    Some(listing) => (listing.children, listing.next),
                    None => (
                        Vec::new(),
                        Some(folder.share_at(&from).0.to).filter(|end| !end.is_empty()),
                    ),
                };
                let page = children
                    .into_iter()
                    .map(|child| (path.child(&child.name), child.found))
                    .collect();
                self.require(&store.caller, &path, &folder, &page)?;
                self.pending.extend(next.map(|from| (path, folder, from)));
                page
            }
        };
        let folders = page.iter().filter(|(_, found)| found.entry.folder);
        self.pending
            .extend(folders.map(|(path, found)| (path.clone(), found.clone(), String::new())));
        Ok(Some(page))
    }
}

impl Store {
    /// Requires that the caller could empty every folder at and below `path`.
    pub(super) async fn require_removable_below(&self, path: &Path, found: Found) -> Result<()> {
        let mut walk = Walk {
            is_removal: true,
            ..Walk::new(vec![(path.clone(), found)])
        };
        while !self.caller.is_superuser() && walk.next(self).await?.is_some() {}
        Ok(())
    }

    pub(super) async fn walk(&self, path: Path) -> Result<Walk> {
        let found = self.lookup(&path).await?;
        Ok(Walk::new(vec![(path, found)]))
    }
}
