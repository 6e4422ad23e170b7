//! Streams of items that are fetched a page at a time.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tarn_proto::{Error, Path, Result};

use crate::Client;

impl Client {
    /// The items of all pages. `fetch` returns those after a position, and the next position unless it is done.
    pub(crate) fn pages<P, T, F>(
        &self,
        start: P,
        fetch: impl Fn(Client, P) -> F + Send + 'static,
    ) -> BoxStream<'static, Result<T>>
    where
        P: Send + 'static,
        T: Send + 'static,
        F: Future<Output = Result<(Vec<T>, Option<P>)>> + Send + 'static,
    {
        let client = self.clone();
        let pages = stream::try_unfold(Some(start), move |after| {
            let page = after.map(|after| fetch(client.clone(), after));
            async move {
                let Some(page) = page else {
                    return Ok::<_, Error>(None);
                };
                let (items, next) = page.await?;
                Ok(Some((stream::iter(items).map(Ok), next)))
            }
        });
        pages.try_flatten().boxed()
    }

    /// The items of a folder's pages. `fetch` returns those after a name, and the next such name or else "".
    pub(crate) fn folder_pages<T, F>(
        &self,
        path: &str,
        after: &str,
        fetch: fn(Client, Path, String) -> F,
    ) -> BoxStream<'static, Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<(Vec<T>, String)>> + Send + 'static,
    {
        let path = Path::parse(path);
        self.pages(after.to_owned(), move |client, after| {
            let path = path.clone();
            async move {
                let (items, next) = fetch(client, path?, after).await?;
                Ok((items, Some(next).filter(|next| !next.is_empty())))
            }
        })
    }
}
