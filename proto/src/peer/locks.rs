//! Getting a call past the locks of intents.
//!
//! Whoever meets a lock asks the deciding ring about its intent. A decided intent is finished on the
//! spot, and one whose gateway has stopped beating is aborted first. Any number of callers can do so
//! at once, or stop half-way. A folder that a dropped call was holding is let go after a moment.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::Instant;

use super::rings::{PATIENCE, reply};
use super::{RingOperation, Rings};
use crate::ids::{EntryId, IntentId, RequestId, RingId};
use crate::wire::{
    AbortIntent, FinishIntents, GetDecision, GetMoves, HoldFolder, Moves, Pinned, RingCall, Verdict,
};
use crate::{Error, Obstacle, Result};

/// What a call does at the lock of an intent whose gateway is alive.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LiveIntent {
    Wait,
    Fail,
}

impl Rings {
    /// How often the gateway that runs an intent shows that it is alive.
    pub const INTENT_BEAT: Duration = Duration::from_millis(250);
    /// After this long without a beat, whoever needs the intent's locks aborts it.
    const INTENT_SILENCE: Duration = Duration::from_millis(1000);

    /// Finishes the moves of rows from or to `ring` that are decided, and returns the state after.
    pub async fn settle_moves(&self, ring: RingId) -> Result<Moves> {
        let moves = self.plainly(ring, &GetMoves {}).await?;
        if self.still_pending(ring, moves.intents.clone()).await? {
            Ok(moves)
        } else {
            self.plainly(ring, &GetMoves {}).await
        }
    }

    /// Ends `intent` in `ring` if it is decided or its gateway has died. Returns `false` as soon as
    /// it shows a sign of life instead.
    pub async fn resolve(&self, ring: RingId, intent: IntentId) -> Result<bool> {
        let start = Instant::now();
        let first = self.plainly(intent.ring(), &GetDecision { intent }).await?;
        let mut decision = first;
        let mut pause = Duration::from_millis(1);
        while decision.verdict() == Verdict::Pending {
            if decision.beats != first.beats {
                return Ok(false);
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Self::INTENT_BEAT / 4);
            decision = if start.elapsed() < Self::INTENT_SILENCE {
                self.plainly(intent.ring(), &GetDecision { intent }).await?
            } else {
                self.plainly(intent.ring(), &AbortIntent { intent }).await?
            };
        }
        self.finish(ring, intent, decision.verdict()).await?;
        Ok(true)
    }

    /// Carries out a `verdict` that is not pending in one participant.
    pub async fn finish(&self, ring: RingId, intent: IntentId, verdict: Verdict) -> Result<()> {
        let mut outcomes = FinishIntents::default();
        match verdict {
            Verdict::Committed => outcomes.committed.push(intent),
            _ => outcomes.aborted.push(intent),
        }
        self.finish_all(ring, &outcomes).await
    }

    /// Carries out many verdicts in one participant.
    pub async fn finish_all(&self, ring: RingId, outcomes: &FinishIntents) -> Result<()> {
        while !self.plainly(ring, outcomes).await?.value {}
        Ok(())
    }

    /// Sends `call` until no lock is in its way.
    pub(super) async fn past_locks<O: RingOperation>(
        &self,
        call: RingCall,
        live: LiveIntent,
    ) -> Result<O::Reply> {
        let ring = call.ring;
        let mut held = BTreeSet::new();
        let result = self.retry_past_locks::<O>(call, live, &mut held).await;
        for folder in held {
            let release = HoldFolder {
                folder,
                release: true,
            };
            self.plainly(ring, &release).await.ok();
        }
        result
    }

    /// Adds the folders that it has to hold to `held`.
    async fn retry_past_locks<O: RingOperation>(
        &self,
        mut call: RingCall,
        live: LiveIntent,
        held: &mut BTreeSet<EntryId>,
    ) -> Result<O::Reply> {
        let deadline = Instant::now() + PATIENCE;
        let mut was_pinned = false;
        while Instant::now() < deadline {
            let mut answer = self.to_leader(&call).await?;
            let passed = std::mem::take(&mut answer.locks);
            if !self.still_pending(call.ring, passed).await? {
                continue;
            }
            if call.single() {
                call.request = Some(RequestId::random());
            }
            let result = reply::<O>(answer);
            let intent = match result.as_ref().err().and_then(Error::obstacle) {
                Some(Obstacle::Locked(intent)) => *intent,
                Some(&Obstacle::Pinned(Pinned { folder, intent })) => {
                    // Pins that overlap would never leave a gap by themselves.
                    if was_pinned {
                        held.insert(folder);
                        let hold = HoldFolder {
                            folder,
                            release: false,
                        };
                        self.plainly(call.ring, &hold).await?;
                    }
                    was_pinned = true;
                    intent
                }
                _ => return result,
            };
            if !self.resolve(call.ring, intent).await? && live == LiveIntent::Fail {
                return result;
            }
        }
        Err(Error::unavailable(
            "other operations keep changing the file",
        ))
    }

    /// Whether all `intents` are undecided now, and so were when a query passed their locks. Those
    /// that are decided are finished.
    async fn still_pending(&self, ring: RingId, intents: Vec<IntentId>) -> Result<bool> {
        let check = |intent: IntentId| async move {
            let verdict = self
                .plainly(intent.ring(), &GetDecision { intent })
                .await?
                .verdict();
            match verdict {
                Verdict::Pending => Ok(true),
                _ => self.finish(ring, intent, verdict).await.map(|()| false),
            }
        };
        let pending = try_join_all(intents.into_iter().map(check)).await?;
        Ok(!pending.contains(&false))
    }
}
