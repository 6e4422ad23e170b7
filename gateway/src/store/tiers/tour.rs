//! A walk of the extents below some entries, with the policy of each.

use futures::{StreamExt, stream};
use tarn_proto::access::READ;
use tarn_proto::v1::{TierPolicy, TierProgress};
use tarn_proto::wire::{Found, ReadHandle};
use tarn_proto::{ErrorKind, Path, Result};

use crate::store::layout::Span;
use crate::store::walk::Walk;
use crate::store::{FAN_OUT, Store};

/// How many spans of each file come with its page. The rest come later, a page at a time.
const FIRST_SPANS: u32 = 8;

/// What a tour does besides looking.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Count,
    /// It requires the right to read.
    Fetch,
    /// It seals the open extents that have a policy, so that they can move.
    MoveNow,
    /// It leaves out what is below other policies, which have tours of their own.
    MoveInTime,
}

pub struct Tour {
    walk: Walk,
    purpose: Purpose,
    has_started: bool,
    /// Files, and the offsets from which their extents are still to come.
    unfinished: Vec<(File, u64)>,
    /// The files that a move has passed over.
    failures: TierProgress,
}

#[derive(Clone, Copy)]
struct File {
    handle: ReadHandle,
    policy: Option<TierPolicy>,
}

impl Tour {
    pub fn new(walk: Walk, purpose: Purpose) -> Self {
        Self {
            walk,
            purpose,
            has_started: false,
            unfinished: Vec::new(),
            failures: TierProgress::default(),
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<(Span, Option<TierPolicy>)>>> {
        let parts = match self.unfinished.pop() {
            Some((file, offset)) => vec![
                spans(store, file, offset, 0)
                    .await
                    .map(|spans| (file, spans)),
            ],
            None => {
                let Some(mut page) = self.walk.next(store).await? else {
                    return Ok(None);
                };
                if std::mem::replace(&mut self.has_started, true)
                    && self.purpose == Purpose::MoveInTime
                {
                    self.walk
                        .leave_out(&mut page, |found| found.entry.policy.is_some());
                }
                page.retain(|(_, found)| !found.entry.folder);
                let purpose = self.purpose;
                stream::iter(page)
                    .map(|(path, found)| start(store, purpose, path, found))
                    .buffered(FAN_OUT)
                    .collect()
                    .await
            }
        };
        let mut all = Vec::new();
        for part in parts {
            let (file, spans) = match part {
                Ok(part) => part,
                Err(error) if matches!(self.purpose, Purpose::Count | Purpose::Fetch) => {
                    return Err(error);
                }
                // One file that cannot be looked at keeps no other from moving.
                Err(error) => {
                    self.failures += TierProgress::failed(1, &error);
                    continue;
                }
            };
            if let Some(last) = spans.last()
                && last.in_file.end < file.handle.length
            {
                self.unfinished.push((file, last.in_file.end));
            }
            all.extend(spans.into_iter().map(|span| (span, file.policy)));
        }
        Ok(Some(all))
    }

    /// The failures since the last call.
    pub fn take_failures(&mut self) -> TierProgress {
        std::mem::take(&mut self.failures)
    }
}

async fn start(
    store: &Store,
    purpose: Purpose,
    path: Path,
    mut found: Found,
) -> Result<(File, Vec<Span>)> {
    if purpose == Purpose::Fetch {
        store.caller.require(&path, &found.access, READ)?;
    }
    if purpose == Purpose::MoveNow
        && found.policy.is_some()
        && let Some(tail) = found.entry.tail
        && let Some(open) = store.partial(tail.partial).await?.open
    {
        store.retire(&open).await?;
    }
    // A tour that starts by id has no routes, and must not take the tail for a moved file's.
    found.route = found
        .entry
        .tail
        .and_then(|tail| tail.route)
        .unwrap_or(found.route);
    let file = File {
        policy: found.policy,
        handle: store.observe(path, found).await?.handle(),
    };
    Ok((file, spans(store, file, 0, FIRST_SPANS).await?))
}

/// A file that changes meanwhile is left for the next tour.
async fn spans(store: &Store, file: File, offset: u64, limit: u32) -> Result<Vec<Span>> {
    match store.spans(&file.handle, offset..u64::MAX, limit).await {
        Err(error) if error.kind() == ErrorKind::Changed => Ok(Vec::new()),
        spans => spans,
    }
}
