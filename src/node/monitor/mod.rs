//! Each node's own watch over the cluster, which records events for whatever it sees lost and returned.
//!
//! It asks no other node and no ring, so it goes on working when most of the cluster is gone.

mod losses;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::metrics::RequestCounts;
use tarn_proto::text::{list, show_duration};
use tarn_proto::wire::{MemberReport, Trouble};
use tarn_proto::{Result, events};

use self::losses::Losses;
use super::Node;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// After its start a node reports no loss for this long, because the other nodes may be starting too.
const START: Duration = Duration::from_secs(10);
/// A longer gap between two looks means that the process did not run.
const STALL: Duration = Duration::from_secs(3);
/// The wall clock has jumped if it moves by this many milliseconds more or less than the steady clock.
const CLOCK_JUMP_MS: u64 = 2000;
/// The least time between two summaries of failed requests.
const SUMMARIZE_EVERY: Duration = Duration::from_secs(60);
/// So many requests can fail, and be retried, when a leader hands over.
const FEW_FAILURES: u64 = 5;

pub struct Monitor {
    /// The node owns its jobs.
    node: Weak<Node>,
    started: Instant,
    /// The time of the last look, on the steady clock and on the wall clock.
    looked: (Instant, u64),
    nodes: Losses,
    quorums: Losses,
    leaders: Losses,
    /// The term of each ring that this node leads.
    led: BTreeMap<RingId, u64>,
    is_full: bool,
    requests: requests::History,
    sampled: Instant,
    /// The counts up to which failed requests have been summarized, and when that was last done.
    summarized: (RequestCounts, Option<Instant>),
    /// The problems with requests, as of the last sample.
    strain: Vec<(&'static str, String)>,
    /// When each problem of this node began that has lasted since.
    onsets: BTreeMap<&'static str, u64>,
}

impl Monitor {
    pub fn new(node: &Arc<Node>) -> Self {
        let now = Instant::now();
        let mut requests = requests::History::default();
        requests.add(RequestCounts::default());
        Self {
            node: Arc::downgrade(node),
            started: now,
            looked: (now, tarn_proto::now()),
            nodes: Losses::default(),
            quorums: Losses::default(),
            leaders: Losses::default(),
            led: BTreeMap::new(),
            is_full: false,
            requests,
            sampled: now,
            summarized: Default::default(),
            strain: Vec::new(),
            onsets: BTreeMap::new(),
        }
    }

    fn watch_clocks(&mut self, name: &str) {
        let (steady, wall) =
            std::mem::replace(&mut self.looked, (Instant::now(), tarn_proto::now()));
        let gap = self.looked.0 - steady;
        let whole_seconds = |millis: u64| show_duration(Duration::from_secs((millis + 500) / 1000));
        if gap > STALL {
            let time = whole_seconds(gap.as_millis() as u64);
            events::warning(format!(
                "{name} did not run for {time}: it was suspended, or its host is overloaded"
            ));
        }
        let expected = wall + gap.as_millis() as u64;
        let jump = self.looked.1.abs_diff(expected);
        if jump > CLOCK_JUMP_MS {
            let direction = if self.looked.1 > expected {
                "ahead"
            } else {
                "back"
            };
            events::warning(format!(
                "the clock of {name} has jumped {direction} by {}",
                whole_seconds(jump)
            ));
        }
    }

    fn watch_cluster(&mut self, node: &Node) {
        let map = node.peers.map();
        let now = Instant::now();
        let may_confirm = self.started.elapsed() > START;
        let others = map.present().filter(|other| other.id != node.peers.me());
        let away = others.filter(|other| !other.up || node.peers.is_unreachable(other.id));
        let changes = self.nodes.update(
            away.map(|other| other.name.clone()).collect(),
            now,
            may_confirm,
        );
        for name in changes.lost {
            events::warning(format!("{name} is down or out of reach"));
        }
        // A node that was removed is no longer lost, but has not returned.
        let is_present = |name: &&String| map.present().any(|other| other.name == **name);
        for name in changes.returned.iter().filter(is_present) {
            events::notice(format!("{name} is back"));
        }

        let formed = map.rings.iter().filter(|ring| !ring.voters.is_empty());
        let without_quorum = BTreeSet::from_iter(
            formed
                .map(|ring| ring.id)
                .filter(|id| !node.rings.is_available(*id)),
        );
        let names = without_quorum
            .iter()
            .map(|id| node.rings.describe(*id))
            .collect();
        let changes = self.quorums.update(names, now, may_confirm);
        if let Some(rings) = list(changes.lost) {
            events::warning(format!(
                "no quorum in {rings}: most members are down or out of reach"
            ));
        }
        if let Some(rings) = list(changes.returned) {
            events::notice(format!("the quorum is back in {rings}"));
        }

        let mut members = Vec::from_iter(
            node.metaserver
                .iter()
                .flat_map(|metaserver| metaserver.report()),
        );
        members.retain(|member| map.voters(member.ring).contains(&node.peers.me()));
        let leaderless = members.iter().filter(|member| {
            !member.leading && !member.current && !without_quorum.contains(&member.ring)
        });
        let names = leaderless
            .map(|member| node.rings.describe(member.ring))
            .collect();
        // The member that takes over records that.
        if let Some(rings) = list(self.leaders.update(names, now, may_confirm).lost) {
            events::warning(format!(
                "{} has no leader of {rings}, or is far behind it",
                node.config.node.name
            ));
        }
        self.watch_leadership(node, &members);
    }

