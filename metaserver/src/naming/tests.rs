//! The naming service's commands, on one ring.

use tarn_proto::ids::{EntryId, IntentId, PartialId, RingId};
use tarn_proto::v1::{Access, AccessChange, CreateOptions, Role, access_change};
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Obstacle, Result};

use crate::ring::testing::TestRing;

const INTENT: IntentId = IntentId(99);

/// A ring with the files /a/b/x and /a/b/y, of 10 bytes each.
fn ring() -> TestRing {
    let ring = TestRing::new(super::operations());
    ring.call(MakeRoot {
        account: String::new(),
        attempt: 1,
        access: Access::new("ann", "staff", 0o755),
    })
    .unwrap();
    for (id, path) in [(1, "/a/b/x"), (2, "/a/b/y")] {
        let options = CreateOptions {
            parents: true,
            ..Default::default()
        };
        ring.call(CreateFile {
            path: path.into(),
            options,
            file: EntryId(id),
            length: 10,
            intent: None,
            lease: None,
            object: None,
            succession: None,
        })
        .unwrap();
    }
    ring
}

/// Prepares to move /a/b/x into a new /a/b/z.
fn prepare_concat(ring: &TestRing) {
    ring.call(PrepareSources {
        intent: INTENT,
        paths: vec!["/a/b/x".into()],
    })
    .unwrap();
    ring.call(PrepareGrowth {
        intent: INTENT,
        path: "/a/b/z".into(),
        added: 10,
        new_file: EntryId(3),
    })
    .unwrap();
}

fn list_request() -> ListFolder {
    ListFolder {
        folder: Some(list_folder::Folder::Path("/a/b".into())),
        ..Default::default()
    }
}

fn names(ring: &TestRing) -> Vec<String> {
    ring.call(list_request())
        .unwrap()
        .children
        .into_iter()
        .map(|child| child.name)
        .collect()
}

fn rename(ring: &TestRing, source: &str, destination: &str) -> Result<()> {
    ring.call(Rename {
        source: source.into(),
        destination: destination.into(),
        overwrite: false,
        intent: None,
    })
}

fn route(ring: &TestRing, path: &str) -> u64 {
    ring.call(Lookup { path: path.into() }).unwrap().route
}

#[test]
fn a_query_sees_the_state_before_a_prepared_concat_and_names_the_lock() {
    let ring = ring();
    prepare_concat(&ring);
    assert_eq!(names(&ring), ["x", "y"]);
    assert_eq!(ring.answer(None, &list_request()).locks, [INTENT]);
    let unborn = ring.answer(
        None,
        &Lookup {
            path: "/a/b/z".into(),
        },
    );
    assert_eq!(
        (unborn.fault.unwrap().kind(), unborn.locks),
        (ErrorKind::NotFound, vec![INTENT])
    );
}

#[test]
fn a_prepared_concat_holds_its_files_and_their_folders_still() {
    let ring = ring();
    prepare_concat(&ring);
    for (source, destination) in [
        ("/a/b/x", "/x"),
        ("/a/b/y", "/a/b/z"),
        ("/a/b", "/b"),
        ("/a", "/c"),
    ] {
        let error = rename(&ring, source, destination).unwrap_err();
        assert!(matches!(
            error.obstacle(),
            Some(Obstacle::Locked(INTENT) | Obstacle::Pinned(Pinned { intent: INTENT, .. }))
        ));
    }
    rename(&ring, "/a/b/y", "/y").unwrap();
}

#[test]
fn finishing_carries_a_concat_out_or_undoes_it() {
    let commit = FinishIntents {
        committed: vec![INTENT],
        aborted: vec![],
    };
    let abort = FinishIntents {
        committed: vec![],
        aborted: vec![INTENT],
    };
    for (outcome, expected) in [(commit, ["y", "z"]), (abort, ["x", "y"])] {
        let ring = ring();
        prepare_concat(&ring);
        assert!(ring.call(outcome).unwrap().value);
        assert_eq!(names(&ring), expected);
        assert_eq!(ring.answer(None, &list_request()).locks, []);
        rename(&ring, "/a", "/c").unwrap();
    }
}

#[test]
fn a_route_changes_even_if_an_ancestor_moves_back() {
    let ring = ring();
    let before = route(&ring, "/a/b/x");
    assert_eq!(
        ring.call(list_request()).unwrap().children[0].found.route,
        before
    );
    rename(&ring, "/a", "/c").unwrap();
    rename(&ring, "/c", "/a").unwrap();
    let stale = OpenTail {
        path: "/a/b/x".into(),
        partial: PartialId(1),
        route: Some(before),
    };
    assert_eq!(ring.call(stale).unwrap_err().kind(), ErrorKind::Changed);
}

#[test]
fn a_delayed_close_leaves_the_next_tail_alone() {
    let ring = ring();
    let open = |partial| {
        ring.call(OpenTail {
            path: "/a/b/x".into(),
            partial: PartialId(partial),
            route: None,
        })
    };
    let close = CloseTail {
        file: EntryId(1),
        partial: PartialId(1),
        length: 5,
        modified: 0,
    };
    open(1).unwrap();
    ring.call(close).unwrap();
    open(2).unwrap();
    assert_eq!(ring.call(close).unwrap_err().kind(), ErrorKind::LeaseLost);
    let entry = ring
        .call(Lookup {
            path: "/a/b/x".into(),
        })
        .unwrap()
        .entry;
    assert_eq!((entry.length(), entry.generation()), (15, 2));
}

