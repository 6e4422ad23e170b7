//! Appending records to a file that others may be appending to.
//!
//! All attempts of an append have the same id and cursor, by which a gateway finds an earlier one. The
//! record is sent under a new id only when a gateway has said that none of them has landed or will.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tarn_proto::transport::Backoff;
use tarn_proto::v1::{AppendRequest, OpenAppendRequest};
use tarn_proto::{Error, ErrorKind, Path, Result, limits};

use crate::{Client, request_id};

/// An older cursor would work, but could send the gateway through many extents.
const FRESH: Duration = Duration::from_secs(10);

/// Appends to whatever file a path names, with one call for each record. It holds no lease.
pub struct Appender {
    client: Client,
    path: Path,
    create: bool,
    cursor: Option<Cursor>,
    /// The best one for the next append, or empty.
    gateway: String,
}

struct Cursor {
    bytes: Bytes,
    received: Instant,
}

impl Client {
    /// Adds up to 4 MiB to an existing file as one piece, and returns the offset that it got.
    pub async fn append(&self, path: &str, data: impl Into<Bytes>) -> Result<u64> {
        self.appender(path)?.append(data).await
    }

    /// Like [`Self::append`], but fails with [`ErrorKind::StaleOffset`] unless the file is `offset`
    /// bytes long.
    pub async fn append_at(&self, path: &str, offset: u64, data: impl Into<Bytes>) -> Result<()> {
        self.appender(path)?.append_at(offset, data).await
    }

    /// For many appends to one path.
    pub fn appender(&self, path: &str) -> Result<Appender> {
        Ok(Appender {
            client: self.clone(),
            path: Path::parse(path)?,
            create: false,
            cursor: None,
            gateway: String::new(),
        })
    }
}

impl Appender {
    /// Sets whether a missing file is made, with its parents.
    #[must_use]
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Adds up to 4 MiB as one piece, and returns the offset that it got. On return it is durable
    /// and visible.
    pub async fn append(&mut self, data: impl Into<Bytes>) -> Result<u64> {
        self.send(data.into(), None).await
    }

    /// Like [`Self::append`], but fails with [`ErrorKind::StaleOffset`] unless the file is `offset`
    /// bytes long.
    pub async fn append_at(&mut self, offset: u64, data: impl Into<Bytes>) -> Result<()> {
        self.send(data.into(), Some(offset)).await.map(drop)
    }

    async fn send(&mut self, data: Bytes, offset: Option<u64>) -> Result<u64> {
        let client = &self.client;
        let path = &self.path;
        limits::check(data.len(), limits::BLOCK_BYTES, "bytes in one append")
            .map_err(|error| error.about(path))?;
        let mut backoff = Backoff::new(client.gateways.config.patience());
        loop {
            let cursor = match self.cursor.take() {
                Some(cursor) if cursor.received.elapsed() < FRESH => cursor.bytes,
                _ => {
                    let request = OpenAppendRequest {
                        request_id: request_id(),
                        path: path.into(),
                        create: self.create,
                    };
                    client.call(path, request).await?.cursor
                }
            };
            let request = AppendRequest {
                request_id: request_id(),
                path: path.into(),
                data: data.clone(),
                offset,
                cursor,
            };
            let preferred = Some(self.gateway.as_str()).filter(|gateway| !gateway.is_empty());
            match client.send_append(preferred, path, request).await {
                Ok(response) => {
                    self.cursor = Some(Cursor {
                        bytes: response.cursor,
                        received: Instant::now(),
                    });
                    self.gateway = response.gateway;
                    return Ok(response.offset);
                }
                // The cursor is of no use any more, and no attempt has landed or will.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Changed | ErrorKind::RetryExpired) =>
                {
                    backoff.after(Error::unavailable(error.to_string())).await?
                }
                Err(error) => return Err(error),
            }
        }
    }
}
