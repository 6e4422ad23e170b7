//! Takes each request to the front door that it is for.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use http::Request;
use http::header::{CONTENT_TYPE, EXPECT};
use http_body_util::{BodyExt, StreamBody};
use tarn_proto::Result;
use tonic::body::Body;
use tower::ServiceExt;

use crate::messages::{Response, header, is_below};
use crate::store::Gateway;
use crate::{console, grpc, s3, webhdfs};

/// How long the rest of a refused request's body is read.
const LINGER: Duration = Duration::from_secs(5);

/// The front doors of one gateway.
pub struct Doors {
    pub gateway: Arc<Gateway>,
    grpc: tonic::service::Routes,
    s3: s3::Door,
}

impl Doors {
    pub async fn new(gateway: Arc<Gateway>) -> Result<Self> {
        Ok(Self {
            grpc: grpc::routes(gateway.clone()).await?,
            s3: s3::Door::new(gateway.clone()),
            gateway,
        })
    }

    pub async fn answer(&self, request: Request<Body>) -> Response {
        // A signature comes first, so that a bucket can have any name and an object any type.
        let is_signed = s3::is_signed(&request);
        if !is_signed && is_grpc(&request) {
            let Ok(response) = self.grpc.clone().oneshot(request).await;
            response
        } else if !is_signed && is_below(webhdfs::PREFIX, &request) {
            Box::pin(webhdfs::answer(&self.gateway, lingering(request))).await
        } else if !is_signed && console::is_for(&request) {
            Box::pin(console::answer(&self.gateway, lingering(request))).await
        } else {
            Box::pin(self.s3.answer(lingering(request))).await
        }
    }
}

pub fn is_grpc<B>(request: &Request<B>) -> bool {
    header(request.headers(), CONTENT_TYPE).is_some_and(|kind| kind.starts_with("application/grpc"))
}

/// A body that is read on for a while once it is dropped. Otherwise a client that is still sending would get a reset
/// instead of the refusal.
struct Lingering(Body);

impl Drop for Lingering {
    fn drop(&mut self) {
        let mut body = std::mem::take(&mut self.0);
        if !http_body::Body::is_end_stream(&body) {
            tokio::spawn(tokio::time::timeout(LINGER, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }
}

fn lingering(request: Request<Body>) -> Request<Body> {
    // Such a client sends nothing before it is asked to.
    if request.headers().contains_key(EXPECT) || http_body::Body::is_end_stream(request.body()) {
        return request;
    }
    let next = |mut body: Lingering| async move {
        match body.0.frame().await {
            Some(frame) => Some((frame, body)),
            None => {
                drop(std::mem::take(&mut body.0));
                None
            }
        }
    };
    request.map(|body| {
        Body::new(StreamBody::new(
            stream::unfold(Lingering(body), next).fuse(),
        ))
    })
}
