//! Work that a node does in the background.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::Result;
use crate::v1::JobStatus;

/// Work that is done in rounds. A round can be cut off anywhere, and two nodes can run one at once.
pub trait Job: Send + 'static {
    /// For logs and `tarn admin jobs`.
    const NAME: &'static str;

    /// The pause between two rounds.
    fn pause(&self) -> Duration;

    /// Does what is due.
    fn round(&mut self, progress: &Progress) -> impl Future<Output = Result<()>> + Send;
}

/// Where a job says how far it is.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    status: JobStatus,
    failing_since: Option<Instant>,
}

impl Progress {
    /// Counts items as dealt with.
    pub fn advance(&self, items: usize) {
        let status = &mut self.0.lock().status;
        status.done += items as u64;
        status.remaining = status.remaining.saturating_sub(items as u64);
    }

    /// Says how many items are known to be left.
    pub fn set_remaining(&self, items: usize) {
        self.0.lock().status.remaining = items as u64;
    }

    /// Notes a round's `error`, which is empty if it has none. Returns whether the round before had the same.
    fn end_round(&self, error: String) -> bool {
        let state = &mut *self.0.lock();
        state.failing_since =
            (!error.is_empty()).then(|| state.failing_since.unwrap_or_else(Instant::now));
        state.status.failing_ms = state
            .failing_since
            .map_or(0, |since| since.elapsed().as_millis() as u64);
        let is_repeated = state.status.error == error;
        state.status.error = error;
        is_repeated
    }
}

/// Running jobs, which stop when this is dropped.
#[derive(Default)]
pub struct Jobs {
    tasks: JoinSet<()>,
    progress: Vec<Progress>,
}

impl Jobs {
    /// Runs `job`, round after round.
    pub fn start<J: Job>(&mut self, mut job: J) {
        let progress = Progress::default();
        progress.0.lock().status.name = J::NAME.into();
        self.progress.push(progress.clone());
        self.tasks.spawn(async move {
            loop {
                let error = job.round(&progress).await.err();
                let text = error.as_ref().map(ToString::to_string).unwrap_or_default();
                let repeated = progress.end_round(text);
                match error {
                    Some(error) if !error.is_transient() && !repeated => {
                        tracing::warn!(job = J::NAME, %error, "a round has failed")
                    }
                    Some(error) => tracing::debug!(job = J::NAME, %error, "a round has failed"),
                    None => {}
                }
                let mut waited = Duration::ZERO;
                // A long pause is taken in steps, because a change of the cluster's settings can shorten it.
                while job.pause().saturating_sub(waited) > PAUSE_STEP {
                    tokio::time::sleep(until_tick(EPOCH.elapsed(), PAUSE_STEP)).await;
                    waited += PAUSE_STEP;
                }
                let rest = job.pause().saturating_sub(waited);
                tokio::time::sleep(until_tick(EPOCH.elapsed(), rest)).await;
            }
        });
    }

    /// How far each job is.
    pub fn report(&self) -> Vec<JobStatus> {
        self.progress
            .iter()
            .map(|progress| progress.0.lock().status.clone())
            .collect()
    }
}

/// How often a job that waits for its next round looks at its pause again.
const PAUSE_STEP: Duration = Duration::from_secs(5);

/// What ticks count from.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A `pause` from `now`, made to end on the nearest tick. An idle node has hundreds of jobs, and waking up
/// for each costs more than their rounds do.
fn until_tick(now: Duration, pause: Duration) -> Duration {
    const TICK: Duration = Duration::from_millis(50);
    if pause < TICK {
        return pause;
    }
    let latest = pause.saturating_add(TICK / 2);
    latest - Duration::from_nanos(((now.as_nanos() + latest.as_nanos()) % TICK.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_end_together() {
        let end = |(now, pause)| {
            now + until_tick(Duration::from_millis(now), Duration::from_millis(pause)).as_millis()
                as u64
        };
        assert_eq!(
            [(1, 50), (24, 500), (476, 50), (26, 500), (3, 10)].map(end),
            [50, 500, 550, 550, 13]
        );
    }
}
