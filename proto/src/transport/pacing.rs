//! How long callers wait for an answer, and between their attempts.

use std::time::{Duration, SystemTime};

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
    /// By the wall clock, which goes on while the process or the machine is suspended.
    stale: SystemTime,
    pause: Duration,
}

impl Backoff {
    const FIRST_PAUSE: Duration = Duration::from_millis(2);
    const LONGEST_PAUSE: Duration = Duration::from_millis(200);
    /// How late a pause may end.
    const OVERSLEEP: Duration = Duration::from_secs(60);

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
            stale: SystemTime::now() + if_throttled + Self::OVERSLEEP,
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
        } else {
            tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
            self.pause = (self.pause * 2).min(Self::LONGEST_PAUSE);
        }
        // So late, a retry might not be recognized as one, and take effect again.
        if SystemTime::now() > self.stale {
            return Err(error);
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn there_is_no_retry_after_a_long_suspension() {
        let lost = Error::unavailable("the answer was lost");
        let mut backoff = Backoff::new(limits::RETRY_WINDOW / 2);
        assert_eq!(backoff.after(lost.clone()).await, Ok(()));
        backoff.stale -= limits::RETRY_WINDOW;
        assert_eq!(backoff.after(lost.clone()).await, Err(lost));
    }
}
