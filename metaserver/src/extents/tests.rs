//! The extent manager's commands, on one ring.

use tarn_proto::Result;
use tarn_proto::ids::{ExtentId, IntentId, NodeId, PartialId};
use tarn_proto::wire::*;

use crate::ids::LEASE_MS;
use crate::ring::testing::TestRing;

const PARTIAL: PartialId = PartialId(1);

fn ring_with_ids() -> (TestRing, [ExtentId; 2]) {
    let ring = TestRing::new(super::operations());
    let first = ring.call(LeaseIds { count: 2 }).unwrap().first;
    (ring, [ExtentId(first), ExtentId(first + 1)])
}

/// Returns the open extent afterwards.
fn add(ring: &TestRing, id: ExtentId, sequence: u64) -> Result<Option<ExtentId>> {
    let extent = Extent {
        id,
        partial: PARTIAL,
        ..Extent::default()
    };
    Ok(ring
        .call(AddExtent { extent, sequence })?
        .open
        .map(|open| open.id))
}

/// Returns the partial file's length afterwards.
fn seal(ring: &TestRing, extent: ExtentId, length: u64) -> u64 {
    let seal = Seal {
        length,
        ..Seal::default()
    };
    ring.call(SealExtent {
        partial: PARTIAL,
        extent,
        seal,
        behind: vec![],
    })
    .unwrap()
    .file
    .length
}

#[test]
fn of_two_racing_extents_and_two_racing_seals_the_first_stands() {
    let (ring, [first, second]) = ring_with_ids();
    assert_eq!(add(&ring, first, 0), Ok(Some(first)));
    assert_eq!(add(&ring, second, 0), Ok(Some(first)));
    assert_eq!(seal(&ring, first, 10), 10);
    assert_eq!(seal(&ring, first, 20), 10);
}

#[test]
fn an_extent_sealed_empty_cannot_return() {
    let (ring, [first, second]) = ring_with_ids();
    add(&ring, first, 0).unwrap();
    seal(&ring, first, 0);
    assert_eq!(add(&ring, first, 0), Ok(None));
    assert_eq!(add(&ring, second, 1), Ok(Some(second)));
}

#[test]
fn a_partial_file_closed_before_its_first_extent_takes_none() {
    let (ring, [first, _]) = ring_with_ids();
    ring.call(ClosePartial { partial: PARTIAL }).unwrap();
    assert_eq!(add(&ring, first, 0), Ok(None));
}

#[test]
fn an_unregistered_extent_is_dead_only_once_its_lease_has_ended() {
    let (mut ring, [extent, _]) = ring_with_ids();
    let fate = || GetExtentFates {
        extents: vec![ExtentName {
            id: extent,
            partial: PARTIAL,
            offset: 0,
        }],
    };
    assert!(!ring.call(fate()).unwrap().fates[0].dead);
    ring.now += LEASE_MS + 1;
    ring.call(Tidy::default()).unwrap();
    assert!(ring.call(fate()).unwrap().fates[0].dead);
    assert!(add(&ring, extent, 0).is_err());
}

#[test]
fn two_repairers_cannot_each_remove_the_replica_that_the_other_keeps() {
    let (ring, [id, _]) = ring_with_ids();
    let replicas = [1, 2]
        .map(|node| Replica {
            node: NodeId(node),
            ..Replica::default()
        })
        .to_vec();
    let extent = Extent {
        id,
        partial: PARTIAL,
        replicas,
        wanted: 1,
        ..Extent::default()
    };
    ring.call(AddExtent {
        extent: extent.clone(),
        sequence: 0,
    })
    .unwrap();
    seal(&ring, id, 10);
    let remove = |node, kept: &[u64]| {
        let change = change_replica::Change::RemoveKeeping(Nodes {
            nodes: kept.iter().copied().map(NodeId).collect(),
        });
        ring.call(ChangeReplica {
            extent: extent.name(),
            node: NodeId(node),
            change: Some(change),
            wanted: None,
        })
    };
    remove(1, &[2]).unwrap();
    for kept in [&[1][..], &[2], &[]] {
        assert!(remove(2, kept).is_err());
    }
}

#[test]
fn a_collected_partial_file_stays_closed() {
    let (ring, [first, second]) = ring_with_ids();
    add(&ring, first, 0).unwrap();
    let dropped = vec![Dropped {
        cut_at: None,
        partial: PARTIAL,
        from: 0,
        era: 0,
    }];
    assert_eq!(
        ring.call(CollectExtents { dropped }).unwrap().extents.len(),
        1
    );
    assert_eq!(add(&ring, second, 1), Ok(None));
}

#[test]
fn a_ring_that_holds_only_part_of_a_range_does_not_answer_for_it() {
    let ring = TestRing::new(super::operations());
    let intent = IntentId(9);
    let range = |end| PartialRange {
        partial: PARTIAL,
        start: 0,
        end,
    };
    let extents = vec![Extent {
        partial: PARTIAL,
        seal: Some(Seal {
            length: 10,
            ..Seal::default()
        }),
        ..Extent::default()
    }];
    let step = ExtentStep {
        range: Some(ExtentRange {
            range: range(10),
            count: 1,
            ring: TestRing::ID,
        }),
        extents,
    };
    ring.call(PrepareRange { intent, step }).unwrap();
    ring.call(FinishIntents {
        committed: vec![intent],
        aborted: vec![],
    })
    .unwrap();
    let list = |end| {
        ring.call(ListExtents {
            ranges: vec![range(end)],
            limit: 0,
        })
    };
    assert_eq!(list(10).unwrap().extents.len(), 1);
    assert!(list(11).unwrap_err().is_elsewhere());
}

#[test]
fn coalesced_replicas_never_get_the_seal_of_an_older_pack() {
    use tier_change::{Attach, Change};

    let (ring, [id, _]) = ring_with_ids();
    add(&ring, id, 0).unwrap();
    seal(&ring, id, 10);
    let change = |change| {
        let extent = ExtentName {
            id,
            partial: PARTIAL,
            offset: 0,
        };
        let changes = vec![TierChange {
            extent,
            change: Some(change),
        }];
        let mut after = ring.call(ChangeTiers { changes }).unwrap().fates;
        after.remove(0).extent.unwrap()
    };
    let attach = |coalesced| {
        let seal = Seal {
            length: 10,
            coalesced,
            ..Seal::default()
        };
        change(Change::Attach(Attach {
            seal,
            newest_ring: TestRing::ID,
            ..Attach::default()
        }))
    };
    change(Change::Coalesced(5));
    assert_eq!(attach(None).remote, None);
    assert!(attach(Some(true)).remote.is_some());
}
