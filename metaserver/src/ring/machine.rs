//! A ring's state, as the state machine that openraft drives.

use std::io;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::StoredMembershipOf;
use tokio::task::spawn_blocking;

use super::raft_types::{LogId, SnapshotMeta, Types, Wire};
use super::snapshot::{self, Chunks, Snapshot};
use super::state::State;

const BATCH_ENTRIES: usize = 256;

#[derive(Clone)]
pub struct Machine(Arc<State>);

impl Machine {
    pub fn new(state: Arc<State>) -> Self {
        Self(state)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Chunks;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = SnapshotMeta::from_wire(self.0.applied());
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batches = entries.ready_chunks(BATCH_ENTRIES);
        while let Some(batch) = batches.next().await {
            let batch = batch
                .into_iter()
                .map(|item| item.map(|(entry, responder)| (entry.to_wire(), responder)));
            let (entries, responders): (Vec<_>, Vec<_>) = batch.collect::<io::Result<_>>()?;
            let state = self.0.clone();
            state.committed.notify_waiters();
            let answers = spawn_blocking(move || state.apply(entries)).await??;
            for (responder, answer) in responders.into_iter().zip(answers) {
                if let Some(responder) = responder {
                    responder.send(answer);
                }
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        mut chunks: Chunks,
    ) -> io::Result<()> {
        let state = self.0.clone();
        let applied = meta.clone().to_wire();
        spawn_blocking(move || state.import(applied, std::iter::from_fn(|| chunks.blocking_recv())))
            .await?
    }

    /// The state on disk is its own snapshot, so there is no older one to keep.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        match self.0.applied().last {
            Some(_) => self.build_snapshot().await.map(Some),
            None => Ok(None),
        }
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Chunks;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let snapshot = snapshot::take(self.0.clone()).await?;
        let state = self.0.clone();
        // The log behind a snapshot may be purged.
        spawn_blocking(move || state.flush()).await??;
        Ok(snapshot)
    }
}
