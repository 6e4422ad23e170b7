//! How nodes join and leave the map and its rings.

use tarn_proto::ids::NodeId;
use tarn_proto::v1::change_request::Change;
use tarn_proto::v1::{ChangeRequest, RingMember};
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Result, limits};

use crate::ring::testing::TestRing;

fn register(ring: &TestRing, id: u64, name: &str) -> Result<()> {
    ring.call(RegisterNode {
        node: Node {
            id: NodeId(id),
            name: name.into(),
            metadata: true,
            storage: true,
            up: true,
            ..Node::default()
        },
    })
}

/// Founded by `a`, and joined by the other `names`. Their ids count from 1.
fn cluster(names: &[&str]) -> TestRing {
    let ring = TestRing::new(super::operations(Default::default()));
    ring.call(FoundCluster {
        members: vec![NodeId(1)],
        settings: None,
    })
    .unwrap();
    (1..)
        .zip(names)
        .for_each(|(id, name)| register(&ring, id, name).unwrap());
    ring
}

fn members(ring: &TestRing) -> Vec<u64> {
    ring.call(GetMap {}).unwrap().rings[1]
        .members
        .iter()
        .map(|node| node.0)
        .collect()
}

fn change(ring: &TestRing, change: Change) -> Result<()> {
    ring.call(ChangeCluster {
        change: ChangeRequest {
            change: Some(change),
        },
        replicas: 3,
    })
}

#[test]
fn rings_grow_to_three_and_a_drained_member_hands_its_place_on() {
    let ring = cluster(&["a", "b", "c", "d"]);
    assert_eq!(members(&ring), [1, 2, 3]);
    change(&ring, Change::Drain("b".into())).unwrap();
    assert_eq!(members(&ring), [1, 3, 4]);
    assert!(
        change(&ring, Change::Drain("c".into())).is_err(),
        "two storage nodes would be left"
    );
    assert!(
        change(&ring, Change::Remove("b".into())).is_err(),
        "it is not drained yet"
    );
}

#[test]
fn a_wiped_node_replaces_its_old_self_only_once_that_is_down() {
    let ring = cluster(&["a", "b", "c"]);
    assert_eq!(
        register(&ring, 9, "b").unwrap_err().kind(),
        ErrorKind::AlreadyExists
    );
    ring.call(MarkNodeDown { node: NodeId(2) }).unwrap();
    register(&ring, 9, "b").unwrap();
    assert_eq!(members(&ring), [1, 3, 9]);
    assert_eq!(
        register(&ring, 2, "b").unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn a_member_cannot_leave_a_ring_without_a_majority() {
    let ring = cluster(&["a", "b", "c"]);
    ring.call(MarkNodeDown { node: NodeId(3) }).unwrap();
    let leave = |name: &str| {
        change(
            &ring,
            Change::RemoveMember(RingMember {
                ring: 0,
                node: name.into(),
            }),
        )
    };
    assert!(leave("a").is_err());
    leave("c").unwrap();
    leave("b").unwrap();
    assert!(leave("a").is_err());
}

#[test]
fn a_node_whose_vote_a_ring_still_needs_cannot_be_removed() {
    let ring = cluster(&["a", "b", "c", "d"]);
    ring.call(ReportVoters {
        ring: tarn_proto::ids::RingId(2),
        voters: [1, 2, 3].map(NodeId).into(),
    })
    .unwrap();
    ring.call(MarkNodeDown { node: NodeId(3) }).unwrap();
    change(&ring, Change::Remove("c".into())).unwrap();
    // The ring wants d in the place of c, but has not given it a vote yet.
    ring.call(MarkNodeDown { node: NodeId(2) }).unwrap();
    assert!(change(&ring, Change::Remove("b".into())).is_err());
}

#[test]
fn retiring_signing_keys_keeps_the_cancellations_of_delegation_tokens() {
    let ring = cluster(&["a"]);
    let change_account = |change| {
        let request = ChangeAccount {
            account: "acme".into(),
            change: Some(change),
            ..ChangeAccount::default()
        };
        ring.call(request).unwrap();
    };
    change_account(change_account::Change::Reserve(Default::default()));
    let week = limits::DELEGATION_LIFE.as_millis() as u64;
    for (id, expires) in [
        (1, ring.now - 1),
        (2, ring.now + week),
        (3, ring.now + 2 * week),
    ] {
        change_account(change_account::Change::RevokeToken(RevokedToken {
            id,
            expires,
        }));
    }
    ring.call(AddSigningKey {
        key: Default::default(),
        retire_old: true,
    })
    .unwrap();
    let map = ring.call(GetMap {}).unwrap();
    let revoked = &map.accounts.last().unwrap().revoked_tokens;
    assert_eq!(Vec::from_iter(revoked.keys()), [&2]);
}
