//! Work that a node does in the background.

use std::time::Duration;

use tokio::task::JoinSet;

use crate::Result;

/// Work that is done in rounds. A round can be cut off anywhere, and two nodes can run one at once.
pub trait Job: Send + 'static {
    /// For logs.
    const NAME: &'static str;

    /// The pause between two rounds.
    fn pause(&self) -> Duration;

    /// Does what is due.
    fn round(&mut self) -> impl Future<Output = Result<()>> + Send;
}

/// Running jobs, which stop when this is dropped.
#[derive(Default)]
pub struct Jobs(JoinSet<()>);

impl Jobs {
    /// Runs `job`, round after round.
    pub fn start<J: Job>(&mut self, mut job: J) {
        self.0.spawn(async move {
            loop {
                match job.round().await {
                    Ok(()) => {}
                    Err(error) if error.is_transient() => tracing::debug!(job = J::NAME, %error),
                    Err(error) => tracing::warn!(job = J::NAME, %error),
                }
                tokio::time::sleep(job.pause()).await;
            }
        });
    }
}
