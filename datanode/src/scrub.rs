//! Looking for trouble before a reader does: failed disks, and bytes that have rotted.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tarn_proto::ids::ExtentId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::change_replica::Change;
use tarn_proto::{Error, Result};

use crate::Datanode;
use crate::engine::SHARDS;
use crate::store::Store;

/// Any more wait for the next pass.
const MOST_POSTPONED: usize = 100_000;

/// Writes to each disk, which takes one that has failed out of use.
pub struct DiskProber(pub Arc<Datanode>);

impl Job for DiskProber {
    const NAME: &'static str = "probe disks";

    fn pause(&self) -> Duration {
        Duration::from_secs(2)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let probe = |store: &Store| {
            for disk in store.disks() {
                disk.probe();
            }
            Ok(store.disks().len())
        };
        progress.advance(self.0.on_disk(probe).await?);
        Ok(())
    }
}

/// Reads every sealed replica, one shard a round, and reports the damaged ones.
pub struct Scrubber {
    node: Arc<Datanode>,
    shard: u8,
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
            postponed: BTreeSet::new(),
        }
    }

    async fn scrub(&self, id: ExtentId) -> Result<()> {
        let node = &self.node;
        let me = self.node.peers.me();
        let Ok((name, _)) = node.on_disk(move |store| store.identify(id)).await else {
            return Ok(());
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
        if let Err(error) = read.await
            && node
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
        self.node.peers.settings().scrub_every / SHARDS as u32
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let shard = self.shard;
        self.shard = shard.wrapping_add(1);
        let mut extents = std::mem::take(&mut self.postponed);
        let mut outcome = Ok(());
        for disk in self.node.store.working_disks() {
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
        outcome
    }
}
