//! Rings: typed tables, replicated by Raft and stored in RocksDB.
//!
//! A service declares [`Table`]s and registers [`Operations`] on them. A command runs as a
//! [`Transaction`] on every member, in the order of the log; a query runs on a [`View`] at the
//! leader. Both are linearizable. Nothing outside this folder sees Raft or a byte key.
//!
//! The log is the write-ahead log. State is written unsynced, together with the index it reflects,
//! and flushed before the log behind it is purged; after a crash the log replays the rest.

mod barrier;
mod cache;
mod compare;
mod contacts;
mod digest;
mod export;
mod format;
mod frozen;
mod host;
mod integrity;
#[cfg(test)]
mod leader_tests;
mod load;
mod log;
mod log_check;
mod log_writer;
mod machine;
mod members;
mod network;
mod operations;
mod proposer;
mod raft_types;
mod rest;
mod restore;
mod snapshot;
mod state;
mod table;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod view;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::version::Format;
use tarn_proto::wire::{Command, MemberReport, NotLeader, RingAnswer, RingCall};
use tarn_proto::{Error, Obstacle, Result, faults};

use self::barrier::ReadBarrier;
pub use self::compare::Comparer;
pub use self::frozen::Frozen;
pub use self::host::Host;
pub use self::integrity::{ACCEPT_FILE, Damage};
use self::operations::Handler;
pub use self::operations::Operations;
use self::proposer::Proposer;
use self::raft_types::Raft;
pub use self::restore::Restorer;
use self::state::State;
pub use self::table::{Key, Table, short_key};
pub use self::view::{Scan, Transaction, View};

/// How long a node with unreadable rows may take to find that the others can do without it, and to hand its rings on.
const HANDING_ON: Duration = Duration::from_secs(7);

/// How rings are timed and sized.
#[derive(Clone, Debug)]
pub struct RingOptions {
    /// How often a leader shows itself.
    pub heartbeat: Duration,
    /// Followers call an election after between one and two of these without a leader.
    pub election_timeout: Duration,
    /// Log entries between two snapshots, and how many are kept behind the last one.
    pub snapshot_every: u64,
    /// Bytes of cached rows, for all rings together.
    pub cache_bytes: usize,
}

/// This node's member of one ring.
pub struct Ring {
    raft: Raft,
    state: Arc<State>,
    barrier: ReadBarrier,
    contacts: Arc<contacts::Contacts>,
    digests: Arc<digest::Digests>,
    proposer: Proposer,
    incoming: snapshot::Incoming,
    exports: export::Exports,
    rest: rest::Rest,
    /// A format that the ring has reached, so that calls need not read the row.
    known_format: AtomicU32,
}

impl Ring {
    /// The ring's id.
    pub fn id(&self) -> RingId {
        self.state.ring()
    }

    /// Whether this member believes that it leads. Only a hint, for choosing who does upkeep.
    pub fn is_leader(&self) -> bool {
        self.raft.is_leader()
    }

    /// The member's state, for `tarn status`.
    pub fn report(&self) -> MemberReport {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let patience = Duration::from_millis(2 * self.raft.config().election_timeout_max);
        let confirmed = self.rest.is_resting()
            || metrics.membership_config.voter_ids().count() == 1
            || metrics
                .last_quorum_acked
                .is_some_and(|at| openraft::Instant::elapsed(&*at) < patience);
        let applied = metrics.last_applied.map_or(0, |id| id.index);
        let matched = |node| {
            let progress = metrics.replication.as_ref()?.get(&node)?;
            Some(progress.map_or(0, |id| id.index))
        };
        let last = metrics.last_log_index.unwrap_or(0);
        let slowest = metrics
            .membership_config
            .voter_ids()
            .filter_map(matched)
            .min();
        // The commit index is not stored, so a member that has restarted has to hear it from a leader.
        let committed = metrics.cluster_committed;
        MemberReport {
            lag: last.saturating_sub(slowest.unwrap_or(last)),
            current: metrics.current_leader.is_some()
                && committed.is_some_and(|id| applied + members::CAUGHT_UP >= id.index),
            ring: self.id(),
            leading: metrics.state.is_leader() && confirmed,
            term: metrics.current_term,
            applied,
            purged: metrics.purged.map_or(0, |id| id.index),
            snapshots_installed: self.state.snapshots_installed(),
            size: self.state.view().size().unwrap_or(0),
            load: self.state.load().rate(),
            format: self.format().to_field(),
        }
    }

    /// Reads this member's rows, which may be old. Only a hint, for whether upkeep has work.
    pub fn peek<T>(&self, read: impl FnOnce(&View) -> T) -> T {
        read(&self.state.view())
    }

    /// An `Err` means that the call should go to another member. The operation's own errors are in
    /// the answer.
    async fn call(&self, call: RingCall) -> Result<RingAnswer> {
        let RingCall {
            operation,
            body,
            request,
            single,
            caller,
            format,
            ..
        } = call;
        self.require_format(Format::from_field(format)).await?;
        self.state.load().count_call();
        match self.state.operations().get(operation) {
            // Refused here, because a member stops at a log entry that it cannot apply.
            None => Err(Error::internal(format!(
                "{} has no operation {operation}",
                self.id()
            ))),
            Some(Handler::Command(_)) => {
                self.exports.pass().await;
                self.stir().await?;
                let request = request.filter(|_| !faults::is_on("forget-requests"));
                self.proposer
                    .propose(Command {
                        operation,
                        body,
                        request,
                        single,
                        caller,
                        ..Command::default()
                    })
                    .await
            }
            Some(Handler::Query { run, slow }) => {
                if !(faults::is_on("trust-old-leader") && self.is_leader()) {
                    self.barrier.pass().await.inspect_err(|_| self.wake())?;
                }
                let state = self.state.clone();
                let run = run.clone();
                let query = move || state.query(&run, body, caller);
                let answer = if *slow {
                    tokio::task::spawn_blocking(query).await?
                } else {
                    query()
                };
                answer.or_else(|error| self.after_failed_read(error))
            }
        }
    }

    /// A node that has just found damage is about to hand its rings on, so the caller should try again. If it
    /// still leads after that, no other member can do better, and the caller gets the error.
    fn after_failed_read(&self, error: Error) -> Result<RingAnswer> {
        match self.state.integrity().damage() {
            Some(damage)
                if damage.is_fatal
                    || !damage.is_accepted && damage.since.elapsed() < HANDING_ON =>
            {
                Err(refused(error))
            }
            _ => Ok(operations::answer(Err(error))),
        }
    }
}

/// Whatever Raft refuses may succeed later, or at another member.
fn refused(error: impl ToString) -> Error {
    Error::unavailable(error.to_string())
}

fn stopped() -> Error {
    Error::unavailable("the ring has stopped")
}

fn not_leader(leader: Option<u64>) -> Error {
    Error::blocked(Obstacle::NotLeader(NotLeader {
        leader: leader.map(NodeId),
    }))
}
