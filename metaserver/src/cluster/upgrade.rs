//! Making a newer format active.
//!
//! 1. Each node *prepares*: it marks its folders with the new format, so that the old release refuses them, and then says
//!    so in its entry of the map. Nothing of the new format is written or sent yet.
//! 2. When the map shows that every node has prepared, one command of the cluster ring makes the format active.
//! 3. Every other ring switches by a command in its own log, before it runs any call from a node that has seen step 2.
//!
//! `tarn admin upgrade` only begins step 1. One prepared node is the durable record that an upgrade is wanted: the leader
//! of the cluster ring sees it in the map and takes the remaining steps, so an upgrade that is cut off anywhere resumes.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::{Peers, Rings};
use tarn_proto::version::Format;
use tarn_proto::wire::activate_format::File;
use tarn_proto::wire::{ActivateFormat, ClusterMap, Node, PrepareUpgrade, Probe};
use tarn_proto::{Error, Result, faults};

use crate::ring::Ring;

/// Step 2. A cluster that had no settings in its map takes the safest values of its nodes' files.
pub fn activate(
    map: &mut ClusterMap,
    ActivateFormat { format, files }: ActivateFormat,
) -> Result<()> {
    if Format(format) <= map.active_format() {
        return Ok(());
    }
    let file_of = |node: &Node| files.iter().find(|file| file.node == node.id);
    let is_unprepared = |node: &&Node| node.version.format < format || file_of(node).is_none();
    if let Some(node) = map.present().find(is_unprepared) {
        return Err(Error::unavailable(format!(
            "{} has not prepared for format {format}",
            node.name
        )));
    }
    map.format = Some(format);
    if map.settings.is_none() {
        for node in &mut map.nodes {
            node.settings = file_of(node).map(|file| file.settings.clone());
        }
        let files = map.present().filter_map(|node| node.settings.as_ref());
        let safest = files
            .map(|values| ClusterSettings::DEFAULT.with(values))
            .reduce(ClusterSettings::safest);
        map.settings = safest.map(|settings| settings.values());
    }
    Ok(())
}

/// Refuses a node that has not marked its folders with the active format, because rings would send it that format.
pub fn require_prepared(map: &ClusterMap, node: &Node) -> Result<()> {
    let active = map.active_format();
    if active > Format::V1 && Format(node.version.format) < active {
        return Err(Error::invalid(format!(
            "the cluster uses format {active}, and {} uses format {}",
            node.name, node.version.format
        )));
    }
    Ok(())
}

/// Takes an upgrade that has begun to its end. It runs on the leader of the cluster ring.
pub struct Upgrader {
    pub ring: Arc<Ring>,
    pub peers: Arc<Peers>,
    pub rings: Arc<Rings>,
}

impl Upgrader {
    async fn read_file(&self, node: &Node) -> Result<File> {
        let report = self.peers.call(node.id, &Probe {}).await;
        let settings = report.map_err(|error| error.about(&node.name))?.settings;
        let too_old = || Error::unavailable(format!("{} runs an older release", node.name));
        Ok(File {
            node: node.id,
            settings: settings.ok_or_else(too_old)?,
        })
    }
}

impl Job for Upgrader {
    const NAME: &'static str = "upgrade";

    fn pause(&self) -> Duration {
        Duration::from_millis(250)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let map = self.peers.map();
        let Some(Format(format)) = map.pending_format().filter(|_| self.ring.is_leader()) else {
            progress.set_remaining(0);
            return Ok(());
        };
        let unprepared = Vec::from_iter(map.present().filter(|node| node.version.format < format));
        progress.set_remaining(unprepared.len() + 1);
        if !unprepared.is_empty() {
            let prepare = async |node: &Node| {
                let prepared = self.peers.call(node.id, &PrepareUpgrade { format }).await;
                prepared.map_err(|error| error.about(&node.name))
            };
            let outcomes = join_all(unprepared.into_iter().map(prepare)).await;
            return outcomes.into_iter().collect();
        }
        let files = try_join_all(map.present().map(|node| self.read_file(node))).await?;
        faults::point("upgrade.prepared").await?;
        self.rings
            .call(RingId::CLUSTER, &ActivateFormat { format, files })
            .await?;
        progress.advance(1);
        Ok(())
    }
}