#[test]
fn a_hold_keeps_appenders_out_for_a_moment_only() {
    let mut ring = ring();
    let open = OpenTail {
        path: "/a/b/x".into(),
        partial: PartialId(1),
        route: Some(route(&ring, "/a/b/x")),
    };
    ring.call(open.clone()).unwrap();
    ring.call(HoldFiles {
        files: vec![EntryId(1)],
    })
    .unwrap();
    ring.call(CloseTail {
        file: EntryId(1),
        partial: PartialId(1),
        length: 0,
        modified: 0,
    })
    .unwrap();
    assert!(ring.call(open.clone()).unwrap_err().is_transient());
    ring.now += 1000;
    ring.call(open).unwrap();
}

#[test]
fn a_concat_does_not_wait_for_its_own_lock() {
    let ring = ring();
    prepare_concat(&ring);
    let below_source = PrepareSources {
        intent: INTENT,
        paths: vec!["/a/b/x/y".into()],
    };
    assert_eq!(
        ring.call(below_source).unwrap_err().kind(),
        ErrorKind::NotAFolder
    );
}

#[test]
fn a_held_folder_takes_no_new_pin_but_lets_an_intent_that_has_one_go_on() {
    let ring = ring();
    let source = |intent, path: &str| {
        ring.call(PrepareSources {
            intent,
            paths: vec![path.into()],
        })
    };
    source(INTENT, "/a/b/x").unwrap();
    let folder = ring.call(Lookup { path: "/a".into() }).unwrap().entry.id;
    ring.call(HoldFolder {
        folder,
        release: false,
    })
    .unwrap();
    assert!(source(IntentId(100), "/a/b/y").unwrap_err().is_transient());
    source(INTENT, "/a/b/y").unwrap();
}

#[test]
fn a_shipment_holds_up_only_its_own_names() {
    let ring = ring();
    let folder = ring
        .call(LockCustody {
            intent: INTENT,
            path: "/a/b".into(),
        })
        .unwrap()
        .entry
        .id;
    let names = Interval {
        from: "y".into(),
        to: String::new(),
    };
    ring.call(PackShipment {
        intent: INTENT,
        folder,
        names,
        to: RingId(5),
        leave: None,
    })
    .unwrap();
    let locks = |path: &str| ring.answer(None, &Lookup { path: path.into() }).locks;
    assert_eq!((locks("/a/b/x"), locks("/a/b/y")), (vec![], vec![INTENT]));
    rename(&ring, "/a/b/x", "/a/b/w").unwrap();
    assert_eq!(
        rename(&ring, "/a/b/w", "/a/b/z").unwrap_err().obstacle(),
        Some(&Obstacle::Locked(INTENT))
    );
}

#[test]
fn equal_acls_are_stored_once_and_dropped_with_their_last_entry() {
    let mut ring = ring();
    ring.caller = Some(Caller {
        role: Role::Owner.into(),
        ..Caller::default()
    });
    // Those of the root, the folders and the files.
    let stored = |ring: &TestRing| {
        (
            ring.rows(super::ACCESS),
            ring.call(CountEntries::default()).unwrap().value,
        )
    };
    assert_eq!(stored(&ring), (3, 5));
    for (path, records) in [("/a/b/x", 4), ("/a/b/y", 3)] {
        let change = AccessChange {
            change: Some(access_change::Change::Modify("u:bob:rw".parse().unwrap())),
        };
        ring.call(SetAccess {
            path: path.into(),
            change,
            intent: None,
        })
        .unwrap();
        assert_eq!(stored(&ring), (records, 5));
    }

    prepare_concat(&ring);
    ring.call(FinishIntents {
        committed: vec![],
        aborted: vec![INTENT],
    })
    .unwrap();
    ring.call(Delete {
        path: "/a".into(),
        recursive: true,
        ..Default::default()
    })
    .unwrap();
    assert_eq!(stored(&ring), (3, 5));
    let cutoffs = Cutoffs {
        deleted: u64::MAX,
        expired: 0,
    };
    let mut dropped = Vec::new();
    while ring.call(ReapDue { cutoffs }).unwrap().value {
        dropped = ring.call(Reap { cutoffs, dropped }).unwrap().files;
    }
    assert_eq!(stored(&ring), (1, 1));
}

#[test]
fn a_root_folder_is_as_the_latest_attempt_to_make_its_account_wants_it() {
    let ring = TestRing::new(super::operations());
    for (attempt, asked, owner) in [(1, "ann", "ann"), (3, "bob", "bob"), (2, "cy", "bob")] {
        ring.call(MakeRoot {
            account: "acme".into(),
            access: Access::new(asked, asked, 0o755),
            attempt,
        })
        .unwrap();
        assert_eq!(
            ring.call(Lookup {
                path: "acme/".into()
            })
            .unwrap()
            .access
            .owner,
            owner
        );
    }
    assert_eq!(ring.rows(super::ACCESS), 1);
}

#[test]
fn a_delete_of_certain_bytes_is_refused_once_the_file_has_others() {
    let ring = ring();
    let delete = |cuts, length| {
        let content = Some(meant::Content { cuts, length });
        let only = Some(Meant {
            id: EntryId(1),
            kind: None,
            content,
        });
        let outcome = ring.call(Delete {
            path: "/a/b/x".into(),
            only,
            ..Default::default()
        });
        outcome.map_err(|error| error.kind())
    };
    assert_eq!(
        [delete(0, 9), delete(1, 10)],
        [Err(ErrorKind::ConditionFailed); 2]
    );
    assert_eq!(delete(0, 10), Ok(()));
    assert_eq!(names(&ring), ["y"]);
}
