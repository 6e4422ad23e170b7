//! Folders, names and attributes, and the changes to files that move no data.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures::stream::BoxStream;
use tarn_proto::v1::*;
use tarn_proto::{Error, Path, Result, limits};

use crate::calls::api;
use crate::{Client, request_id, required};

impl Client {
    /// Makes a folder whose parent exists.
    pub async fn make_folder(&self, path: &str) -> Result<()> {
        self.make(path, false, None).await
    }

    /// Makes a folder and its missing parents. One that exists is accepted.
    pub async fn make_folders(&self, path: &str) -> Result<()> {
        self.make(path, true, None).await
    }

    /// Makes a folder that has `mode` from the start, and with `parents` does as [`Self::make_folders`].
    pub async fn make_folder_with_mode(&self, path: &str, mode: u32, parents: bool) -> Result<()> {
        self.make(path, parents, Some(mode)).await
    }

    async fn make(&self, path: &str, parents: bool, mode: Option<u32>) -> Result<()> {
        let request = MakeFolderRequest {
            mode,
            request_id: request_id(),
            path: path.into(),
            parents,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// Describes a file or folder.
    pub async fn stat(&self, path: &str) -> Result<Entry> {
        required(
            self.call(&Path::parse(path)?, StatRequest { path: path.into() })
                .await?
                .entry,
        )
    }

    /// Like [`Self::stat`], but `None` if there is no such entry.
    pub async fn try_stat(&self, path: &str) -> Result<Option<Entry>> {
        match self.stat(path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map(Some),
        }
    }

    /// A folder's entries in byte order of name, fetched a page at a time. A file lists as itself.
    pub fn list(&self, path: &str) -> BoxStream<'static, Result<Entry>> {
        self.list_after(path, "")
    }

    /// Like [`Self::list`], starting after a name, which need not exist.
    pub fn list_after(&self, path: &str, after: &str) -> BoxStream<'static, Result<Entry>> {
        self.folder_pages(path, after, |client, path, after| async move {
            let request = ListRequest {
                path: (&path).into(),
                after,
                limit: 0,
            };
            let page = client.call(&path, request).await?;
            Ok((page.entries, page.next))
        })
    }

    /// Moves a file or folder to a path that is free, atomically.
    pub async fn rename(&self, source: &str, destination: &str) -> Result<()> {
        self.move_entry(source, destination, false).await
    }

    /// Like [`Self::rename`], but a file replaces a file, and a folder an empty folder.
    pub async fn rename_over(&self, source: &str, destination: &str) -> Result<()> {
        self.move_entry(source, destination, true).await
    }

    async fn move_entry(&self, source: &str, destination: &str, overwrite: bool) -> Result<()> {
        let request = RenameRequest {
            request_id: request_id(),
            source: source.into(),
            destination: destination.into(),
            overwrite,
        };
        self.call(&Path::parse(source)?, request).await.map(drop)
    }

    /// Removes a file or an empty folder.
    pub async fn delete(&self, path: &str) -> Result<()> {
        self.remove(path, false).await
    }

    /// Removes a file, or a folder with everything in it, atomically.
    pub async fn delete_all(&self, path: &str) -> Result<()> {
        self.remove(path, true).await
    }

    async fn remove(&self, path: &str, recursive: bool) -> Result<()> {
        let request = DeleteRequest {
            request_id: request_id(),
            path: path.into(),
            recursive,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// Counts the bytes, files and folders at and below `path`.
    pub async fn summarize(&self, path: &str) -> Result<ContentSummary> {
        let path = &Path::parse(path)?;
        self.last_total(path, |channel| async move {
            api(channel)
                .summarize(SummarizeRequest { path: path.into() })
                .await
        })
        .await
    }

    /// Sets the times that are given.
    pub async fn set_times(
        &self,
        path: &str,
        modified: Option<SystemTime>,
        accessed: Option<SystemTime>,
    ) -> Result<()> {
        let millis = |time: SystemTime| {
            let millis = time
                .duration_since(UNIX_EPOCH)
                .ok()
                .and_then(|since| u64::try_from(since.as_millis()).ok());
            millis.ok_or_else(|| Error::invalid("a time cannot be before 1970"))
        };
        let modified = modified.map(millis).transpose()?;
        let accessed = accessed.map(millis).transpose()?;
        let request = SetTimesRequest {
            request_id: request_id(),
            path: path.into(),
            modified,
            accessed,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// All extended attributes of a file or folder.
    pub async fn attributes(&self, path: &str) -> Result<BTreeMap<String, Bytes>> {
        let request = GetAttributesRequest { path: path.into() };
        Ok(self.call(&Path::parse(path)?, request).await?.attributes)
    }

    /// Sets an extended attribute.
    pub async fn set_attribute(
        &self,
        path: &str,
        name: &str,
        value: impl Into<Bytes>,
    ) -> Result<()> {
        self.change_attribute(path, name, Some(value.into())).await
    }

    /// Removes an extended attribute.
    pub async fn remove_attribute(&self, path: &str, name: &str) -> Result<()> {
        self.change_attribute(path, name, None).await
    }

    async fn change_attribute(&self, path: &str, name: &str, value: Option<Bytes>) -> Result<()> {
        let request = SetAttributeRequest {
            request_id: request_id(),
            path: path.into(),
            name: name.into(),
            value,
        };
        fits(&request)?;
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// Moves the content of `sources`, which vanish, onto the end of `target`, which is created if
    /// missing. It is atomic and copies no data. Returns the target's new length.
    pub async fn concat(
        &self,
        target: &str,
        sources: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<u64> {
        let sources = sources.into_iter().map(Into::into).collect();
        let request = ConcatRequest {
            request_id: request_id(),
            target: target.into(),
            sources,
        };
        fits(&request)?;
        Ok(self.call(&Path::parse(target)?, request).await?.length)
    }

    /// Shortens a file.
    pub async fn truncate(&self, path: &str, length: u64) -> Result<()> {
        let request = TruncateRequest {
            request_id: request_id(),
            path: path.into(),
            length,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// Makes a file's content immutable.
    pub async fn seal(&self, path: &str) -> Result<()> {
        let request = SealRequest {
            request_id: request_id(),
            path: path.into(),
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }
}

/// A gateway hangs up on a larger message, which could pass for a failure worth retrying.
fn fits(request: &impl prost::Message) -> Result<()> {
    limits::check(
        request.encoded_len(),
        limits::MESSAGE_BYTES,
        "bytes in one request",
    )
}
