//! How long callers wait for an answer, and between their attempts.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Error, Result, limits};

/// Gives up on `call` after `limit`.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(Error::unavailable(format!("no answer within {limit:?}")));
    tokio::time::timeout(limit, call).await.unwrap_or_else(late)
}

/// Growing, jittered pauses between attempts, up to a deadline.
pub struct Backoff {
    deadline: Instant,
    /// How far being throttled can put the deadline off.
    latest: Instant,
    pause: Duration,
}

impl Backoff {
    const FIRST_PAUSE: Duration = Duration::from_millis(2);
    const LONGEST_PAUSE: Duration = Duration::from_millis(200);

    /// Allows retries for `patience` from now. Time spent throttled is extra, unless there is no patience.
    pub fn new(patience: Duration) -> Self {
        let now = Instant::now();
        let if_throttled = if patience.is_zero() {
            patience
        } else {
            patience.max(limits::RETRY_WINDOW / 2)
        };
        Self {
            deadline: now + patience,
            latest: now + if_throttled,
            pause: Self::FIRST_PAUSE,
        }
    }

    /// Pauses before the next attempt, or returns `error` if it is permanent or the time is up.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        if !error.is_transient() || Instant::now() >= self.deadline {
            return Err(error);
        }
        tracing::debug!(%error, "retrying");
        if let Some(delay) = error.retry_after() {
            if delay > self.latest.saturating_duration_since(Instant::now()) {
                return Err(error);
            }
            self.deadline = self.latest.min(self.deadline + delay);
            tokio::time::sleep(delay).await;
            return Ok(());
        }
        tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = (self.pause * 2).min(Self::LONGEST_PAUSE);
        Ok(())
    }
}

/// Repeats `attempt` while its error is transient, for up to `patience`.
pub async fn retry<T, F>(patience: Duration, mut attempt: impl FnMut() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut backoff = Backoff::new(patience);
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) => backoff.after(error).await?,
        }
    }
}
