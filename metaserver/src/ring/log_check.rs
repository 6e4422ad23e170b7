//! Tells a log that a power cut has torn from one that has lost what it acknowledged.
//!
//! RocksDB numbers every change. A batch is written only once the batch before it is synced, so a power cut can tear
//! only the last batch, and nobody was told of that one. The log is whole if it still reaches every number that is
//! known to have been synced. There are two witnesses:
//!
//! - The *mark*, a small file that is overwritten after each sync and before any acknowledgement. The mark is itself
//!   synced only once a second, so it can be behind the log, but never ahead. A release that does not know the mark
//!   merely leaves it further behind.
//! - Any batch in RocksDB's write-ahead files, which proves that all before it was synced.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use rocksdb::{DB, Options};
use tarn_proto::{checksum, metrics};

use super::integrity::OpenError;

const SYNC_MARK_EVERY: Duration = Duration::from_secs(1);

// RocksDB's write-ahead files are blocks of records. A batch is one record, or a first one and further fragments.
const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const WHOLE_BATCH: u8 = 1;
const FIRST_FRAGMENT: u8 = 2;
const LAST_FRAGMENT: u8 = 4;
const CRC_MASK: u32 = 0xa282_ead8;

/// The number of the last change that the log has synced.
pub struct Mark {
    file: File,
    changed: mpsc::SyncSender<()>,
}

impl Mark {
    fn path(log: &Path) -> PathBuf {
        log.with_added_extension("mark")
    }

    /// A mark that is missing or damaged proves nothing, and reads as 0.
    fn read(log: &Path) -> io::Result<u64> {
        let bytes = match fs::read(Self::path(log)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        let number = checksum::intact(&bytes).and_then(|number| number.try_into().ok());
        Ok(number.map_or(0, u64::from_le_bytes))
    }

    /// For the store in the folder `log`, which has been checked and is durable up to `synced`.
    pub fn create(log: &Path, synced: u64) -> io::Result<Self> {
        let file = File::create(Self::path(log))?;
        let to_sync = file.try_clone()?;
        let (changed, changes) = mpsc::sync_channel(1);
        std::thread::Builder::new()
            .name("ring-log-mark".into())
            .spawn(move || {
                for () in changes {
                    // A failure leaves the mark behind, which is safe.
                    to_sync.sync_data().ok();
                    std::thread::sleep(SYNC_MARK_EVERY);
                }
            })?;
        let mark = Self { file, changed };
        mark.set(synced)?;
        Ok(mark)
    }

    pub fn set(&self, synced: u64) -> io::Result<()> {
        let bytes = checksum::checked(synced.to_le_bytes().into());
        self.file.write_all_at(&bytes, 0)?;
        self.changed.try_send(()).ok();
        Ok(())
    }
}

/// Fails if the store in the folder `log` has lost anything that it had synced. Changes no file.
pub fn require_whole(log: &Path, options: &Options) -> Result<(), OpenError> {
    let mut synced = Mark::read(log)?;
    let mut is_torn = false;
    for file in fs::read_dir(log)? {
        let file = file?.path();
        if file.extension().is_some_and(|extension| extension == "log") {
            let scan = scan(&fs::read(&file)?);
            if let Some(offset) = scan.first_bad.filter(|_| scan.goes_on) {
                return Err(OpenError::Damaged(format!(
                    "{} is damaged at byte {offset}, before entries that were synced",
                    file.display()
                )));
            }
            synced = synced.max(scan.synced);
            is_torn |= scan.first_bad.is_some();
        }
    }
    let reached = DB::open_for_read_only(options, log, false)?.latest_sequence_number();
    if reached < synced {
        return Err(OpenError::Damaged(format!(
            "{} has lost the last {} of its {synced} synced changes",
            log.display(),
            synced - reached
        )));
    }
    if is_torn {
        metrics::TORN_WRITES.with_label_values(&["rings"]).inc();
        tarn_proto::events::warning(
            "the rings' log ends in a torn write, as after a power cut; dropping that write, which was not acknowledged",
        );
    }
    Ok(())
}

/// What one write-ahead file holds.
#[derive(Debug, Default, PartialEq)]
struct Scan {
    /// The last change before the last batch.
    synced: u64,
    /// Where the first bytes are that belong to no intact record.
    first_bad: Option<usize>,
    /// Whether a batch starts after those bytes.
    goes_on: bool,
}

fn scan(file: &[u8]) -> Scan {
    let mut scan = Scan::default();
    // The number of a batch's first change, whose bytes can be split between two fragments.
    let mut number = None::<Vec<u8>>;
    for (index, block) in file.chunks(BLOCK_BYTES).enumerate() {
        let mut at = 0;
        // A block is padded if it has no room for another header.
        while at < block.len() && at + HEADER_BYTES <= BLOCK_BYTES {
            let Some((kind, payload)) = record(&block[at..]) else {
                scan.first_bad.get_or_insert(index * BLOCK_BYTES + at);
                number = None;
                at += 1;
                continue;
            };
            if matches!(kind, WHOLE_BATCH | FIRST_FRAGMENT) {
                scan.goes_on = scan.first_bad.is_some();
                number = Some(Vec::new());
            }
            if let Some(bytes) = &mut number {
                bytes.extend(payload.iter().take(size_of::<u64>()));
                if let Some(first) = bytes.first_chunk() {
                    scan.synced = u64::from_le_bytes(*first).saturating_sub(1);
                    number = None;
                }
            }
            at += HEADER_BYTES + payload.len();
        }
    }
    scan
}

/// The kind and the payload of the intact record that `bytes` start with.
fn record(bytes: &[u8]) -> Option<(u8, &[u8])> {
    let (crc, rest) = bytes.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let covered = rest.get(..=usize::from(u16::from_le_bytes(*length)))?;
    let (&kind, payload) = covered.split_first()?;
    let masked = || {
        crc_fast::crc32_iscsi(covered)
            .rotate_right(15)
            .wrapping_add(CRC_MASK)
    };
    ((WHOLE_BATCH..=LAST_FRAGMENT).contains(&kind) && masked() == u32::from_le_bytes(*crc))
        .then_some((kind, payload))
}

#[cfg(test)]
mod tests {
    use super::super::log_writer::{Change, LogWriter};
    use super::*;

