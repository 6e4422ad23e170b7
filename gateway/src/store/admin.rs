//! What an operator asks of the cluster.

use std::collections::HashSet;

use futures::future::join_all;
use tarn_proto::ids::{NodeId, RequestId, RingId};
use tarn_proto::jobs::Progress;
use tarn_proto::v1::change_request::Change;
use tarn_proto::v1::{AddRingRequest, ChangeRequest};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::Store;
use super::upkeep::Scan;

impl Store {
    /// Records a change in the map, and returns when this gateway has seen it.
    pub async fn change(&self, change: ChangeRequest) -> Result<()> {
        limits::check(
            prost::Message::encoded_len(&change),
            limits::NAME_BYTES,
            "bytes in a change",
        )?;
        self.detail(format!("{:?}", change.change));
        let request = ChangeCluster {
            change,
            replicas: self.peers.settings().replicas as u32,
        };
        self.rings
            .once(RingId::CLUSTER, RequestId::random(), &request)
            .await?;
        match request.change.change {
            Some(Change::Remote(_)) => self.spread(None).await,
            _ => self.catch_up().await,
        }
    }

    /// Starts a ring, and returns its id when it has formed.
    pub async fn add_ring(&self, request: AddRingRequest) -> Result<RingId> {
        let services = [
            ServiceKind::Naming,
            ServiceKind::PartialFiles,
            ServiceKind::Extents,
        ];
        let service = services
            .into_iter()
            .find(|service| service.name() == request.service);
        let service = service.ok_or_else(|| {
            Error::invalid("a ring's service is naming, partial-files or extents")
        })?;
        let command = AddRing {
            service: service.into(),
            members: request.members,
        };
        let id = self
            .rings
            .once(
                RingId::CLUSTER,
                self.request_id(&request.request_id)?,
                &command,
            )
            .await?
            .id;
        let formed = self
            .until_map(|map| map.ring(id).is_some_and(|ring| !ring.voters.is_empty()))
            .await;
        formed
            .map(|()| id)
            .map_err(|error| error.about(format_args!("{id} is not ready yet")))
    }

    /// The bytes of all nodes' disks.
    pub fn capacity(&self) -> u64 {
        self.peers.map().present().map(|node| node.capacity).sum()
    }

    /// Frees everything that was deleted, and every replica that belongs to no extent.
    pub async fn purge(&self) -> Result<()> {
        self.catch_up().await?;
        let map = self.peers.map();
        if map.collector_paused {
            return Err(Error::invalid("the collector is paused; resume it first"));
        }
        // What is deleted from here on keeps its retention.
        self.arrivals(ServiceKind::Naming).await?;
        let mut deleted = 0;
        for ring in self.rings_of(ServiceKind::Naming) {
            deleted = deleted.max(self.rings.call(ring, &GetLastDeletion {}).await?.value + 1);
        }
        let now = self.agreed_time().await?;
        self.collect(
            Cutoffs {
                deleted,
                expired: now,
            },
            now,
            std::time::Duration::ZERO,
            &Progress::default(),
        )
        .await?;
        for ring in Vec::from_iter(map.rings_of(ServiceKind::Extents)) {
            self.rings
                .call(
                    ring,
                    &Tidy {
                        all_leases: Some(true),
                    },
                )
                .await?;
        }
        if !map.remotes.is_empty() {
            self.tidy_packs(std::time::Duration::ZERO, &Progress::default())
                .await?;
        }
        let nodes = map.present().filter(|node| node.storage && node.up);
        let sweeps = join_all(nodes.map(|node| self.sweep_replicas(node.id))).await;
        sweeps
            .into_iter()
            .try_for_each(|sweep| sweep.map_err(|error| Error::unavailable(error.to_string())))
    }

    /// Has `node` delete the replicas that belong to no extent.
    async fn sweep_replicas(&self, node: NodeId) -> Result<()> {
        // A file without a header cannot be looked up, so only a scan shows that no extent has its id.
        let mut nameless: HashSet<_> = self
            .peers
            .call(node, &AuditReplicas {})
            .await?
            .nameless
            .into_iter()
            .collect();
        let mut scan = Scan::new(self, ExtentSet::All);
        while !nameless.is_empty()
            && let Some(page) = scan.next(self).await?
        {
            for extent in page {
                nameless.remove(&extent.id);
            }
        }
        if !nameless.is_empty() && !scan.was_complete(self).await {
            return Err(Error::unavailable("extents are changing rings"));
        }
        self.peers
            .call(
                node,
                &DeleteReplicas {
                    extents: nameless.into_iter().collect(),
                },
            )
            .await
    }
}
