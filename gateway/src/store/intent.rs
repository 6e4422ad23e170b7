//! The gateway's side of an intent. The protocol is explained in `metaserver/src/intents`.

use std::collections::BTreeSet;

use futures::future::join_all;
use parking_lot::Mutex;
use tarn_proto::ids::{IntentId, RequestId, RingId};
use tarn_proto::peer::{RingOperation, Rings};
use tarn_proto::wire::{self, AbortIntent, BeatIntent, Verdict};
use tarn_proto::{Result, faults};

use super::Store;

/// An intent that this gateway runs. Dropping it is like the gateway's death: others clean up.
pub struct Intent<'a> {
    pub id: IntentId,
    rings: &'a Rings,
    participants: Mutex<BTreeSet<RingId>>,
}

impl Store {
    /// A new intent, to be decided by the naming ring.
    pub(super) async fn intent(&self) -> Result<Intent<'_>> {
        Ok(Intent {
            id: self.id_from(self.naming()?).await?,
            rings: &self.rings,
            participants: Mutex::default(),
        })
    }

    /// The answer to a `request` whose last step is the naming command `O`. An earlier step can fail
    /// just because an earlier attempt has succeeded, so a final error is put to the ring first.
    pub(super) async fn conclude<O: RingOperation>(
        &self,
        request: RequestId,
        result: Result<O::Reply>,
    ) -> Result<O::Reply> {
        match result {
            Err(error) if !error.is_transient() => {
                self.rings.refuse::<O>(self.naming()?, request, error).await
            }
            result => result,
        }
    }
}

impl Intent<'_> {
    /// Runs a step in `ring`, which thereby takes part.
    pub async fn prepare<O: RingOperation>(&self, ring: RingId, step: &O) -> Result<O::Reply> {
        self.participants.lock().insert(ring);
        self.rings.prepare(ring, step).await
    }

    /// What the command that commits has to record.
    pub fn record(&self) -> wire::Intent {
        wire::Intent {
            id: self.id,
            participants: self.participants.lock().iter().copied().collect(),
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
        let result = self.keep_alive(work).await;
        faults::point("intent.decided").await?;
        self.end().await;
        result
    }
}
