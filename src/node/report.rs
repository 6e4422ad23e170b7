//! What a node says of itself. `tarn status`, `/readyz` and `/metrics` all go by it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tarn_gateway::Gateway;
use tarn_proto::version::Format;
use tarn_proto::wire::{Events, MemberReport, NodeReport, Probe, ReadEvents};
use tarn_proto::{Result, descriptors, events, metrics, names, text, transport};

use super::Node;
use crate::certificate;
use crate::config::Config;

/// The part that a read-only gateway has too.
pub fn basics(config: &Config, gateway: Option<&Gateway>) -> NodeReport {
    let mut report = NodeReport {
        certificate_expires: certificate::expiry(&config.tls.cert_file),
        clock: tarn_proto::now(),
        activity: metrics::activity(),
        newest_format: Format::newest().to_field(),
        ..NodeReport::default()
    };
    if let Some(gateway) = gateway {
        gateway.add_findings(&mut report);
    }
    report
}

impl Node {
    pub(super) async fn report(self: Arc<Self>, _: Probe) -> Result<NodeReport> {
        let mut jobs = self.jobs.lock().await.report();
        let mut rings = Vec::new();
        if let Some(metaserver) = &self.metaserver {
            rings = metaserver.report();
            jobs.extend(metaserver.jobs().await);
        }
        let mut basics = basics(&self.config, self.gateway.as_deref());
        basics.troubles.extend(self.troubles.lock().iter().cloned());
        let blank_disks = self.folders.blank_disks.iter();
        let ring_damage = self.ring_damage().map(|damage| damage.reason);
        Ok(NodeReport {
            ring_damage,
            rings_set_aside: Some(self.folders.rings_set_aside().len() as u32),
            unready: basics.unready.or_else(|| self.obstacle(&rings)),
            map_version: self.peers.map().version,
            settings: Some(self.settings.own.values()),
            disks: self.disks(),
            disk_details: self
                .datanode
                .iter()
                .flat_map(|datanode| datanode.disk_details())
                .collect(),
            blank_disks: blank_disks
                .map(|folder| folder.to_string_lossy().into_owned())
                .collect(),
            rings,
            jobs,
            ..basics
        })
    }

    /// The problems that only this node can see, by their names in `tarn status`.
    pub(super) fn own_problems(&self) -> Vec<(&'static str, String)> {
        let mut troubles = Vec::new();
        for (id, cause) in self
            .gateway
            .iter()
            .flat_map(|gateway| gateway.failing_remotes())
        {
            troubles.push((
                "RemoteFailing",
                format!("storage account {id} is failing: {cause}"),
            ));
        }
        if let Some(damage) = self.ring_damage() {
            troubles.push((
                "RingDamaged",
                format!("the files of its rings are damaged: {}", damage.reason),
            ));
        }
        for folder in self
            .datanode
            .iter()
            .flat_map(|datanode| datanode.stalled_disks())
        {
            troubles.push((
                "DiskStalled",
                format!("the disk {} is out of reach", folder.display()),
            ));
        }
        troubles.extend(descriptors::shortage().map(|cause| ("DescriptorsShort", cause)));
        if let Some(nodes) = text::list(self.settings.awaited()).filter(|_| self.gateway.is_some())
        {
            let text =
                format!("no deleted data is freed until the gc.retention of {nodes} is known");
            troubles.push(("CollectorWaiting", text));
        }
        troubles
    }

    pub(super) async fn read_events(self: Arc<Self>, request: ReadEvents) -> Result<Events> {
        let events = events::read(request.since);
        Ok(Events { events })
    }

    /// Why clients are better off with another node. A ring that is away for all nodes is no such reason, unless
    /// it is the cluster ring.
    fn obstacle(&self, members: &[MemberReport]) -> Option<String> {
        if let Some(damage) = self.ring_damage().filter(|damage| damage.is_fatal) {
            return Some(format!(
                "the files of its rings are damaged ({})",
                damage.reason
            ));
        }
        let map = self.peers.map();
        let me = self.peers.me();
        if !self.is_serving.load(Ordering::Relaxed) || map.account(names::DEFAULT_ACCOUNT).is_none()
        {
            return Some("it is starting".into());
        }
        let patience = self.config.cluster.down_after.0.max(2 * transport::SILENCE);
        let is_in_touch = self
            .peers
            .map_confirmed()
            .is_some_and(|when| when.elapsed() < patience);
        if !is_in_touch || !map.node(me).is_some_and(|node| node.up) {
            return Some("it is out of touch with the cluster ring".into());
        }
        let votes = |member: &&MemberReport| {
            map.ring(member.ring)
                .is_some_and(|ring| ring.voters.contains(&me))
        };
        let behind = members
            .iter()
            .filter(votes)
            .find(|member| !member.current && self.rings.is_available(member.ring));
        behind.map(|member| format!("it is catching up with {}", member.ring))
    }
}
