//! Snapshots, which pass from disk to disk in chunks.
//!
//! The sender reads its state through a RocksDB snapshot. The receiver collects the chunks in an
//! unnamed file and installs them only when it has them all, so a broken transfer changes nothing.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::type_config::alias::SnapshotOf;
use parking_lot::Mutex;
use prost::Message;
use tarn_proto::wire::rows::Row;
use tarn_proto::wire::{Rows, SnapshotChunk};
use tarn_proto::{Error, Result};
use tokio::sync::{mpsc, oneshot};

use super::raft_types::{Types, Wire};
use super::state::State;

const CHUNK_BYTES: usize = 1 << 20;

/// A snapshot's rows, read as they are asked for.
pub type Chunks = mpsc::Receiver<io::Result<Rows>>;
pub type Snapshot = SnapshotOf<Types, Chunks>;

/// Pins the state as it is now.
pub async fn take(state: Arc<State>) -> io::Result<Snapshot> {
    let (started, start) = oneshot::channel();
    let (sender, chunks) = mpsc::channel(1);
    // The thread owns the RocksDB snapshot, and ends when the chunks are read or dropped.
    tokio::task::spawn_blocking(move || {
        state.export(&[], |applied, rows| {
            started.send(applied).ok();
            pump(|| next_chunk(rows), &sender);
        })
    });
    let applied = start.await.map_err(io::Error::other)?;
    Ok(Snapshot {
        meta: Wire::from_wire(applied),
        snapshot: chunks,
    })
}

fn next_chunk(rows: &mut dyn Iterator<Item = io::Result<Row>>) -> io::Result<Option<Rows>> {
    let mut chunk = Rows::default();
    let mut bytes = 0;
    while bytes < CHUNK_BYTES
        && let Some(row) = rows.next().transpose()?
    {
        bytes += row.encoded_len();
        chunk.rows.push(row);
    }
    Ok((bytes > 0).then_some(chunk))
}

fn pump(
    mut next: impl FnMut() -> io::Result<Option<Rows>>,
    sender: &mpsc::Sender<io::Result<Rows>>,
) {
    while let Some(chunk) = next().transpose() {
        let failed = chunk.is_err();
        if sender.blocking_send(chunk).is_err() || failed {
            return;
        }
    }
}

/// The snapshot that a member is receiving, if any.
#[derive(Clone)]
pub struct Incoming {
    folder: PathBuf,
    transfer: Arc<Mutex<Option<Transfer>>>,
}

struct Transfer {
    id: u64,
    chunks: u64,
    file: File,
}

impl Incoming {
    pub fn new(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            transfer: Arc::default(),
        }
    }

    /// Stores a chunk. The first of a transfer replaces any earlier transfer. Blocks.
    pub fn add(&self, chunk: &SnapshotChunk) -> Result<()> {
        if crc32fast::hash(&chunk.rows) != chunk.crc {
            return Err(Error::unavailable(
                "a chunk of a snapshot was damaged on its way",
            ));
        }
        let mut transfer = self.transfer.lock();
        if chunk.index == 0 {
            *transfer = Some(Transfer {
                id: chunk.transfer,
                chunks: 0,
                file: tempfile::tempfile_in(&self.folder)?,
            });
        }
        let mut current = claim(&mut transfer, chunk.transfer, chunk.index)?;
        current
            .file
            .write_all(&(chunk.rows.len() as u32).to_le_bytes())?;
        current.file.write_all(&chunk.rows)?;
        current.chunks += 1;
        *transfer = Some(current);
        Ok(())
    }

    /// The rows of a transfer that is complete with `count` chunks.
    pub fn finish(&self, id: u64, count: u64) -> Result<Chunks> {
        let mut file = claim(&mut self.transfer.lock(), id, count)?.file;
        file.rewind()?;
        let mut file = BufReader::new(file);
        let mut left = 0..count;
        let mut read = move || {
            let mut length = [0; 4];
            file.read_exact(&mut length)?;
            let mut rows = vec![0; u32::from_le_bytes(length) as usize];
            file.read_exact(&mut rows)?;
            Ok(Rows::decode(bytes::Bytes::from(rows))?)
        };
        let (sender, chunks) = mpsc::channel(1);
        tokio::task::spawn_blocking(move || {
            pump(|| left.next().map(|_| read()).transpose(), &sender)
        });
        Ok(chunks)
    }
}

/// Takes the transfer out, if it is `id` and has so many `chunks`.
fn claim(transfer: &mut Option<Transfer>, id: u64, chunks: u64) -> Result<Transfer> {
    let claimed = transfer.take_if(|transfer| (transfer.id, transfer.chunks) == (id, chunks));
    claimed.ok_or_else(|| Error::unavailable("the transfer of the snapshot was interrupted"))
}
