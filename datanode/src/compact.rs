//! Giving back the space of what is dead in the disks' logs.
//!
//! A segment is deleted only when all that lived in it is durable elsewhere, so a round can be cut off
//! anywhere.

use std::sync::Arc;
use std::time::Duration;

use tarn_proto::jobs::{Job, Progress};
use tarn_proto::{Result, faults};

use crate::Datanode;
use crate::disk::Disk;

pub struct Compactor(pub Arc<Datanode>);

impl Compactor {
    /// Tells whether a segment was due.
    async fn free_oldest(&self, disk: &Arc<Disk>) -> Result<bool> {
        let node = &self.0;
        let looked_at = disk.clone();
        let due = node.on_disk(move |_| {
            let Some(log) = &looked_at.log else {
                return Ok(None);
            };
            log.flush()?;
            log.due(!looked_at.has_room())
        });
        let Some(oldest) = due.await? else {
            return Ok(false);
        };
        for extent in oldest.open.clone() {
            // Its appenders go on in a new extent, as after any failure.
            node.stop_writer(extent).await?;
            node.on_disk(move |store| store.take_out_of_log(extent))
                .await?;
        }
        faults::point("log.vacated").await?;
        let disk = disk.clone();
        node.on_disk(move |store| {
            disk.require_room_to_move(oldest.alive())?;
            if let Some(log) = &disk.log {
                log.free(oldest)?;
            }
            store.forget_all();
            Ok(true)
        })
        .await
    }
}

impl Job for Compactor {
    const NAME: &'static str = "compact logs";

    fn pause(&self) -> Duration {
        Duration::from_secs(2)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let mut disks = Vec::from_iter(self.0.store.working_disks());
        let mut outcome = Ok(());
        while let Some(disk) = disks.pop() {
            match self.free_oldest(disk).await {
                Ok(true) => {
                    progress.advance(1);
                    disks.insert(0, disk);
                }
                other => outcome = outcome.and(other.map(drop)),
            }
        }
        outcome
    }
}
