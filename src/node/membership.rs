//! Staying in the cluster: heartbeats, the node's own entry in the map, and the map's changes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::version::{self, Format};
use tarn_proto::wire::{self, ClusterMap, FoundCluster, Heartbeat, RegisterNode};
use tarn_proto::{ErrorKind, transport};

use super::{Node, Restart, join};
use crate::config::Role;

const HEARTBEAT: Duration = Duration::from_millis(400);
/// For the first moments, while the other nodes of a cluster that is starting turn up.
const EAGER_HEARTBEAT: Duration = Duration::from_millis(40);
const EAGER_FOR: Duration = Duration::from_secs(2);

impl Node {
    /// Runs until the cluster refuses this node, or a ring cannot start.
    pub(super) async fn keep_membership(self: &Arc<Self>) -> Result<()> {
        let start = Instant::now();
        let mut lost = true;
        let mut strangers = HashSet::new();
        loop {
            self.peers.stay_awake()?;
            // The seeds may have moved, or have come up only now.
            let is_away = |node: &wire::Node| !node.up || self.peers.is_unreachable(node.id);
            let map = self.peers.map();
            let misses_one = map.present().any(|node| node.metadata && is_away(node));
            if lost || misses_one && rand::random_ratio(1, 4) {
                self.greet_seeds(&mut strangers).await?;
            }
            let outcome = transport::within(transport::SILENCE * 2, self.heartbeat()).await;
            lost = outcome.is_err();
            match outcome {
                Ok(Some(map)) => {
                    // Before the map is saved, as it may be in a newer format.
                    self.mark_format_of(&map).await?;
                    let node = self.clone();
                    let copy = map.clone();
                    if let Err(error) =
                        tokio::task::spawn_blocking(move || node.folders.save_map(&copy)).await?
                    {
                        tracing::warn!("cannot save the cluster's map: {error:#}");
                    }
                    self.adopt(map).await?;
                    continue;
                }
                Ok(None) => self.peers.confirm_map(),
                // A wiped node's name is free once its old self has been marked down.
                Err(error)
                    if error.kind() == ErrorKind::AlreadyExists
                        && start.elapsed() < 10 * self.config.cluster.down_after.0 => {}
                Err(error)
                    if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) =>
                {
                    return Err(error.into());
                }
                Err(error) => tracing::debug!(%error, "heartbeat"),
            }
            tokio::time::sleep(if start.elapsed() < EAGER_FOR {
                EAGER_HEARTBEAT
            } else {
                HEARTBEAT
            })
            .await;
        }
    }

    /// Learns where the seeds are, and of a restore. `strangers` are those that the log has warned of.
    async fn greet_seeds(&self, strangers: &mut HashSet<NodeId>) -> Result<()> {
        for (address, greeting) in join::greet(&self.guard, self.config.seeds()).await {
            let Ok(greeting) = greeting else { continue };
            let cluster = self.peers.cluster();
            let restored =
                greeting.cluster_id == Some(cluster.id) && greeting.restored > cluster.restored;
            ensure!(!restored, Restart::Restored);
            // Stopping would let one stray node bring the others down. No call passes between the two.
            let seed = format!("the seed at {address}");
            let theirs =
                version::require_support(&seed, greeting.supported_format(), self.peers.format());
            if let Err(error) = join::require_format(address, &greeting).and(theirs)
                && strangers.insert(greeting.node)
            {
                tracing::warn!(%error, "cannot work with a seed");
            }
            self.peers.set_address(greeting.node, address);
        }
        Ok(())
    }

    /// Returns the map if it has changed.
    async fn heartbeat(&self) -> tarn_proto::Result<Option<ClusterMap>> {
        let map = self.peers.map();
        let me = self.describe();
        let founders = self.founders();
        if map.rings.is_empty() && !founders.is_empty() {
            let found = FoundCluster {
                members: founders,
                settings: me.settings.clone(),
            };
            self.rings.call(RingId::CLUSTER, &found).await?;
        }
        if map.node(me.id) != Some(&me) {
            match self
                .rings
                .call(RingId::CLUSTER, &RegisterNode { node: me })
                .await
            {
                // The cluster was upgraded while this node was joining. The map will tell it so.
                Err(error) if error.kind() == ErrorKind::InvalidArgument => {}
                outcome => outcome?,
            }
        }
        let heartbeat = Heartbeat {
            node: self.peers.me(),
            map_version: map.version,
        };
        Ok(self.rings.call(RingId::CLUSTER, &heartbeat).await?.map)
    }

    pub(super) async fn adopt(self: &Arc<Self>, map: ClusterMap) -> Result<()> {
        self.mark_format_of(&map).await?;
        self.settings.adopt(map);
        if let Some(metaserver) = &self.metaserver {
            metaserver.follow(&self.peers.map()).await?;
        }
        Ok(())
    }

    pub(super) fn founders(&self) -> Vec<NodeId> {
        self.folders
            .identity
            .founders
            .iter()
            .copied()
            .map(NodeId)
            .collect()
    }

    fn describe(&self) -> wire::Node {
        let config = &self.config;
        let disks = self.disks();
        let known = self
            .peers
            .map()
            .node(self.peers.me())
            .filter(|node| node.standing() != wire::Standing::Removed)
            .cloned();
        wire::Node {
            standing: known.unwrap_or_default().standing,
            version: wire::Version {
                release: version::RELEASE.into(),
                format: self.folders.formats().marked.0,
            },
            settings: (self.peers.format() >= Format::V2).then(|| self.settings.own.values()),
            incarnation: self.incarnation + disks.iter().filter(|disk| disk.failed).count() as u64,
            capacity: self
                .datanode
                .as_ref()
                .map_or(0, |datanode| datanode.capacity()),
            id: self.peers.me(),
            name: config.node.name.clone(),
            address: config.peer_address().to_owned(),
            host: config.node.host.clone(),
            rack: config.node.rack.clone(),
            metadata: config.has(Role::Metadata),
            storage: config.has(Role::Storage),
            gateway: config.gateway_address().map(str::to_owned),
            writable: self
                .datanode
                .iter()
                .flat_map(|datanode| datanode.writable_tiers())
                .map(Into::into)
                .collect(),
            up: true,
        }
    }
}
