//! One suite for both engines, and what the log keeps through compaction, damage and restarts.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rand::prelude::*;
use tarn_proto::block::Compression;
use tarn_proto::ids::RequestId;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ExtentName;

use super::*;
use crate::replica::Replica;
use crate::replica::tests::{contents, key};

const SEGMENT: u64 = 8 << 10;

fn files(folder: &Path) -> Files {
    let files = Files::new(folder);
    files.prepare().unwrap();
    files
}

fn log(folder: &Path) -> Log {
    Log::open(folder, SEGMENT).unwrap()
}

fn block(data: &[u8], offset: u64) -> Block {
    Block::encode(
        data,
        RequestId::random(),
        Compression::None,
        key(),
        Some(offset),
    )
    .unwrap()
}

fn header(id: u64, length: usize) -> Bytes {
    ReplicaHeader::new(
        ExtentName {
            id: ExtentId(id),
            ..Default::default()
        },
        Tier::Ssd,
        length as u64,
        length as u64,
    )
    .encode()
}

fn put(engine: &impl Engine, id: u64, data: &[u8]) {
    engine
        .put(
            ExtentId(id),
            Stage::Sealed,
            vec![header(id, data.len()), block(data, 0).stored().clone()],
        )
        .unwrap();
}

fn load(engine: &impl Engine, id: u64, stage: Stage) -> Result<Replica> {
    Replica::load(engine.open(ExtentId(id), stage)?)
}

fn start(engine: &impl Engine, id: u64) -> Replica {
    engine
        .put(ExtentId(id), Stage::Open, vec![header(id, 0)])
        .unwrap();
    load(engine, id, Stage::Open).unwrap()
}

fn append(replica: &Replica, data: &[u8]) {
    replica.append(&[block(data, replica.length())], 1).unwrap();
}

fn read(engine: &impl Engine, id: u64, stage: Stage) -> Vec<u8> {
    contents(&load(engine, id, stage).unwrap()).unwrap()
}

fn segments(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(
        fs::read_dir(folder)
            .unwrap()
            .map(|file| file.unwrap().path()),
    );
    paths.sort();
    paths
}

fn conforms<E: Engine>(open: fn(&Path) -> E) {
    let folder = tempfile::tempdir().unwrap();
    let engine = open(folder.path());
    let growing = start(&engine, 1);
    append(&growing, b"one ");
    put(&engine, 0x102, b"old");
    append(&growing, b"two");
    assert_eq!(contents(&growing).unwrap(), b"one two");

    let old = load(&engine, 0x102, Stage::Sealed).unwrap();
    put(&engine, 0x102, b"new");
    put(&engine, 3, b"gone");
    engine.delete(ExtentId(3), Stage::Sealed).unwrap();
    put(&engine, 4, b"last");
    assert_eq!(contents(&old).unwrap(), b"old");

    for engine in [engine, open(folder.path())] {
        assert_eq!(
            (
                read(&engine, 1, Stage::Open),
                read(&engine, 0x102, Stage::Sealed)
            ),
            (b"one two".into(), b"new".into())
        );
        assert_eq!(
            load(&engine, 1, Stage::Open).unwrap().describe(),
            growing.describe()
        );
        assert_eq!(
            [None, Some(2), Some(3)].map(|shard| engine.list(shard).unwrap()),
            [vec![ExtentId(1)], vec![ExtentId(0x102)], vec![]]
        );
        assert_eq!(
            [Stage::Open, Stage::Sealed].map(|stage| engine.has(ExtentId(1), stage).unwrap()),
            [true, false]
        );
    }
}

#[test]
fn both_engines_conform() {
    conforms(files);
    conforms(log);
}

#[test]
fn the_log_keeps_what_is_alive_through_compaction_and_restarts_in_bounded_space() {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let mut engine = log(folder.path());
    let mut model = BTreeMap::new();
    let mut freed = 0;
    for _ in 0..2000 {
        let id = rng.random_range(0..100);
        let data = vec![rng.random(); rng.random_range(1..1000)];
        match rng.random_range(0..50) {
            0 => {
                engine.flush().unwrap();
                engine = log(folder.path());
            }
            1..15 => {
                engine.delete(ExtentId(id), Stage::Sealed).unwrap();
                model.remove(&id);
            }
            _ => {
                put(&engine, id, &data);
                model.insert(id, data);
            }
        }
        while let Some(oldest) = engine.due(false).unwrap() {
            engine.free(oldest).unwrap();
            freed += 1;
        }
    }
    engine.flush().unwrap();
    let engine = log(folder.path());
    let ids = (0..=u8::MAX).flat_map(|shard| engine.list(Some(shard)).unwrap());
    assert_eq!(
        BTreeMap::from_iter(ids.map(|id| (id.0, read(&engine, id.0, Stage::Sealed)))),
        model
    );
    assert!(freed > 50 && segments(folder.path()).len() < 20, "{freed}");
}

