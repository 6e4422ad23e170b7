//! The `Cluster` service.

use tarn_proto::Error;
use tarn_proto::v1::cluster_server::Cluster;
use tarn_proto::v1::move_request::What;
use tarn_proto::v1::*;
use tonic::Request;

use super::{FrontDoor, Replies, Reply, admitted, replies, reply};

#[tonic::async_trait]
impl Cluster for FrontDoor {
    type CheckStream = Replies<CheckResponse>;
    type MoveStream = Replies<MoveResponse>;
    type BackupStream = Replies<BackupResponse>;

    async fn status(&self, request: Request<StatusRequest>) -> Reply<StatusResponse> {
        let (store, _) = admitted(request)?;
        let (report, _activity) = store.status().await;
        reply(report.status.unwrap_or_default())
    }

    async fn usage(&self, request: Request<UsageRequest>) -> Reply<UsageResponse> {
        let (store, _) = admitted(request)?;
        reply(store.usage().await?)
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<Self::CheckStream> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        replies(store.clone(), store.check(path, r.deep).await?)
    }

    async fn purge(&self, request: Request<PurgeRequest>) -> Reply<PurgeResponse> {
        let (store, _) = admitted(request)?;
        store.purge().await?;
        reply(PurgeResponse {})
    }

    async fn change(&self, request: Request<ChangeRequest>) -> Reply<ChangeResponse> {
        let (store, r) = admitted(request)?;
        store.change(r).await?;
        reply(ChangeResponse {})
    }

    async fn add_ring(&self, request: Request<AddRingRequest>) -> Reply<AddRingResponse> {
        let (store, r) = admitted(request)?;
        reply(AddRingResponse {
            id: store.add_ring(r).await?.0,
        })
    }

    async fn custody(&self, request: Request<CustodyRequest>) -> Reply<CustodyResponse> {
        let (store, r) = admitted(request)?;
        reply(store.custody(&store.path(&r.path)?).await?)
    }

    async fn r#move(&self, request: Request<MoveRequest>) -> Reply<Self::MoveStream> {
        let (store, r) = admitted(request)?;
        match r.what {
            Some(What::Region(region)) => replies(store.clone(), store.move_region(region).await?),
            Some(What::Extents(extents)) => {
                replies(store.clone(), store.move_extents(extents).await?)
            }
            None => Err(Error::invalid("the request names nothing to move").into()),
        }
    }

    async fn plan_balance(
        &self,
        request: Request<PlanBalanceRequest>,
    ) -> Reply<PlanBalanceResponse> {
        let (store, _) = admitted(request)?;
        reply(PlanBalanceResponse {
            planned: store.plan_balance().await?,
        })
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        let (store, r) = admitted(request)?;
        replies(store.clone(), store.backup(r.keep_ms).await?)
    }

    async fn add_remote(&self, request: Request<AddRemoteRequest>) -> Reply<AddRemoteResponse> {
        let (store, r) = admitted(request)?;
        reply(AddRemoteResponse {
            id: store.add_remote(r).await?,
        })
    }

    async fn list_remotes(
        &self,
        request: Request<ListRemotesRequest>,
    ) -> Reply<ListRemotesResponse> {
        let (store, _) = admitted(request)?;
        reply(ListRemotesResponse {
            remotes: store.list_remotes().await?,
        })
    }

    async fn sweep_remotes(
        &self,
        request: Request<SweepRemotesRequest>,
    ) -> Reply<SweepRemotesResponse> {
        let (store, _) = admitted(request)?;
        reply(store.sweep_remotes(true).await?)
    }

    async fn publish_index(
        &self,
        request: Request<PublishIndexRequest>,
    ) -> Reply<PublishIndexResponse> {
        let (store, _) = admitted(request)?;
        reply(store.publish_index().await?)
    }
}
