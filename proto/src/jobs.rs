//! Work that a node does in the background.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::v1::JobStatus;
use crate::{Error, Result};

/// The pause after a failed round starts at the first of these and doubles up to the second.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);
/// Rounds that fail are not hurried so much that they take more than one part in so many of the time.
const RETRY_SHARE: u32 = 10;

/// Work that is done in rounds. A round can be cut off anywhere, and two nodes can run one at once.
pub trait Job: Send + 'static {
    /// For logs and `tarn admin jobs`.
    const NAME: &'static str;

    /// The pause between two rounds. A round that has failed is tried again sooner.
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
    /// Runs `job`, round after round. A round that panics has failed like any other.
    pub fn start<J: Job>(&mut self, mut job: J) {
        let progress = Progress::default();
        progress.0.lock().status.name = J::NAME.into();
        self.progress.push(progress.clone());
        self.tasks.spawn(async move {
            let mut retry = FIRST_RETRY;
            loop {
                let start = Instant::now();
                let round = async { job.round(&progress).await };
                let outcome = AssertUnwindSafe(round)
                    .catch_unwind()
                    .await
                    .unwrap_or_else(|panic| Err(panicked(&*panic)));
                let text = outcome.as_ref().err().map(ToString::to_string);
                let repeated = progress.end_round(text.unwrap_or_default());
                let mut longest = Duration::MAX;
                if let Err(error) = outcome {
                    if error.is_transient() || repeated {
                        tracing::debug!(job = J::NAME, %error, "a round has failed");
                    } else {
                        tracing::warn!(job = J::NAME, %error, "a round has failed");
                    }
                    longest = retry.max(RETRY_SHARE * start.elapsed());
                    retry = LAST_RETRY.min(2 * retry);
                } else {
                    retry = FIRST_RETRY;
                }
                let mut waited = Duration::ZERO;
                // A long pause is taken in steps, because a change of the cluster's settings can shorten it.
                loop {
                    let rest = job.pause().min(longest).saturating_sub(waited);
                    tokio::time::sleep(until_tick(EPOCH.elapsed(), rest.min(PAUSE_STEP))).await;
                    if rest <= PAUSE_STEP {
                        break;
                    }
                    waited += PAUSE_STEP;
                }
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

fn panicked(panic: &(dyn Any + Send)) -> Error {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(panic.downcast_ref::<&str>().copied());
    Error::internal(format!("it has panicked: {}", message.unwrap_or_default()))
}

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

    /// Its first round ends as `first` does, and the next would be in an hour.
    struct Hourly {
        first: Option<fn() -> Result<()>>,
    }

    impl Job for Hourly {
        const NAME: &'static str = "hourly";

        fn pause(&self) -> Duration {
            Duration::from_secs(3600)
        }

        async fn round(&mut self, progress: &Progress) -> Result<()> {
            self.first.take().map_or(Ok(()), |first| first())?;
            progress.advance(1);
            Ok(())
        }
    }

    async fn shows_error_and_recovers(first: fn() -> Result<()>, error: &str) {
        let mut jobs = Jobs::default();
        jobs.start(Hourly { first: Some(first) });
        for expected in [(error, 0), ("", 1)] {
            let start = Instant::now();
            while let status = jobs.report().remove(0)
                && (status.error.as_str(), status.done) != expected
            {
                assert!(start.elapsed() < LAST_RETRY, "{status:?}");
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
    }

    #[tokio::test]
    async fn a_failed_round_is_tried_again_before_a_long_pause_ends() {
        shows_error_and_recovers(|| Err(Error::unavailable("away")), "away").await;
    }

    #[tokio::test]
    async fn a_job_that_panics_says_so_and_goes_on() {
        shows_error_and_recovers(|| panic!("a bug"), "it has panicked: a bug").await;
    }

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
