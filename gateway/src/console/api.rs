//! The calls of the console's page. They ship with that page, and are no interface for other programs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use http::header::CONTENT_DISPOSITION;
use http::{HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tarn_proto::v1::CreateOptions;
use tarn_proto::{Error, ErrorKind, Path, Result, json, limits, metrics, transport};
use tonic::body::Body;

use crate::messages::{
    Response, STALL, account, bearer, file_reply, incoming, json_reply, with_status,
};
use crate::store::{Credential, Gateway, Knock, Need, Source, Store, patiently};

/// How long a download's form may take to arrive.
const FORM_PATIENCE: Duration = Duration::from_secs(5);
const ENTRIES_IN_PAGE: u32 = 100;
const EXTENTS_IN_PAGE: u32 = 200;
const ACCOUNTS_IN_PAGE: usize = 25;

/// A call that the page can make.
struct Route {
    method: &'static str,
    name: &'static str,
    /// What the audit log calls it.
    operation: &'static str,
    need: Need,
    handler: for<'a> fn(&'a Call, Body) -> BoxFuture<'a, Result<Response>>,
}

macro_rules! routes {
    ($($method:ident $name:literal $operation:ident $need:ident $handler:ident;)*) => {
        &[$(Route {
            method: stringify!($method),
            name: $name,
            operation: stringify!($operation),
            need: Need::$need,
            handler: |call, body| call.$handler(body).boxed(),
        },)*]
    };
}

const ROUTES: &[Route] = routes! {
    GET "session" SignIn Look session;
    GET "status" Status Administer status;
    GET "regions" Custody Administer regions;
    GET "accounts" ListAccounts Administer accounts;
    GET "account" GetAccount Describe account;
    GET "entry" Stat Look stat;
    DELETE "entry" Delete Change delete;
    GET "folder" List Look list;
    PUT "folder" MakeFolder Change make_folder;
    GET "extents" Locate Look locate;
    GET "file" Read Read read;
    POST "file" Read Read read;
    PUT "file" Put Write put;
};

/// A request that was let in.
struct Call {
    store: Arc<Store>,
    query: HashMap<String, String>,
}

pub async fn answer(gateway: &Arc<Gateway>, name: &str, request: Request<Body>) -> Response {
    admit_and_run(gateway, name, request)
        .await
        .unwrap_or_else(|error| refusal(&error))
}

async fn admit_and_run(
    gateway: &Arc<Gateway>,
    name: &str,
    request: Request<Body>,
) -> Result<Response> {
    let (head, mut body) = request.into_parts();
    let route = ROUTES
        .iter()
        .find(|route| route.method == head.method.as_str() && route.name == name)
        .ok_or_else(super::no_such_page)?;
    // A browser saves a download as it comes only if that is for a link or a form, which have no headers.
    let token = match bearer(&head.headers) {
        Some(Credential::Bearer(token)) => Some(token.to_owned()),
        _ if route.method == "POST" => token_in_form(std::mem::take(&mut body)).await?,
        _ => None,
    };
    let credential = token.as_deref().map(|token| {
        // A JWT has dots, and a delegation token has none.
        if token.contains('.') {
            Credential::Bearer(token)
        } else {
            Credential::Delegation(token)
        }
    });

    let store = gateway
        .admit_patiently(Knock {
            credential,
            account: account(&head.headers),
            operation: route.operation,
            need: route.need,
            is_for_job: false,
        })
        .await?;
    let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let call = Call {
        store,
        query: query.into_owned().collect(),
    };
    let outcome = (route.handler)(&call, body).await;
    call.store.end(outcome.as_ref().err().map(Error::kind));
    outcome
}

async fn token_in_form(body: Body) -> Result<Option<String>> {
    let form = Limited::new(body, 2 * limits::TOKEN_BYTES).collect();
    let form = form
        .map(|form| form.map_err(|_| Error::invalid("the form is too long, or has broken off")));
    let form = transport::within(FORM_PATIENCE, form).await?.to_bytes();
    Ok(form_urlencoded::parse(&form)
        .find(|(name, _)| name == "token")
        .map(|(_, token)| token.into()))
}

pub fn refusal(error: &Error) -> Response {
    use ErrorKind::*;
    let status = match error.kind() {
        InvalidArgument | LimitExceeded => StatusCode::BAD_REQUEST,
        Unauthenticated => StatusCode::UNAUTHORIZED,
        PermissionDenied | ReadOnly => StatusCode::FORBIDDEN,
        NotFound => StatusCode::NOT_FOUND,
        Throttled => StatusCode::TOO_MANY_REQUESTS,
        Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Internal | DataLoss => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::CONFLICT,
    };
    with_status(status, json_reply(json!({"error": error.to_string()})))
}

impl Call {
    fn text(&self, name: &str) -> &str {
        self.query.get(name).map_or("", String::as_str)
    }

