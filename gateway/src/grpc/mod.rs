//! The gRPC front door.

mod cluster;
mod file_system;

use std::sync::Arc;

use tarn_proto::v1;
use tarn_proto::v1::cluster_server::ClusterServer;
use tarn_proto::v1::file_system_server::FileSystemServer;
use tarn_proto::{Error, Result, limits, transport};
use tokio::net::TcpListener;

use crate::Store;

struct FrontDoor(Arc<Store>);

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

/// Serves the public API, with health checks and reflection, until it fails or is dropped.
pub async fn serve(store: Arc<Store>, listener: TcpListener) -> Result<()> {
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<FileSystemServer<FrontDoor>>().await;
    health.set_serving::<ClusterServer<FrontDoor>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let door = Arc::new(FrontDoor(store));
    let server = transport::server()
        .add_service(
            FileSystemServer::from_arc(door.clone())
                .max_decoding_message_size(limits::MESSAGE_BYTES),
        )
        .add_service(ClusterServer::from_arc(door))
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(Error::internal)?)
        // Many tools still speak only this version.
        .add_service(reflection().build_v1alpha().map_err(Error::internal)?);
    Ok(server
        .serve_with_incoming(transport::incoming(listener))
        .await?)
}
