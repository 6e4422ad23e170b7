//! What the cluster's stored bytes are for: files, the trash, or nothing any more.

use tarn_proto::v1::UsageResponse;
use tarn_proto::wire::{DeletedKey, GetExtentTotals, GetNamedBytes, ServiceKind};
use tarn_proto::{Path, Result};

use super::Store;
use super::trash::deleted;
use super::upkeep::OpenFilePages;
use super::walk::Walk;

impl Store {
    /// What the stored bytes are for. The parts are read one after another, so changes meanwhile blur it.
    pub async fn usage(&self) -> Result<UsageResponse> {
        let (retained, doomed) = self.deleted_bytes().await?;
        let mut named = 0;
        for ring in self.rings_of(ServiceKind::Naming) {
            named += self.rings.call(ring, &GetNamedBytes {}).await?.value;
        }
        let mut held = 0;
        let mut stored = 0;
        for ring in self.rings_of(ServiceKind::Extents) {
            let totals = self.rings.call(ring, &GetExtentTotals {}).await?;
            held += totals.length;
            stored += totals.stored;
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
        let mut retained = 0;
        let mut doomed = 0;
        let mut after = DeletedKey::default();
        loop {
            let mut items = self.deleted_page(after, None).await?;
            let Some((_, last)) = items.last() else {
                return Ok((retained, doomed));
            };
            after = last.key;
            // A guest's part of a folder is reached through the home, until that lets go of it.
            items.dedup_by_key(|(_, item)| item.key);
            for (ring, item) in items {
                let mut walk = Walk::new(vec![(Path::root(), deleted(ring, &item))]);
                while let Some(page) = walk.next(self).await? {
                    let entries = self.observe_all(page).await?;
                    let bytes: u64 = entries.iter().map(|entry| entry.length).sum();
                    if item.key.time == DeletedKey::DOOMED {
                        doomed += bytes;
                    } else {
                        retained += bytes;
                    }
                }
            }
        }
    }
}
