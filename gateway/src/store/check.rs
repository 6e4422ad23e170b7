//! `fsck`: follows every reference from ring to ring, and counts the replicas that really exist by
//! asking their nodes.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tarn_proto::ids::NodeId;
use tarn_proto::v1::CheckResponse;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::{CheckReplica, Condition, Extent, Found, ReadHandle, ServiceKind};
use tarn_proto::{Error, ErrorKind, Path, Result};

use super::layout::Span;
use super::walk::Walk;
use super::work::{Work, report};
use super::{FAN_OUT, Store};

const EXTENTS_AT_ONCE: usize = 4;

struct Check {
    walk: Walk,
    deep: bool,
    total: CheckResponse,
}

impl Work for Check {
    type Total = CheckResponse;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(mut page) = self.walk.next(store).await? else {
            return Ok(false);
        };
        page.retain(|(_, found)| !found.entry.folder);
        let files =
            stream::iter(page).map(|(path, found)| store.check_file(path, found, self.deep));
        let mut parts: Vec<_> = files.buffered(FAN_OUT).try_collect().await?;
        if let Some((path, folder)) = self.walk.lost.take()
            && store.stands(&path, &folder).await?
        {
            parts.push(CheckResponse {
                dangling: 1,
                damaged_files: vec![path.as_str().into()],
                ..CheckResponse::default()
            });
        }
        for part in parts {
            self.total += part;
        }
        Ok(true)
    }

    fn total(&self) -> CheckResponse {
        self.total.clone()
    }
}

impl Store {
    /// Running totals of the state of the extents below `path`. The last is the result.
    pub async fn check(
        self: Arc<Self>,
        path: Path,
        deep: bool,
    ) -> Result<impl Stream<Item = Result<CheckResponse>> + use<>> {
        let walk = self.walk(path).await?;
        Ok(report(
            self,
            Check {
                walk,
                deep,
                total: CheckResponse::default(),
            },
        ))
    }

    /// Whether `path` still leads to `found`, with nothing cut off. All that it refers to was then
    /// needed all along.
    async fn stands(&self, path: &Path, found: &Found) -> Result<bool> {
        match self.lookup(path).await {
            Ok(now) => Ok((now.route, now.entry.cuts()) == (found.route, found.entry.cuts())),
            Err(error) if error.is_transient() => Err(error),
            Err(_) => Ok(false),
        }
    }

    async fn check_file(&self, path: Path, found: Found, deep: bool) -> Result<CheckResponse> {
        let mut total = CheckResponse {
            files: 1,
            ..CheckResponse::default()
        };
        let check = async {
            let file = self.observe(path.clone(), found.clone()).await?;
            let handle = file.handle();
            let mut offset = 0;
            while offset < handle.length {
                let spans = self.spans_to_check(&handle, offset).await?;
                offset = spans.last().map_or(u64::MAX, |last| last.in_file.end);
                let parts = stream::iter(spans)
                    .map(|span| self.check_span(span, deep))
                    .buffer_unordered(EXTENTS_AT_ONCE);
                for part in parts.try_collect::<Vec<_>>().await? {
                    total += part;
                }
            }
            Ok::<_, Error>(())
        };
        match check.await {
            Ok(()) => {}
            // What it held may be in another file by now, or in none.
            Err(error) if error.kind() == ErrorKind::Changed => {
                total.dangling = self.stands(&path, &found).await?.into()
            }
            // Its open extent cannot be sealed for want of replicas.
            Err(_) if self.unsealable(&found).await => {
                total.extents += 1;
                total.missing += 1;
            }
            Err(error) => return Err(error),
        }
        if total.missing + total.dangling > 0 {
            total.damaged_files.push(path.as_str().into());
        }
        Ok(total)
    }

    /// An extent range that its ring lacks looks as if it were moving, unless nothing is.
    async fn spans_to_check(&self, handle: &ReadHandle, offset: u64) -> Result<Vec<Span>> {
        let spans = || self.spans(handle, offset..u64::MAX, 0);
        match spans().await {
            Err(error) if error.is_elsewhere() => {}
            outcome => return outcome,
        }
        let before = self.arrivals(ServiceKind::Extents).await?;
        match spans().await {
            Err(error)
                if error.is_elsewhere() && self.arrivals(ServiceKind::Extents).await? == before =>
            {
                Err(Error::at("the file", ErrorKind::Changed))
            }
            outcome => outcome,
        }
    }

