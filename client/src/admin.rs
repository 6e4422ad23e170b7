//! Looking at a cluster, and after it.

use std::ops::Range;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tarn_proto::v1::backup_response::Part;
use tarn_proto::v1::change_request::Change;
use tarn_proto::v1::cluster_client::ClusterClient;
use tarn_proto::v1::move_request::What;
use tarn_proto::v1::*;
use tarn_proto::{Path, Result, limits};

use crate::calls::service_call;
use crate::credentials::Connection;
use crate::{
    Client, ClusterStatus, Custody, Health, Usage, incomplete, millis, request_id, required,
};

fn api(channel: Connection) -> ClusterClient<Connection> {
    ClusterClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES)
}

impl Client {
    /// Describes the cluster's nodes and rings.
    pub async fn status(&self) -> Result<ClusterStatus> {
        service_call!(self, ClusterClient, status, StatusRequest {})
    }

    /// Says what the stored bytes are for.
    pub async fn usage(&self) -> Result<Usage> {
        service_call!(self, ClusterClient, usage, UsageRequest {})
    }

    /// Asks the nodes for every replica of the files below `path`, and queues the bad ones for repair.
    /// With `deep`, the nodes read them.
    pub async fn check(&self, path: &str, deep: bool) -> Result<Health> {
        let request = &CheckRequest {
            path: path.into(),
            deep,
        };
        self.last_total(&Path::parse(path)?, |channel| async move {
            api(channel).check(request.clone()).await
        })
        .await
    }

    /// The calls that change the cluster itself.
    pub fn admin(&self) -> Admin<'_> {
        Admin(self)
    }
}

/// Changes to a cluster. Those that take time return when they have begun; [`Client::status`] shows
/// how far they are.
pub struct Admin<'a>(pub(crate) &'a Client);

impl Admin<'_> {
    /// Has a node give away its replicas and its places in rings.
    pub async fn drain(&self, node: &str) -> Result<()> {
        self.change(Change::Drain(node.into())).await
    }

    /// Lets a draining node take replicas again.
    pub async fn undrain(&self, node: &str) -> Result<()> {
        self.change(Change::Undrain(node.into())).await
    }

    /// Forgets a node that is drained, or down and never to return with its data. If an answer is lost on
    /// the way, this can end in `NotFound` although it has worked.
    pub async fn remove(&self, node: &str) -> Result<()> {
        self.change(Change::Remove(node.into())).await
    }

    /// Gives a node a vote in one ring, or with `None` in all.
    pub async fn add_member(&self, ring: Option<u32>, node: &str) -> Result<()> {
        self.change(Change::AddMember(RingMember {
            ring: ring.unwrap_or(0),
            node: node.into(),
        }))
        .await
    }

    /// Takes a node's vote in one ring away, or with `None` in all.
    pub async fn remove_member(&self, ring: Option<u32>, node: &str) -> Result<()> {
        self.change(Change::RemoveMember(RingMember {
            ring: ring.unwrap_or(0),
            node: node.into(),
        }))
        .await
    }

    /// Starts or stops moving replicas until every node's share matches its capacity.
    pub async fn rebalance(&self, on: bool) -> Result<()> {
        self.change(Change::Rebalance(on)).await
    }

    /// Starts a ring of `service`, and returns its id when it serves. It has 1, 3, 5 or 7 `members`, and by
    /// default three, or as many as there are metadata nodes.
    pub async fn add_ring(&self, service: &str, members: Option<u32>) -> Result<u32> {
        let request = AddRingRequest {
            request_id: request_id(),
            service: service.into(),
            members: members.unwrap_or(0),
        };
        Ok(service_call!(self.0, ClusterClient, add_ring, request)?.id)
    }

    /// Says which rings hold `path`.
    pub async fn custody(&self, path: &str) -> Result<Custody> {
        let request = CustodyRequest { path: path.into() };
        service_call!(self.0, ClusterClient, custody, request)
    }

    /// Hands the entries of `folder` whose names are in `names`, with all below them, to a naming ring. An
    /// empty end means none. Returns when it is done, with how many moved since the last interruption.
    pub async fn move_region(&self, folder: &str, names: Range<&str>, ring: u32) -> Result<u64> {
        let region = Region {
            folder: folder.into(),
            from: names.start.into(),
            to: names.end.into(),
            ring,
            ..Region::default()
        };
        self.hand_over(folder, What::Region(region)).await
    }

    /// Like [`Self::move_region`], for the sealed extents that hold these `bytes` of a file.
    pub async fn move_extents(&self, path: &str, bytes: Range<u64>, ring: u32) -> Result<u64> {
        let length = Some(bytes.end.saturating_sub(bytes.start));
        self.hand_over(
            path,
            What::Extents(FileExtents {
                path: path.into(),
                offset: bytes.start,
                length,
                ring,
            }),
        )
        .await
    }

    async fn hand_over(&self, path: &str, what: What) -> Result<u64> {
        let request = &MoveRequest { what: Some(what) };
        let start = |channel| async move { api(channel).r#move(request.clone()).await };
        Ok(self.0.last_total(&Path::parse(path)?, start).await?.moved)
    }

    /// Stops or resumes moving regions by size and load.
    pub async fn pause_balancer(&self, paused: bool) -> Result<()> {
        self.change(Change::PauseBalancer(paused)).await
    }

    /// What the balancer would move now, whether it is paused or not.
    pub async fn plan_balance(&self) -> Result<Option<PlannedMove>> {
        Ok(service_call!(self.0, ClusterClient, plan_balance, PlanBalanceRequest {})?.planned)
    }

    /// Stops or resumes freeing space.
    pub async fn pause_collector(&self, paused: bool) -> Result<()> {
        self.change(Change::PauseCollector(paused)).await
    }

    /// Frees what was deleted, for good, without waiting for the retention time.
    pub async fn purge(&self) -> Result<()> {
        service_call!(self.0, ClusterClient, purge, PurgeRequest {}).map(drop)
    }

    /// All metadata as it is now. The cluster keeps the data that this refers to for `keep`.
    pub async fn backup(
        &self,
        keep: Duration,
    ) -> Result<(BackupHeader, BoxStream<'static, Result<BackupRows>>)> {
        let request = BackupRequest {
            keep_ms: millis(keep),
        };
        let mut parts = service_call!(self.0, ClusterClient, backup, request)?;
        let Some(Part::Header(header)) = required(parts.message().await?)?.part else {
            return Err(incomplete());
        };
        let rows = parts.err_into().and_then(|response| async move {
            match response.part {
                Some(Part::Rows(rows)) => Ok(rows),
                _ => Err(incomplete()),
            }
        });
        Ok((header, rows.boxed()))
    }

    /// Lets the cluster free the data that only this backup needs. If an answer is lost on the way, this can
    /// end in `NotFound` although it has worked.
    pub async fn release_backup(&self, id: u64) -> Result<()> {
        self.change(Change::ReleaseBackup(id)).await
    }

    pub(crate) async fn change(&self, change: Change) -> Result<()> {
        let request = ChangeRequest {
            change: Some(change),
        };
        service_call!(self.0, ClusterClient, change, request).map(drop)
    }
}
