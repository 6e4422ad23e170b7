//! Calling rings, at whichever node leads them.
//!
//! A call is sent again, to any member, until a leader has answered or [`PATIENCE`] is up. So it can
//! arrive twice, and one that has failed or was dropped may still take effect. A command that must
//! not take effect twice goes with a request id, whose answer the ring remembers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;

use super::locks::LiveIntent;
use super::{FrozenRings, Peers, RingOperation};
use crate::ids::{NodeId, RequestId, RingId};
use crate::transport::Backoff;
use crate::wire::{Caller, NotLeader, Nothing, Refuse, RingAnswer, RingCall};
use crate::{Error, Obstacle, Result, metrics};

/// How long a call looks for a leader, or waits for a lock.
pub(super) const PATIENCE: Duration = Duration::from_secs(8);
/// How often a call that is waiting checks whether its ring is still in reach.
const REACH_CHECK: Duration = Duration::from_millis(200);

/// The way to every ring.
pub struct Rings {
    peers: Arc<Peers>,
    leaders: Arc<Mutex<HashMap<RingId, NodeId>>>,
    caller: Option<Arc<Caller>>,
    frozen: Option<Arc<dyn FrozenRings>>,
}

impl Rings {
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
        let call = self.envelope(ring, operation, None);
        self.past_locks::<O>(call, LiveIntent::Wait).await
    }

    /// Runs a command once, however often it is sent with this `request`.
    pub async fn once<O: RingOperation>(
        &self,
        ring: RingId,
        request: RequestId,
        operation: &O,
    ) -> Result<O::Reply> {
        let call = self.envelope(ring, operation, Some(request));
        self.past_locks::<O>(call, LiveIntent::Wait).await
    }

    /// Runs a step of an intent. It does not wait for another live intent, which could be waiting
    /// for this one's locks.
    pub async fn prepare<O: RingOperation>(&self, ring: RingId, operation: &O) -> Result<O::Reply> {
        let call = RingCall {
            single: Some(true),
            ..self.envelope(ring, operation, Some(RequestId::random()))
        };
        self.past_locks::<O>(call, LiveIntent::Fail).await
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

    /// The node that leads `ring`, or did a moment ago.
    pub async fn leader(&self, ring: RingId) -> Result<NodeId> {
        self.plainly(ring, &Nothing {}).await?;
        self.leaders
            .lock()
            .get(&ring)
            .copied()
            .ok_or_else(|| Error::internal("no node has answered"))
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
            format: self.peers.format().to_field(),
            caller: self.caller.as_deref().filter(|_| O::CHECKED).cloned(),
        }
    }

    /// For operations that meet no locks.
    pub(super) async fn plainly<O: RingOperation>(
        &self,
        ring: RingId,
        operation: &O,
    ) -> Result<O::Reply> {
        reply::<O>(
            self.to_leader(&self.envelope(ring, operation, None))
                .await?,
        )
    }

    pub(super) async fn to_leader(&self, call: &RingCall) -> Result<RingAnswer> {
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
            match tokio::time::timeout(REACH_CHECK, &mut call).await {
                Ok(result) => return result,
                Err(_) if self.is_cut_off(ring) => return Err(Error::unavailable("cut off")),
                Err(_) => {}
            }
        }
    }

    /// The members take turns at being asked.
    fn member(&self, ring: RingId, turn: usize) -> Option<NodeId> {
        let members = match self.peers.map().ring(ring) {
            Some(ring) => ring.hosts().collect(),
            // Before the first map, the seeds are all that a node knows.
            None if ring == RingId::CLUSTER => self.peers.known_nodes(),
            None => Vec::new(),
        };
        members.get(turn.checked_rem(members.len())?).copied()
    }

    /// As in "ring 2 (naming)".
    pub fn describe(&self, ring: RingId) -> String {
        match self.peers.map().ring(ring) {
            Some(spec) => format!("{ring} ({})", spec.service().name()),
            None => ring.to_string(),
        }
    }
}

pub(super) fn reply<O: RingOperation>(answer: RingAnswer) -> Result<O::Reply> {
    match answer.fault {
        Some(fault) => Err(fault.into()),
        None => Ok(O::Reply::decode(answer.body)?),
    }
}
