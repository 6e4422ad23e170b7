//! Reading a ring's rows for a backup.
//!
//! A backup needs all rings as they were at one instant, which to the protocols looks like a crash of
//! every gateway. So it pins each ring's state, and then confirms that none has moved since: all the
//! pinned states were then current between the two passes. Holding commands back in between only
//! makes that likely; nothing relies on it.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tarn_proto::peer::Routes;
use tarn_proto::wire::{ConfirmExport, Flag, ReadExport, Rows, StartExport};
use tarn_proto::{Error, Result};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::operations::FIRST_SHARED_TABLE;
use super::raft_types::LogId;
use super::snapshot::{self, Chunks};
use super::{Host, Ring};

/// The longest that commands wait for a backup that has died.
const HOLD: Duration = Duration::from_millis(500);
/// An export that nobody reads for this long lets go of its state.
const ABANDONED: Duration = Duration::from_secs(120);
/// With more at once, the oldest ends.
const EXPORTS: usize = 4;

#[derive(Default)]
pub struct Exports {
    held_until: watch::Sender<Option<Instant>>,
    /// Oldest first.
    current: Mutex<Vec<Export>>,
}

struct Export {
    id: u64,
    at: Option<LogId>,
    chunks: Chunks,
    used: Instant,
}

impl Exports {
    /// Returns when no backup is holding commands back.
    pub async fn pass(&self) {
        let Some(until) = self
            .held_until
            .borrow()
            .filter(|until| *until > Instant::now())
        else {
            return;
        };
        tokio::time::timeout_at(until, self.held_until.subscribe().wait_for(Option::is_none))
            .await
            .ok();
    }
}

pub fn add_routes(host: &Arc<Host>, routes: &mut Routes) {
    routes.add(host, start);
    routes.add(host, confirm);
    routes.add(host, read);
}

async fn start(host: Arc<Host>, StartExport { ring, export: id }: StartExport) -> Result<()> {
    let ring = host.ring(ring)?;
    ring.exports
        .held_until
        .send_replace(Some(Instant::now() + HOLD));
    ring.barrier.pass().await?;
    // The commands that were already on their way, even if their callers have gone.
    tokio::time::timeout(HOLD, ring.proposer.drain()).await.ok();
    let last = ring.raft.metrics().borrow_watched().last_log_index;
    ring.raft
        .wait(Some(HOLD))
        .applied_index_at_least(last, "a backup")
        .await
        .ok();
    let snapshot = snapshot::take(ring.state.clone()).await?;
    let mut current = ring.exports.current.lock().await;
    current.retain(|export| export.id != id);
    if current.len() == EXPORTS {
        current.remove(0);
    }
    current.push(Export {
        id,
        at: snapshot.meta.last_log_id,
        chunks: snapshot.snapshot,
        used: Instant::now(),
    });
    tokio::spawn(end_when_abandoned(ring.clone(), id));
    Ok(())
}

async fn end_when_abandoned(ring: Arc<Ring>, id: u64) {
    loop {
        tokio::time::sleep(ABANDONED).await;
        let mut current = ring.exports.current.lock().await;
        current.retain(|export| export.used.elapsed() < ABANDONED);
        if current.iter().all(|export| export.id != id) {
            return;
        }
    }
}

async fn confirm(
    host: Arc<Host>,
    ConfirmExport { ring, export: id }: ConfirmExport,
) -> Result<Flag> {
    let ring = host.ring(ring)?;
    ring.barrier.pass().await?;
    let now = ring.state.applied().last.map(|last| last.index);
    ring.exports.held_until.send_replace(None);
    let current = ring.exports.current.lock().await;
    Ok(Flag {
        value: current
            .iter()
            .any(|export| export.id == id && export.at.map(|at| at.index) == now),
    })
}

async fn read(host: Arc<Host>, ReadExport { ring, export: id }: ReadExport) -> Result<Rows> {
    let ring = host.ring(ring)?;
    let mut current = ring.exports.current.lock().await;
    let export = current.iter_mut().find(|export| export.id == id);
    let export =
        export.ok_or_else(|| Error::unavailable("another backup has taken this one's place"))?;
    export.used = Instant::now();
    while let Some(mut chunk) = export.chunks.recv().await.transpose()? {
        // The answers to requests mean nothing after a restore.
        chunk.rows.retain(|row| {
            row.key
                .first()
                .is_some_and(|table| *table >= FIRST_SHARED_TABLE)
        });
        if !chunk.rows.is_empty() {
            return Ok(chunk);
        }
    }
    current.retain(|export| export.id != id);
    Ok(Rows::default())
}
