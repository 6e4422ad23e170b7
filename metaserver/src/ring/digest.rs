//! A member's side of a comparison: the digest of a slice of its rows, as they are after one entry of the log.
//!
//! The leader names an entry that is not applied yet, or the last one. The member's applier ends a batch there, and
//! waits only until the state is pinned. That takes no entry in the log, so a ring at rest stays at rest.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;
use tarn_proto::wire::rows::Row;
use tarn_proto::wire::{DigestRows, ReportDivergence, RowsDigest};
use tarn_proto::{Error, Result, transport};
use tokio::sync::oneshot;

use super::Host;
use super::operations::FIRST_SHARED_TABLE;
use super::state::State;

const SLICE_BYTES: usize = 1 << 20;
/// How long a member may take to reach the entry and read the slice.
const PATIENCE: Duration = Duration::from_secs(3);

/// The digest that a member has been asked for, if any.
#[derive(Default)]
pub struct Digests(Mutex<Option<Wanted>>);

struct Wanted {
    request: DigestRows,
    reply: oneshot::Sender<io::Result<RowsDigest>>,
}

impl Digests {
    /// The entry with which a batch has to end.
    pub fn wanted_at(&self) -> Option<u64> {
        self.0.lock().as_ref().map(|wanted| wanted.request.index)
    }

    /// Starts on the digest if `state` has come far enough, and returns once the state may move on.
    pub async fn serve(&self, state: &Arc<State>) {
        let is_due = |wanted: &mut Wanted| {
            state.applied().last.map(|last| last.index) >= Some(wanted.request.index)
        };
        let Some(Wanted { request, reply }) = self.0.lock().take_if(is_due) else {
            return;
        };
        let (pinned, is_pinned) = oneshot::channel();
        let state = state.clone();
        tokio::task::spawn_blocking(move || {
            state.export(&request.from, |applied, rows| {
                pinned.send(()).ok();
                let digest = if applied.last.map(|last| last.index) == Some(request.index) {
                    digest(&request.from, rows)
                } else {
                    Ok(RowsDigest::default())
                };
                reply.send(digest).ok();
            })
        });
        is_pinned.await.ok();
    }
}

/// Reads a slice of `rows`, which start at the key `from`.
///
/// The ring's own tables are read for their checksums, but not compared: they hold the texts of errors, which
/// another release may word differently.
fn digest(from: &[u8], rows: &mut dyn Iterator<Item = io::Result<Row>>) -> io::Result<RowsDigest> {
    const FIRST_COMPARED: &[u8] = &[FIRST_SHARED_TABLE];
    let is_compared = from >= FIRST_COMPARED;
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    let mut bytes = 0;
    let mut next = (!is_compared).then_some(Bytes::from_static(FIRST_COMPARED));
    for row in rows {
        let Row { key, value } = row?;
        if !is_compared && key >= FIRST_COMPARED {
            break;
        }
        if bytes >= SLICE_BYTES {
            next = Some(key);
            break;
        }
        bytes += key.len() + value.len();
        for part in [key, value].iter().filter(|_| is_compared) {
            digest.update(&(part.len() as u64).to_le_bytes());
            digest.update(part);
        }
    }
    Ok(RowsDigest {
        digest: Some(digest.finalize()),
        next,
    })
}

pub async fn answer(host: Arc<Host>, request: DigestRows) -> Result<RowsDigest> {
    let ring = host.ring(request.ring)?;
    let (reply, digest) = oneshot::channel();
    *ring.digests.0.lock() = Some(Wanted { request, reply });
    transport::within(PATIENCE, async {
        ring.digests.serve(&ring.state).await;
        let superseded = |_| Error::unavailable("another digest was asked for");
        Ok(digest.await.map_err(superseded)??)
    })
    .await
}

pub async fn note_divergence(host: Arc<Host>, report: ReportDivergence) -> Result<()> {
    host.integrity.condemn(format!(
        "the rows of {} differ from the majority's after entry {}",
        report.ring, report.index
    ));
    Ok(())
}
