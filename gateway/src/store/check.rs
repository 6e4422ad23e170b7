//! `fsck`: counts the replicas that really exist, by asking their nodes.

use std::sync::Arc;

use futures::future::join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::ids::NodeId;
use tarn_proto::v1::CheckResponse;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{CheckReplica, Condition, Extent, Found};
use tarn_proto::{ErrorKind, Path, Result};

use super::layout::Span;
use super::summary::Page;
use super::{FAN_OUT, Store};

const FILES_NAMED: usize = 100;
const EXTENTS_AT_ONCE: usize = 4;

fn add(mut total: CheckResponse, part: CheckResponse) -> CheckResponse {
    total.files += part.files;
    total.extents += part.extents;
    total.missing += part.missing;
    total.corrupt += part.corrupt;
    total.under_replicated += part.under_replicated;
    total.damaged_files.extend(part.damaged_files);
    total.damaged_files.truncate(FILES_NAMED);
    total
}

impl Store {
    /// Running totals of the state of the extents below `path`. The last is the result.
    pub async fn check(
        self: Arc<Self>,
        path: Path,
        deep: bool,
    ) -> Result<impl Stream<Item = Result<CheckResponse>> + use<>> {
        let check_page = move |store: Arc<Self>, total, mut page: Page| async move {
            page.retain(|(_, found)| !found.entry.folder);
            let files = stream::iter(page).map(|(path, found)| store.check_file(path, found, deep));
            files
                .buffered(FAN_OUT)
                .try_fold(total, |total, part| {
                    std::future::ready(Ok(add(total, part)))
                })
                .await
        };
        self.running_totals(path, check_page).await
    }

    async fn check_file(&self, path: Path, found: Found, deep: bool) -> Result<CheckResponse> {
        let mut total = CheckResponse {
            files: 1,
            ..CheckResponse::default()
        };
        let check = async {
            let file = self.observe(path.clone(), found).await?;
            let (handle, mut offset) = (file.handle(), 0);
            while offset < handle.length {
                let spans = self.spans(&handle, offset..u64::MAX, 0).await?;
                offset = spans.last().map_or(u64::MAX, |last| last.in_file.end);
                let parts = stream::iter(spans)
                    .map(|span| self.check_span(span, deep))
                    .buffer_unordered(EXTENTS_AT_ONCE);
                total = parts
                    .try_collect::<Vec<_>>()
                    .await?
                    .into_iter()
                    .fold(std::mem::take(&mut total), add);
            }
            Ok::<_, tarn_proto::Error>(())
        };
        match check.await {
            Ok(()) => {}
            // What it held is now in another file, or in none.
            Err(error) if error.kind() == ErrorKind::Changed => {}
            // Its open extent cannot be sealed for want of replicas.
            Err(_) if self.unsealable(&found).await => {
                (total.extents, total.missing) = (total.extents + 1, total.missing + 1);
            }
            Err(error) => return Err(error),
        }
        total
            .damaged_files
            .extend((total.missing > 0).then(|| String::from(&path)));
        Ok(total)
    }

    /// Whether the rings answer for a file's tail, and yet its length cannot be had.
    async fn unsealable(&self, found: &Found) -> bool {
        let Some(tail) = found.entry.tail else {
            return false;
        };
        let Ok(Some(open)) = self.partial(tail.partial).await.map(|state| state.open) else {
            return false;
        };
        self.seal_extent(&open).await.is_err()
    }

    async fn check_span(
        &self,
        Span {
            in_file,
            skip,
            mut extent,
        }: Span,
        deep: bool,
    ) -> Result<CheckResponse> {
        loop {
            let length = extent
                .seal
                .map_or(skip + in_file.end - in_file.start, |seal| seal.length);
            let checks = extent
                .replicas
                .iter()
                .map(|replica| self.check_replica(&extent, replica.node, length, deep));
            let conditions: Vec<_> = join_all(checks).await.into_iter().flatten().collect();
            let intact = conditions
                .iter()
                .filter(|condition| **condition == Condition::Intact)
                .count();
            let mut part = CheckResponse {
                extents: 1,
                ..CheckResponse::default()
            };
            if intact < self.target(&extent) || conditions.contains(&Condition::Damaged) {
                match self.rings.fate(extent.name()).await?.extent {
                    None => return Ok(CheckResponse::default()),
                    // Repair has moved it meanwhile.
                    Some(now)
                        if !now
                            .replicas
                            .iter()
                            .map(|replica| replica.node)
                            .eq(extent.replicas.iter().map(|replica| replica.node)) =>
                    {
                        extent = now;
                        continue;
                    }
                    Some(_) => {}
                }
                part.missing = (intact == 0).into();
                part.corrupt = conditions.contains(&Condition::Damaged).into();
                part.under_replicated = (1..self.target(&extent)).contains(&intact).into();
            }
            return Ok(part);
        }
    }

    /// Asks `node` about its replica, and has a bad one repaired. `None` if it does not answer.
    pub(super) async fn check_replica(
        &self,
        extent: &Extent,
        node: NodeId,
        length: u64,
        deep: bool,
    ) -> Option<Condition> {
        let condition = self
            .peers
            .call(
                node,
                &CheckReplica {
                    extent: extent.id,
                    length,
                    deep,
                },
            )
            .await
            .ok()?
            .condition();
        if condition != Condition::Intact && extent.holders().any(|holder| holder == node) {
            self.rings
                .change_replica(extent.name(), node, Change::Doubt(true))
                .await
                .ok();
        }
        Some(condition)
    }

    /// How many replicas `extent` should have.
    pub(super) fn target(&self, extent: &Extent) -> usize {
        self.options.replicas.max(extent.wanted as usize)
    }
}