    fn number(&self, name: &str) -> Result<Option<u64>> {
        let number = self.query.get(name).map(|text| text.parse());
        number
            .transpose()
            .map_err(|_| Error::invalid(format!("{name} must be a number")))
    }

    fn path(&self) -> Result<Path> {
        self.store.path(self.text("path"))
    }

    async fn session(&self, _: Body) -> Result<Response> {
        let caller = self.store.caller();
        Ok(json_reply(json!({
            "cluster": self.store.options().cluster,
            "read_only": self.store.is_read_only(),
            "user": caller.user,
            "role": caller.role().name(),
            "account": caller.account,
        })))
    }

    async fn status(&self, _: Body) -> Result<Response> {
        let (report, activity) = self.store.status().await;
        let activity = activity.into_iter().map(|(node, sums)| {
            json!({"node": node, "requests": sums.requests, "failures": sums.failures, "read": sums.read_bytes, "written": sums.written_bytes})
        });
        let mut value = json::report(&report);
        value["disks"] = json::disks(&report);
        let space = report.space();
        value["space"] =
            json!({"capacity": space.capacity, "used": space.used, "available": space.available});
        value["jobs"] = json::jobs(report.status());
        value["activity"] = activity.collect();
        value["bounds"] = json!(metrics::LATENCY_BOUNDS);
        Ok(json_reply(value))
    }

    async fn regions(&self, _: Body) -> Result<Response> {
        let regions = match self.text("path") {
            "" => self.store.regions().await?,
            _ => self.store.custody(&self.path()?).await?.regions,
        };
        Ok(json_reply(regions.iter().map(json::region).collect()))
    }

    async fn accounts(&self, _: Body) -> Result<Response> {
        let page = self
            .store
            .describe_accounts(self.text("after"), ACCOUNTS_IN_PAGE)
            .await?;
        let accounts = Value::from_iter(page.iter().map(json::account_status));
        let next = &accounts[ACCOUNTS_IN_PAGE - 1]["name"];
        Ok(json_reply(
            json!({"next": next.as_str().unwrap_or_default(), "accounts": accounts}),
        ))
    }

    async fn account(&self, _: Body) -> Result<Response> {
        let own = json::account_status(&self.store.account().await?);
        Ok(json_reply(json!({"next": "", "accounts": [own]})))
    }

    async fn stat(&self, _: Body) -> Result<Response> {
        Ok(json_reply(json::entry(
            &self.store.stat(&self.path()?).await?,
        )))
    }

    async fn list(&self, _: Body) -> Result<Response> {
        let page = self
            .store
            .list(&self.path()?, self.text("after").into(), ENTRIES_IN_PAGE)
            .await?;
        let entries = Value::from_iter(page.entries.iter().map(json::entry));
        Ok(json_reply(json!({"entries": entries, "next": page.next})))
    }

    async fn locate(&self, _: Body) -> Result<Response> {
        let file = &Source::Path(self.path()?);
        let offset = self.number("offset")?.unwrap_or(0);
        let located = patiently(|| self.store.locate(file, offset, EXTENTS_IN_PAGE)).await?;
        Ok(json_reply(
            located.extents.iter().map(json::extent).collect(),
        ))
    }

    async fn make_folder(&self, _: Body) -> Result<Response> {
        let store = &self.store;
        let path = &self.path()?;
        store
            .once_for_all(path, |ticket| store.make_folder(ticket, path, false, None))
            .await?;
        Ok(json_reply(Value::Null))
    }

    async fn delete(&self, _: Body) -> Result<Response> {
        let store = &self.store;
        let path = &self.path()?;
        store
            .once_for_all(path, |ticket| store.delete(ticket, path, false))
            .await?;
        Ok(json_reply(Value::Null))
    }

    async fn put(&self, body: Body) -> Result<Response> {
        let options = CreateOptions {
            overwrite: self.text("overwrite") == "true",
            ..CreateOptions::default()
        };
        self.store
            .put_stream(&self.path()?, options.into(), incoming(body, STALL))
            .await?;
        Ok(json_reply(Value::Null))
    }

    /// Whatever a file holds, a browser is to save it and never to show it.
    async fn read(&self, _: Body) -> Result<Response> {
        let path = self.path()?;
        let (file, handle) = self.store.open_stream(&path).await?;
        let length = file.length.min(self.number("length")?.unwrap_or(u64::MAX));
        let bytes = self.store.read_stream(handle, 0..length).await?;
        let mut response = file_reply(bytes, length);
        let name = utf8_percent_encode(path.name(), NON_ALPHANUMERIC);
        let disposition = HeaderValue::try_from(format!("attachment; filename*=UTF-8''{name}"));
        response
            .headers_mut()
            .insert(CONTENT_DISPOSITION, disposition.map_err(Error::internal)?);
        Ok(response)
    }
}
