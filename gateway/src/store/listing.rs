//! Listing folders whose entries are in several rings.
//!
//! Each page goes on from a name, whoever holds that by then, so a move leaves no gap and repeats nothing.
//! A page that spans shares is read twice. If the earlier shares are unchanged, all of it is as it was
//! when the last was read.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tarn_proto::ids::RingId;
use tarn_proto::wire::list_folder::Folder;
use tarn_proto::wire::*;
use tarn_proto::{Path, Result, limits, transport};

use super::Store;

/// After so many attempts and so much time, a page ends with its first share instead.
const ATTEMPTS: usize = 8;
const ATTEMPTS_FOR: Duration = Duration::from_millis(300);

/// What one share gave to a page, and how to ask for that again.
struct Part {
    from: String,
    limit: usize,
    listing: Listing,
}

fn is_unchanged(before: &Listing, after: &Listing) -> bool {
    let frame = |listing: &Listing| (listing.route, listing.removals, listing.next.clone());
    let content = |child: &listing::Child| {
        (
            child.name.clone(),
            child.found.route,
            child.found.entry.length(),
        )
    };
    frame(before) == frame(after)
        && before
            .children
            .iter()
            .map(content)
            .eq(after.children.iter().map(content))
}

/// Fills in the permissions that the ring has left out, which are those of the entry before.
fn with_access(mut listing: Listing) -> Listing {
    for index in 1..listing.children.len() {
        if listing.children[index].same_access.take().is_some() {
            listing.children[index].found.access = listing.children[index - 1].found.access.clone();
        }
    }
    listing
}

impl Store {
    /// The entries of `path` from a name on, as they were at one moment.
    pub(super) async fn page(&self, path: &Path, from: &str, limit: usize) -> Result<Listing> {
        let start = Instant::now();
        let mut attempts = 0;
        loop {
            let mut parts = Vec::new();
            let mut next = Some(from.to_owned());
            let mut room = limit;
            while let Some(from) = next.filter(|_| room > 0) {
                let listing = self.share(path, &from, room).await?;
                if listing.file.is_some() {
                    return Ok(listing);
                }
                next = listing.next.clone();
                let limit = room;
                room = room.saturating_sub(listing.children.len());
                parts.push(Part {
                    from,
                    limit,
                    listing,
                });
            }
            let mut page = parts.pop().map(|last| last.listing).unwrap_or_default();
            let mut is_whole = true;
            for Part {
                from,
                limit,
                listing,
            } in &parts
            {
                is_whole = is_whole
                    && listing.route == page.route
                    && is_unchanged(listing, &self.share(path, from, *limit).await?);
            }
            let mut earlier = parts.into_iter().map(|part| part.listing);
            if is_whole {
                page.children
                    .splice(..0, earlier.flat_map(|part| part.children));
                return Ok(page);
            }
            attempts += 1;
            if attempts >= ATTEMPTS && start.elapsed() >= ATTEMPTS_FOR {
                return Ok(earlier
                    .find(|part| !part.children.is_empty())
                    .unwrap_or(page));
            }
        }
    }

    async fn share(&self, path: &Path, from: &str, limit: usize) -> Result<Listing> {
        let request = ListFolder {
            folder: Some(Folder::Path(path.into())),
            from: from.into(),
            limit: limit as u32,
        };
        let (_, listing) = self
            .at(path, Some(from), |ring| self.rings.call(ring, &request))
            .await?;
        Ok(with_access(listing))
    }

    /// A page of one share of a folder that may have no path any more, whatever its permissions.
    /// `None` if no ring has the share.
    pub(super) async fn share_of(
        &self,
        folder: &Found,
        from: &str,
        limit: usize,
    ) -> Result<Option<Listing>> {
        let known = Found {
            entry: folder.entry,
            route: folder.route,
            policy: folder.policy,
            ..Found::default()
        };
        let request = ListFolder {
            folder: Some(Folder::Found(known)),
            from: from.into(),
            limit: limits::page(limit as u32) as u32,
        };
        let (_, holder) = folder.share_at(from);
        Ok(self.seek(holder, &request).await?.map(with_access))
    }

    pub(super) async fn has_entries(&self, folder: &Found) -> Result<bool> {
        let mut next = Some(String::new());
        while let Some(from) = next {
            let listing = self.share_of(folder, &from, 1).await?.unwrap_or_default();
            if !listing.children.is_empty() {
                return Ok(true);
            }
            next = listing.next;
        }
        Ok(false)
    }

    /// Brings folders' times of modification up to those of their guests. A guest that does not answer
    /// is left out, as the folder's own entry does not depend on it.
    pub(super) async fn add_guest_times(&self, mut entries: Vec<&mut Found>) {
        let mut by_ring = BTreeMap::<RingId, Vec<usize>>::new();
        for (index, found) in entries.iter().enumerate() {
            for guest in found.guests() {
                by_ring.entry(guest).or_default().push(index);
            }
        }
        by_ring.retain(|ring, _| self.require_available(*ring).is_ok());
        let questions =
            by_ring.iter().map(|(ring, indexes)| {
                let query = GetFolderTimes {
                    folders: indexes
                        .iter()
                        .map(|index| entries[*index].entry.id)
                        .collect(),
                };
                async move {
                    transport::within(transport::SILENCE, self.rings.call(*ring, &query)).await
                }
            });
        let answers = join_all(Vec::from_iter(questions)).await;
        for (indexes, answer) in by_ring.values().zip(answers) {
            for (index, time) in indexes.iter().zip(answer.unwrap_or_default().times) {
                let Found { entry, custody, .. } = &mut *entries[*index];
                if custody
                    .as_ref()
                    .is_some_and(|custody| time > custody.overruled())
                {
                    entry.modified = entry.modified.max(time);
                }
            }
        }
    }
}
