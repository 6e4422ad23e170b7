//! Makes reads linearizable without writing to the log.

use openraft::ReadPolicy;
use openraft::errors::{LinearizableReadError, RaftError};
use tarn_proto::Result;
use tokio::sync::{mpsc, oneshot};

use super::raft_types::Raft;
use super::{not_leader, stopped};

const QUEUE: usize = 4096;

/// Lets all reads that are waiting share one check of leadership.
pub struct ReadBarrier(mpsc::Sender<oneshot::Sender<Result<()>>>);

impl ReadBarrier {
    pub fn new(raft: Raft) -> Self {
        let (queue, mut arrivals) = mpsc::channel::<oneshot::Sender<Result<()>>>(QUEUE);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            // A read that arrives during a check waits for the next one, as this one began too early.
            while arrivals.recv_many(&mut waiting, QUEUE).await > 0 {
                let outcome = confirm(&raft).await;
                for reader in waiting.drain(..) {
                    reader.send(outcome.clone()).ok();
                }
            }
        });
        Self(queue)
    }

    /// Returns once this member's state holds every command acknowledged before the call.
    pub async fn pass(&self) -> Result<()> {
        let (reader, outcome) = oneshot::channel();
        self.0.send(reader).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}

async fn confirm(raft: &Raft) -> Result<()> {
    // ReadIndex asks a majority, and so holds whatever the clocks do.
    match raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
        Ok(_) => Ok(()),
        Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(to))) => {
            Err(not_leader(to.leader_id))
        }
        Err(_) => Err(not_leader(None)),
    }
}
