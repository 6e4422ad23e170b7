//! What `stat` and `list` say of an entry. Its row is enough unless it has a live tail, or guests.

use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::v1::{self, Access, EntryType};
use tarn_proto::wire::{Entry, Found, Listing, Lookup, ReadHandle};
use tarn_proto::{Error, Path, Result, limits};

use super::{FAN_OUT, Store};

/// An entry, with the length and time that its live tail gives it.
pub struct Observed {
    pub path: Path,
    pub entry: Entry,
    pub access: Access,
    /// Its own, or what it inherits.
    pub policy: Option<v1::TierPolicy>,
    pub length: u64,
    pub modified: u64,
}

impl Observed {
    /// For an entry whose tail, if it has one, is still empty.
    pub fn idle(
        path: Path,
        Found {
            entry,
            access,
            policy,
            ..
        }: Found,
    ) -> Self {
        Self {
            path,
            access,
            policy,
            length: entry.length(),
            modified: entry.modified,
            entry,
        }
    }

    pub fn handle(&self) -> ReadHandle {
        let Self {
            entry,
            length,
            modified,
            ..
        } = *self;
        let tail = entry.tail.map(|tail| tail.partial);
        ReadHandle {
            file: entry.id,
            cuts: entry.cuts(),
            length,
            tail_offset: entry.length(),
            tail,
            modified,
            issued: tarn_proto::now(),
        }
    }

    pub fn describe(&self) -> v1::Entry {
        self.describe_with(self.access.clone())
    }

    fn into_description(mut self) -> v1::Entry {
        let access = std::mem::take(&mut self.access);
        self.describe_with(access)
    }

    fn describe_with(&self, access: Access) -> v1::Entry {
        let entry = &self.entry;
        v1::Entry {
            path: self.path.as_str().into(),
            access: Some(access),
            r#type: if entry.folder {
                EntryType::Folder
            } else {
                EntryType::File
            }
            .into(),
            id: entry.id.0,
            length: self.length,
            created: entry.created,
            modified: self.modified,
            accessed: entry.accessed,
            sealed: entry.sealed(),
            expires: entry.expires(),
            leased: entry.tail.is_some_and(|tail| tail.is_leased()),
            version: if entry.folder {
                String::new()
            } else {
                entry.version(self.length)
            },
        }
    }
}

impl Store {
    /// Describes a file or folder.
    pub async fn stat(&self, path: &Path) -> Result<v1::Entry> {
        Ok(self.inspect(path).await?.into_description())
    }

    /// The same, with what the public API leaves out.
    pub async fn inspect(&self, path: &Path) -> Result<Observed> {
        self.persist(|| self.observe_path(path)).await
    }

    /// One page of a folder.
    pub async fn list(&self, path: &Path, after: String, limit: u32) -> Result<v1::ListResponse> {
        let (entries, next) = self.observe_page(path, after, limit).await?;
        Ok(v1::ListResponse {
            entries: entries
                .into_iter()
                .map(Observed::into_description)
                .collect(),
            next,
        })
    }

    pub(super) async fn lookup(&self, path: &Path) -> Result<Found> {
        self.ask(path, &Lookup { path: path.into() }).await
    }

    pub(super) async fn observe_path(&self, path: &Path) -> Result<Observed> {
        let mut found = self.lookup(path).await?;
        if found.custody.is_some() {
            Box::pin(self.add_guest_times(vec![&mut found])).await;
        }
        let observed = self.observe(path.clone(), found.clone()).await?;
        // A lease follows its file, so what was measured may have been written under another name.
        if found.entry.tail.is_some_and(|tail| tail.is_leased())
            && self.lookup(path).await?.route != found.route
        {
            return Err(Error::unavailable("keeps moving").about(path));
        }
        Ok(observed)
    }

    /// A page of entries, and the `after` of the next one.
    pub async fn observe_page(
        &self,
        path: &Path,
        after: String,
        limit: u32,
    ) -> Result<(Vec<Observed>, String)> {
        limits::check(after.len(), limits::NAME_BYTES, "bytes in a name")?;
        // No name has a NUL, so this is the first that could follow.
        let from = if after.is_empty() {
            after
        } else {
            after + "\0"
        };
        // Each entry has its whole path, and a page of paths past the limit could outgrow a message.
        let room = limits::PAGE * limits::PATH_BYTES / path.as_str().len();
        let Listing {
            mut children,
            next,
            file,
            ..
        } = self
            .page(path, &from, limits::page(limit).min(room))
            .await?;
        let next = next.and(children.last().map(|last| last.name.clone()));
        self.add_guest_times(children.iter_mut().map(|child| &mut child.found).collect())
            .await;
        let are_idle = file.is_none()
            && children
                .iter()
                .all(|child| child.found.entry.tail.is_none());
        let children = children
            .into_iter()
            .map(|child| (path.child(&child.name), child.found));
        let entries = file
            .map(|file| (path.clone(), file))
            .into_iter()
            .chain(children);
        let observed = if are_idle {
            entries
                .map(|(path, found)| Observed::idle(path, found))
                .collect()
        } else {
            self.observe_all(entries.collect()).await?
        };
        Ok((observed, next.unwrap_or_default()))
    }

    pub(super) async fn observe_all(&self, entries: Vec<(Path, Found)>) -> Result<Vec<Observed>> {
        stream::iter(entries)
            .map(|(path, found)| self.observe(path, found))
            .buffered(FAN_OUT)
            .try_collect()
            .await
    }

    pub(super) async fn observe(&self, path: Path, found: Found) -> Result<Observed> {
        let Some(open) = found.open_file() else {
            return Ok(Observed::idle(path, found));
        };
        // Appends that resolved the file's old path may still be on their way. They count as before
        // the move, so none may land once someone has looked at the file under its new path.
        let tail = match open.tail.route {
            Some(old) if old != found.route && self.mirror.is_none() => {
                Box::pin(self.close_tail(open)).await
            }
            _ => Box::pin(self.measure(open.tail.partial)).await,
        };
        let tail = tail.map_err(|error| error.about(&path))?;
        Ok(Observed {
            length: open.offset + tail.length,
            modified: found.entry.modified.max(tail.modified),
            ..Observed::idle(path, found)
        })
    }
}
