//! Intents: the one mechanism for work that spans rings.
//!
//! 1. A gateway takes an intent id from the lease of some ring, which thereby holds the decision.
//! 2. It *prepares* in each participant, in bounded chunks: the participant checks the change, locks
//!    its rows with the id and stores the steps that are left to do.
//! 3. It *commits* by writing the decision, which competes with any abort for one row. This is the
//!    moment at which the work happens, for every observer.
//! 4. Each participant *finishes*: it carries its steps out, or undoes them, and unlocks.
//!
//! A query that passes a lock says so, and its caller asks for the decision: if that is pending the
//! answer stands, and otherwise the caller finishes the intent and asks again. A command that meets a
//! lock is refused until the intent is finished. So nobody sees a state between 3 and 4.
//!
//! The gateway may die anywhere. After a commit, the leader of the deciding ring sees to step 4
//! ([`Courier`]). Before it, anyone who finds the gateway silent aborts: a caller that waits for the
//! lock, or the participant's leader ([`Sweeper`]).
//!
//! A commit is remembered until every participant has finished and the id's lease has ended. An id
//! with neither a lease nor a decision reads as aborted, which is either true or no longer matters.

mod jobs;
pub mod moves;

use std::ops::Bound::{Excluded, Unbounded};

use prost::Message;
use tarn_proto::ids::{IntentId, counter_of};
use tarn_proto::wire::*;
use tarn_proto::{Error, Obstacle, Result, limits};

pub use self::jobs::{Courier, Sweeper};
use crate::ids;
use crate::ring::{Operations, Scan, Table, Transaction, View};

const DECISIONS: Table<IntentId, Decision> = Table::new(18);
const UNDELIVERED: Table<IntentId, Intent> = Table::new(19);

/// A service that can take part in intents.
pub trait Participant {
    /// What is left to do to one row once the intent is decided.
    type Step: Message + Default;

    /// By intent, and by the id of what the step is about.
    const STEPS: Table<(IntentId, u64), Self::Step> = Table::new(20);

    /// Carries out or undoes a step. Returns `false` if it filled the transaction and has more to do.
    fn finish(
        tx: &mut Transaction,
        intent: IntentId,
        subject: u64,
        step: Self::Step,
        committed: bool,
    ) -> Result<bool>;
}

/// The operations of a ring that leases ids, decides intents and takes part in them.
pub fn operations<P: Participant>() -> Operations {
    let mut operations = Operations::default();
    operations
        .command(ids::lease)
        .query(|view, GetDecision { intent }| decision(view, intent))
        .query(moves::get)
        .command(beat)
        .command(|tx, CommitIntent { intent, result }| commit(tx, &intent).map(|()| result))
        .command(abort)
        .command(finish::<P>)
        .scan(list_undelivered)
        .command(mark_delivered)
        .scan(list_prepared::<P>)
        .scan(tidy_due)
        .command(tidy);
    operations
}

/// Refuses to go on if a row is locked.
pub fn require_unlocked(lock: Option<IntentId>) -> Result<()> {
    lock.map_or(Ok(()), |intent| {
        Err(Error::blocked(Obstacle::Locked(intent)))
    })
}

/// Commits `intent`, as part of the command that calls this.
pub fn commit(tx: &mut Transaction, intent: &Intent) -> Result<()> {
    if intent.id.ring() != tx.ring() {
        return Err(Error::unavailable("it has moved to another ring meanwhile"));
    }
    ids::require_leased(tx, intent.id.0)?;
    if decision(tx, intent.id)?.verdict() != Verdict::Pending {
        return Err(Error::rolled_back());
    }
    tx.put(DECISIONS, &intent.id, &decided(Verdict::Committed));
    tx.put(UNDELIVERED, &intent.id, intent);
    Ok(())
}

fn decided(verdict: Verdict) -> Decision {
    Decision {
        verdict: verdict.into(),
        beats: 0,
    }
}

fn decision(view: &View, intent: IntentId) -> Result<Decision> {
    Ok(match view.get(DECISIONS, &intent)? {
        Some(decision) if decision.verdict() != Verdict::Pending => decision,
        pending if ids::is_leased(view, intent.0)? => pending.unwrap_or_default(),
        _ => decided(Verdict::Aborted),
    })
}

fn beat(tx: &mut Transaction, BeatIntent { intent }: BeatIntent) -> Result<()> {
    let decision = decision(tx, intent)?;
    if decision.verdict() == Verdict::Pending {
        tx.put(
            DECISIONS,
            &intent,
            &Decision {
                beats: decision.beats + 1,
                ..decision
            },
        );
    }
    Ok(())
}

fn abort(tx: &mut Transaction, AbortIntent { intent }: AbortIntent) -> Result<Decision> {
    if decision(tx, intent)?.verdict() == Verdict::Pending {
        tx.put(DECISIONS, &intent, &decided(Verdict::Aborted));
    }
    decision(tx, intent)
}

