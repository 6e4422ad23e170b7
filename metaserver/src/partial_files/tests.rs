//! The partial-file manager's commands, on one ring.

use tarn_proto::ids::{EntryId, IntentId, PartialId};
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Result};

use crate::ring::testing::TestRing;

const FILE: EntryId = EntryId(1);
const INTENT: IntentId = IntentId(9);

/// Attaches the file's `generation`th tail, each being 10 bytes long.
fn attach(ring: &TestRing, generation: u64) {
    let tail = PastTail {
        generation,
        partial: PartialId(generation),
        offset: (generation - 1) * 10,
    };
    ring.call(AttachTail {
        file: FILE,
        tail,
        length: 10,
    })
    .unwrap();
}

fn file_of_tails(count: u64) -> TestRing {
    let ring = TestRing::new(super::operations());
    (1..=count).for_each(|generation| attach(&ring, generation));
    ring
}

fn lengths(ring: &TestRing, cuts: u64, end: u64) -> Result<Vec<u64>> {
    let request = ListReferences {
        ranges: vec![FileRange {
            file: FILE,
            cuts,
            start: 0,
            end,
        }],
        limit: 0,
    };
    Ok(ring
        .call(request)?
        .references
        .iter()
        .map(|reference| reference.length)
        .collect())
}

/// Returns how many commands it took.
fn finish(ring: &TestRing, committed: bool) -> usize {
    let mut request = FinishIntents::default();
    if committed {
        request.committed.push(INTENT);
    } else {
        request.aborted.push(INTENT);
    }
    (1..)
        .find(|_| ring.call(request.clone()).unwrap().value)
        .unwrap()
}

#[test]
fn a_delayed_attach_does_not_undo_a_truncate() {
    let ring = file_of_tails(3);
    ring.call(PrepareCut {
        intent: INTENT,
        file: FILE,
        length: 15,
    })
    .unwrap();
    finish(&ring, true);
    attach(&ring, 3);
    assert_eq!(lengths(&ring, 1, 15), Ok(vec![10, 5]));
    assert_eq!(
        lengths(&ring, 0, 15).unwrap_err().kind(),
        ErrorKind::Changed
    );
}

#[test]
fn a_delayed_attach_does_not_revive_a_source() {
    let ring = file_of_tails(1);
    ring.call(PrepareConsume {
        intent: INTENT,
        files: vec![FILE],
        staged: false,
    })
    .unwrap();
    finish(&ring, true);
    attach(&ring, 1);
    assert_eq!(
        lengths(&ring, 0, 10).unwrap_err().kind(),
        ErrorKind::Changed
    );
    assert_eq!(
        ring.call(ListPastTails {
            file: FILE,
            from_generation: 1
        })
        .unwrap()
        .tails
        .len(),
        1
    );
}

#[test]
fn a_large_abort_goes_in_chunks_and_leaves_nothing() {
    let ring = file_of_tails(1);
    let reference = |offset| Reference {
        offset,
        partial: PartialId(offset),
        partial_offset: 0,
        length: 1,
    };
    ring.call(PrepareExtend {
        intent: INTENT,
        file: FILE,
        references: (10..2510).map(reference).collect(),
    })
    .unwrap();
    assert_eq!(finish(&ring, false), 3);
    attach(&ring, 2);
    assert_eq!(lengths(&ring, 0, 20), Ok(vec![10, 10]));
}

#[test]
fn a_discarded_file_cannot_be_published() {
    let ring = file_of_tails(0);
    ring.call(StageFile {
        file: FILE,
        tail: PartialId(1),
        life_ms: 1000,
    })
    .unwrap();
    ring.call(DiscardStaged { file: FILE }).unwrap();
    let refused = ring.call(PrepareConsume {
        intent: INTENT,
        files: vec![FILE],
        staged: true,
    });
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::LeaseLost);
}
