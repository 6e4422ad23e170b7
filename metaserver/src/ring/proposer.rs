//! Hands commands to Raft in batches.
//!
//! Raft would send each command on as it comes, and a busy ring would spend its time on messages and fsyncs for
//! one or two. So commands wait while a batch is being committed. One that comes alone does not wait.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use openraft::errors::ClientWriteError;
use tarn_proto::Result;
use tarn_proto::wire::{Command, RingAnswer};
use tokio::sync::{RwLock, mpsc, oneshot};

use super::raft_types::{Proposal, Raft};
use super::state::State;
use super::{not_leader, refused, stopped};

const QUEUE: usize = 4096;
const BATCH: usize = 256;
/// After this long the next batch leaves anyway, so that slow disks and far members still have a pipeline.
const OVERLAP_AFTER: Duration = Duration::from_millis(5);

type Caller = oneshot::Sender<Result<RingAnswer>>;

pub struct Proposer {
    queue: mpsc::Sender<(Command, Caller)>,
    /// Each command shares it until it has its answer.
    under_way: RwLock<()>,
}

impl Proposer {
    pub fn new(raft: Raft, state: Arc<State>) -> Self {
        let (queue, arrivals) = mpsc::channel(QUEUE);
        tokio::spawn(run(raft, state, arrivals));
        Self {
            queue,
            under_way: RwLock::new(()),
        }
    }

    /// Returns once the commands so far have their answers.
    pub async fn drain(&self) {
        drop(self.under_way.write().await);
    }

    /// Gives the command its time, and returns once it is committed and applied.
    pub async fn propose(&self, command: Command) -> Result<RingAnswer> {
        let (caller, answer) = oneshot::channel();
        let _under_way = self.under_way.read().await;
        self.queue
            .send((command, caller))
            .await
            .map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }
}

async fn run(raft: Raft, state: Arc<State>, mut arrivals: mpsc::Receiver<(Command, Caller)>) {
    let mut waiting = Vec::new();
    while arrivals.recv_many(&mut waiting, BATCH).await > 0 {
        let wanted = waiting.drain(..).filter(|(_, caller)| !caller.is_closed());
        // Stamped here, in the log's order: times that went back and forth would make the steady clock run fast.
        let time = tarn_proto::now();
        let (proposals, callers): (Vec<_>, Vec<_>) = wanted
            .map(|(command, caller)| (Proposal(Command { time, ..command }), caller))
            .unzip();
        if proposals.is_empty() {
            continue;
        }
        let committed = state.committed.notified();
        let Ok(mut outcomes) = raft.client_write_many(proposals).await else {
            return;
        };
        let answering = tokio::spawn(async move {
            for caller in callers {
                let answer = match outcomes.next().await {
                    Some(Ok(Ok(written))) => Ok(written.response),
                    Some(Ok(Err(ClientWriteError::ForwardToLeader(to)))) => {
                        Err(not_leader(to.leader_id))
                    }
                    Some(Ok(Err(error))) => Err(refused(error)),
                    _ => return,
                };
                caller.send(answer).ok();
            }
        });
        // The next batch is synced while this one is applied.
        tokio::select! {
            () = committed => {}
            _ = tokio::time::timeout(OVERLAP_AFTER, answering) => {}
        }
    }
}
