//! Makes reads linearizable without writing to the log.

use std::sync::Arc;
use std::time::Duration;

use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{LinearizableReadError, RaftError};
use tarn_proto::Result;
use tarn_proto::ids::NodeId;
use tokio::sync::{mpsc, oneshot};

use super::contacts::Contacts;
use super::raft_types::Raft;
use super::{not_leader, stopped};

const QUEUE: usize = 4096;

/// Lets all reads that are waiting share one check of leadership.
pub struct ReadBarrier(mpsc::Sender<oneshot::Sender<Result<()>>>);

impl ReadBarrier {
    pub fn new(raft: Raft, contacts: Arc<Contacts>) -> Self {
        let (queue, mut arrivals) = mpsc::channel::<oneshot::Sender<Result<()>>>(QUEUE);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            // A read that arrives during a check waits for the next one, as this one began too early.
            while arrivals.recv_many(&mut waiting, QUEUE).await > 0 {
                let outcome = confirm(&raft, &contacts).await;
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

async fn confirm(raft: &Raft, contacts: &Contacts) -> Result<()> {
    let round = contacts.start_round();
    // ReadIndex asks a majority, and so holds whatever the clocks do.
    let term = match raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
        Ok(read) => read.committed_leader_id().term,
        Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(to))) => {
            return Err(not_leader(to.leader_id));
        }
        Err(_) => return Err(not_leader(None)),
    };
    // openraft may have taken an old answer for a new one. Nearly always the real ones are here already.
    let membership = raft
        .server_metrics()
        .borrow_watched()
        .membership_config
        .clone();
    let voters = membership.membership().get_joint_config();
    let confirmed = contacts.confirmed(NodeId(*raft.node_id()), term, round, voters);
    let patience = Duration::from_millis(raft.config().election_timeout_max);
    tokio::time::timeout(patience, confirmed)
        .await
        .map_err(|_| not_leader(None))
}
