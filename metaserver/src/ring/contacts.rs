//! What a leader has really heard from each of the other members.
//!
//! openraft keeps such a record too, but credits an answer with the time of any later request that brings no new
//! entries. With several requests under way, an old answer can thus look fresh there. openraft also does not
//! report a follower that has lost entries.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tarn_proto::ids::NodeId;
use tokio::sync::watch;

/// A member that is catching up and stays silent for this long no longer keeps the log from being purged.
const SILENT_TOO_LONG: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Contacts {
    /// Rises with each check of leadership. A request belongs to the round in which it is sent.
    round: AtomicU64,
    members: watch::Sender<HashMap<NodeId, Contact>>,
}

/// One member, during one of this leader's terms.
#[derive(Default)]
struct Contact {
    term: u64,
    /// The latest round in which it has accepted this leader.
    round: u64,
    heard: Option<Instant>,
    /// The last entry that it has said is durable.
    acknowledged: Option<u64>,
    has_lost_entries: bool,
    /// How many snapshots are on their way to it.
    transfers: usize,
    /// Whether it has had a snapshot, and not yet the entries that were committed meanwhile.
    is_catching_up: bool,
}

/// A member's answer to a request with which it has accepted this leader.
pub struct Answer {
    pub term: u64,
    pub round: u64,
    /// The last entry that the answer shows it to have.
    pub acknowledged: Option<u64>,
    /// Whether that covers all that was committed when the request was made.
    pub is_current: bool,
}

impl Contacts {
    pub fn round(&self) -> u64 {
        self.round.load(Ordering::SeqCst)
    }

    /// Returns a round that only the requests from now on belong to.
    pub fn start_round(&self) -> u64 {
        self.round.fetch_add(1, Ordering::SeqCst) + 1
    }

    /// Changes the record of `node`, unless that is of a later term.
    fn update(&self, node: NodeId, term: u64, change: impl FnOnce(&mut Contact)) {
        self.members.send_modify(|members| {
            let contact = members.entry(node).or_default();
            if contact.term < term {
                *contact = Contact {
                    term,
                    ..Contact::default()
                };
            }
            if contact.term == term {
                change(contact);
            }
        });
    }

    fn holds(&self, node: NodeId, term: u64, condition: impl FnOnce(&Contact) -> bool) -> bool {
        let members = self.members.borrow();
        members
            .get(&node)
            .is_some_and(|contact| contact.term == term && condition(contact))
    }

    pub fn note_answer(&self, node: NodeId, answer: Answer) {
        self.update(node, answer.term, |contact| {
            contact.round = contact.round.max(answer.round);
            contact.heard = Some(Instant::now());
            contact.acknowledged = contact.acknowledged.max(answer.acknowledged);
            contact.is_catching_up &= !answer.is_current;
        });
    }

    pub fn has_acknowledged(&self, node: NodeId, term: u64, index: u64) -> bool {
        self.holds(node, term, |contact| contact.acknowledged >= Some(index))
    }

    /// Notes that `node` lacks an entry which it has acknowledged. Returns whether that is news.
    pub fn note_loss(&self, node: NodeId, term: u64) -> bool {
        let mut is_news = false;
        self.update(node, term, |contact| {
            is_news = !std::mem::replace(&mut contact.has_lost_entries, true);
        });
        is_news
    }

    pub fn has_lost_entries(&self, node: NodeId, term: u64) -> bool {
        self.holds(node, term, |contact| contact.has_lost_entries)
    }

    /// Returns once a majority of each set of `voters` has accepted `leader` in `term`, in `round` or later.
    pub async fn confirmed(&self, leader: NodeId, term: u64, round: u64, voters: &[BTreeSet<u64>]) {
        let is_confirmed = |members: &HashMap<NodeId, Contact>| {
            let agrees = |node: &&u64| {
                let node = NodeId(**node);
                let contact = members.get(&node);
                node == leader
                    || contact.is_some_and(|contact| contact.term == term && contact.round >= round)
            };
            voters
                .iter()
                .all(|voters| 2 * voters.iter().filter(agrees).count() > voters.len())
        };
        self.members.subscribe().wait_for(is_confirmed).await.ok();
    }

    /// Returns with the next answer of `node`.
    pub async fn next_answer(&self, node: NodeId) {
        let now = Some(Instant::now());
        let has_answered = |members: &HashMap<NodeId, Contact>| {
            members
                .get(&node)
                .is_some_and(|contact| contact.heard > now)
        };
        self.members.subscribe().wait_for(has_answered).await.ok();
    }

    /// Notes that a snapshot is on its way to `node`, for as long as the result lives.
    pub fn start_transfer(&self, node: NodeId, term: u64) -> Transfer<'_> {
        self.update(node, term, |contact| contact.transfers += 1);
        Transfer {
            contacts: self,
            node,
            term,
        }
    }

    /// Whether a member will need the entries that follow a snapshot which it is being sent, or has just had.
    pub fn is_log_needed(&self) -> bool {
        self.members.borrow().values().any(|contact| {
            let answers = contact
                .heard
                .is_some_and(|at| at.elapsed() < SILENT_TOO_LONG);
            contact.transfers > 0 || contact.is_catching_up && answers
        })
    }
}

/// A snapshot on its way to a member.
pub struct Transfer<'a> {
    contacts: &'a Contacts,
    node: NodeId,
    term: u64,
}

impl Transfer<'_> {
    pub fn succeed(self) {
        self.contacts.update(self.node, self.term, |contact| {
            contact.is_catching_up = true;
            contact.heard = Some(Instant::now());
        });
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.contacts
            .update(self.node, self.term, |contact| contact.transfers -= 1);
    }
}
