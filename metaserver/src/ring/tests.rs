//! What rings promise a service: atomic commands, retries that count once, and views of one moment.

use std::collections::BTreeMap;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use rand::prelude::*;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::peer::RingOperation;
use tarn_proto::wire::{IdLease, LeaseIds, Refuse};
use tarn_proto::{Error, ErrorKind, Result, limits};
use tempfile::TempDir;

use super::log::Log;
use super::log_writer::LogWriter;
use super::machine::Machine;
use super::raft_types::Types;
use super::state::{State, StateStore};
use super::testing::TestRing;
use super::{Operations, Table, Transaction};

struct FreshStores;

impl StoreBuilder<Types, Log, Machine, TempDir> for FreshStores {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let folder = tempfile::tempdir().unwrap();
        let log = Log::new(
            LogWriter::open(&folder.path().join("log"), Default::default()).unwrap(),
            RingId(2),
        );
        let store =
            StateStore::open(&folder.path().join("state"), 1 << 20, Default::default()).unwrap();
        let state = State::open(store, RingId(2), Operations::default()).unwrap();
        Ok((
            folder,
            log,
            Machine::new(state, Default::default(), Default::default()),
        ))
    }
}

#[tokio::test]
async fn the_stores_pass_openrafts_suite() {
    Suite::test_all(FreshStores).await.unwrap();
}

const TOTAL: Table<(), u64> = Table::new(32);

/// Adds `count` to a total and answers with it; fails after writing if the total passes 100.
fn counter() -> TestRing {
    let mut operations = Operations::default();
    operations.command(|tx, LeaseIds { count }| {
        let first = tx.get(TOTAL, &())?.unwrap_or(0) + count;
        tx.put(TOTAL, &(), &first);
        limits::check(first as usize, 100, "in total")?;
        Ok(IdLease {
            first,
            ..Default::default()
        })
    });
    TestRing::new(operations)
}

fn add(ring: &TestRing, request: RequestId, count: u64) -> Result<u64> {
    Ok(ring.once(Some(request), &LeaseIds { count })?.first)
}

#[test]
fn a_failed_command_changes_nothing() {
    let ring = counter();
    assert!(add(&ring, RequestId::random(), 101).is_err());
    assert_eq!(add(&ring, RequestId::random(), 1), Ok(1));
}

#[test]
fn a_retry_is_recognized_for_the_whole_window_and_then_forgotten() {
    let mut ring = counter();
    let request = RequestId::random();
    let window = limits::RETRY_WINDOW.as_secs();
    assert_eq!(add(&ring, request, 1), Ok(1));
    for _ in 0..window {
        ring.now += 1000;
        assert_eq!(add(&ring, request, 1), Ok(1));
    }
    for _ in 0..window {
        ring.now += 1000;
        add(&ring, RequestId::random(), 0).unwrap();
    }
    assert_eq!(add(&ring, request, 1), Ok(2));
}

#[test]
fn a_jump_of_the_clock_forgets_no_request() {
    let mut ring = counter();
    let request = RequestId::random();
    for now in [5_000_000, u64::MAX / 2, 0, 9_000_000_000] {
        ring.now = now;
        assert_eq!(add(&ring, request, 1), Ok(1));
    }
}

#[test]
fn a_refusal_stops_a_delayed_attempt_but_yields_to_an_earlier_one() {
    let ring = counter();
    let refusal = Refuse {
        operation: LeaseIds::NUMBER,
        fault: Error::invalid("no").into(),
    };
    let refused = RequestId::random();
    let done = RequestId::random();
    assert!(ring.once(Some(refused), &refusal).is_err());
    assert_eq!(
        add(&ring, refused, 1).unwrap_err().kind(),
        ErrorKind::InvalidArgument
    );

    let first = ring.answer(Some(done), &LeaseIds { count: 1 });
    assert_eq!(first.fault, None);
    assert_eq!(ring.answer(Some(done), &refusal), first);
}

#[test]
fn scans_merge_stored_and_unwritten_rows() {
    const ROWS: Table<(u32, u64), u64> = Table::new(32);
    let ring = TestRing::new(Operations::default());
    let mut rng = StdRng::seed_from_u64(3);
    let mut model = BTreeMap::new();
    // The largest first part makes the end of its range carry into the table's number.
    let firsts = [0, 1, u32::MAX];
    for _ in 0..20 {
        let mut tx = Transaction::new(ring.state.view());
        for _ in 0..40 {
            let key = (*firsts.choose(&mut rng).unwrap(), rng.random_range(0..20));
            if rng.random() {
                let value = rng.random();
                tx.put(ROWS, &key, &value);
                model.insert(key, value);
            } else {
                tx.delete(ROWS, &key);
                model.remove(&key);
            }
            let (first, from) = key;
            let expected: Vec<_> = model
                .range(key..=(first, u64::MAX))
                .map(|(key, value)| (key.1, *value))
                .collect();
            assert_eq!(
                tx.scan_under(ROWS, first, from..)
                    .collect::<Result<Vec<_>>>()
                    .unwrap(),
                expected
            );
            let last = model
                .range((first, 0)..=key)
                .next_back()
                .map(|(key, value)| (key.1, *value));
            assert_eq!(tx.last_under(ROWS, first, ..=from).unwrap(), last);
        }
        ring.state
            .advance(
                tx.into_batch().unwrap(),
                tarn_proto::wire::RingHead {
                    space: 1,
                    ..Default::default()
                },
            )
            .unwrap();
    }
}

#[test]
fn every_view_sees_its_own_moment_through_the_cache() {
    const ROWS: Table<u64, u64> = Table::new(40);
    let ring = counter();
    let mut rng = StdRng::seed_from_u64(8);
    let mut views = vec![(ring.state.view(), BTreeMap::new())];
    for value in 1..300 {
        let key = rng.random_range(0..6);
        let mut model = views.last().unwrap().1.clone();
        let change = |tx: &mut Transaction| {
            if rng.random() {
                tx.put(ROWS, &key, &value);
                model.insert(key, value);
            } else {
                tx.delete(ROWS, &key);
                model.remove(&key);
            }
            Ok(())
        };
        ring.state.change_alone(change).unwrap();
        views.push((ring.state.view(), model));
        for _ in 0..8 {
            let (view, model) = views.iter().rev().take(4).choose(&mut rng).unwrap();
            let key = rng.random_range(0..6);
            assert_eq!(view.get(ROWS, &key).unwrap(), model.get(&key).copied());
        }
    }
}

#[test]
fn an_import_that_fails_leaves_the_old_rows_and_spoils_no_later_one() {
    let source = counter();
    let target = counter();
    add(&source, RequestId::random(), 5).unwrap();
    add(&target, RequestId::random(), 9).unwrap();
    let rows = source
        .state
        .export(&[], |_, rows| rows.map(Result::unwrap).collect());
    let broken = [
        Ok(tarn_proto::wire::Rows { rows }),
        Err(std::io::Error::other("cut off")),
    ];

    assert!(
        target
            .state
            .import(Default::default(), broken.into_iter())
            .is_err()
    );
    assert_eq!(add(&target, RequestId::random(), 0), Ok(9));
    target
        .state
        .import(Default::default(), std::iter::empty())
        .unwrap();
    assert_eq!(add(&target, RequestId::random(), 0), Ok(0));
}
