//! What was deleted or will be: undelete, expiry, and what the stored bytes are for.

use prost::Message;
use tarn_proto::ids::RequestId;
use tarn_proto::v1::{DeletedEntry, ListDeletedResponse, UsageResponse};
use tarn_proto::wire::*;
use tarn_proto::{Error, Path, Result, limits};

use super::Store;
use super::namespace::Observed;
use super::summary::Walk;

impl Store {
    /// Brings back to `destination` what was last deleted at `path`.
    pub async fn undelete(
        &self,
        request: RequestId,
        path: &Path,
        destination: &Path,
    ) -> Result<()> {
        self.change_name(
            request,
            &Undelete {
                path: path.into(),
                destination: destination.into(),
            },
        )
        .await
    }

    /// Has an entry deleted in so many milliseconds, or never.
    pub async fn expire(
        &self,
        request: RequestId,
        path: &Path,
        after_ms: Option<u64>,
    ) -> Result<()> {
        self.change_name(
            request,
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
            .rings
            .call(self.naming()?, &ListDeleted { after })
            .await?
            .items;
        let next = items
            .last()
            .filter(|_| items.len() == limits::PAGE)
            .map(|last| last.key.encode_to_vec());
        let describe = |deleted_page::Item { key, deleted }| {
            let entry = Observed::idle(Path::parse(&deleted.path)?, deleted.entry).describe();
            Ok(DeletedEntry {
                entry: Some(entry),
                deleted: key.time,
            })
        };
        Ok(ListDeletedResponse {
            entries: items.into_iter().map(describe).collect::<Result<_>>()?,
            next: next.unwrap_or_default().into(),
        })
    }

    /// What the stored bytes are for. The parts are read one after another, so changes meanwhile blur it.
    pub async fn usage(&self) -> Result<UsageResponse> {
        let (retained, doomed) = self.deleted_bytes().await?;
        let (mut named, mut held, mut stored) = (
            self.rings
                .call(self.naming()?, &GetNamedBytes {})
                .await?
                .value,
            0,
            0,
        );
        for ring in Vec::from_iter(self.peers.map().rings_of(ServiceKind::Extents)) {
            let totals = self.rings.call(ring, &GetExtentTotals {}).await?;
            (held, stored) = (held + totals.length, stored + totals.stored);
        }
        let mut after = Some(Default::default());
        while let Some(page) = self.open_files(&mut after).await? {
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
        let (mut bytes, mut after) = ([0, 0], DeletedKey::default());
        loop {
            let items = self
                .rings
                .call(self.naming()?, &ListDeleted { after })
                .await?
                .items;
            let Some(last) = items.last() else {
                return Ok(bytes.into());
            };
            after = last.key;
            for item in items {
                let mut walk = Walk::new(vec![(
                    Path::root(),
                    Found {
                        entry: item.deleted.entry,
                        route: 0,
                    },
                )]);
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

    /// The page of files with a live tail that follows `after`, which it moves on.
    pub(super) async fn open_files(
        &self,
        after: &mut Option<tarn_proto::ids::EntryId>,
    ) -> Result<Option<Vec<OpenFile>>> {
        let Some(start) = *after else { return Ok(None) };
        let page = self
            .rings
            .call(self.naming()?, &ListOpenFiles { after: start })
            .await?
            .files;
        *after = page
            .last()
            .filter(|_| page.len() == limits::PAGE)
            .map(|last| last.file);
        Ok(Some(page))
    }
}
