//! Moving extent ranges between rings. `metaserver/src/extents/ranges.rs` explains them.

use std::ops::Range;
use std::sync::Arc;

use futures::Stream;
use tarn_proto::ids::RingId;
use tarn_proto::v1::{FileExtents, MoveResponse};
use tarn_proto::wire::*;
use tarn_proto::{Result, faults};

use super::intent::Intent;
use super::work::{Work, report};
use super::{Source, Store};

struct FileMove {
    handle: ReadHandle,
    /// What is left of the file.
    bytes: Range<u64>,
    to: RingId,
    moved: u64,
}

impl Work for FileMove {
    type Total = MoveResponse;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let bytes = self.bytes.start..self.bytes.end.min(self.handle.length);
        if bytes.is_empty() {
            return Ok(false);
        }
        let references = store.references(&self.handle, &bytes, 1).await?;
        let Some(reference) = references.first() else {
            return Ok(false);
        };
        let range = reference.clip(&bytes);
        let claimed = store.move_range(range, self.to).await?;
        // Without a sealed extent there, the rest of this partial file is open.
        let end = claimed.map_or(range.end, |claimed| claimed.range.end.min(range.end));
        self.bytes.start += end - range.start;
        if let Some(claimed) = claimed
            && claimed.ring != self.to
        {
            self.moved += u64::from(claimed.count);
        }
        Ok(true)
    }

    fn total(&self) -> MoveResponse {
        MoveResponse { moved: self.moved }
    }
}

impl Store {
    /// Hands the metadata of a file's sealed extents to a ring, and reports how far that is.
    pub async fn move_extents(
        self: Arc<Self>,
        request: FileExtents,
    ) -> Result<impl Stream<Item = Result<MoveResponse>> + use<>> {
        let path = self.path(&request.path)?;
        let to = RingId(request.ring);
        self.require_ring(to, ServiceKind::Extents).await?;
        let handle = self.open(&Source::Path(path), 0..0, 1).await?.handle;
        let bytes = request.offset
            ..request
                .offset
                .saturating_add(request.length.unwrap_or(u64::MAX));
        Ok(report(
            self,
            FileMove {
                handle,
                bytes,
                to,
                moved: 0,
            },
        ))
    }

    /// Moves the extent range at the start of `range`, and returns it as it was.
    pub(super) async fn move_range(
        &self,
        range: PartialRange,
        to: RingId,
    ) -> Result<Option<ExtentRange>> {
        let attempt = || async {
            let intent = self.intent(range.partial.ring()).await?;
            intent.run(self.try_move_range(&intent, range, to)).await
        };
        self.persist(attempt).await
    }

    async fn try_move_range(
        &self,
        intent: &Intent<'_>,
        range: PartialRange,
        to: RingId,
    ) -> Result<Option<ExtentRange>> {
        let root = range.partial.ring();
        let claimed = intent
            .prepare(
                root,
                &ClaimRange {
                    intent: intent.id,
                    range,
                    to,
                },
            )
            .await?
            .range;
        let Some(before) = claimed.filter(|claimed| claimed.ring != to) else {
            return Ok(claimed);
        };
        faults::point("range.claimed").await?;
        let step = |extents| PrepareRange {
            intent: intent.id,
            step: ExtentStep {
                range: Some(ExtentRange { ring: to, ..before }),
                extents,
            },
        };
        let extents = intent
            .prepare(before.ring, &step(Vec::new()))
            .await?
            .extents;
        faults::point("range.packed").await?;
        intent.prepare(to, &step(extents)).await?;
        faults::point("range.prepared").await?;
        self.rings
            .prepare(root, &intent.decision(0))
            .await
            .map(|_| claimed)
    }
}