    /// Whether the rings answer for a file's tail, and yet its length cannot be had.
    async fn unsealable(&self, found: &Found) -> bool {
        let Some(tail) = found.entry.tail else {
            return false;
        };
        let Ok(Some(open)) = self.partial(tail.partial).await.map(|state| state.open) else {
            return false;
        };
        self.seal_extent(&open).await.is_err() && self.conditions(&open, 0, false).await.is_ok()
    }

    /// The state of each replica of `extent` whose node is up. If such a node cannot tell, perhaps for lack
    /// of descriptors, this fails rather than count the replica as missing.
    async fn conditions(&self, extent: &Extent, length: u64, deep: bool) -> Result<Vec<Condition>> {
        let ask = |node| async move {
            let outcome = self.check_replica(extent, node, length, deep).await;
            let map = self.peers.map();
            match outcome {
                Ok(condition) => Ok(Some(condition)),
                Err(_) if !map.present().any(|other| other.id == node && other.up) => Ok(None),
                Err(error) => Err(error.about(format_args!(
                    "{} cannot check its replica of extent {}",
                    map.name_of(node),
                    extent.id
                ))),
            }
        };
        let replicas = extent.replicas.iter();
        let checks = replicas.map(|replica| self.persist(move || ask(replica.node)));
        Ok(try_join_all(checks).await?.into_iter().flatten().collect())
    }

    async fn check_span(&self, span: Span, deep: bool) -> Result<CheckResponse> {
        let Span {
            in_file,
            skip,
            mut extent,
        } = span;
        loop {
            let length = extent
                .seal
                .map_or(skip + in_file.end - in_file.start, |seal| seal.length);
            let mut conditions = self.conditions(&extent, length, deep).await?;
            let remote = self.check_remote(&extent, deep).await;
            conditions.extend(remote.iter().flatten());
            let target = self.wanted_replicas(&extent)
                + extent.remote.as_ref().map_or(0, |copy| copy.remotes.len());
            let intact = conditions
                .iter()
                .filter(|condition| **condition == Condition::Intact)
                .count();
            let mut part = CheckResponse {
                extents: 1,
                ..CheckResponse::default()
            };
            if intact < target || conditions.contains(&Condition::Damaged) {
                match self.rings.fate(extent.name()).await?.extent {
                    None => return Ok(CheckResponse::default()),
                    Some(now) if has_moved(&extent, &now) => {
                        extent = now;
                        continue;
                    }
                    Some(_) => {}
                }
                // A copy in a storage account that is away is not missing.
                if intact == 0
                    && let Some(error) = remote.into_iter().find_map(Result::err)
                {
                    return Err(error.about(format_args!("cannot check extent {}", extent.id)));
                }
                part.missing = (intact == 0).into();
                part.corrupt = conditions.contains(&Condition::Damaged).into();
                part.under_replicated = (1..target).contains(&intact).into();
            }
            return Ok(part);
        }
    }

    /// Asks `node` about its replica, and has a bad one repaired.
    pub(super) async fn check_replica(
        &self,
        extent: &Extent,
        node: NodeId,
        length: u64,
        deep: bool,
    ) -> Result<Condition> {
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
            .await?
            .condition();
        if condition != Condition::Intact && extent.holders().any(|holder| holder == node) {
            self.rings
                .change_replica(extent.name(), node, Change::Doubt(true))
                .await
                .ok();
        }
        Ok(condition)
    }

    /// How many replicas `extent` should have.
    pub(super) fn wanted_replicas(&self, extent: &Extent) -> usize {
        if extent.exact() {
            extent.wanted as usize
        } else {
            self.peers.settings().replicas.max(extent.wanted as usize)
        }
    }
}

fn has_moved(before: &Extent, now: &Extent) -> bool {
    let nodes =
        |extent: &Extent| Vec::from_iter(extent.replicas.iter().map(|replica| replica.node));
    now.pack() != before.pack() || nodes(now) != nodes(before)
}
