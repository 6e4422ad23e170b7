//! Has every call admitted before its message is read, and tells the audit log how it has ended.

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use tarn_proto::{Error, Result, limits};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{Service, ServiceExt};

use super::sizes::MessageMeter;
use crate::messages::{account, bearer};
use crate::store::{Gateway, Knock, Need, Store};

/// Each service's methods, by what they need. One that is missing here cannot be called.
const METHODS: [(&str, Need, &str); 16] = [
    (
        "FileSystem",
        Need::Look,
        "Stat List ListDeleted Summarize GetAttributes Locate LocateFolder GetTier SummarizeTiers",
    ),
    ("FileSystem", Need::Read, "Get Read Prefetch"),
    (
        "FileSystem",
        Need::Change,
        "MakeFolder Rename Delete Undelete Expire SetTimes SetAttribute SetAccess SetAccessBelow \
      Create OpenWriter CloseWriter Stage Publish OpenAppend Concat Truncate Seal SetTier ApplyTiers",
    ),
    ("FileSystem", Need::Write, "Write Put Append"),
    ("FileSystem", Need::Renew, "RenewWriter"),
    ("Secrets", Need::Look, "GetSecret ListSecrets"),
    ("Secrets", Need::Change, "PutSecret DeleteSecret"),
    ("Jobs", Need::Change, "StartJob FinishJob"),
    ("Jobs", Need::Look, "GetJob"),
    ("Jobs", Need::Read, "ReadTransient"),
    ("Jobs", Need::Write, "WriteTransient"),
    ("Accounts", Need::Describe, "GetAccount GetToolCredentials"),
    (
        "Accounts",
        Need::Manage,
        "SetRole CreateToken RevokeTokens ChangeKeys EmptyTrash ReadAudit",
    ),
    (
        "Accounts",
        Need::Administer,
        "CreateAccount ListAccounts SetQuota RotateSigningKey",
    ),
    (
        "Cluster",
        Need::Administer,
        "Status Usage Check Purge Change Backup AddRing Custody Move PlanBalance \
         AddRemote ListRemotes SweepRemotes PublishIndex",
    ),
    (
        "Operator",
        Need::Administer,
        "Report Upgrade ListSettings ChangeSettings ListEvents ReplaceDisk",
    ),
];

/// What a call asks to be admitted with, if there is such a method.
pub fn knock<'a>(service: &str, method: &str, headers: &'a HeaderMap) -> Option<Knock<'a>> {
    static NEEDS: LazyLock<HashMap<&str, HashMap<&str, Need>>> = LazyLock::new(|| {
        let mut needs = HashMap::<_, HashMap<_, _>>::new();
        for (service, need, methods) in METHODS {
            let methods = methods.split(' ').map(|method| (method, need));
            needs.entry(service).or_default().extend(methods);
        }
        needs
    });
    let (&operation, &need) = NEEDS.get(service)?.get_key_value(method)?;

    Some(Knock {
        credential: bearer(headers),
        account: account(headers),
        operation,
        need,
        is_for_job: service == "Jobs" && operation != "StartJob",
    })
}

/// A service whose calls each find their [`Store`] among their extensions.
#[derive(Clone)]
pub struct Admitting<S>(pub Arc<Gateway>, pub S);

impl<S: NamedService> NamedService for Admitting<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Admitting<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Self(gateway, service) = self.clone();
        async move {
            let (head, body) = request.into_parts();
            let name = head
                .uri
                .path()
                .strip_prefix("/tarn.v1.")
                .and_then(|name| name.split_once('/'));
            let Some(knock) =
                name.and_then(|(service, method)| knock(service, method, &head.headers))
            else {
                return Ok(Status::unimplemented("there is no such method").into_http());
            };
            let meter = MessageMeter::of(knock.operation);
            let store = match gateway.admit(knock).await {
                Ok(store) => store,
                Err(error) => return Ok(refuse(body, error).await),
            };
            let body = Budgeted {
                body,
                store: store.clone(),
                meter,
                refusal: None,
            };
            let mut request = Request::from_parts(head, Body::new(body));
            request.extensions_mut().insert(store.clone());
            let response = service.oneshot(request).await?;
            let failure = Status::from_header_map(response.headers())
                .filter(|status| status.code() != tonic::Code::Ok);
            store.end(failure.map(|status| Error::from(status).kind()));
            Ok(response)
        }
        .boxed()
    }
}

/// If the client is going to try again, its request is first read to the end.
async fn refuse(mut body: Body, error: Error) -> Response<Body> {
    // A connection on which many uploads are cut off is closed, with the calls that were let in.
    let mut left = if error.is_transient() {
        limits::MESSAGE_BYTES
    } else {
        0
    };
    while left > 0
        && let Some(Ok(frame)) = body.frame().await
    {
        left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
    }
    Status::from(error).into_http()
}

/// A request's message, which is read only as far as it is within its limits and the gateway has memory for it.
struct Budgeted {
    body: Body,
    store: Arc<Store>,
    meter: MessageMeter,
    /// The limit that it has passed, and how many more bytes are read and dropped before its client is told.
    refusal: Option<(Error, usize)>,
}

impl http_body::Body for Budgeted {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let this = self.get_mut();
        loop {
            let frame = ready!(Pin::new(&mut this.body).poll_frame(context));
            let data = frame
                .as_ref()
                .and_then(|frame| frame.as_ref().ok()?.data_ref());
            match (&mut this.refusal, data) {
                // A client that is cut off while it sends could take that for a failure worth retrying.
                (Some((_, left)), Some(data)) if data.len() < *left => *left -= data.len(),
                (Some((error, _)), _) => return Poll::Ready(Some(Err(error.clone().into()))),
                (None, Some(data)) => match this.meter.add(data) {
                    Ok(()) => {
                        // All at once, so that no upload is shed halfway.
                        let bytes = this.meter.expected().min(limits::MESSAGE_BYTES);
                        this.store.reserve(bytes)?;
                        return Poll::Ready(frame);
                    }
                    Err(error) => this.refusal = Some((error, limits::MESSAGE_BYTES)),
                },
                (None, None) => return Poll::Ready(frame),
            }
        }
    }
}
