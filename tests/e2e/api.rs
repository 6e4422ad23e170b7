//! The generated gRPC client, which sends what a test says and never retries.

use bytes::Bytes;
use futures::stream;
use tarn_client::{Error, ErrorKind};
use tarn_proto::v1::file_system_client::FileSystemClient;
use tarn_proto::v1::{AppendRequest, OpenAppendRequest};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::cluster::Cluster;

pub async fn channel(cluster: &Cluster, node: usize) -> Channel {
    tarn_proto::transport::endpoint(&cluster.gateway(node))
        .unwrap()
        .connect()
        .await
        .unwrap()
}

/// Adds headers to every call.
#[derive(Clone)]
pub struct Headers(pub Vec<(&'static str, String)>);

impl Headers {
    pub fn bearer(token: &str) -> Self {
        Self(vec![("authorization", format!("Bearer {token}"))])
    }
}

impl Interceptor for Headers {
    fn call(
        &mut self,
        mut request: tonic::Request<()>,
    ) -> Result<tonic::Request<()>, tonic::Status> {
        for (name, value) in &self.0 {
            request.metadata_mut().insert(*name, value.parse().unwrap());
        }
        Ok(request)
    }
}

pub type Api = FileSystemClient<InterceptedService<Channel, Headers>>;

pub async fn api(cluster: &Cluster, node: usize) -> Api {
    api_with(cluster, node, &cluster.token()).await
}

pub async fn api_with(cluster: &Cluster, node: usize, token: &str) -> Api {
    FileSystemClient::with_interceptor(channel(cluster, node).await, Headers::bearer(token))
}

pub fn id() -> Bytes {
    rand::random::<[u8; 16]>().to_vec().into()
}

pub fn refusal<T: std::fmt::Debug>(result: Result<T, tonic::Status>) -> ErrorKind {
    Error::from(result.unwrap_err()).kind()
}

/// An append to `path`, which is created, ready to be sent any number of times.
pub async fn append_request(api: &mut Api, path: &str, data: &'static str) -> AppendRequest {
    let opened = api
        .open_append(OpenAppendRequest {
            request_id: id(),
            path: path.into(),
            create: true,
        })
        .await
        .unwrap();
    AppendRequest {
        request_id: id(),
        path: path.into(),
        data: data.into(),
        offset: None,
        cursor: opened.into_inner().cursor,
    }
}

pub async fn reflect(channel: &Channel, question: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(question),
    };
    let answers = ServerReflectionClient::new(channel.clone())
        .server_reflection_info(stream::iter([request]))
        .await;
    answers
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap()
        .message_response
        .unwrap()
}

/// The names of the services that reflection lists.
pub async fn services(channel: &Channel) -> Vec<String> {
    let question = MessageRequest::ListServices(String::new());
    let MessageResponse::ListServicesResponse(list) = reflect(channel, question).await else {
        panic!("the answer is no list of services")
    };
    Vec::from_iter(list.service.into_iter().map(|service| service.name))
}
