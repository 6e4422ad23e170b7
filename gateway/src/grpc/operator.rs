//! The `Operator` service.

use tarn_proto::v1::operator_server::Operator;
use tarn_proto::v1::*;
use tonic::Request;

use super::{FrontDoor, Reply, admitted, reply};
use crate::store::health::{disks, events};
use crate::store::{settings, upgrade};

#[tonic::async_trait]
impl Operator for FrontDoor {
    async fn report(&self, request: Request<ReportRequest>) -> Reply<ClusterReport> {
        let (store, _) = admitted(request)?;
        let (report, _activity) = store.status().await;
        reply(report)
    }

    async fn upgrade(&self, request: Request<UpgradeRequest>) -> Reply<UpgradeResponse> {
        let (store, _) = admitted(request)?;
        let mut response = UpgradeResponse::default();
        response.format = upgrade::upgrade(&store).await?.0;
        reply(response)
    }

    async fn list_settings(
        &self,
        request: Request<ListSettingsRequest>,
    ) -> Reply<ListSettingsResponse> {
        let (store, _) = admitted(request)?;
        let mut response = ListSettingsResponse::default();
        response.settings = settings::list(&store).await;
        reply(response)
    }

    async fn change_settings(
        &self,
        request: Request<ChangeSettingsRequest>,
    ) -> Reply<ChangeSettingsResponse> {
        let (store, r) = admitted(request)?;
        settings::change(&store, r).await?;
        reply(ChangeSettingsResponse::default())
    }

    async fn list_events(&self, request: Request<ListEventsRequest>) -> Reply<ListEventsResponse> {
        let (store, r) = admitted(request)?;
        reply(events::list(&store, r.since).await)
    }

    async fn replace_disk(
        &self,
        request: Request<ReplaceDiskRequest>,
    ) -> Reply<ReplaceDiskResponse> {
        let (store, r) = admitted(request)?;
        disks::replace(&store, r).await?;
        reply(ReplaceDiskResponse::default())
    }
}
