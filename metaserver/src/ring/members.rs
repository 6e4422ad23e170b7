//! Changing who is in a ring, and who leads it.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tarn_proto::ids::NodeId;
use tarn_proto::{Result, transport};

use super::{Ring, refused};

/// A learner this close to the end of the log can be given a vote without stalling the ring.
pub(super) const CAUGHT_UP: u64 = 1000;
const STEP: Duration = Duration::from_secs(10);
const HANDOVER: Duration = Duration::from_secs(1);

impl Ring {
    /// The members with a vote, old and new while that is changing.
    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.raft.voter_ids().map(NodeId).collect()
    }

    /// Whether the voters are `wanted`, and nothing is under way.
    pub fn has_members(&self, wanted: &BTreeSet<NodeId>) -> bool {
        let is_joint = self
            .raft
            .metrics()
            .borrow_watched()
            .membership_config
            .membership()
            .get_joint_config()
            .len()
            > 1;
        self.voters() == *wanted && !is_joint && self.raft.learner_ids().next().is_none()
    }

    /// Takes the next step towards the `wanted` voters, and returns how many votes it gave or took.
    pub async fn approach(&self, wanted: &BTreeSet<NodeId>) -> Result<usize> {
        self.stir().await?;
        let voters: BTreeSet<_> = self.raft.voter_ids().collect();
        let learners: BTreeSet<_> = self.raft.learner_ids().collect();
        let is_settled = self.has_members(wanted);
        let wanted: BTreeSet<_> = wanted.iter().map(|node| node.0).collect();
        let is_caught_up = |node: &u64| self.is_caught_up(NodeId(*node));
        let newcomers = &(&wanted - &voters) - &learners;
        let unwanted = &learners - &wanted;
        let (change, votes) = if !newcomers.is_empty() {
            let nodes = newcomers.into_iter().map(|node| (node, EmptyNode {}));
            (ChangeMembers::AddNodes(nodes.collect()), 0)
        } else if !unwanted.is_empty() {
            (ChangeMembers::RemoveNodes(unwanted), 0)
        } else if !is_settled && learners.iter().all(is_caught_up) {
            (
                ChangeMembers::ReplaceAllVoters(wanted.clone()),
                (&wanted ^ &voters).len(),
            )
        } else {
            return Ok(0);
        };
        let step = async {
            self.raft
                .change_membership(change, false)
                .await
                .map_err(refused)
        };
        transport::within(STEP, step).await.map(|_| votes)
    }

    /// If this member leads, has the follower that is furthest along take over, which spares the
    /// ring an election timeout.
    pub(super) async fn hand_over(&self) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let heard = |node: &u64| {
            metrics
                .heartbeat
                .as_ref()
                .and_then(|heard| *heard.get(node)?)
                .map(|at| *at)
        };
        let matched = |node: &u64| {
            metrics
                .replication
                .as_ref()
                .and_then(|progress| *progress.get(node)?)
        };
        let followers = self
            .raft
            .voter_ids()
            .filter(|node| *node != metrics.id && metrics.state.is_leader());
        if let Some(heir) = followers.max_by_key(|node| (matched(node), heard(node))) {
            self.hand_to(NodeId(heir)).await;
        }
    }

    /// Whether `node` has this leader's log but for its very end.
    pub fn is_caught_up(&self, node: NodeId) -> bool {
        let metrics = self.raft.metrics().borrow_watched().clone();
        if self.contacts.has_lost_entries(node, metrics.current_term) {
            return false;
        }
        let matched = metrics
            .replication
            .and_then(|progress| *progress.get(&node.0)?);
        matched
            .is_some_and(|matched| matched.index + CAUGHT_UP >= metrics.last_log_index.unwrap_or(0))
    }

    /// Has `heir` take over from this leader, and waits a moment for that.
    pub async fn hand_to(&self, heir: NodeId) {
        self.stir().await.ok();
        if self.raft.trigger().transfer_leader(heir.0).await.is_ok() {
            let wait = self.raft.wait(Some(HANDOVER));
            wait.metrics(
                |now| now.current_leader.is_some_and(|leader| leader != now.id),
                "a new leader",
            )
            .await
            .ok();
        }
    }
}
