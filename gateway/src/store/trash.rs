//! What was deleted or will be: undelete, expiry, and what the stored bytes are for.

use std::cmp::Reverse;

use futures::future::try_join_all;
use prost::Message;
use tarn_proto::ids::RingId;
use tarn_proto::peer::RingOperation;
use tarn_proto::v1::{DeletedEntry, ListDeletedResponse, UsageResponse};
use tarn_proto::wire::deleted_page::Item;
use tarn_proto::wire::prepare_revival::Place;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, faults, limits};

use super::intent::Intent;
use super::namespace::Observed;
use super::summary::Walk;
use super::upkeep::OpenFilePages;
use super::{Store, Ticket};

impl Store {
    /// Brings back to `destination` what was last deleted at `path`.
    pub async fn undelete(&self, ticket: Ticket, path: &Path, destination: &Path) -> Result<()> {
        let attempt = || async {
            let intent = self.intent_at(ticket, destination).await?;
            let work = async {
                self.prepare_revival(&intent, path, destination).await?;
                self.commit(ticket, &intent, &intent.decision(0)).await
            };
            intent.run(work).await
        };
        self.conclude::<CommitIntent>(ticket, self.persist(attempt).await)
            .await
            .map(drop)
    }

    async fn prepare_revival(
        &self,
        intent: &Intent<'_>,
        path: &Path,
        destination: &Path,
    ) -> Result<()> {
        let latest = self.latest_deletion(path).await?;
        let (ring, item) = latest.ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                format!("{path}: nothing that was deleted there is still kept"),
            )
        })?;
        // Now nobody else can bring any of it back, so a second look is binding.
        intent
            .prepare(
                ring,
                &HoldDeletion {
                    intent: intent.id,
                    key: item.key,
                },
            )
            .await?;
        let changed = || Error::unavailable("what was deleted has changed meanwhile");
        let (found, place) = self
            .within_deletion(ring, &item, path)
            .await?
            .ok_or_else(changed)?;
        let to = self.resolve(destination, None).await?;
        let revival = PrepareRevival {
            intent: intent.id,
            id: found.entry.id,
            place: Some(place),
            to,
        };
        let parcel = intent.prepare(found.ring, &revival).await?;
        faults::point("undelete.found").await?;
        let arrival = PrepareArrival {
            intent: intent.id,
            path: destination.into(),
            parcel,
            overwrite: false,
            parents: true,
        };
        self.prepare_at(intent, destination, &arrival).await?;
        // The name may be free only because of a later deletion.
        if self
            .latest_deletion(path)
            .await?
            .is_none_or(|(_, latest)| latest.key != item.key)
        {
            return Err(changed());
        }
        faults::point("undelete.prepared").await
    }

    fn may_undelete(&self, item: &Item) -> bool {
        self.caller.is_superuser() || self.caller.user == item.deleted.by
    }

    /// The caller's last deletion that took something from `path`, and the ring that keeps it.
    async fn latest_deletion(&self, path: &Path) -> Result<Option<(RingId, Item)>> {
        let mut deletions = self.deletions(&FindDeletions { path: path.into() }).await?;
        deletions.retain(|(_, item)| self.may_undelete(item));
        deletions.sort_by_key(|(_, item)| Reverse(item.key.time));
        for (ring, item) in deletions {
            if self.within_deletion(ring, &item, path).await?.is_some() {
                return Ok(Some((ring, item)));
            }
        }
        Ok(None)
    }

    /// What `path` led to when `item`, which `ring` keeps, was deleted.
    async fn within_deletion(
        &self,
        ring: RingId,
        item: &Item,
        path: &Path,
    ) -> Result<Option<(Found, Place)>> {
        let mut found = deleted(ring, item);
        let mut place = Place::Deletion(item.key);
        for (depth, name) in path
            .names()
            .enumerate()
            .skip(Path::parse_qualified(&item.deleted.path)?.names().count())
        {
            let listing = if found.entry.folder {
                self.share_of(&found, name, 1).await?
            } else {
                None
            };
            let Some(child) = listing
                .and_then(|mut listing| listing.children.pop())
                .filter(|child| child.name == name)
            else {
                return Ok(None);
            };
            self.caller.require_emptiable(
                &path.prefix(depth),
                &found.access,
                &path.prefix(depth + 1),
                &child.found.access,
            )?;
            place = Place::Row(EntryKey {
                parent: found.entry.id,
                name: child.name,
            });
            found = child.found;
        }
        Ok(Some((found, place)))
    }

    /// A deletion stays in the ring where it happened, so this asks them all.
    async fn deletions<O: RingOperation<Reply = DeletedPage>>(
        &self,
        query: &O,
    ) -> Result<Vec<(RingId, Item)>> {
        self.persist(|| self.arrivals(ServiceKind::Naming)).await?;
        let rings = self.rings_of(ServiceKind::Naming);
        let pages = try_join_all(rings.iter().map(|ring| self.rings.call(*ring, query))).await?;
        let items = rings
            .into_iter()
            .zip(pages)
            .flat_map(|(ring, page)| page.items.into_iter().map(move |item| (ring, item)));
        Ok(items.collect())
    }

    /// The page that follows `after` of the deletions in one account, or in all.
    async fn deleted_page(
        &self,
        after: DeletedKey,
        account: Option<String>,
    ) -> Result<Vec<(RingId, Item)>> {
        let mut items = self.deletions(&ListDeleted { after, account }).await?;
        items.sort_by_key(|(_, item)| (item.key.time, item.key.id));
        items.truncate(limits::PAGE);
        Ok(items)
    }

    /// Has an entry deleted in so many milliseconds, or never.
    pub async fn expire(&self, ticket: Ticket, path: &Path, after_ms: Option<u64>) -> Result<()> {
        self.change_name(
            ticket,
            path,
            &SetExpiry {
                path: path.into(),
                after_ms,
            },
        )
        .await
    }

    /// One page of what can be undeleted.
    pub async fn list_deleted(&self, after: &[u8]) -> Result<ListDeletedResponse> {
        let after = DeletedKey::decode(after)
            .map_err(|_| Error::invalid("that is not from ListDeleted"))?;
        // Time 0 is for what is being taken apart.
        let after = DeletedKey {
            time: after.time.max(1),
            ..after
        };
        let items = self
            .deleted_page(after, Some(self.caller.account.clone()))
            .await?;
        let next = items
            .last()
            .filter(|_| items.len() == limits::PAGE)
            .map(|(_, last)| last.key.encode_to_vec());
        let describe = |(ring, item): (RingId, Item)| {
            let entry = Observed::idle(
                Path::parse_qualified(&item.deleted.path)?,
                deleted(ring, &item),
            )
            .describe();
            Ok(DeletedEntry {
                entry: Some(entry),
                deleted: item.key.time,
            })
        };
        Ok(ListDeletedResponse {
            entries: items
                .into_iter()
                .filter(|(_, item)| self.may_undelete(item))
                .map(describe)
                .collect::<Result<_>>()?,
            next: next.unwrap_or_default().into(),
        })
    }

    /// Puts all that the caller's account has deleted past undeleting.
    pub async fn empty_trash(&self) -> Result<()> {
        let command = DoomDeleted {
            account: self.caller.account.clone(),
        };
        self.persist(|| self.arrivals(ServiceKind::Naming)).await?;
        for ring in self.rings_of(ServiceKind::Naming) {
            while !self.rings.call(ring, &command).await?.value {}
        }
        Ok(())
    }

    /// What the stored bytes are for. The parts are read one after another, so changes meanwhile blur it.
    pub async fn usage(&self) -> Result<UsageResponse> {
        let (retained, doomed) = self.deleted_bytes().await?;
        let (mut named, mut held, mut stored) = (0, 0, 0);
        for ring in self.rings_of(ServiceKind::Naming) {
            named += self.rings.call(ring, &GetNamedBytes {}).await?.value;
        }
        for ring in self.rings_of(ServiceKind::Extents) {
            let totals = self.rings.call(ring, &GetExtentTotals {}).await?;
            (held, stored) = (held + totals.length, stored + totals.stored);
        }
        let mut open_files = OpenFilePages::new(self.rings_of(ServiceKind::Naming));
        while let Some(page) = open_files.next(self).await? {
            for open in page {
                let length = self.measure(open.tail.partial).await?.length;
                named += length;
                held += length.saturating_sub(self.partial(open.tail.partial).await?.file.length);
            }
        }
        let live = named.saturating_sub(retained + doomed);
        Ok(UsageResponse {
            live,
            retained,
            pending: held.saturating_sub(live + retained),
            stored,
        })
    }

    /// The bytes that can be undeleted, and those that are being taken apart.
    async fn deleted_bytes(&self) -> Result<(u64, u64)> {
        let mut bytes = [0, 0];
        let mut after = DeletedKey::default();
        loop {
            let mut items = self.deleted_page(after, None).await?;
            let Some((_, last)) = items.last() else {
                return Ok(bytes.into());
            };
            after = last.key;
            // A guest's part of a folder is reached through the home, until that lets go of it.
            items.dedup_by_key(|(_, item)| item.key);
            for (ring, item) in items {
                let mut walk = Walk::new(vec![(Path::root(), deleted(ring, &item))]);
                while let Some(page) = walk.next(self).await? {
                    bytes[usize::from(item.key.time == 0)] += self
                        .observe_all(page)
                        .await?
                        .iter()
                        .map(|entry| entry.length)
                        .sum::<u64>();
                }
            }
        }
    }
}

fn deleted(ring: RingId, item: &Item) -> Found {
    Found {
        entry: item.deleted.entry,
        access: item.access.clone(),
        ring,
        ..Found::default()
    }
}
