//! What every node says of itself. Asking needs no ring to have a quorum.

use std::sync::Arc;

use futures::{StreamExt, stream};
use tarn_proto::peer::Peers;
use tarn_proto::transport;
use tarn_proto::wire::{ClusterMap, MemberReport, Node, NodeReport, Probe, RingSpec};

const PROBES_AT_ONCE: usize = 256;

/// The nodes of one map, in order of name, each with its report if it has answered.
pub struct Survey {
    pub map: Arc<ClusterMap>,
    /// In these reports, `clock` is how far the node's clock is ahead of this one's.
    pub nodes: Vec<(Node, Option<NodeReport>)>,
}

impl Survey {
    pub async fn take(peers: &Peers) -> Self {
        let map = peers.map();
        let probe = |node: Node| async move {
            let report =
                transport::within(2 * transport::SILENCE, peers.call(node.id, &Probe {})).await;
            // Compared now, and not after the wait for the slowest node.
            let relative = |report: NodeReport| NodeReport {
                clock: report.clock.wrapping_sub(tarn_proto::now()),
                ..report
            };
            (node, report.ok().map(relative))
        };
        let mut nodes: Vec<_> = stream::iter(Vec::from_iter(map.present().cloned()))
            .map(probe)
            .buffer_unordered(PROBES_AT_ONCE)
            .collect()
            .await;
        // By length first, so that node-10 follows node-9.
        nodes.sort_by_cached_key(|(node, _)| (node.name.len(), node.name.clone()));
        Self { map, nodes }
    }

    /// The nodes that have answered.
    pub fn reports(&self) -> impl Iterator<Item = (&Node, &NodeReport)> + Clone {
        self.nodes
            .iter()
            .filter_map(|(node, report)| Some((node, report.as_ref()?)))
    }

    /// The members of `ring` that have answered.
    pub fn members<'a>(
        &'a self,
        ring: &'a RingSpec,
    ) -> impl Iterator<Item = (&'a Node, &'a MemberReport)> {
        let hosts = self
            .reports()
            .filter(|(node, _)| ring.hosts().any(|host| host == node.id));
        hosts.filter_map(|(node, report)| {
            Some((
                node,
                report.rings.iter().find(|member| member.ring == ring.id)?,
            ))
        })
    }

    /// The member that leads `ring` with a majority behind it.
    pub fn leader<'a>(&'a self, ring: &'a RingSpec) -> Option<(&'a Node, &'a MemberReport)> {
        self.members(ring)
            .filter(|(_, member)| member.leading)
            .max_by_key(|(_, member)| member.term)
    }
}
