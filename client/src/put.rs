//! Storing whole files, atomically.
//!
//! A file of more than one block is staged, and gets its name in the last call. If the client fails or
//! is dropped before that call, nobody sees any of it, and the staged file is thrown away.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::try_join_all;
use tarn_proto::v1::{self, Entry, PublishRequest, PutRequest, StageRequest};
use tarn_proto::{Path, Result, limits};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::calls::with_path;
use crate::{Client, Writer, request_id, required};

/// How much [`StagedFile::write_from`] asks of its source at a time.
const COPY_BYTES: usize = 1 << 20;
/// What a new file gets if nothing says otherwise.
const USUAL_MODE: u32 = 0o644;

/// How a new file gets its name. By default the parent must exist and the name must be free.
#[derive(Clone, Debug, Default)]
pub struct CreateOptions {
    options: v1::CreateOptions,
    source_mode: Option<u32>,
}

impl CreateOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether missing parent folders are made.
    #[must_use]
    pub fn parents(mut self, parents: bool) -> Self {
        self.options.parents = parents;
        self
    }

    /// Sets whether a file of that name is replaced. The new file keeps its owner, group, mode, ACL and tier policy.
    #[must_use]
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.options.overwrite = overwrite;
        self
    }

    /// Sets the file's mode, instead of 644 or what its folder's default ACL says, or the mode of the file that it
    /// replaces. Only that file's owner gets a mode that is more open than before.
    #[must_use]
    pub fn mode(mut self, mode: u32) -> Self {
        self.options.mode = Some(mode);
        self
    }

    /// Tells the mode of the local file that the bytes are from. The new file is then no more open to its group and to
    /// others than that, unless [`Self::mode`] is set.
    #[must_use]
    pub fn source_mode(mut self, mode: u32) -> Self {
        self.source_mode = Some(mode & 0o777);
        self
    }

    /// Requires a file whose [`Entry::version`] is this, and replaces it.
    #[must_use]
    pub fn if_version(mut self, version: impl Into<String>) -> Self {
        self.options.if_version = version.into();
        self
    }

    /// The options to send, and the source's mode if the gateway needs that for a file that it replaces.
    pub(crate) fn into_parts(self) -> (v1::CreateOptions, Option<u32>) {
        let mut options = self.options;
        let Some(source) = self.source_mode.filter(|_| options.mode.is_none()) else {
            return (options, None);
        };
        options.mode = Some(USUAL_MODE & (source | 0o700)).filter(|mode| *mode != USUAL_MODE);
        let may_replace = options.overwrite || !options.if_version.is_empty();
        (options, may_replace.then_some(source))
    }
}

/// A file without a name, which nobody sees until [`Client::publish`]. Dropping it throws it away.
pub struct StagedFile(Writer);

impl StagedFile {
    /// Writes all that `source` gives, and returns how much that was. Unlike `tokio::io::copy` it does
    /// not flush whenever the source has to wait, which would empty the pipeline each time.
    pub async fn write_from(&mut self, mut source: impl AsyncRead + Unpin) -> io::Result<u64> {
        let mut buffer = vec![0; COPY_BYTES];
        let start = self.0.position();
        while let length @ 1.. = source.read(&mut buffer).await? {
            self.write_all(&buffer[..length]).await?;
        }
        self.flush().await.map(|()| self.0.position() - start)
    }
}

impl AsyncWrite for StagedFile {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, data)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl Client {
    /// Stores `data` as a file. Readers see the old file, or none, until they see all of the new one.
    pub async fn put(
        &self,
        path: &str,
        data: impl Into<Bytes>,
        options: CreateOptions,
    ) -> Result<Entry> {
        let data = data.into();
        if data.len() > limits::BLOCK_BYTES {
            return self.put_staged(path, &data[..], options).await;
        }
        let (options, source_mode) = options.into_parts();
        let request = PutRequest {
            request_id: request_id(),
            path: path.into(),
            options: Some(options),
            data,
        };
        let path = Path::parse(path)?;
        required(
            self.call_with_source(&path, request, source_mode)
                .await?
                .entry,
        )
    }

    /// Like [`Self::put`], with what `source` gives until its end. If it fails, nothing changes.
    pub async fn put_from(
        &self,
        path: &str,
        mut source: impl AsyncRead + Unpin,
        options: CreateOptions,
    ) -> Result<Entry> {
        let parsed = Path::parse(path)?;
        let mut head = Vec::new();
        let read = (&mut source)
            .take(limits::BLOCK_BYTES as u64 + 1)
            .read_to_end(&mut head)
            .await;
        if read.map_err(|error| with_path(&parsed, error.into()))? <= limits::BLOCK_BYTES {
            self.put(path, head, options).await
        } else {
            self.put_staged(path, AsyncReadExt::chain(&head[..], source), options)
                .await
        }
    }

    async fn put_staged(
        &self,
        path: &str,
        source: impl AsyncRead + Unpin,
        options: CreateOptions,
    ) -> Result<Entry> {
        let parsed = Path::parse(path)?;
        let mut staged = self.stage(path).await?;
        let copied = staged.write_from(source).await;
        copied.map_err(|error| with_path(&parsed, error.into()))?;
        self.publish(path, vec![staged], options).await
    }

    /// Starts a file without a name. `path` is the one it is meant for, whose tier it starts in.
    pub async fn stage(&self, path: &str) -> Result<StagedFile> {
        let path = Path::parse(path)?;
        let request = StageRequest {
            path: (&path).into(),
        };
        let granted = self.call(&path, request).await?;
        Ok(StagedFile(Writer::new(self.clone(), path, granted)))
    }

    /// Flushes `parts`, joins them in order and gives the result a name, atomically and without
    /// copying. This is how one file is written in parallel.
    pub async fn publish(
        &self,
        path: &str,
        mut parts: Vec<StagedFile>,
        options: CreateOptions,
    ) -> Result<Entry> {
        try_join_all(parts.iter_mut().map(|part| part.flush())).await?;
        let handles = parts.iter().map(|part| part.0.handle()).collect();
        let (options, source_mode) = options.into_parts();
        let request = PublishRequest {
            request_id: request_id(),
            path: path.into(),
            options: Some(options),
            parts: handles,
        };
        let path = Path::parse(path)?;
        let entry = required(
            self.call_with_source(&path, request, source_mode)
                .await?
                .entry,
        )?;
        for part in &mut parts {
            part.0.forget();
        }
        Ok(entry)
    }
}
