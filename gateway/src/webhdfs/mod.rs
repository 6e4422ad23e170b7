//! The WebHDFS front door. docs/webhdfs.md lists its operations, and where it differs from HDFS.
//!
//! Its clients do not retry, so the gateway does, under one request id. A request that is sent twice takes effect twice.

mod attributes;
mod changes;
mod checksum;
mod data;
mod exception;
mod locations;
mod query;
mod rename;
mod status;

use std::sync::Arc;
use std::time::Duration;

use futures::future::{self, BoxFuture};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt, stream};
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::request::Parts;
use http::{Method, Request};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use tarn_proto::{Error, ErrorKind, Path, Result};
use tonic::body::Body;

use self::exception::{
    BAD_PARENT, Exception, ILLEGAL, NOT_FOUND, Recast, SECURITY, Thrown, UNSUPPORTED,
};
use self::query::Query;
use crate::messages::{
    Response, account, bearer, header, json_reply as reply, outgoing, with_status, with_type,
};
use crate::store::{Credential, Gateway, Knock, Need, Observed, Store, Ticket, patiently};

pub const PREFIX: &str = "/webhdfs/v1";

/// How long an operation that looks before it acts starts again, while other clients keep changing what it has seen.
const RACE_PATIENCE: Duration = Duration::from_secs(30);

/// The operations of each method, by what they need.
const OPERATIONS: [(Method, Need, &str); 9] = [
    (Method::GET, Need::Read, "OPEN GETFILECHECKSUM"),
    (
        Method::GET,
        Need::Look,
        "GETFILESTATUS GETFILELINKSTATUS LISTSTATUS LISTSTATUS_BATCH GETFILEBLOCKLOCATIONS GET_BLOCK_LOCATIONS \
     GETCONTENTSUMMARY GETQUOTAUSAGE GETHOMEDIRECTORY GETSERVERDEFAULTS GETTRASHROOT GETTRASHROOTS GETACLSTATUS CHECKACCESS \
     GETXATTRS LISTXATTRS GETSTORAGEPOLICY GETALLSTORAGEPOLICY",
    ),
    (Method::GET, Need::Describe, "GETDELEGATIONTOKEN GETSTATUS"),
    (Method::PUT, Need::Write, "CREATE"),
    (
        Method::PUT,
        Need::Change,
        "MKDIRS RENAME SETPERMISSION SETOWNER SETTIMES SETREPLICATION SETACL MODIFYACLENTRIES REMOVEACLENTRIES \
     REMOVEDEFAULTACL REMOVEACL SETXATTR REMOVEXATTR SETSTORAGEPOLICY SATISFYSTORAGEPOLICY",
    ),
    (
        Method::PUT,
        Need::Describe,
        "RENEWDELEGATIONTOKEN CANCELDELEGATIONTOKEN",
    ),
    (Method::POST, Need::Write, "APPEND"),
    (
        Method::POST,
        Need::Change,
        "CONCAT TRUNCATE UNSETSTORAGEPOLICY",
    ),
    (Method::DELETE, Need::Change, "DELETE"),
];

/// Those of HDFS's that Tarn has nothing for.
const LACKING: &str = "GETLINKTARGET CREATESYMLINK SETQUOTA SETQUOTABYSTORAGETYPE GETECPOLICY GETECPOLICIES GETECCODECS ENABLEECPOLICY \
    DISABLEECPOLICY SETECPOLICY UNSETECPOLICY GETSNAPSHOTDIFF GETSNAPSHOTDIFFLISTING GETSNAPSHOTLIST GETSNAPSHOTTABLEDIRECTORYLIST \
    ALLOWSNAPSHOT DISALLOWSNAPSHOT CREATESNAPSHOT RENAMESNAPSHOT DELETESNAPSHOT";

/// A request that was let in.
struct Call {
    store: Arc<Store>,
    path: Path,
    query: Query,
    head: Parts,
}

pub async fn answer(gateway: &Arc<Gateway>, request: Request<Body>) -> Response {
    let (head, body) = request.into_parts();
    let is_java = header(&head.headers, USER_AGENT).is_some_and(|agent| agent.starts_with("Java/"));
    let mut response = admit_and_run(gateway, head, body)
        .await
        .unwrap_or_else(|thrown| with_status(thrown.status(), reply(thrown.json())));
    // Hadoop 3.5's shaded client, which is Spark's, lacks the class that it parses a type with.
    if is_java {
        response.headers_mut().remove(CONTENT_TYPE);
    }
    response
}

async fn admit_and_run(gateway: &Arc<Gateway>, head: Parts, body: Body) -> Thrown<Response> {
    let query = Query::parse(head.uri.query().unwrap_or_default())?;
    let (operation, store) = admit(gateway, &head, &query).await?;
    let outcome = match Call::new(store.clone(), head, query) {
        Ok(call) => call.run(operation, body).await,
        Err(thrown) => Err(thrown),
    };
    store.end(outcome.as_ref().err().map(|thrown| thrown.cause.kind()));
    outcome
}

async fn admit(
    gateway: &Arc<Gateway>,
    head: &Parts,
    query: &Query,
) -> Thrown<(&'static str, Arc<Store>)> {
    let name = query.required("op")?;
    let among = |list: &'static str| {
        list.split(' ')
            .find(|known| known.eq_ignore_ascii_case(name))
    };
    let known = OPERATIONS
        .iter()
        .filter(|(method, ..)| *method == head.method)
        .find_map(|(_, need, list)| Some((*need, among(list)?)));
    let (need, operation) = known.ok_or_else(|| match among(LACKING) {
        Some(lacking) => Exception::new(UNSUPPORTED, format!("{lacking} is not supported by Tarn")),
        None => query::bad("op", name),
    })?;
    // Hadoop shows no other credential than the token that it wants renewed or cancelled.
    let delegation = match (need, &head.method) {
        (Need::Describe, &Method::PUT) => Some(query.required("token")?),
        _ => query.text("delegation"),
    };
    let credential = delegation
        .map(Credential::Delegation)
        .or(bearer(&head.headers))
        .or(query.text("user.name").map(Credential::User));
    let knock = Knock {
        credential,
        account: account(&head.headers),
        operation,
        need,
        is_for_job: false,
    };
    Ok((operation, gateway.admit_patiently(knock).await?))
}

