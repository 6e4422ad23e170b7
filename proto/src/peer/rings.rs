//! Calling rings: finding the leader, and getting past the locks of intents.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;

use super::{FrozenRings, Peers, RingOperation};
use crate::ids::{EntryId, IntentId, NodeId, RequestId, RingId};
use crate::transport::Backoff;
use crate::wire::{
    AbortIntent, Caller, FinishIntents, GetDecision, GetMoves, HoldFolder, Moves, NotLeader,
    Nothing, Pinned, Refuse, RingAnswer, RingCall, Verdict,
};
use crate::{Error, Obstacle, Result, metrics};

/// How long a call looks for a leader, or waits for a lock.
const PATIENCE: Duration = Duration::from_secs(8);

/// The way to every ring.
pub struct Rings {
    peers: Arc<Peers>,
    leaders: Arc<Mutex<HashMap<RingId, NodeId>>>,
    caller: Option<Arc<Caller>>,
    frozen: Option<Arc<dyn FrozenRings>>,
}

impl Rings {
    /// How often the gateway that runs an intent shows that it is alive.
    pub const INTENT_BEAT: Duration = Duration::from_millis(250);
    /// After this long without a beat, whoever needs the intent's locks aborts it.
    const INTENT_SILENCE: Duration = Duration::from_millis(1000);

    /// Reaches rings through `peers`.
    pub fn new(peers: Arc<Peers>) -> Arc<Self> {
        Arc::new(Self {
            peers,
            leaders: Arc::default(),
            caller: None,
            frozen: None,
        })
    }

    /// Has `frozen` answer for every ring.
    pub fn frozen(peers: Arc<Peers>, frozen: Arc<dyn FrozenRings>) -> Arc<Self> {
        Arc::new(Self {
            peers,
            leaders: Arc::default(),
            caller: None,
            frozen: Some(frozen),
        })
    }

    /// The same way, for calls that `caller`'s permissions apply to.
    pub fn on_behalf_of(&self, caller: Arc<Caller>) -> Arc<Self> {
        Arc::new(Self {
            peers: self.peers.clone(),
            leaders: self.leaders.clone(),
            caller: Some(caller),
            frozen: self.frozen.clone(),
        })
    }

    /// Runs a query, or a command that can safely take effect twice.
    pub async fn call<O: RingOperation>(&self, ring: RingId, operation: &O) -> Result<O::Reply> {
        self.past_locks::<O>(self.envelope(ring, operation, None), true)
            .await
    }

    /// Runs a command once, however often it is sent with this `request`.
    pub async fn once<O: RingOperation>(
        &self,
        ring: RingId,
        request: RequestId,
        operation: &O,
    ) -> Result<O::Reply> {
        self.past_locks::<O>(self.envelope(ring, operation, Some(request)), true)
            .await
    }

    /// Runs a step of an intent. It does not wait for another live intent, which could be waiting
    /// for this one's locks.
    pub async fn prepare<O: RingOperation>(&self, ring: RingId, operation: &O) -> Result<O::Reply> {
        let call = self.envelope(ring, operation, Some(RequestId::random()));
        self.past_locks::<O>(
            RingCall {
                single: Some(true),
                ..call
            },
            false,
        )
        .await
    }

    /// Makes `error` the answer to a `request` that would have ended in the command `O`, unless an
    /// earlier attempt has run that command.
    pub async fn refuse<O: RingOperation>(
        &self,
        ring: RingId,
        request: RequestId,
        error: Error,
    ) -> Result<O::Reply> {
        let refusal = Refuse {
            operation: O::NUMBER,
            fault: error.into(),
        };
        reply::<O>(
            self.to_leader(&self.envelope(ring, &refusal, Some(request)))
                .await?,
        )
    }

    /// Finishes the moves of rows from or to `ring` that are decided, and returns the state after.
    pub async fn settle_moves(&self, ring: RingId) -> Result<Moves> {
        let moves = self.plainly(ring, &GetMoves {}).await?;
        if self.still_pending(ring, moves.intents.clone()).await? {
            Ok(moves)
        } else {
            self.plainly(ring, &GetMoves {}).await
        }
    }