#[test]
fn a_replica_that_changes_while_its_segment_is_freed_keeps_the_change() {
    let folder = tempfile::tempdir().unwrap();
    let engine = log(folder.path());
    (1..=3).for_each(|id| put(&engine, id, b"old"));
    let open = start(&engine, 4);
    (0..40).for_each(|_| put(&engine, 9, &[0; 1000]));
    append(&open, b"open");
    assert!(engine.free(engine.due(false).unwrap().unwrap()).is_err());
    (1..=3).for_each(|id| put(&engine, id, b"old"));
    engine.delete(ExtentId(4), Stage::Open).unwrap();
    let mut oldest = engine.due(false).unwrap().unwrap();
    while oldest.alive() == 0 {
        engine.free(oldest).unwrap();
        (0..10).for_each(|_| put(&engine, 9, &[0; 1000]));
        oldest = engine.due(false).unwrap().unwrap();
    }
    put(&engine, 1, b"new");
    engine.delete(ExtentId(2), Stage::Sealed).unwrap();
    engine.free(oldest).unwrap();
    engine.flush().unwrap();
    for engine in [engine, log(folder.path())] {
        assert_eq!(
            [1, 3].map(|id| read(&engine, id, Stage::Sealed)),
            [b"new", b"old"]
        );
        assert!(!engine.has(ExtentId(2), Stage::Sealed).unwrap());
    }
}

/// Two open replicas whose appends take turns through several segments, and their bytes.
fn interleaved(folder: &Path) -> Vec<u8> {
    let engine = log(folder);
    let data = Vec::from_iter((0..9000).map(|index| (index % 251) as u8));
    let replicas = [1, 2].map(|id| start(&engine, id));
    data.chunks(500)
        .for_each(|piece| replicas.iter().for_each(|replica| append(replica, piece)));
    data
}

#[test]
fn whatever_is_lost_from_the_log_a_shorter_replica_never_passes_for_complete() {
    let original = tempfile::tempdir().unwrap();
    let mut rng = StdRng::seed_from_u64(2);
    let mut shortened = 0;
    let data = interleaved(original.path());
    let segments = segments(original.path());
    assert!(segments.len() > 2);
    for _ in 0..300 {
        let folder = tempfile::tempdir().unwrap();
        let victim = segments.choose(&mut rng).unwrap();
        for segment in &segments {
            let mut bytes = fs::read(segment).unwrap();
            let at = if rng.random_bool(0.1) {
                rng.random_range(0..32)
            } else {
                rng.random_range(4096..bytes.len().min(12_000))
            };
            match rng.random_range(0..4) {
                _ if segment != victim => {}
                0 => continue,
                1 => bytes.truncate(at),
                2 => bytes[at..]
                    .iter_mut()
                    .take(rng.random_range(1..2000))
                    .for_each(|byte| *byte = 0),
                _ => bytes[at] ^= 1,
            }
            fs::write(folder.path().join(segment.file_name().unwrap()), bytes).unwrap();
        }
        // The second start finds the damaged segment closed.
        put(&log(folder.path()), 7, b"later");
        let engine = log(folder.path());
        assert_eq!(read(&engine, 7, Stage::Sealed), b"later");
        for replica in [1, 2]
            .into_iter()
            .filter_map(|id| load(&engine, id, Stage::Open).ok())
        {
            let held = replica.length();
            let marks = replica.describe().marks.unwrap();
            assert!(
                contents(&replica).is_err() || contents(&replica).unwrap() == data[..held as usize]
            );
            assert!(
                held == 9000 || marks.high_water > held && marks.synced > held,
                "{held} {marks:?}"
            );
            shortened += usize::from(held < 9000);
        }
    }
    assert!(shortened > 100, "{shortened}");
}

#[test]
fn a_torn_group_is_left_out_and_hides_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let engine = log(folder.path());
    put(&engine, 1, b"old");
    append(&start(&engine, 2), b"open");
    let path = segments(folder.path()).remove(0);
    let before = fs::read(&path).unwrap();
    put(&engine, 1, b"new");
    let after = fs::read(&path).unwrap();
    let changed = Vec::from_iter((32..after.len()).filter(|at| before[*at] != after[*at]));
    for at in changed {
        fs::write(
            &path,
            [&before[..32], &after[32..at], &before[at..]].concat(),
        )
        .unwrap();
        let engine = log(folder.path());
        assert_eq!(read(&engine, 1, Stage::Sealed), b"old");
        assert_eq!(
            load(&engine, 2, Stage::Open)
                .unwrap()
                .describe()
                .marks
                .unwrap()
                .high_water,
            4
        );
    }
}

#[test]
fn writers_at_once_each_find_their_own_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let engine = &log(folder.path());
    std::thread::scope(|scope| {
        for id in 0..16 {
            scope.spawn(move || {
                let replica = start(engine, id);
                (0..50).for_each(|_| append(&replica, &[id as u8; 10]));
                assert_eq!(contents(&replica).unwrap(), [id as u8; 500]);
            });
        }
    });
    let engine = log(folder.path());
    (0..16).for_each(|id| assert_eq!(read(&engine, id, Stage::Open), [id as u8; 500]));
}
