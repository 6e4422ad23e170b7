//! What a node says of itself. `tarn status`, `/readyz` and `/metrics` all go by it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tarn_gateway::Gateway;
use tarn_proto::version::Format;
use tarn_proto::wire::{MemberReport, NodeReport, Probe};
use tarn_proto::{Result, metrics, names, transport};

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
        let basics = basics(&self.config, self.gateway.as_deref());
        let ring_damage = self.ring_damage().map(|damage| damage.reason);
        Ok(NodeReport {
            ring_damage,
            rings_set_aside: Some(self.folders.rings_set_aside().len() as u32),
            unready: basics.unready.or_else(|| self.obstacle(&rings)),
            map_version: self.peers.map().version,
            settings: Some(self.settings.own.values()),
            disks: self.disks(),
            rings,
            jobs,
            ..basics
        })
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