    /// A copy of a running store, as a crash leaves it.
    struct Crashed {
        _folder: tempfile::TempDir,
        log: PathBuf,
        wal: PathBuf,
        /// The length of the write-ahead file, and the mark, after each batch.
        steps: Vec<(usize, Vec<u8>)>,
    }

    impl Crashed {
        async fn after(batch_sizes: &[usize]) -> Self {
            let folder = tempfile::tempdir().unwrap();
            let [live, log] = ["live", "log"].map(|name| folder.path().join(name));
            let writer = LogWriter::open(&live, Default::default()).unwrap();
            let files = || {
                fs::read_dir(&live)
                    .unwrap()
                    .map(|file| file.unwrap().path())
            };
            let wal = files()
                .find(|file| file.extension() == Some("log".as_ref()))
                .unwrap();
            let mut steps = Vec::new();
            for (key, size) in (0..).zip(batch_sizes) {
                let put = Change::Put(vec![key], vec![1; *size]);
                writer.write(vec![put]).await.unwrap();
                let length = wal.metadata().unwrap().len() as usize;
                steps.push((length, fs::read(Mark::path(&live)).unwrap()));
            }
            fs::create_dir(&log).unwrap();
            for file in files() {
                fs::copy(&file, log.join(file.file_name().unwrap())).unwrap();
            }
            Self {
                wal: log.join(wal.file_name().unwrap()),
                _folder: folder,
                log,
                steps,
            }
        }

        /// Puts back the mark as it was after batch `step`, and changes the write-ahead file.
        fn spoil(&self, step: Option<usize>, change: impl FnOnce(&mut Vec<u8>)) {
            if let Some(step) = step {
                fs::write(Mark::path(&self.log), &self.steps[step].1).unwrap();
            }
            let mut bytes = fs::read(&self.wal).unwrap();
            change(&mut bytes);
            fs::write(&self.wal, bytes).unwrap();
        }

        /// How many batches the store has, or `None` if it is refused, which must leave its files alone.
        fn reopen(&self) -> Option<u64> {
            let before = fs::read(&self.wal).unwrap();
            match LogWriter::open(&self.log, Default::default()) {
                Ok(writer) => {
                    Some(writer.db().iterator(rocksdb::IteratorMode::Start).count() as u64)
                }
                Err(OpenError::Other(error)) => panic!("{error}"),
                Err(OpenError::Damaged(_)) => {
                    assert!(fs::read(&self.wal).unwrap() == before);
                    None
                }
            }
        }
    }

    const BATCHES: [usize; 4] = [100, 40_000, 100, 100_000];

    #[tokio::test]
    async fn any_page_of_the_last_write_may_be_missing_until_it_is_acknowledged() {
        for page in [10, 15, 16, 24, 33] {
            for (step, batches) in [(Some(2), Some(3)), (None, Some(3)), (Some(3), None)] {
                let crashed = Crashed::after(&BATCHES).await;
                assert!(crashed.steps[2].0 < page * 4096);
                crashed.spoil(step, |bytes| bytes[page * 4096..][..4096].fill(0));
                assert_eq!(crashed.reopen(), batches, "page {page}, mark {step:?}");
            }
        }
    }

    #[tokio::test]
    async fn a_log_that_is_cut_between_two_batches_falls_short_of_its_mark() {
        for (step, batches) in [(0, Some(2)), (1, Some(2)), (2, None)] {
            let crashed = Crashed::after(&BATCHES).await;
            crashed.spoil(Some(step), |bytes| bytes.truncate(crashed.steps[1].0));
            assert_eq!(crashed.reopen(), batches);
        }
    }

    #[tokio::test]
    async fn damage_before_a_later_batch_is_found_without_a_mark() {
        // A checksum, a length, a kind, a payload, and a later fragment.
        for at in [0, 5, 6, 50, 35_000] {
            let crashed = Crashed::after(&BATCHES[..3]).await;
            crashed.spoil(None, |bytes| bytes[at] ^= 0x40);
            assert_eq!(crashed.reopen(), None, "byte {at}");
        }
    }

    #[tokio::test]
    async fn a_batch_may_start_anywhere_near_the_end_of_a_block() {
        for size in BLOCK_BYTES - 45..BLOCK_BYTES - 20 {
            let crashed = Crashed::after(&[size, 100]).await;
            let whole = Scan {
                synced: 1,
                ..Scan::default()
            };
            assert_eq!(scan(&fs::read(&crashed.wal).unwrap()), whole, "{size}");
        }
    }
}
