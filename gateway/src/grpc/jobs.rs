//! The `Jobs` service.

use tarn_proto::v1::jobs_server::Jobs;
use tarn_proto::v1::*;
use tonic::Request;

use super::{FrontDoor, Reply, admitted, reply};

#[tonic::async_trait]
impl Jobs for FrontDoor {
    async fn start_job(&self, request: Request<StartJobRequest>) -> Reply<StartJobResponse> {
        let (store, r) = admitted(request)?;
        reply(store.start_job(r.timeout_ms).await?)
    }

    async fn get_job(&self, request: Request<GetJobRequest>) -> Reply<Job> {
        let (store, _) = admitted(request)?;
        reply(store.job().await?)
    }

    async fn finish_job(&self, request: Request<FinishJobRequest>) -> Reply<Job> {
        let (store, r) = admitted(request)?;
        reply(store.finish_job(r.succeeded).await?)
    }

    async fn write_transient(
        &self,
        request: Request<WriteTransientRequest>,
    ) -> Reply<TransientFile> {
        let (store, r) = admitted(request)?;
        reply(store.write_transient(r).await?)
    }

    async fn read_transient(
        &self,
        request: Request<ReadTransientRequest>,
    ) -> Reply<ReadTransientResponse> {
        let (store, r) = admitted(request)?;
        reply(store.read_transient(r).await?)
    }
}
