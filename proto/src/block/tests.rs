//! Blocks read back as they were written, or not at all.

use std::sync::LazyLock;

use rand::prelude::*;

use super::*;
use crate::ids::ExtentId;

static DATA_KEY: LazyLock<Key> = LazyLock::new(|| Key::random().unwrap());
const OFFSET: u64 = 500;

fn key() -> ExtentKey<'static> {
    ExtentKey {
        id: 1,
        key: &DATA_KEY,
        extent: ExtentId(7),
    }
}

fn encode(data: &[u8], compression: Compression) -> Block {
    Block::encode(data, RequestId::random(), compression, key(), Some(OFFSET)).unwrap()
}

/// Runs of noise and of zeroes, so that some frames shrink and others do not.
fn sample(rng: &mut StdRng) -> (Vec<u8>, Block) {
    let mut data = vec![0; rng.random_range(1..5 * FRAME_BYTES)];
    for run in data.chunks_mut(FRAME_BYTES + 1000) {
        if rng.random() {
            rng.fill_bytes(run);
        }
    }
    let compression = *[Compression::None, Compression::Lz4].choose(rng).unwrap();
    let block = encode(&data, compression);
    (data, block)
}

fn read(stored: &[u8], range: Range<usize>) -> Result<Vec<u8>> {
    let header = Header::parse(stored)?;
    let mut out = Vec::new();
    let frames = stored.get(header.stored_range(&range)).unwrap_or_default();
    header.decode(key(), OFFSET, range, frames, &mut out)?;
    Ok(out)
}

#[test]
fn any_range_reads_back() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..200 {
        let (data, block) = sample(&mut rng);
        let header = Block::verify(block.stored.clone()).unwrap().header;
        assert_eq!(
            (
                header.label.append(),
                header.label.crc(key(), OFFSET).unwrap()
            ),
            (block.label().append(), crc32fast::hash(&data))
        );
        let start = rng.random_range(0..data.len());
        let range = start..rng.random_range(start + 1..=data.len());
        assert_eq!(read(&block.stored, range.clone()).unwrap(), data[range]);
    }
}

#[test]
fn damage_is_an_error_and_never_data() {
    let mut rng = StdRng::seed_from_u64(2);
    for round in 0..600 {
        let (data, block) = sample(&mut rng);
        let mut stored = block.stored.to_vec();
        let reach = if round % 2 == 0 {
            block.header.header_length()
        } else {
            stored.len()
        };
        let at = rng.random_range(0..reach);
        match round % 3 {
            0 => stored.truncate(at),
            _ => stored[at] ^= 1 << rng.random_range(0..8),
        }
        assert!(read(&stored, 0..data.len()).is_err(), "round {round}");
        assert!(Block::verify(stored.into()).is_err(), "round {round}");
    }
}

#[test]
fn a_small_read_needs_one_frame() {
    let block = encode(&vec![7; limits::BLOCK_BYTES], Compression::None);
    let footer = limits::BLOCK_BYTES - 8..limits::BLOCK_BYTES;
    assert_eq!(
        block.header.stored_range(&footer).len(),
        FRAME_BYTES + TAG_BYTES
    );
    assert_eq!(block.header.header_length(), MAX_HEADER_BYTES);
}

#[test]
fn repetitive_data_shrinks() {
    let block = encode(&b"tarn ".repeat(100_000), Compression::Lz4);
    assert!(block.stored.len() < 10_000);
}

/// Makes all checksums match `stored`, as someone would who has altered it on purpose.
fn with_matching_checksums(mut header: Header, stored: Vec<u8>) -> Bytes {
    for index in 0..header.frames.len() {
        header.frames[index].crc =
            crc32fast::hash(&stored[header.position(index)..header.position(index + 1)]);
    }
    Block::verify(Block::assemble(header, stored).stored)
        .unwrap()
        .stored
}

#[test]
fn any_altered_bit_is_an_error_even_if_the_checksums_match() {
    let block = encode(b"a short record", Compression::None);
    let frame = block.header.header_length()..block.stored.len();
    // All but the magic number and the length, without which it is no block at all.
    for at in (5..6).chain(7..12).chain(16..Label::BYTES).chain(frame) {
        let mut stored = block.stored.to_vec();
        stored[at] ^= 1;
        let header = Header {
            label: Label::parse(&stored).unwrap(),
            ..block.header.clone()
        };
        assert_eq!(
            read(&with_matching_checksums(header, stored), 0..14),
            Err(label::forged()),
            "byte {at}"
        );
    }
}

#[test]
fn a_frame_opens_in_its_own_place_only() {
    let data = vec![0; 2 * FRAME_BYTES];
    let [block, twin] = [(); 2].map(|()| encode(&data, Compression::None));
    let [first, second] =
        [0, FRAME_BYTES].map(|start| block.header.stored_range(&(start..start + 1)));
    for replacement in [&block.stored[second], &twin.stored[first.clone()]] {
        let mut stored = block.stored.to_vec();
        stored[first.clone()].copy_from_slice(replacement);
        assert_eq!(
            read(&with_matching_checksums(block.header.clone(), stored), 0..1),
            Err(label::forged())
        );
    }
}

#[test]
fn a_block_opens_at_its_own_offset_and_in_its_own_extent_only() {
    let unplaced =
        Block::encode(b"x", RequestId::random(), Compression::None, key(), None).unwrap();
    assert_eq!(read(&unplaced.stored, 0..1), Err(label::forged()));
    let at = |offset| unplaced.clone().placed(&key().placing_key(), offset).stored;
    assert_eq!(read(&at(OFFSET), 0..1).unwrap(), b"x");
    assert_eq!(read(&at(OFFSET + 1), 0..1), Err(label::forged()));
    // Not even with the help of a primary.
    let other = ExtentKey {
        extent: ExtentId(8),
        ..key()
    };
    let foreign = Block::encode(b"x", RequestId::random(), Compression::None, other, None).unwrap();
    assert_eq!(
        read(&foreign.placed(&key().placing_key(), OFFSET).stored, 0..1),
        Err(label::forged())
    );
}

#[test]
fn neither_the_bytes_nor_their_checksum_are_stored() {
    let data = b"a short record";
    let block = encode(data, Compression::None);
    for plain in [&data[..], &crc32fast::hash(data).to_le_bytes()] {
        assert!(
            !block
                .stored
                .windows(plain.len())
                .any(|stored| stored == plain)
        );
    }
}
