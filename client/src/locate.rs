//! Where files' extents are, for jobs that send their tasks to the data.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tarn_proto::v1::locate_request::File;
use tarn_proto::v1::{Entry, Extent, LocateFolderRequest, LocateRequest, LocateResponse};
use tarn_proto::{Error, Path, Result};

use crate::{Client, required};

/// A file as it was at one moment, and the way to its extents. Clones are cheap.
///
/// It outlives a rename, and does not see later appends.
#[derive(Clone)]
pub struct Located {
    pub(crate) client: Client,
    pub(crate) path: Path,
    pub(crate) handle: Bytes,
    pub(crate) first_page: Arc<[Extent]>,
    entry: Arc<Entry>,
}

impl Client {
    /// Finds a file and its extents.
    pub async fn locate(&self, path: &str) -> Result<Located> {
        let request = LocateRequest {
            file: Some(File::Path(path.into())),
            offset: 0,
            limit: 0,
        };
        let path = Path::parse(path)?;
        Located::new(self, path.clone(), self.call(&path, request).await?)
    }

    /// Locates every file directly in a folder, in byte order of name, a page of files in one call.
    pub fn locate_folder(&self, path: &str) -> BoxStream<'static, Result<Located>> {
        self.folder_pages(path, "", |client, folder, after| async move {
            let request = LocateFolderRequest {
                path: (&folder).into(),
                after,
                limit: 0,
            };
            let page = client.call(&folder, request).await?;
            let located = |file: LocateResponse| {
                let path = file
                    .entry
                    .as_ref()
                    .and_then(|entry| Path::parse(&entry.path).ok());
                Located::new(&client, path.unwrap_or_else(|| folder.clone()), file)
            };
            Ok((
                page.files.into_iter().map(located).collect::<Result<_>>()?,
                page.next,
            ))
        })
    }
}

impl Located {
    pub(crate) fn new(client: &Client, path: Path, response: LocateResponse) -> Result<Self> {
        let LocateResponse {
            entry,
            handle,
            extents,
        } = response;
        Ok(Self {
            client: client.clone(),
            path,
            handle,
            first_page: extents.into(),
            entry: Arc::new(required(entry)?),
        })
    }

    /// The file.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Its extents in order, fetched a page at a time.
    pub fn extents(&self) -> BoxStream<'static, Result<Extent>> {
        let pages = stream::try_unfold((self.clone(), 0), |(file, offset)| async move {
            if offset >= file.entry.length {
                return Ok::<_, Error>(None);
            }
            let page = if offset == 0 {
                file.first_page.to_vec()
            } else {
                file.page_at(offset).await?
            };
            let end = required(page.last())?.end();
            Ok(Some((stream::iter(page).map(Ok), (file, end))))
        });
        pages.try_flatten().boxed()
    }

    pub(crate) async fn page_at(&self, offset: u64) -> Result<Vec<Extent>> {
        let request = LocateRequest {
            file: Some(File::Handle(self.handle.clone())),
            offset,
            limit: 0,
        };
        Ok(self.client.call(&self.path, request).await?.extents)
    }
}