impl Call {
    fn new(store: Arc<Store>, head: Parts, query: Query) -> Thrown<Self> {
        let path = percent_decode_str(&head.uri.path()[PREFIX.len()..])
            .decode_utf8()
            .map_err(|_| Exception::new(ILLEGAL, "the path is not UTF-8"))?;
        let path = store.path(if path.is_empty() { "/" } else { &path })?;
        if query
            .text("doas")
            .is_some_and(|other| other != store.caller().user)
        {
            return Err(Error::denied(
                "Tarn has no proxy users; give that user a token of their own",
            ))
            .recast(&[ErrorKind::PermissionDenied], SECURITY);
        }
        Ok(Self {
            store,
            path,
            query,
            head,
        })
    }

    /// Each operation is boxed, since the frame of a function that awaited them all would fill the stack.
    fn run<'a>(&'a self, operation: &'a str, body: Body) -> BoxFuture<'a, Thrown<Response>> {
        let done = |()| Response::default();
        let boolean = |value: bool| reply(json!({"boolean": value}));
        let yes = move |()| boolean(true);
        let creating =
            |outcome: Thrown<Response>| outcome.recast(&[ErrorKind::NotAFolder], BAD_PARENT);
        // To a superuser, HDFS says that there is nothing below a file.
        let finding = move |outcome: Thrown<Response>| {
            if self.store.caller().is_superuser() {
                outcome.recast(&[ErrorKind::NotAFolder], NOT_FOUND)
            } else {
                outcome
            }
        };
        match operation {
            "GETFILESTATUS" | "GETFILELINKSTATUS" => {
                self.status().map_ok(reply).map(finding).boxed()
            }
            "OPEN" => self.open().map(finding).boxed(),
            "CREATE" => self.create(body).map(creating).boxed(),
            "APPEND" => self.append(body).map(finding).boxed(),
            "GETFILECHECKSUM" => self.checksum().map(finding).boxed(),
            "GETFILEBLOCKLOCATIONS" => self.block_locations().boxed(),
            "GET_BLOCK_LOCATIONS" => self.located_blocks().boxed(),
            "LISTSTATUS" => self.list().boxed(),
            "MKDIRS" => self.make_folders().map_ok(yes).map(creating).boxed(),
            "RENAME" => self.rename().map_ok(boolean).boxed(),
            "DELETE" => self.delete().map_ok(boolean).boxed(),
            "TRUNCATE" => self.truncate().map_ok(yes).boxed(),
            "CONCAT" => self.concat().map_ok(done).boxed(),
            "SETTIMES" => self.set_times().map_ok(done).boxed(),
            "SETREPLICATION" => self.set_replication().map_ok(boolean).boxed(),
            "SETSTORAGEPOLICY" => self.set_policy().map_ok(done).boxed(),
            "UNSETSTORAGEPOLICY" => self.unset_policy().map_ok(done).boxed(),
            // Data follows its policy without being asked.
            "SATISFYSTORAGEPOLICY" => self.entry().map_ok(|_| Response::default()).boxed(),
            "CHECKACCESS" => self.check_access().map_ok(done).boxed(),
            "GETXATTRS" => self.attributes().map_ok(reply).boxed(),
            "LISTXATTRS" => self.attribute_names().map_ok(reply).boxed(),
            "SETXATTR" => self.set_attribute().map_ok(done).boxed(),
            "REMOVEXATTR" => self.remove_attribute().map_ok(done).boxed(),
            "RENEWDELEGATIONTOKEN" => {
                future::ok(reply(json!({"long": self.store.expiry()}))).boxed()
            }
            "CANCELDELEGATIONTOKEN" => self
                .store
                .cancel_delegation()
                .map_ok(done)
                .err_into()
                .boxed(),
            _ if self.head.method == Method::GET => self.describe(operation).map_ok(reply).boxed(),
            _ => self.change_access(operation).map_ok(done).boxed(),
        }
    }

    /// The entry at the request's path.
    async fn entry(&self) -> Thrown<Observed> {
        Ok(patiently(|| self.store.inspect(&self.path)).await?)
    }

    /// Makes one change to the request's path, however often it has to be tried.
    async fn change<T, F: Future<Output = Result<T>>>(
        &self,
        attempt: impl Fn(Ticket) -> F,
    ) -> Result<T> {
        self.store.once_for_all(&self.path, attempt).await
    }

    /// JSON with an array of any length, which `start` opens and `end` closes.
    fn streamed(
        &self,
        start: String,
        pages: impl Stream<Item = Result<Vec<Value>>> + Send + 'static,
        end: &'static str,
    ) -> Response {
        let store = self.store.clone();
        let mut separator = "";
        let items = pages.map_ok(move |page| {
            String::from_iter(
                page.iter()
                    .map(|item| format!("{}{item}", std::mem::replace(&mut separator, ","))),
            )
        });
        let items = items.inspect_err(move |error| store.end(Some(error.kind())));
        let text = stream::iter([Ok(start)])
            .chain(items)
            .chain(stream::iter([Ok(end.into())]));
        with_type(
            "application/json",
            outgoing(text.map_ok(Into::into).boxed()),
        )
    }
}
