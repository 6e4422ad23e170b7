//! The gRPC front door.

mod accounts;
mod admission;
mod calls;
mod cluster;
mod file_system;
mod jobs;
mod operator;
mod sizes;

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use tarn_proto::v1::accounts_server::AccountsServer;
use tarn_proto::v1::cluster_server::ClusterServer;
use tarn_proto::v1::file_system_server::FileSystemServer;
use tarn_proto::v1::jobs_server::JobsServer;
use tarn_proto::v1::operator_server::OperatorServer;
use tarn_proto::v1::secrets_server::SecretsServer;
use tarn_proto::{Error, Result, limits, v1};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tower::ServiceExt;

use self::admission::Admitting;
use crate::store::{Gateway, Store};

struct FrontDoor;

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// A request's message, and the store that it was admitted to.
fn admitted<T>(request: Request<T>) -> Result<(Arc<Store>, T)> {
    let (_, mut extensions, message) = request.into_parts();
    let store = extensions
        .remove()
        .ok_or_else(|| Error::internal("the request was not admitted"))?;
    Ok((store, message))
}

fn reply<T>(message: T) -> Reply<T> {
    Ok(Response::new(message))
}

/// A stream of answers, whose failure goes to the audit log.
fn replies<T>(
    store: Arc<Store>,
    messages: impl Stream<Item = Result<T>> + Send + 'static,
) -> Reply<Replies<T>> {
    reply(
        messages
            .inspect_err(move |error| store.end(Some(error.kind())))
            .err_into()
            .boxed(),
    )
}

/// The public API. Only health checks and reflection need no token.
pub async fn routes(gateway: Arc<Gateway>) -> Result<Routes> {
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<FileSystemServer<FrontDoor>>().await;
    health.set_serving::<ClusterServer<FrontDoor>>().await;
    health.set_serving::<AccountsServer<FrontDoor>>().await;
    health.set_serving::<SecretsServer<FrontDoor>>().await;
    health.set_serving::<JobsServer<FrontDoor>>().await;
    health.set_serving::<OperatorServer<FrontDoor>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let calls = FileSystemServer::new(FrontDoor).max_decoding_message_size(limits::CALL_BYTES);
    let mut routes = Routes::default()
        .add_service(Admitting(
            gateway.clone(),
            FileSystemServer::new(FrontDoor).max_decoding_message_size(limits::MESSAGE_BYTES),
        ))
        .add_service(Admitting(gateway.clone(), ClusterServer::new(FrontDoor)))
        .add_service(Admitting(gateway.clone(), AccountsServer::new(FrontDoor)))
        .add_service(Admitting(
            gateway.clone(),
            JobsServer::new(FrontDoor).max_decoding_message_size(limits::MESSAGE_BYTES),
        ))
        .add_service(Admitting(gateway.clone(), SecretsServer::new(FrontDoor)))
        .add_service(Admitting(gateway.clone(), OperatorServer::new(FrontDoor)))
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(Error::internal)?)
        // Many tools still speak only this version.
        .add_service(reflection().build_v1alpha().map_err(Error::internal)?);
    // The calls on this stream are admitted one by one.
    let calls = calls.map_request(move |mut request: http::Request<_>| {
        request.extensions_mut().insert(gateway.clone());
        request
    });
    let router = routes.axum_router_mut();
    *router = std::mem::take(router).route_service("/tarn.v1.FileSystem/Calls", calls);
    Ok(routes.prepare())
}
