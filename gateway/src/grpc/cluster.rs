//! The `Cluster` service.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tarn_proto::Path;
use tarn_proto::v1::cluster_server::Cluster;
use tarn_proto::v1::*;
use tonic::{Request, Response, Status};

use super::{FrontDoor, Reply};

#[tonic::async_trait]
impl Cluster for FrontDoor {
    type CheckStream = BoxStream<'static, Result<CheckResponse, Status>>;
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
