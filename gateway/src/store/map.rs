//! This gateway's copy of the cluster's map: bringing it up to date, and what it says of the rings.

use std::sync::Arc;

use futures::future::join_all;
use rand::seq::IteratorRandom;
use tarn_proto::ids::RingId;
use tarn_proto::wire::{ClusterMap, GetMap, Refresh, ServiceKind};
use tarn_proto::{Error, Result, transport};

use super::{Gateway, PATIENCE, Store};

impl Gateway {
    /// Waits until `holds` is true of this gateway's map.
    pub(super) async fn until_map(&self, holds: impl Fn(&ClusterMap) -> bool) -> Result<()> {
        let seen = async {
            let mut maps = self.peers.watch_map();
            let seen = maps.wait_for(|map| holds(map)).await;
            seen.map(drop).map_err(|_| starting())
        };
        transport::within(PATIENCE, seen).await
    }

    /// Each gateway's part of [`Store::spread`].
    pub(super) async fn refresh(self: Arc<Self>, request: Refresh) -> Result<()> {
        if let Some(account) = &request.keys_of {
            self.keys.forget(account);
        }
        self.until_map(|map| map.version >= request.version).await
    }
}

impl Store {
    /// Waits until this gateway's map is as new as the cluster's is now.
    pub(super) async fn catch_up(&self) -> Result<()> {
        let version = self.rings.call(RingId::CLUSTER, &GetMap {}).await?.version;
        self.until_map(|map| map.version >= version).await
    }

    /// Waits for every gateway in reach to have the present map, and to forget the `keys_of` an account.
    pub(super) async fn spread(&self, keys_of: Option<String>) -> Result<()> {
        let map = self.rings.call(RingId::CLUSTER, &GetMap {}).await?;
        let request = Refresh {
            version: map.version,
            keys_of,
        };
        let gateways = map.gateways();
        join_all(gateways.map(|node| {
            transport::within(2 * transport::SILENCE, self.peers.call(node.id, &request))
        }))
        .await;
        self.gateway.clone().refresh(request).await
    }

    /// The rings of `service` but for those that are known to be away, which must hold up no other.
    pub(super) fn available_rings(&self, service: ServiceKind) -> Vec<RingId> {
        let mut rings = self.rings_of(service);
        rings.retain(|ring| self.rings.is_available(*ring));
        rings
    }

    pub(super) fn rings_of(&self, service: ServiceKind) -> Vec<RingId> {
        self.peers.map().rings_of(service).collect()
    }

    /// A ring of `service` for something new: one that has a quorum, if there is one.
    pub(super) fn any_ring(&self, service: ServiceKind) -> Result<RingId> {
        let rings = self.rings_of(service);
        let rng = &mut rand::rng();
        let available = rings
            .iter()
            .filter(|ring| rings.len() == 1 || self.rings.is_available(**ring));
        available
            .choose(rng)
            .or(rings.first())
            .copied()
            .ok_or_else(starting)
    }

    /// Fails at once for a ring whose members are known to be away.
    pub(super) fn require_available(&self, ring: RingId) -> Result<()> {
        match self.peers.map().ring(ring) {
            Some(spec) if !spec.voters.is_empty() && !self.rings.is_available(ring) => {
                Err(self.rings.out_of_reach(ring))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a ring that is not one of `service`.
    pub(super) async fn require_ring(&self, ring: RingId, service: ServiceKind) -> Result<()> {
        if self.peers.map().ring(ring).is_none() {
            self.catch_up().await?;
        }
        self.peers.map().require_ring(ring, service)
    }
}

/// The error while the map lacks what every cluster has.
pub fn starting() -> Error {
    Error::unavailable("the cluster is starting")
}