/// Answers whether the intents are finished. If not, the command is to be sent again.
fn finish<P: Participant>(tx: &mut Transaction, request: FinishIntents) -> Result<Flag> {
    for (intents, committed) in [(request.committed, true), (request.aborted, false)] {
        for intent in intents {
            let steps: Vec<_> = tx
                .scan_under(P::STEPS, intent, ..)
                .take(limits::PAGE)
                .collect::<Result<_>>()?;
            let more = steps.len() == limits::PAGE;
            for (subject, step) in steps {
                if tx.is_full() || !P::finish(tx, intent, subject, step, committed)? {
                    return Ok(Flag { value: false });
                }
                tx.delete(P::STEPS, &(intent, subject));
            }
            if more {
                return Ok(Flag { value: false });
            }
            moves::end(tx, intent)?;
        }
    }
    Ok(Flag { value: true })
}

fn has_undelivered(view: &View) -> bool {
    view.scan(UNDELIVERED, ..).next().is_some()
}

fn list_undelivered(view: &View, ListUndelivered { after }: ListUndelivered) -> Result<Intents> {
    let rows = view
        .scan(UNDELIVERED, (Excluded(after), Unbounded))
        .take(limits::PAGE);
    Ok(Intents {
        intents: rows.into_values()?,
    })
}

fn mark_delivered(tx: &mut Transaction, request: MarkDelivered) -> Result<()> {
    for intent in &request.intents {
        tx.delete(UNDELIVERED, intent);
    }
    Ok(())
}

fn list_prepared<P: Participant>(
    view: &View,
    ListPrepared { mut after }: ListPrepared,
) -> Result<IntentIds> {
    let mut intents = Vec::new();
    while intents.len() < limits::PAGE
        && let Some(row) = view
            .scan(P::STEPS, (Excluded((after, u64::MAX)), Unbounded))
            .next()
    {
        let ((intent, _), _) = row?;
        intents.push(intent);
        after = intent;
    }
    Ok(IntentIds { intents })
}

/// The oldest decisions, as far as nobody can need them any more.
fn forgettable(view: &View) -> Result<Vec<IntentId>> {
    let counters = ids::counters(view)?;
    let id = |counter| IntentId(view.ring().id(counter));
    let mut intents = Vec::new();
    for row in view
        .scan(
            DECISIONS,
            id(counters.decided_from)..id(counters.leased_from),
        )
        .take(limits::PAGE)
    {
        let (intent, _) = row?;
        if view.get(UNDELIVERED, &intent)?.is_some() {
            break;
        }
        intents.push(intent);
    }
    Ok(intents)
}

fn tidy_due(view: &View, TidyDue { now }: TidyDue) -> Result<Flag> {
    Ok(Flag {
        value: !ids::expired_leases(view, now)?.is_empty() || !forgettable(view)?.is_empty(),
    })
}

fn tidy(tx: &mut Transaction, request: Tidy) -> Result<()> {
    let now = if request.all_leases() {
        u64::MAX
    } else {
        tx.now()
    };
    ids::end_leases(tx, now)?;
    let mut counters = ids::counters(tx)?;
    for intent in forgettable(tx)? {
        tx.delete(DECISIONS, &intent);
        counters.decided_from = counter_of(intent.0) + 1;
    }
    ids::set_counters(tx, &counters);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::testing::TestRing;

    fn ring_with_intent() -> (TestRing, IntentId) {
        let ring = TestRing::new(crate::extents::operations());
        let intent = IntentId(ring.call(LeaseIds { count: 10 }).unwrap().first);
        (ring, intent)
    }

    fn commit(ring: &TestRing, id: IntentId) -> Result<Committed> {
        ring.call(CommitIntent {
            intent: Intent {
                id,
                participants: vec![TestRing::ID],
            },
            result: Committed::default(),
        })
    }

    fn verdict(ring: &TestRing, intent: IntentId) -> Verdict {
        ring.call(GetDecision { intent }).unwrap().verdict()
    }

    fn end_leases(ring: &mut TestRing) {
        ring.now += ids::LEASE_MS + 1;
        assert!(ring.call(TidyDue { now: ring.now }).unwrap().value);
        ring.call(Tidy::default()).unwrap();
    }

    #[test]
    fn the_first_of_commit_and_abort_wins() {
        let (ring, first) = ring_with_intent();
        commit(&ring, first).unwrap();
        assert_eq!(
            ring.call(AbortIntent { intent: first }).unwrap().verdict(),
            Verdict::Committed
        );

        let second = IntentId(first.0 + 1);
        assert_eq!(
            ring.call(AbortIntent { intent: second }).unwrap().verdict(),
            Verdict::Aborted
        );
        assert!(commit(&ring, second).is_err());
    }

    #[test]
    fn an_intent_cannot_commit_after_its_lease() {
        let (mut ring, intent) = ring_with_intent();
        ring.call(BeatIntent { intent }).unwrap();
        assert_eq!(verdict(&ring, intent), Verdict::Pending);
        end_leases(&mut ring);
        assert_eq!(verdict(&ring, intent), Verdict::Aborted);
        assert!(commit(&ring, intent).is_err());
    }

    #[test]
    fn a_commit_is_remembered_until_it_is_delivered() {
        let (mut ring, intent) = ring_with_intent();
        commit(&ring, intent).unwrap();
        end_leases(&mut ring);
        assert_eq!(verdict(&ring, intent), Verdict::Committed);

        ring.call(MarkDelivered {
            intents: vec![intent],
        })
        .unwrap();
        ring.call(Tidy::default()).unwrap();
        assert_eq!(verdict(&ring, intent), Verdict::Aborted);
        assert!(!ring.call(TidyDue { now: ring.now }).unwrap().value);
    }
}
