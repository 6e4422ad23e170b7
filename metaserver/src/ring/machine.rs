//! A ring's state, as the state machine that openraft drives.

use std::io;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::StoredMembershipOf;
use tokio::task::spawn_blocking;

use super::contacts::Contacts;
use super::digest::Digests;
use super::raft_types::{LogId, SnapshotMeta, Types, Wire};
use super::snapshot::{self, Chunks, Snapshot};
use super::state::State;

const BATCH_ENTRIES: usize = 256;

#[derive(Clone)]
pub struct Machine {
    state: Arc<State>,
    contacts: Arc<Contacts>,
    digests: Arc<Digests>,
}

impl Machine {
    pub fn new(state: Arc<State>, contacts: Arc<Contacts>, digests: Arc<Digests>) -> Self {
        Self {
            state,
            contacts,
            digests,
        }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Chunks;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = SnapshotMeta::from_wire(self.state.applied());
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
            let (mut entries, responders): (Vec<_>, Vec<_>) = batch.collect::<io::Result<_>>()?;
            let mut responders = responders.into_iter();
            self.state.committed.notify_waiters();
            while !entries.is_empty() {
                let wanted = self.digests.wanted_at();
                let last = entries
                    .iter()
                    .position(|entry| Some(entry.id.index) == wanted);
                let later = entries.split_off(last.map_or(entries.len(), |last| last + 1));
                let state = self.state.clone();
                let answers = spawn_blocking(move || state.apply(entries)).await??;
                for (answer, responder) in answers.into_iter().zip(&mut responders) {
                    if let Some(responder) = responder {
                        responder.send(answer);
                    }
                }
                self.digests.serve(&self.state).await;
                entries = later;
            }
        }
        Ok(())
    }

    /// A new snapshot has the log purged. A member that is catching up would then need another snapshot, and so on
    /// for as long as the ring is busy.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Self> {
        (force || !self.contacts.is_log_needed()).then(|| self.clone())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        mut chunks: Chunks,
    ) -> io::Result<()> {
        let state = self.state.clone();
        let applied = meta.clone().to_wire();
        spawn_blocking(move || state.import(applied, std::iter::from_fn(|| chunks.blocking_recv())))
            .await?
    }

    /// The state on disk is its own snapshot, so there is no older one to keep. One that is only sent needs no flush.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        match self.state.applied().last {
            Some(_) => snapshot::take(self.state.clone()).await.map(Some),
            None => Ok(None),
        }
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Chunks;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let snapshot = snapshot::take(self.state.clone()).await?;
        let state = self.state.clone();
        // The log behind a snapshot may be purged.
        spawn_blocking(move || state.flush()).await??;
        Ok(snapshot)
    }
}
