//! What was deleted or will be: the trash, undelete and expiry.

use std::cmp::Reverse;

use futures::future::try_join_all;
use prost::Message;
use tarn_proto::ids::RingId;
use tarn_proto::peer::RingOperation;
use tarn_proto::v1::{DeletedEntry, ListDeletedResponse};
use tarn_proto::wire::deleted_page::Item;
use tarn_proto::wire::prepare_revival::Place;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, faults, limits};

use super::intent::Intent;
use super::{Observed, Store, Ticket};

impl Store {
    /// Brings back to `destination` what was last deleted at `path`.
    pub async fn undelete(&self, ticket: Ticket, path: &Path, destination: &Path) -> Result<()> {
        self.change_by_intent(ticket, destination, |intent| async move {
            self.prepare_revival(&intent, path, destination).await?;
            Ok(intent.decision(0))
        })
        .await?;
        Ok(())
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
    pub(super) async fn deleted_page(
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
        let after = DeletedKey {
            time: after.time.max(DeletedKey::DOOMED + 1),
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
}

/// The entry that was deleted, as a lookup in `ring` would have found it.
pub fn deleted(ring: RingId, item: &Item) -> Found {
    Found {
        entry: item.deleted.entry,
        access: item.access.clone(),
        ring,
        ..Found::default()
    }
}