    /// The node that leads `ring`, or did a moment ago.
    pub async fn leader(&self, ring: RingId) -> Result<NodeId> {
        self.plainly(ring, &Nothing {}).await?;
        self.leaders
            .lock()
            .get(&ring)
            .copied()
            .ok_or_else(|| Error::internal("no node has answered"))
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

    async fn past_locks<O: RingOperation>(&self, call: RingCall, wait: bool) -> Result<O::Reply> {
        let ring = call.ring;
        let mut held = BTreeSet::new();
        let result = self.retry_past_locks::<O>(call, wait, &mut held).await;
        for folder in held {
            self.plainly(
                ring,
                &HoldFolder {
                    folder,
                    release: true,
                },
            )
            .await
            .ok();
        }
        result
    }

    /// Adds the folders that it has to hold to `held`.
    async fn retry_past_locks<O: RingOperation>(
        &self,
        mut call: RingCall,
        wait: bool,
        held: &mut BTreeSet<EntryId>,
    ) -> Result<O::Reply> {
        let deadline = Instant::now() + PATIENCE;
        let mut was_pinned = false;
        while Instant::now() < deadline {
            let mut answer = self.to_leader(&call).await?;
            if !self
                .still_pending(call.ring, std::mem::take(&mut answer.locks))
                .await?
            {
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
                    if std::mem::replace(&mut was_pinned, true) {
                        held.insert(folder);
                        self.plainly(
                            call.ring,
                            &HoldFolder {
                                folder,
                                release: false,
                            },
                        )
                        .await?;
                    }
                    intent
                }
                _ => return result,
            };
            if !self.resolve(call.ring, intent).await? && !wait {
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
        Ok(!try_join_all(intents.into_iter().map(check))
            .await?
            .contains(&false))
    }

    fn envelope<O: RingOperation>(
        &self,
        ring: RingId,
        operation: &O,
        request: Option<RequestId>,
    ) -> RingCall {
        metrics::RING_CALLS.with_label_values(&[O::NAME]).inc();
        RingCall {
            ring,
            operation: O::NUMBER,
            body: operation.encode_to_vec().into(),
            request,
            single: None,
            caller: self.caller.as_deref().filter(|_| O::CHECKED).cloned(),
        }
    }

    /// For operations that meet no locks.
    async fn plainly<O: RingOperation>(&self, ring: RingId, operation: &O) -> Result<O::Reply> {
        reply::<O>(
            self.to_leader(&self.envelope(ring, operation, None))
                .await?,
        )
    }

    async fn to_leader(&self, call: &RingCall) -> Result<RingAnswer> {
        if let Some(frozen) = &self.frozen {
            return frozen.clone().answer(call.clone()).await;
        }
        let mut backoff = Backoff::new(PATIENCE);
        let mut next = self.leaders.lock().get(&call.ring).copied();
        let mut turn: usize = rand::random_range(0..1 << 16);
        let mut hinted = false;
        loop {
            turn += 1;
            let error = match next.take().or_else(|| self.member(call.ring, turn)) {
                None => Error::unavailable("none of its members is known"),
                Some(node) => match self
                    .unless_cut_off(call.ring, self.peers.call(node, call))
                    .await
                {
                    Ok(answer) => {
                        self.leaders.lock().insert(call.ring, node);
                        return Ok(answer);
                    }
                    Err(error) => error,
                },
            };
            if let Some(Obstacle::NotLeader(NotLeader { leader })) = error.obstacle() {
                next = *leader;
            }
            // A member in reach may know of a leader that is, as when the map is old.
            if next.is_none() && self.is_cut_off(call.ring) {
                return Err(self.out_of_reach(call.ring));
            }
            // Only the first of a chain of hints is followed at once: stale ones can go in circles.
            hinted = next.is_some() && !hinted;
            if !hinted {
                backoff
                    .after(error)
                    .await
                    .map_err(|error| error.about(self.describe(call.ring)))?;
            }
        }
    }

    /// Whether this node can reach no majority of `ring`. Another gateway may do better, so its
    /// clients are not kept waiting.
    pub fn is_cut_off(&self, ring: RingId) -> bool {
        self.peers.map().ring(ring).is_some_and(|ring| {
            let unreachable = ring
                .voters
                .iter()
                .filter(|node| self.peers.is_unreachable(**node))
                .count();
            unreachable > 0
                && 2 * unreachable >= ring.voters.len()
                && ring.hosts().count() == ring.voters.len()
        })
    }

    /// Whether `ring` has formed and, as far as this node knows, most of its members are there.
    pub fn is_available(&self, ring: RingId) -> bool {
        let map = self.peers.map();
        let is_there = |id: &&NodeId| {
            map.node(**id).is_none_or(|node| node.up) && !self.peers.is_unreachable(**id)
        };
        map.ring(ring)
            .is_some_and(|ring| 2 * ring.voters.iter().filter(is_there).count() > ring.voters.len())
    }

    /// The error for a ring without a quorum.
    pub fn out_of_reach(&self, ring: RingId) -> Error {
        Error::unavailable("most of its members are out of reach").about(self.describe(ring))
    }

    /// A leader that is cut off along with this node takes commands and never answers.
    async fn unless_cut_off<T>(
        &self,
        ring: RingId,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut call = std::pin::pin!(call);
        loop {
            match tokio::time::timeout(Duration::from_millis(200), &mut call).await {
                Ok(result) => return result,
                Err(_) if self.is_cut_off(ring) => return Err(Error::unavailable("cut off")),
                Err(_) => {}
            }
        }
    }

    fn member(&self, ring: RingId, turn: usize) -> Option<NodeId> {
        let members = match self.peers.map().ring(ring) {
            Some(ring) => ring.hosts().collect(),
            // Before the first map, the seeds are all that a node knows.
            None if ring == RingId::CLUSTER => self.peers.known_nodes(),
            None => Vec::new(),
        };
        members.get(turn.checked_rem(members.len())?).copied()
    }

    fn describe(&self, ring: RingId) -> String {
        match self.peers.map().ring(ring) {
            Some(spec) => format!("{ring} ({})", spec.service().name()),
            None => ring.to_string(),
        }
    }
}

fn reply<O: RingOperation>(answer: RingAnswer) -> Result<O::Reply> {
    match answer.fault {
        Some(fault) => Err(fault.into()),
        None => Ok(O::Reply::decode(answer.body)?),
    }
}
