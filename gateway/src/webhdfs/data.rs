//! The operations that carry bytes. Each takes two requests: the first is checked and redirected, and the second,
//! which has `data=true`, does the work.

use std::time::Duration;

use http::StatusCode;
use http::header::{CONTENT_LENGTH, HOST, HeaderValue};
use serde_json::json;
use tarn_proto::access::WRITE;
use tarn_proto::v1::CreateOptions;
use tarn_proto::{Error, ErrorKind, limits};
use tonic::body::Body;

use super::exception::{EXISTS, Exception, IO, Recast, Thrown};
use super::{Call, PREFIX, reply};
use crate::messages::{
    Response, escape_path, file_reply, header, incoming, redirection, with_status,
};
use crate::store::{Creation, Source, patiently};

/// A job can hold a file open for any time without writing.
const IDLE: Duration = Duration::MAX;

impl Call {
    /// Sends the client to `gateway`, or else back here, with a URL that carries its credentials.
    fn redirect(&self, gateway: Option<&str>) -> Thrown<Response> {
        self.store.detail("redirect".into());
        let here = self
            .head
            .uri
            .authority()
            .map(|authority| authority.as_str())
            .or(header(&self.head.headers, HOST));
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(self.query.without(&["delegation", "noredirect", "data"]));
        query
            .extend_pairs(self.store.delegation().map(|token| ("delegation", token)))
            .append_pair("data", "true");
        let scheme = if self.store.options().is_secure {
            "https"
        } else {
            "http"
        };
        let path = escape_path(self.path.as_str());
        let host = gateway
            .or(here)
            .ok_or_else(|| Error::invalid("the request names no host"))?;
        let location = format!("{scheme}://{host}{PREFIX}{path}?{}", query.finish());
        if self.query.flag("noredirect")? {
            return Ok(reply(json!({"Location": location})));
        }
        let location = HeaderValue::try_from(location).map_err(Error::internal)?;
        Ok(redirection(StatusCode::TEMPORARY_REDIRECT, location))
    }

    pub(super) async fn open(&self) -> Thrown<Response> {
        let offset = self.query.parsed("offset")?.unwrap_or(0);
        let wanted: u64 = self.query.parsed("length")?.unwrap_or(u64::MAX);
        let within = |length: u64| {
            if offset <= length {
                Ok(offset..length.min(offset.saturating_add(wanted)))
            } else {
                Err(Exception::new(
                    IO,
                    format!(
                        "{}: the offset {offset} is past the file's length, {length}",
                        self.path
                    ),
                ))
            }
        };
        if !self.query.flag("data")? {
            let source = &Source::Path(self.path.clone());
            let located = patiently(|| self.store.locate(source, offset, 1)).await?;
            within(located.entry.map_or(0, |entry| entry.length))?;
            return self.redirect(self.store.gateway_beside(located.extents.first()));
        }
        let (file, handle) = self.store.open_stream(&self.path).await?;
        let range = within(file.length)?;
        let bytes = self.store.read_stream(handle, range.clone()).await?;
        Ok(file_reply(bytes, range.end - range.start))
    }

    pub(super) async fn create(&self, body: Body) -> Thrown<Response> {
        let overwrite =
            self.query.flag("overwrite")? || self.query.lists("createflag", "overwrite");
        let options = CreateOptions {
            parents: self.query.parsed("createparent")?.unwrap_or(true),
            overwrite,
            mode: self.mode().await?,
            ..Default::default()
        };
        if !self.query.flag("data")? {
            // Hadoop would not hear of a refusal until it closes the file.
            self.require_creatable(&options)
                .await
                .recast(&[ErrorKind::NotAFile], EXISTS)?;
            return self.redirect(None);
        }
        let length = header(&self.head.headers, CONTENT_LENGTH)
            .and_then(|length| length.parse::<usize>().ok());
        let body = incoming(body, IDLE);
        let written = if length.is_some_and(|length| length <= limits::BLOCK_BYTES) {
            self.store
                .put_stream(&self.path, Creation::afresh(options), body)
                .await
        } else {
            self.store.create_stream(&self.path, options, body).await
        };
        written.recast(&[ErrorKind::NotAFile], EXISTS)?;
        Ok(with_status(StatusCode::CREATED, Response::default()))
    }

    async fn require_creatable(&self, options: &CreateOptions) -> Thrown<()> {
        let path = &self.path;
        let caller = self.store.caller();
        if path.is_root() {
            return Err(Error::at(path, ErrorKind::NotAFile).into());
        }
        let above = self.store.require_writable_above(path).await?;
        let kind = match patiently(|| self.store.inspect(path)).await {
            Ok(old) if old.entry.folder => ErrorKind::NotAFile,
            Ok(old) if options.overwrite => return Ok(caller.require(path, &old.access, WRITE)?),
            Ok(old) if old.describe().leased => ErrorKind::Leased,
            Ok(_) => ErrorKind::AlreadyExists,
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && (options.parents || above.path.child(path.name()) == *path) =>
            {
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        Err(Error::at(path, kind).into())
    }

    pub(super) async fn append(&self, body: Body) -> Thrown<Response> {
        if self.query.flag("data")? {
            let written = self
                .store
                .append_stream(&self.path, incoming(body, IDLE))
                .await;
            written.recast(&[ErrorKind::NotAFile], EXISTS)?;
            return Ok(Response::default());
        }
        let file = self.entry().await?;
        if file.entry.folder {
            return Err(Error::at(&self.path, ErrorKind::NotAFile))
                .recast(&[ErrorKind::NotAFile], EXISTS);
        }
        self.store
            .caller()
            .require(&self.path, &file.access, WRITE)?;
        if file.entry.sealed() {
            Err(Error::at(&self.path, ErrorKind::Sealed).into())
        } else if file.describe().leased {
            Err(Error::at(&self.path, ErrorKind::Leased).into())
        } else {
            self.redirect(None)
        }
    }
}
