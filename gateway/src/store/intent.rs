//! The gateway's side of an intent. The protocol is explained in `metaserver/src/intents`.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;
use tarn_proto::ids::{IntentId, RingId};
use tarn_proto::peer::{RingOperation, Rings};
use tarn_proto::wire::{
    self, AbortIntent, BeatIntent, CommitIntent, Committed, GetDecision, Verdict,
};
use tarn_proto::{Error, Path, Result, faults};

use super::{Store, Ticket};

/// An intent that this gateway runs. Dropping it is like the gateway's death: others clean up.
pub struct Intent<'a> {
    pub id: IntentId,
    rings: &'a Rings,
    participants: Mutex<BTreeSet<RingId>>,
}

impl Store {
    /// A new intent, to be decided by `ring`.
    pub(super) async fn intent(&self, ring: RingId) -> Result<Intent<'_>> {
        Ok(Intent {
            id: self.id_from(ring).await?,
            rings: &self.rings,
            participants: Mutex::default(),
        })
    }

    /// A new intent for a change to `path`, to be decided by the ring that holds that.
    pub(super) async fn intent_at(&self, ticket: Ticket, path: &Path) -> Result<Intent<'_>> {
        self.intent(self.likely_ring(ticket, path).await?).await
    }

    /// Makes a change to `path` take effect once, as an intent. Each attempt is a new intent, for which
    /// `prepare` runs the steps and returns the command that commits.
    pub(super) async fn change_by_intent<'a, O: RingOperation, F: Future<Output = Result<O>>>(
        &'a self,
        ticket: Ticket,
        path: &Path,
        prepare: impl Fn(Arc<Intent<'a>>) -> F,
    ) -> Result<O::Reply> {
        let attempt = || async {
            let intent = Arc::new(self.intent_at(ticket, path).await?);
            let work = async {
                let command = prepare(intent.clone()).await?;
                let ring = intent.id.ring();
                self.once(ticket, ring, &command, || std::future::ready(Ok(ring)))
                    .await
            };
            intent.run(work).await
        };
        self.conclude::<O>(ticket, self.persist(attempt).await)
            .await
    }

    /// Runs a step of `intent` in the ring that holds `path`, closing the tails that are in its way.
    pub(super) async fn prepare_at<O: RingOperation>(
        &self,
        intent: &Intent<'_>,
        path: &Path,
        step: &O,
    ) -> Result<O::Reply> {
        let attempt = || self.at(path, None, |ring| intent.prepare(ring, step));
        let (_, reply) = self.past_tails(attempt).await?;
        Ok(reply)
    }
}

impl Intent<'_> {
    /// Runs a step in `ring`, which thereby takes part.
    pub async fn prepare<O: RingOperation>(&self, ring: RingId, step: &O) -> Result<O::Reply> {
        let is_new = self.participants.lock().insert(ring);
        let answer = self.rings.prepare(ring, step).await;
        if is_new && answer.as_ref().is_err_and(Error::is_elsewhere) {
            self.participants.lock().remove(&ring);
        }
        answer
    }

    /// What the command that commits has to record.
    pub fn record(&self) -> wire::Intent {
        wire::Intent {
            id: self.id,
            participants: self.participants.lock().iter().copied().collect(),
        }
    }

    /// The command that does nothing but commit, and answers with `length`.
    pub fn decision(&self, length: u64) -> CommitIntent {
        CommitIntent {
            intent: self.record(),
            result: Committed { length },
        }
    }

    /// Runs `work`, which prepares and commits, and shows meanwhile that the intent is alive.
    pub async fn keep_alive<T>(&self, work: impl Future<Output = T>) -> T {
        let beat = async {
            loop {
                tokio::time::sleep(Rings::INTENT_BEAT).await;
                self.rings
                    .call(self.id.ring(), &BeatIntent { intent: self.id })
                    .await
                    .ok();
            }
        };
        tokio::select! {
            result = work => result,
            never = beat => never,
        }
    }

    /// Aborts the intent unless it has committed, and finishes it in every participant in reach.
    ///
    /// The verdict is asked for, never assumed: a commit that failed may have happened, and one that
    /// succeeded may have been answered from an earlier attempt of the same request.
    pub async fn end(&self) -> Option<Verdict> {
        let verdict = self
            .rings
            .call(self.id.ring(), &AbortIntent { intent: self.id })
            .await
            .ok()?
            .verdict();
        join_all(
            self.record()
                .participants
                .into_iter()
                .map(|ring| self.rings.finish(ring, self.id, verdict)),
        )
        .await;
        Some(verdict)
    }

    /// Runs `work` and ends the intent.
    pub async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut result = self.keep_alive(work).await;
        if result.as_ref().is_err_and(|error| !error.is_transient()) {
            // A refusal is about one moment only if the earlier steps still held their locks.
            let decision = self
                .rings
                .call(self.id.ring(), &GetDecision { intent: self.id })
                .await?;
            if decision.verdict() == Verdict::Aborted {
                result = Err(Error::rolled_back());
            }
        }
        faults::point("intent.decided").await?;
        self.end().await;
        result
    }
}
