//! Lets idle rings rest, so that a node's cost follows its work and not the number of its rings.
//!
//! A leader that has had no command for a while stops its heartbeats. In their place each node asks each
//! node that leads any of its rings, in one call, which of them rest, and stops those members' election
//! timers. If the answer lacks a ring or does not come, the timer runs again and has long expired.
//!
//! This only switches timers. Raft is safe whatever they do, and reads confirm the leader as always.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tarn_proto::ids::NodeId;
use tarn_proto::wire::resting::Leadership;
use tarn_proto::wire::{ListResting, Resting};
use tarn_proto::{Result, transport};
use tokio::task::JoinHandle;

use super::{Host, Ring};

/// In heartbeats: how long a ring is idle before it rests, how long heartbeats go on after that while
/// the followers find out, and how long a follower may go without asking.
const IDLE: u32 = 10;
const NOTICE: u32 = 5;
const UNHEARD: u32 = 5;

#[derive(Default)]
pub struct Rest {
    /// For a leader: since when nothing has needed its heartbeats.
    idle_since: Mutex<Option<Instant>>,
    timers_off: AtomicBool,
}

impl Rest {
    pub fn is_resting(&self) -> bool {
        self.timers_off.load(Relaxed)
    }

    fn idle_for(&self) -> Duration {
        self.idle_since
            .lock()
            .map_or(Duration::ZERO, |since| since.elapsed())
    }
}

/// When each node last asked this one.
#[derive(Default)]
pub struct Followers(Mutex<HashMap<NodeId, Instant>>);

impl Ring {
    fn set_resting(&self, resting: bool) {
        if self.rest.timers_off.swap(resting, Relaxed) != resting {
            self.raft.runtime_config().tick(!resting);
            if !resting && self.is_leader() {
                // Before the followers' timers run again.
                let raft = self.raft.clone();
                tokio::spawn(async move { raft.trigger().heartbeat().await });
            }
        }
    }

    /// Ends a leader's rest.
    pub(super) fn wake(&self) {
        let mut idle_since = self.rest.idle_since.lock();
        if idle_since.take().is_some() {
            self.set_resting(false);
        }
    }

    /// Gets a leader ready to write. Raft has it refuse while it has not heard from a majority lately.
    pub(super) async fn stir(&self) -> Result<()> {
        let was_resting = self.rest.is_resting();
        self.wake();
        if was_resting && self.is_leader() {
            self.barrier.pass().await
        } else {
            Ok(())
        }
    }

    /// Has a leader rest if it can. For a follower, returns its leader.
    fn review(&self, host: &Host) -> Option<NodeId> {
        let (leads, leader, is_quiet) = {
            let metrics = self.raft.metrics();
            let metrics = metrics.borrow_watched();
            let asked = host.followers.0.lock();
            let is_there = |node: u64| {
                node == metrics.id
                    || asked
                        .get(&NodeId(node))
                        .is_some_and(|at| at.elapsed() < UNHEARD * host.heartbeat())
            };
            let mut members = metrics.replication.iter().flatten();
            let is_quiet = members.all(|(node, matched)| {
                is_there(*node) && matched.map(|id| id.index) == metrics.last_log_index
            });
            (
                metrics.state.is_leader(),
                metrics
                    .current_leader
                    .filter(|leader| *leader != metrics.id),
                is_quiet,
            )
        };
        let mut idle_since = self.rest.idle_since.lock();
        if leads && is_quiet {
            let idle = idle_since.get_or_insert_with(Instant::now).elapsed();
            self.set_resting(idle >= (IDLE + NOTICE) * host.heartbeat());
        } else if idle_since.take().is_some() || leader.is_none() {
            self.set_resting(false);
        }
        leader.map(NodeId)
    }

    fn leadership(&self) -> Leadership {
        Leadership {
            ring: self.id(),
            term: self
                .raft
                .server_metrics()
                .borrow_watched()
                .vote
                .leader_id
                .term,
        }
    }
}

impl Host {
    fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.config.heartbeat_interval)
    }
}

pub async fn list(
    host: Arc<Host>,
    ListResting {
        follower,
        uninformed,
    }: ListResting,
) -> Result<Resting> {
    host.followers.0.lock().insert(follower, Instant::now());
    let rings = host.rings();
    for ring in rings.iter().filter(|ring| uninformed.contains(&ring.id())) {
        ring.wake();
    }
    let idle = rings
        .iter()
        .filter(|ring| ring.rest.idle_for() >= IDLE * host.heartbeat());
    Ok(Resting {
        rings: idle.map(|ring| ring.leadership()).collect(),
    })
}

/// Runs for as long as the host does.
pub async fn keep_watch(host: Weak<Host>) {
    let mut questions = HashMap::<NodeId, JoinHandle<()>>::new();
    while let Some(host) = host.upgrade() {
        let mut by_leader = BTreeMap::<_, Vec<_>>::new();
        for ring in host.rings() {
            if let Some(leader) = ring.review(&host) {
                by_leader.entry(leader).or_default().push(ring);
            }
        }
        questions.retain(|_, question| !question.is_finished());
        for (leader, rings) in by_leader {
            questions
                .entry(leader)
                .or_insert_with(|| tokio::spawn(ask(host.clone(), leader, rings)));
        }
        let pause = host.heartbeat();
        drop(host);
        tokio::time::sleep(pause).await;
    }
}

async fn ask(host: Arc<Host>, leader: NodeId, rings: Vec<Arc<Ring>>) {
    let uninformed = rings.iter().filter(|ring| {
        ring.raft
            .metrics()
            .borrow_watched()
            .cluster_committed
            .is_none()
    });
    let question = ListResting {
        follower: host.peers.me(),
        uninformed: uninformed.map(|ring| ring.id()).collect(),
    };
    let answer = transport::within(
        UNHEARD * host.heartbeat(),
        host.peers.call(leader, &question),
    )
    .await;
    let resting = answer.unwrap_or_default().rings;
    for ring in rings {
        let idle_since = ring.rest.idle_since.lock();
        if idle_since.is_none() {
            ring.set_resting(resting.contains(&ring.leadership()));
        }
    }
}
