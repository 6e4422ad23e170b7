//! What a replica in a file reads and proves after it was torn, cut or damaged.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use rand::prelude::*;
use tarn_proto::block::{Compression, ExtentKey};
use tarn_proto::keys::Key;
use tarn_proto::v1::Tier;
use tarn_proto::wire::Marks;

use super::*;

pub fn key() -> ExtentKey<'static> {
    static KEY: LazyLock<Key> = LazyLock::new(|| Key::random().unwrap());
    ExtentKey {
        id: 1,
        key: &KEY,
        extent: Default::default(),
    }
}

/// A replica of three blocks of 1,000 bytes, each appended on its own.
struct Sample {
    folder: tempfile::TempDir,
    data: Vec<u8>,
    /// The file before each append, and after the last.
    stages: Vec<Vec<u8>>,
}

impl Sample {
    fn new() -> Self {
        let mut sample = Self {
            folder: tempfile::tempdir().unwrap(),
            data: vec![0; 3000],
            stages: Vec::new(),
        };
        StdRng::seed_from_u64(4).fill_bytes(&mut sample.data);
        let replica = sample
            .load(&ReplicaHeader::new(ExtentName::default(), Tier::Ssd, 0, 0).encode())
            .unwrap();
        sample.stages.push(fs::read(sample.path()).unwrap());
        for piece in sample.data.chunks(1000) {
            replica
                .append(
                    &[Block::encode(
                        piece,
                        RequestId::random(),
                        Compression::Lz4,
                        key(),
                        Some(replica.length()),
                    )
                    .unwrap()],
                    1,
                )
                .unwrap();
            sample.stages.push(fs::read(sample.path()).unwrap());
        }
        sample
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("replica")
    }

    fn load(&self, bytes: &[u8]) -> Result<Replica> {
        fs::write(self.path(), bytes).unwrap();
        Replica::load(Box::new(
            File::options()
                .read(true)
                .write(true)
                .open(self.path())
                .unwrap(),
        ))
    }
}

pub fn contents(replica: &Replica) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for slice in replica.read_frames(0..replica.length())? {
        let header = Header::parse(&slice.header)?;
        header.decode(
            key(),
            slice.offset,
            0..header.label.length(),
            &slice.frames,
            &mut out,
        )?;
    }
    Ok(out)
}

#[test]
fn a_block_torn_anywhere_is_left_out_and_the_rest_is_proven() {
    let sample = Sample::new();
    let (before, after) = (&sample.stages[2], &sample.stages[3]);
    for written in (before.len()..after.len()).step_by(7) {
        let mut torn = [before, &after[before.len()..written]].concat();
        if written % 2 == 0 && after[written] != 0 {
            torn.resize(after.len(), 0);
        }
        let replica = sample.load(&torn).unwrap();
        assert_eq!(contents(&replica).unwrap(), sample.data[..2000]);
        assert_eq!(replica.describe().marks.unwrap().high_water, 2000);
    }
}

#[test]
fn a_cut_at_a_block_boundary_shows_in_the_marks() {
    let sample = Sample::new();
    let replica = sample
        .load(&sample.stages[3][..sample.stages[2].len()])
        .unwrap();
    assert_eq!(replica.length(), 2000);
    assert_eq!(
        replica.describe().marks,
        Some(Marks {
            high_water: 3000,
            synced: 3000
        })
    );
    assert!(replica.read_frames(0..3000).is_err());
    assert!(replica.find_append(RequestId::random(), 3000).is_err());
}

#[test]
fn a_flipped_bit_anywhere_never_reads_as_other_bytes() {
    let sample = Sample::new();
    for at in (0..sample.stages[3].len()).step_by(3) {
        let mut damaged = sample.stages[3].clone();
        damaged[at] ^= 1 << (at % 8);
        if let Ok(read) = sample.load(&damaged).and_then(|replica| contents(&replica)) {
            assert!(
                read.len() < 3000 && sample.data.starts_with(&read),
                "byte {at}"
            );
        }
    }
}

#[test]
fn what_is_cut_goes_to_quarantine() {
    let sample = Sample::new();
    let quarantine = sample.folder.path().join("cut");
    let replica = sample.load(&sample.stages[3]).unwrap();
    assert!(replica.cut(1500, |_| quarantine.clone()).is_err());
    replica.cut(1000, |_| quarantine.clone()).unwrap();
    assert_eq!(contents(&replica).unwrap(), sample.data[..1000]);
    assert_eq!(
        fs::read(quarantine).unwrap(),
        sample.stages[3][sample.stages[1].len()..]
    );
}

#[test]
fn patching_one_block_keeps_the_others() {
    let sample = Sample::new();
    let good = sample
        .load(&sample.stages[3])
        .unwrap()
        .read_blocks(0..3000)
        .unwrap();
    let block = |index: usize| Block::verify(good[index].clone()).unwrap();
    let mut damaged = sample.stages[3].clone();
    damaged[sample.stages[2].len() - 1] ^= 1;
    let replica = sample.load(&damaged).unwrap();
    assert_eq!(replica.verify(0..3000).unwrap(), (3000, vec![1000]));
    assert!(replica.patch(1000, &block(0)).is_err());
    replica.patch(1000, &block(1)).unwrap();
    assert_eq!(fs::read(sample.path()).unwrap(), sample.stages[3]);
}

#[test]
fn any_bytes_at_all_load_or_fail_without_a_panic() {
    let sample = Sample::new();
    let mut rng = StdRng::seed_from_u64(7);
    for _ in 0..500 {
        let mut bytes = sample.stages[3].clone();
        let at = rng.random_range(0..bytes.len());
        let length = rng.random_range(1..200);
        let junk: Vec<u8> = (0..rng.random_range(0..200))
            .map(|_| rng.random())
            .collect();
        bytes.splice(at..bytes.len().min(at + length), junk);
        if let Ok(read) = sample.load(&bytes).and_then(|replica| contents(&replica)) {
            assert!(sample.data.starts_with(&read));
        }
    }
}