    fn watch_leadership(&mut self, node: &Node, members: &[MemberReport]) {
        let leading = members.iter().filter(|member| member.leading);
        let led = BTreeMap::from_iter(leading.map(|member| (member.ring, member.term)));
        let taken = led
            .iter()
            .filter(|(ring, term)| self.led.get(ring) != Some(term));
        if let Some(rings) = list(taken.map(|(ring, _)| node.rings.describe(*ring))) {
            events::notice(format!("{} now leads {rings}", node.config.node.name));
        }
        self.led = led;
    }

    fn watch_room(&mut self, node: &Node) {
        let Some(datanode) = &node.datanode else {
            return;
        };
        let name = &node.config.node.name;
        let is_full =
            datanode.writable_tiers().is_empty() && node.disks().iter().any(|disk| !disk.failed);
        match (std::mem::replace(&mut self.is_full, is_full), is_full) {
            (false, true) => events::warning(format!(
                "the disks of {name} are full, so it takes no new replicas"
            )),
            (true, false) => events::notice(format!("the disks of {name} are no longer full")),
            _ => {}
        }
    }

    fn watch_requests(&mut self, name: &str) {
        if self.sampled.elapsed() < requests::SAMPLE_EVERY {
            return;
        }
        self.sampled = Instant::now();
        let counts = RequestCounts::now();
        let (before, when) = &mut self.summarized;
        let unsummarized = counts.since(before);
        // Clients that wait for a cluster to start are refused until it has, which is no fault.
        if unsummarized.failures() == 0 || self.started.elapsed() < START + requests::SAMPLE_EVERY {
            *before = counts.clone();
        } else if when.is_none_or(|when| when.elapsed() >= SUMMARIZE_EVERY) {
            let text = format!("on {name}, {}", requests::failures(&unsummarized));
            if unsummarized.failures() > FEW_FAILURES {
                events::warning(text);
            } else {
                events::notice(text);
            }
            self.summarized = (counts.clone(), Some(Instant::now()));
        }
        self.requests.add(counts);
        self.strain = self.requests.problems();
    }

    fn troubles(&mut self, node: &Node) -> Vec<Trouble> {
        let mut own = node.own_problems();
        own.extend(self.strain.iter().cloned());
        self.onsets
            .retain(|name, _| own.iter().any(|(lasting, _)| lasting == name));
        let own = own.into_iter().map(|(name, text)| Trouble {
            name: name.into(),
            since: *self.onsets.entry(name).or_insert_with(tarn_proto::now),
            text: Some(text),
        });
        let losses = [
            ("NodeDown", &self.nodes),
            ("RingWithoutLeader", &self.quorums),
            ("RingWithoutLeader", &self.leaders),
        ];
        let lost = losses.into_iter().filter_map(|(name, losses)| {
            Some(Trouble {
                name: name.into(),
                since: losses.since()?,
                text: None,
            })
        });
        lost.chain(own).collect()
    }
}

impl Job for Monitor {
    const NAME: &'static str = "record events";

    fn pause(&self) -> Duration {
        LOOK_EVERY
    }

    async fn round(&mut self, _: &Progress) -> Result<()> {
        // Nodes are often stopped together, and need not tell of each other then.
        if let Some(node) = self.node.upgrade()
            && !node.is_stopping.load(Ordering::Relaxed)
        {
            self.watch_clocks(&node.config.node.name);
            self.watch_cluster(&node);
            self.watch_room(&node);
            self.watch_requests(&node.config.node.name);
            *node.troubles.lock() = self.troubles(&node);
        }
        Ok(())
    }
}
