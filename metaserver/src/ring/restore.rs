//! Writing rings from a backup into a folder that no node is using.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tarn_proto::Result;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::wire::membership::Voters;
use tarn_proto::wire::{Applied, LogId, Membership, Rows};

use super::host::{LOG_FOLDER, STATE_FOLDER};
use super::log::Log;
use super::log_writer::LogWriter;
use super::state::{State, StateStore};
use super::{Operations, Transaction};

const CACHE_BYTES: usize = 8 << 20;

/// New stores, being filled.
pub struct Restorer {
    log: Arc<LogWriter>,
    store: Arc<StateStore>,
}

impl Restorer {
    pub fn create(folder: &Path) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        Ok(Self {
            log: LogWriter::open(&folder.join(LOG_FOLDER), Arc::default())?,
            store: StateStore::open(&folder.join(STATE_FOLDER), CACHE_BYTES, Arc::default())?,
        })
    }

    /// Makes a ring of `rows` whose only member is `node`, and runs `adjust` on it.
    pub async fn add<T>(
        &self,
        ring: RingId,
        node: NodeId,
        rows: impl Iterator<Item = io::Result<Rows>>,
        adjust: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        // As if the rows had come from a log that was purged, so that new members get a snapshot.
        let start = LogId {
            term: 1,
            leader: node.0,
            index: 1,
        };
        let membership = Membership {
            voters: vec![Voters {
                nodes: vec![node.0],
            }],
            nodes: vec![node.0],
        };
        let state = State::open(self.store.clone(), ring, Operations::default())?;
        state.import(
            Applied {
                last: Some(start),
                membership_at: Some(start),
                membership,
            },
            rows,
        )?;
        let result = state.change_alone(adjust)?;
        self.store.flush()?;
        Log::new(self.log.clone(), ring).start_after(start).await?;
        Ok(result)
    }
}
