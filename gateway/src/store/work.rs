//! Long requests, which answer with a stream of running totals and stop when that is dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, stream};
use tarn_proto::Result;

use super::Store;

const REPORT_EVERY: Duration = Duration::from_secs(1);

/// What takes as long as a tree or a file is large.
pub(super) trait Work: Send {
    type Total;

    /// Does a part of it. `false` once nothing is left.
    fn advance(&mut self, store: &Store) -> impl Future<Output = Result<bool>> + Send;

    fn total(&self) -> Self::Total;
}

/// Does `work`, and reports its total about once a second. The last is the result.
pub(super) fn report<W: Work>(store: Arc<Store>, work: W) -> impl Stream<Item = Result<W::Total>> {
    stream::try_unfold(Some((store, work)), |state| async move {
        let Some((store, mut work)) = state else {
            return Ok(None);
        };
        let start = Instant::now();
        while work.advance(&store).await? {
            if start.elapsed() >= REPORT_EVERY {
                return Ok(Some((work.total(), Some((store, work)))));
            }
        }
        Ok(Some((work.total(), None)))
    })
}
