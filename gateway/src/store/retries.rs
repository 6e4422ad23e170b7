//! Trying again within one request, and for how long.

use std::time::Duration;

use tarn_proto::ids::RingId;
use tarn_proto::transport::{self, Backoff};
use tarn_proto::{Error, Obstacle, Result, faults};

use super::Store;

/// How long an operation is tried before the client is told to try again.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// The same, where the gateway retries in the client's place.
const CLIENT_PATIENCE: Duration = Duration::from_secs(30);

impl Store {
    /// Repeats `attempt` as long as closing the tails that it names is all it takes.
    pub(super) async fn past_tails<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let error = match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let Some(Obstacle::LiveTails(tails)) = error.obstacle() else {
                return Err(error);
            };
            let tails = tails.files.clone();
            backoff.after(error).await?;
            Box::pin(self.fence(tails)).await?;
            faults::point("name.fenced").await?;
        }
    }

    /// Repeats `attempt` while its error is transient.
    pub(super) async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => self.pause(&mut backoff, error).await?,
            }
        }
    }

    /// Gets ready for another attempt after `error`, or returns it.
    pub(super) async fn pause(&self, backoff: &mut Backoff, error: Error) -> Result<()> {
        if let Some(Obstacle::IdExpired(_)) = error.obstacle() {
            self.ids.clear();
        }
        if self.rings.is_cut_off(RingId::ROOT) {
            return Err(error);
        }
        backoff.after(error).await
    }
}

/// Retries for a client that does not do so itself, or not with the same request id.
pub async fn patiently<T, F: Future<Output = Result<T>>>(attempt: impl FnMut() -> F) -> Result<T> {
    transport::retry(CLIENT_PATIENCE, attempt).await
}
