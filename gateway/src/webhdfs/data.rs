//! The operations that carry bytes. Each takes two requests: the first is checked and redirected, and the second,
//! which has `data=true`, does the work.

use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, HOST, HeaderValue, LOCATION};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::crypto::{Checksum, Crc32c, Md5};
use serde_json::{Value, json};
use tarn_proto::access::WRITE;
use tarn_proto::v1::CreateOptions;
use tarn_proto::{Error, ErrorKind, limits};
use tonic::body::Body;

use super::exception::{EXISTS, Exception, IO, Recast, Thrown};
use super::{Call, PREFIX, Response, reply, with_status, with_type};
use crate::doors::{header, hex, incoming, outgoing};
use crate::store::{Source, patiently};

/// A job can hold a file open for any time without writing.
const IDLE: Duration = Duration::MAX;
/// Hadoop hangs up after a minute of silence.
const SIGN_OF_LIFE: Duration = Duration::from_secs(10);
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.');
/// HDFS's defaults, with which a file has the same checksum in both.
const CRC_BYTES: usize = 512;
const CRCS_PER_BLOCK: u64 = (128 << 20) / CRC_BYTES as u64;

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
        query.extend_pairs(
            self.query
                .0
                .iter()
                .filter(|(name, _)| !["delegation", "noredirect", "data"].contains(&name.as_str())),
        );
        query
            .extend_pairs(self.store.delegation().map(|token| ("delegation", token)))
            .append_pair("data", "true");
        let scheme = if self.store.options().is_secure {
            "https"
        } else {
            "http"
        };
        let path = utf8_percent_encode(self.path.as_str(), IN_PATH);
        let host = gateway
            .or(here)
            .ok_or_else(|| Error::invalid("the request names no host"))?;
        let location = format!("{scheme}://{host}{PREFIX}{path}?{}", query.finish());
        if self.query.flag("noredirect")? {
            return Ok(reply(json!({"Location": location})));
        }
        let mut response = with_status(StatusCode::TEMPORARY_REDIRECT, Response::default());
        response.headers_mut().insert(
            LOCATION,
            HeaderValue::try_from(location).map_err(Error::internal)?,
        );
        Ok(response)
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
        let mut response = with_type(
            "application/octet-stream",
            outgoing(self.store.read_stream(handle, range.clone()).await?),
        );
        response
            .headers_mut()
            .insert(CONTENT_LENGTH, (range.end - range.start).into());
        Ok(response)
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
        let written = if length.is_some_and(|length| length <= limits::BLOCK_BYTES) {
            self.store
                .put_stream(&self.path, options, incoming(body, IDLE))
                .await
        } else {
            self.store
                .create_stream(&self.path, options, incoming(body, IDLE))
                .await
        };
        written
            .map(|()| with_status(StatusCode::CREATED, Response::default()))
            .recast(&[ErrorKind::NotAFile], EXISTS)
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
            return written
                .map(|()| Response::default())
                .recast(&[ErrorKind::NotAFile], EXISTS);
        }
        let file = self.entry().await?;
        if file.entry.folder {
            return Err(Error::at(&self.path, ErrorKind::NotAFile))
                .recast(&[ErrorKind::NotAFile], EXISTS);
        }
        self.store
            .caller()
            .require(&self.path, &file.access, WRITE)?;
        let obstacles = [
            (file.entry.sealed(), ErrorKind::Sealed),
            (file.describe().leased, ErrorKind::Leased),
        ];
        match obstacles.into_iter().find(|(is_there, _)| *is_there) {
            Some((_, kind)) => Err(Error::at(&self.path, kind).into()),
            None => self.redirect(None),
        }
    }

    /// It has to read the file, and sends spaces meanwhile.
    pub(super) async fn checksum(&self) -> Thrown<Response> {
        let (file, handle) = self.store.open_stream(&self.path).await?;
        let work = checksum(
            self.store.read_stream(handle, 0..file.length).await?,
            file.length,
        )
        .boxed();
        let text = stream::try_unfold(Some(work), |work| async move {
            let Some(mut work) = work else {
                return Ok(None);
            };
            Ok(Some(
                match tokio::time::timeout(SIGN_OF_LIFE, &mut work).await {
                    Ok(value) => (value?.to_string().into(), None),
                    Err(_) => (" ".into(), Some(work)),
                },
            ))
        });
        Ok(with_type("application/json", outgoing(text.boxed())))
    }
}

/// The MD5 of each block's MD5 of its CRCs.
async fn checksum(
    mut chunks: crate::store::Body<'static>,
    length: u64,
) -> tarn_proto::Result<Value> {
    let mut rest = Vec::new();
    let mut count = 0;
    let mut block = Md5::new();
    let mut blocks = Vec::new();
    let total = length.div_ceil(CRC_BYTES as u64);
    while count < total {
        let chunk = chunks.try_next().await?;
        rest.extend_from_slice(chunk.as_deref().unwrap_or_default());
        let whole = if chunk.is_some() {
            rest.len() - rest.len() % CRC_BYTES
        } else {
            rest.len()
        };
        if chunk.is_none() && whole == 0 {
            return Err(Error::internal("the file has ended early"));
        }
        for piece in rest[..whole].chunks(CRC_BYTES) {
            block.update(&Crc32c::checksum(piece));
            count += 1;
            if count % CRCS_PER_BLOCK == 0 || count == total {
                blocks.extend(std::mem::replace(&mut block, Md5::new()).finalize());
            }
        }
        rest.drain(..whole);
    }
    // HDFS takes the digest of its whole buffer, which starts at 32 bytes and doubles.
    blocks.resize(blocks.len().next_power_of_two().max(32), 0);
    let (bytes, crc) = if total == 0 {
        (0, "CRC32")
    } else {
        (CRC_BYTES as u32, "CRC32C")
    };
    let per_block = if total > CRCS_PER_BLOCK {
        CRCS_PER_BLOCK
    } else {
        0
    };
    let value = [
        &bytes.to_be_bytes()[..],
        &per_block.to_be_bytes(),
        &Md5::checksum(&blocks),
    ]
    .concat();
    Ok(
        json!({"FileChecksum": {"algorithm": format!("MD5-of-{per_block}MD5-of-{bytes}{crc}"), "bytes": hex(&value), "length": value.len()}}),
    )
}
