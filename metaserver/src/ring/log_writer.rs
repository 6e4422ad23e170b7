//! Group commit: one thread writes the logs of all rings, and one fsync serves whatever was waiting.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rocksdb::{DB, DBCompressionType, Options, WriteBatch, WriteOptions};
use tokio::sync::{mpsc, oneshot};

use super::integrity::{Integrity, OpenError};
use super::log_check::{self, Mark};

const QUEUE: usize = 1024;
const MEMTABLE_BYTES: usize = 16 << 20;

/// One change to the log store.
pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    DeleteRange(Vec<u8>, Vec<u8>),
}

struct Write {
    changes: Vec<Change>,
    done: Box<dyn FnOnce(io::Result<()>) + Send>,
}

/// The store of all logs and votes. Writes are atomic, and durable in the order of their submission.
pub struct LogWriter {
    db: Arc<DB>,
    integrity: Arc<Integrity>,
    queue: mpsc::Sender<Write>,
}

impl LogWriter {
    /// Refuses a store that has lost what it had synced, and leaves that store as it is.
    pub fn open(folder: &Path, integrity: Arc<Integrity>) -> Result<Arc<Self>, OpenError> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_keep_log_file_num(2);
        // This mode drops a torn write. It would also drop all that follows a damaged record, hence the check.
        options.set_wal_recovery_mode(rocksdb::DBRecoveryMode::PointInTime);
        // Finds a write-ahead file that is missing or short although a later one is whole.
        options.set_track_and_verify_wals_in_manifest(!integrity.is_accepted());
        if folder.join("CURRENT").try_exists()? && !integrity.is_accepted() {
            log_check::require_whole(folder, &options)?;
        }
        let db = Arc::new(DB::open(&options, folder)?);
        let mark = Mark::create(folder, db.latest_sequence_number())?;
        let (queue, writes) = mpsc::channel(QUEUE);
        let writer = Self {
            db: db.clone(),
            integrity: integrity.clone(),
            queue,
        };
        std::thread::Builder::new()
            .name("ring-log".into())
            .spawn(move || commit_groups(&db, &mark, &integrity, writes))?;
        Ok(Arc::new(writer))
    }

    /// For the errors of reading.
    pub fn integrity(&self) -> &Integrity {
        &self.integrity
    }

    /// For reading what is durable.
    pub fn db(&self) -> &DB {
        &self.db
    }

    /// Queues `changes`, and has `done` called when they are durable.
    pub async fn submit(
        &self,
        changes: Vec<Change>,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        self.queue
            .send(Write {
                changes,
                done: Box::new(done),
            })
            .await
            .map_err(|_| stopped())
    }

    /// Returns when `changes` are durable.
    pub async fn write(&self, changes: Vec<Change>) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.submit(changes, move |result| drop(done.send(result)))
            .await?;
        outcome.await.map_err(|_| stopped())?
    }
}

fn stopped() -> io::Error {
    io::Error::other("the log's writer has stopped")
}

fn commit_groups(db: &DB, mark: &Mark, integrity: &Integrity, mut writes: mpsc::Receiver<Write>) {
    let mut synced = WriteOptions::default();
    let mut group = Vec::new();
    let mut failure = None;
    while writes.blocking_recv_many(&mut group, QUEUE) > 0 {
        let mut batch = WriteBatch::default();
        for change in group.iter().flat_map(|write| &write.changes) {
            match change {
                Change::Put(key, value) => batch.put(key, value),
                Change::DeleteRange(from, to) => batch.delete_range(from, to),
            }
        }
        let syncs = !tarn_proto::faults::is_on("skip-log-sync");
        synced.set_sync(syncs);
        tarn_proto::metrics::FSYNCS
            .with_label_values(&["rings"])
            .inc();
        // After a failed fsync nobody knows what the disk holds, so nothing later may succeed.
        if failure.is_none() {
            let outcome = match db.write_opt(batch, &synced) {
                Ok(()) if syncs => mark.set(db.latest_sequence_number()),
                outcome => outcome.map_err(|error| integrity.inspect(error)),
            };
            failure = outcome.err().map(|error| error.to_string());
        }
        for write in group.drain(..) {
            (write.done)(match &failure {
                Some(error) => Err(io::Error::other(error.clone())),
                None => Ok(()),
            });
        }
    }
}
