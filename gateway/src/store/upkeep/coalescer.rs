//! Has sealed extents of many small blocks written again in large ones, which are smaller and quicker to read.
//!
//! Each replica changes by itself, whole or not at all, and the row says so last. Both kinds of blocks have the
//! same bytes at the same offsets, so readers take either, and a round can be cut off or run twice. Large blocks
//! have no appends' ids. An extent therefore waits until retries have ended, and a later one is refused.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tarn_proto::block::Block;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::tier_change::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, faults, limits};

use super::Scan;
use crate::store::{Gateway, Store, compute};

const EXTENTS_AT_ONCE: usize = 4;

impl Gateway {
    pub(in crate::store) async fn make_coalesced_block(
        self: Arc<Self>,
        MakeCoalescedBlock { extent, start }: MakeCoalescedBlock,
    ) -> Result<Blocks> {
        let store = Arc::new(self.acting_in(&extent.account));
        let extent = Arc::new(extent);
        let end = extent
            .seal
            .unwrap_or_default()
            .length
            .min(start.saturating_add(limits::BLOCK_BYTES as u64));
        let data = store.read_extent(&extent, start..end).await?;
        let keys = self.keys_with(&extent.account, extent.key).await?;
        let compression = self.peers.settings().compression;
        let encode = move || {
            let key = keys.for_extent(&extent)?;
            let block = Block::encode(&data, None, compression, key, Some(start))?;
            // It is about to replace every copy of these bytes.
            block.authenticate(key, start)?;
            Ok(Blocks {
                blocks: vec![block.stored().clone()],
            })
        };
        compute(true, encode).await
    }
}

impl Store {
    async fn coalesce(&self, extent: Extent) -> Result<()> {
        let request = CoalesceReplica { extent };
        let mut stored = None;
        // In turn, so that the others copy the first one's blocks.
        for node in Vec::from_iter(request.extent.holders()) {
            stored = Some(self.peers.call(node, &request).await?.value);
            faults::point("coalesce.replaced").await?;
        }
        let stored = stored.ok_or_else(|| Error::unavailable("it has no good replica"))?;
        let change = TierChange {
            extent: request.extent.name(),
            change: Some(Change::Coalesced(stored)),
        };
        self.rings.change_tiers(&[change]).await.map(drop)
    }
}

pub struct Coalescer(pub Arc<Store>);

impl Job for Coalescer {
    const NAME: &'static str = "coalesce";

    fn pause(&self) -> Duration {
        let least = (self.0.peers.settings().coalesce_after / 10)
            .clamp(Duration::from_secs(1), Duration::from_secs(60));
        self.0.polling_pause(least, &[ServiceKind::Extents])
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &*self.0;
        let mut outcome = Ok(());
        let mut scan = Scan::new(store, ExtentSet::Fragmented);
        while store.is_on_duty()
            && let Some(mut page) = scan.next(store).await?
        {
            if !page.is_empty() {
                let now = store.agreed_time().await?;
                let wait = store.peers.settings().coalesce_after.as_millis() as u64;
                page.retain(|extent| now.abs_diff(extent.open.unwrap_or_default().until) >= wait);
            }
            let work = |extent: Extent| async move {
                let id = extent.id;
                store
                    .coalesce(extent)
                    .await
                    .map_err(|error| Error::unavailable(format!("extent {id}: {error}")))
            };
            let mut results = stream::iter(page)
                .map(work)
                .buffer_unordered(EXTENTS_AT_ONCE);
            while let Some(result) = results.next().await {
                outcome = outcome.and(result.map(|()| progress.advance(1)));
            }
        }
        outcome
    }
}
