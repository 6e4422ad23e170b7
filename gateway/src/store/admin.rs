//! What an operator asks of the cluster.

use futures::future::join_all;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::jobs::Progress;
use tarn_proto::v1::ChangeRequest;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::{Store, starting};

impl Store {
    /// Records a change in the map, and returns when this gateway has seen it.
    pub async fn change(&self, change: ChangeRequest) -> Result<()> {
        limits::check(
            prost::Message::encoded_len(&change),
            limits::NAME_BYTES,
            "bytes in a change",
        )?;
        let request = ChangeCluster {
            change,
            replicas: self.options.replicas as u32,
        };
        self.rings
            .once(RingId::CLUSTER, RequestId::random(), &request)
            .await?;
        self.catch_up().await
    }

    /// Waits until this gateway's map is as new as the cluster's is now.
    pub(super) async fn catch_up(&self) -> Result<()> {
        let version = self.rings.call(RingId::CLUSTER, &GetMap {}).await?.version;
        let seen = async {
            self.peers
                .watch_map()
                .wait_for(|map| map.version >= version)
                .await
                .map(drop)
                .map_err(|_| starting())
        };
        tarn_proto::transport::within(super::PATIENCE, seen).await
    }

    /// Frees everything that was deleted, and every replica that belongs to no extent.
    pub async fn purge(&self) -> Result<()> {
        self.catch_up().await?;
        let map = self.peers.map();
        if map.collector_paused {
            return Err(Error::invalid("the collector is paused; resume it first"));
        }
        let now = tarn_proto::now();
        self.collect(
            Cutoffs {
                deleted: u64::MAX,
                expired: now,
            },
            now,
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
        let nodes = map.present().filter(|node| node.storage && node.up);
        let audits = join_all(nodes.map(|node| self.peers.call(node.id, &AuditReplicas {}))).await;
        audits
            .into_iter()
            .try_for_each(|audit| audit.map_err(|error| Error::unavailable(error.to_string())))
    }
}
