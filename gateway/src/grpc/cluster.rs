//! The `Cluster` service.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tarn_proto::v1::cluster_server::Cluster;
use tarn_proto::v1::*;
use tarn_proto::{Error, Path};
use tonic::{Request, Response, Status};

use super::{FrontDoor, Reply};

#[tonic::async_trait]
impl Cluster for FrontDoor {
    type CheckStream = BoxStream<'static, Result<CheckResponse, Status>>;
    type MoveStream = BoxStream<'static, Result<MoveResponse, Status>>;
    type BackupStream = BoxStream<'static, Result<BackupResponse, Status>>;

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(self.0.status().await))
    }

    async fn usage(&self, _: Request<UsageRequest>) -> Reply<UsageResponse> {
        Ok(Response::new(self.0.usage().await?))
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<Self::CheckStream> {
        let CheckRequest { path, deep } = request.into_inner();
        Ok(Response::new(
            self.0
                .clone()
                .check(Path::parse(&path)?, deep)
                .await?
                .err_into()
                .boxed(),
        ))
    }

    async fn purge(&self, _: Request<PurgeRequest>) -> Reply<PurgeResponse> {
        self.0.purge().await?;
        Ok(Response::new(PurgeResponse {}))
    }

    async fn change(&self, request: Request<ChangeRequest>) -> Reply<ChangeResponse> {
        self.0.change(request.into_inner()).await?;
        Ok(Response::new(ChangeResponse {}))
    }

    async fn add_ring(&self, request: Request<AddRingRequest>) -> Reply<AddRingResponse> {
        let id = self.0.add_ring(request.into_inner()).await?.0;
        Ok(Response::new(AddRingResponse { id }))
    }

    async fn custody(&self, request: Request<CustodyRequest>) -> Reply<CustodyResponse> {
        let path = Path::parse(&request.into_inner().path)?;
        Ok(Response::new(self.0.custody(&path).await?))
    }

    async fn r#move(&self, request: Request<MoveRequest>) -> Reply<Self::MoveStream> {
        let store = self.0.clone();
        let totals = match request.into_inner().what {
            Some(move_request::What::Region(region)) => store.move_region(region).await?.boxed(),
            Some(move_request::What::Extents(extents)) => {
                store.move_extents(extents).await?.boxed()
            }
            None => return Err(Error::invalid("the request names nothing to move").into()),
        };
        Ok(Response::new(totals.err_into().boxed()))
    }

    async fn plan_balance(&self, _: Request<PlanBalanceRequest>) -> Reply<PlanBalanceResponse> {
        Ok(Response::new(PlanBalanceResponse {
            planned: self.0.plan_balance().await?,
        }))
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        Ok(Response::new(
            self.0
                .clone()
                .backup(request.into_inner().keep_ms)
                .await?
                .err_into()
                .boxed(),
        ))
    }
}
