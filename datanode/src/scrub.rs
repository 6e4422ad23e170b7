//! Finding bytes that have rotted, before a reader does.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::ids::ExtentId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::change_replica::Change;
use tarn_proto::{Error, ErrorKind, Result};

use crate::Datanode;
use crate::engine::SHARDS;

/// Any more wait for the next pass.
const MOST_POSTPONED: usize = 100_000;
/// A pause can end this much too soon.
const EARLY: Duration = Duration::from_millis(50);

/// Reads every sealed replica, one shard a round, and reports the damaged ones.
pub struct Scrubber {
    node: Arc<Datanode>,
    shard: u8,
    /// When the last shard was done. A round that comes early, after a failure, only takes up what was postponed.
    scrubbed: Option<Instant>,
    /// How much of the pause since then had passed at the end of the last round.
    waited: Duration,
    /// Those that could not be judged, and are tried again in the next round.
    postponed: BTreeSet<ExtentId>,
}

impl Scrubber {
    pub fn new(node: Arc<Datanode>) -> Self {
        // By the clock, so that restarts do not keep it on the first shards.
        let pause = node.peers.settings().scrub_every / SHARDS as u32;
        let shard = u128::from(tarn_proto::now()) / pause.as_millis().max(1);
        Self {
            node,
            shard: shard as u8,
            scrubbed: None,
            waited: Duration::ZERO,
            postponed: BTreeSet::new(),
        }
    }

    fn shard_pause(&self) -> Duration {
        self.node.peers.settings().scrub_every / SHARDS as u32
    }

    async fn scrub(&self, id: ExtentId) -> Result<()> {
        let node = &self.node;
        let me = self.node.peers.me();
        let name = match node.on_disk(move |store| store.identify(id)).await {
            Ok((name, _)) => name,
            Err(error) if error.is_transient() => return Err(error),
            // It is gone or has no header, which the census finds.
            Err(_) => return Ok(()),
        };
        let Some(extent) = node.rings.fate(name).await?.extent else {
            return Ok(());
        };
        let Some(seal) = extent
            .seal
            .filter(|_| extent.holders().any(|holder| holder == me))
        else {
            return Ok(());
        };
        let read = async {
            node.on_disk(move |store| store.reload(id)).await?;
            let damaged = node
                .damaged_blocks(id, seal.length, Some(node.options.scrub_rate))
                .await?;
            if damaged.is_empty() {
                Ok(())
            } else {
                Err(Error::data_loss("a block does not match its checksums"))
            }
        };
        let error = match read.await {
            Err(error) if error.kind() == ErrorKind::DataLoss => error,
            no_evidence => return no_evidence,
        };
        if node
            .rings
            .change_replica(name, me, Change::Doubt(true))
            .await?
            .is_some_and(|extent| extent.replica_on(me).is_some())
        {
            tracing::warn!(extent = %id, %error, "found a damaged replica");
        }
        Ok(())
    }
}

impl Job for Scrubber {
    const NAME: &'static str = "scrub";

    fn pause(&self) -> Duration {
        self.shard_pause().saturating_sub(self.waited)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let shard = self.shard;
        let is_due = self
            .scrubbed
            .is_none_or(|when| when.elapsed() + EARLY >= self.shard_pause());
        let mut extents = std::mem::take(&mut self.postponed);
        let mut outcome = Ok(());
        for disk in self.node.store.working_disks().filter(|_| is_due) {
            let disk = disk.clone();
            match self
                .node
                .on_disk(move |_| Ok(disk.list(Some(shard))?))
                .await
            {
                Ok(listed) => extents.extend(listed),
                Err(error) => outcome = Err(error),
            }
        }
        // A shortage that kept a disk from being listed must not cost the shard its turn.
        let is_listed = is_due && !outcome.as_ref().is_err_and(Error::is_transient);
        self.shard = shard.wrapping_add(is_listed.into());
        progress.set_remaining(extents.len());
        for extent in extents {
            if let Err(error) = self.scrub(extent).await {
                outcome = Err(error);
                if self.postponed.len() < MOST_POSTPONED {
                    self.postponed.insert(extent);
                }
            }
            progress.advance(1);
        }
        if is_due {
            self.scrubbed = Some(Instant::now());
        }
        self.waited = self.scrubbed.map(|when| when.elapsed()).unwrap_or_default();
        outcome
    }
}
