//! openraft's types, and their translation to the messages that are sent and stored instead.

use std::collections::BTreeSet;
use std::fmt;

use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias;
use openraft::{EmptyNode, EntryPayload};
use tarn_proto::wire::{self, log_entry::Payload};

use super::machine::Machine;

openraft::declare_raft_types!(
    pub Types:
        D = Proposal,
        R = wire::RingAnswer,
        Node = EmptyNode,
);

pub type Raft = openraft::Raft<Types, Machine>;
pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
type Membership = openraft::Membership<u64, EmptyNode>;

/// A command on its way through Raft. It prints without its body, which is the users' business.
#[derive(Clone)]
pub struct Proposal(pub wire::Command);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "operation {}", self.0.operation)
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An openraft type that has a message of our own.
pub trait Wire {
    type Message;
    fn to_wire(self) -> Self::Message;
    fn from_wire(message: Self::Message) -> Self;
}

impl<T: Wire> Wire for Option<T> {
    type Message = Option<T::Message>;

    fn to_wire(self) -> Self::Message {
        self.map(T::to_wire)
    }

    fn from_wire(message: Self::Message) -> Self {
        message.map(T::from_wire)
    }
}

impl Wire for LogId {
    type Message = wire::LogId;

    fn to_wire(self) -> wire::LogId {
        wire::LogId {
            term: self.leader_id.term,
            leader: self.leader_id.node_id,
            index: self.index,
        }
    }

    fn from_wire(id: wire::LogId) -> Self {
        Self::new(
            LeaderId {
                term: id.term,
                node_id: id.leader,
            },
            id.index,
        )
    }
}

impl Wire for Vote {
    type Message = wire::Vote;

    fn to_wire(self) -> wire::Vote {
        wire::Vote {
            term: self.leader_id.term,
            leader: self.leader_id.node_id,
            committed: self.committed,
        }
    }

    fn from_wire(vote: wire::Vote) -> Self {
        Self {
            leader_id: LeaderId {
                term: vote.term,
                node_id: vote.leader,
            },
            committed: vote.committed,
        }
    }
}

impl Wire for Membership {
    type Message = wire::Membership;

    fn to_wire(self) -> wire::Membership {
        let voters = |nodes: &BTreeSet<u64>| wire::membership::Voters {
            nodes: nodes.iter().copied().collect(),
        };
        wire::Membership {
            voters: self.get_joint_config().iter().map(voters).collect(),
            nodes: self.nodes().map(|(id, _)| *id).collect(),
        }
    }

    fn from_wire(membership: wire::Membership) -> Self {
        let voters = membership
            .voters
            .into_iter()
            .map(|voters| voters.nodes.into_iter().collect());
        Self::new_with_defaults(voters.collect(), membership.nodes)
    }
}

impl Wire for Entry {
    type Message = wire::LogEntry;

    fn to_wire(self) -> wire::LogEntry {
        let payload = match self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(Proposal(command)) => Some(Payload::Command(command)),
            EntryPayload::Membership(membership) => Some(Payload::Membership(membership.to_wire())),
        };
        wire::LogEntry {
            id: self.log_id.to_wire(),
            payload,
        }
    }

    fn from_wire(entry: wire::LogEntry) -> Self {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Command(command)) => EntryPayload::Normal(Proposal(command)),
            Some(Payload::Membership(membership)) => {
                EntryPayload::Membership(Wire::from_wire(membership))
            }
        };
        Self {
            log_id: Wire::from_wire(entry.id),
            payload,
        }
    }
}

impl Wire for SnapshotMeta {
    type Message = wire::Applied;

    fn to_wire(self) -> wire::Applied {
        wire::Applied {
            last: self.last_log_id.to_wire(),
            membership_at: self.last_membership.log_id().to_wire(),
            membership: self.last_membership.membership().clone().to_wire(),
        }
    }

    fn from_wire(applied: wire::Applied) -> Self {
        let at = Wire::from_wire(applied.membership_at);
        let membership = Wire::from_wire(applied.membership);
        Self {
            last_log_id: Wire::from_wire(applied.last),
            last_membership: openraft::StoredMembership::new(at, membership),
        }
    }
}
