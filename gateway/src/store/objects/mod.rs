//! Files as objects. A bucket is a top-level folder, and a key is a path in it.
//!
//! A key that ends in a slash is a folder. The folders that a key needs are made as *implicit* ones, which are no
//! keys, and whoever deletes an object then deletes those above it that it has left empty.

mod listing;
mod uploads;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tarn_proto::access::READ;
use tarn_proto::v1::{self, CreateOptions};
use tarn_proto::wire::{
    Entry, FolderKind, Found, GetAttributes, MakeFolder, ObjectLabel, Succession, UnmarkFolder,
};
use tarn_proto::{Error, ErrorKind, Path, Result};

pub use self::listing::{KeyQuery, Listed};
use super::{Creation, Observed, Received, Store, patiently};

/// A key in a bucket.
pub struct ObjectKey {
    /// The same as a path.
    pub path: Path,
    /// Whether it ends in a slash.
    pub is_folder: bool,
}

/// An object as it is now.
pub struct Object {
    /// Its entry.
    pub file: Observed,
    /// Its extended attributes.
    pub attributes: BTreeMap<String, Bytes>,
    /// Reads it. A folder has none.
    pub handle: Option<Bytes>,
}

/// What a write requires of the object that it would replace.
#[derive(Clone, PartialEq)]
pub enum Condition {
    /// Nothing.
    None,
    /// That there is none.
    Absent,
    /// That there is one, perhaps with this ETag.
    Present(Option<String>),
}

/// Whether an error says that a path leads to nothing of the kind that was wanted.
fn is_no_object(error: &Error) -> bool {
    error.is_absence() || error.kind() == ErrorKind::NotAFile
}

fn unless_absent<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if is_no_object(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Store {
    /// A bucket's folder.
    pub fn bucket_path(&self, bucket: &str) -> Result<Path> {
        if bucket.is_empty() || bucket.contains('/') {
            Err(Error::invalid(
                "a bucket's name is that of a top-level folder",
            ))
        } else {
            self.path(&format!("/{bucket}"))
        }
    }

    /// Refuses a key that a path would not say exactly.
    pub fn object_key(&self, bucket: &str, key: &str) -> Result<ObjectKey> {
        let names = key.strip_suffix('/').unwrap_or(key);
        if bucket.is_empty() || bucket.contains('/') || names.split('/').any(str::is_empty) {
            return Err(Error::invalid(
                "a key is a path, so it cannot start with a slash or have two in a row",
            ));
        }
        Ok(ObjectKey {
            path: self.path(&format!("/{bucket}/{names}"))?,
            is_folder: names != key,
        })
    }

    /// A file's ETag. From its MD5, someone who may not read it could guess what it says.
    pub fn etag(&self, file: &Observed) -> String {
        let digest = file
            .entry
            .digest
            .filter(|_| self.caller.may(&file.access, READ));
        Entry {
            digest,
            ..file.entry
        }
        .etag(file.length)
    }

    async fn find_folder(&self, path: &Path) -> Result<Option<Found>> {
        let found = unless_absent(patiently(|| self.lookup(path)).await)?;
        Ok(found.filter(|found| found.entry.folder))
    }

    /// Whether there is a folder at `path`.
    pub async fn is_folder(&self, path: &Path) -> Result<bool> {
        Ok(self.find_folder(path).await?.is_some())
    }

    /// Whether `bucket` has a file or folder called `name`. The audit log does not hear of this path.
    pub async fn bucket_has(&self, bucket: &str, name: &str) -> Result<bool> {
        let path = Path::parse(&format!("/{bucket}/{name}"))?.in_account(&self.caller.account);
        Ok(unless_absent(self.lookup(&path).await)?.is_some())
    }

    /// Deletes a bucket that has no key, or fails with `NotEmpty`.
    pub async fn delete_bucket(&self, path: &Path) -> Result<()> {
        let Some(found) = self.find_folder(path).await? else {
            return Err(Error::at(path, ErrorKind::NotFound));
        };
        let only = Some(found.entry.meant());
        // Implicit folders stay behind when another door empties them, or a gateway dies.
        let mut deepest = path.clone();
        loop {
            match patiently(|| self.observe_page(&deepest, String::new(), 1))
                .await?
                .0
                .pop()
            {
                Some(first) if first.entry.kind() == FolderKind::Implicit => deepest = first.path,
                None if deepest == *path => break,
                None if self.prune(&deepest).await => deepest = deepest.parent(),
                _ => return Err(Error::at(path, ErrorKind::NotEmpty)),
            }
        }
        self.once_for_all(path, |ticket| self.delete_only(ticket, path, false, only))
            .await
    }

    /// The object, if the key has one. It takes the right to read it.
    pub async fn object(
        &self,
        ObjectKey { path, is_folder }: &ObjectKey,
    ) -> Result<Option<Object>> {
        if *is_folder {
            let folder = unless_absent(patiently(|| self.inspect(path)).await)?
                .filter(|folder| folder.entry.folder);
            let is_key = match folder.as_ref().map(|folder| folder.entry.kind()) {
                Some(FolderKind::Plain) => self
                    .observe_page(path, String::new(), 1)
                    .await?
                    .0
                    .is_empty(),
                kind => kind == Some(FolderKind::Marked),
            };
            return Ok(folder.filter(|_| is_key).map(|file| Object {
                file,
                attributes: BTreeMap::new(),
                handle: None,
            }));
        }
        let attempt = || async {
            let query = GetAttributes { path: path.into() };
            let ((file, handle), attributes) =
                futures::future::try_join(self.open_stream(path), self.ask(path, &query)).await?;
            if attributes.entry == Some(file.entry.id) {
                Ok(Object {
                    file,
                    attributes: attributes.values,
                    handle: Some(handle),
                })
            } else {
                Err(Error::unavailable("keeps changing").about(path))
            }
        };
        unless_absent(patiently(attempt).await)
    }

    /// Names a body, if `condition` holds at that very moment.
    pub async fn put_object(
        &self,
        key: &ObjectKey,
        body: Received,
        label: ObjectLabel,
        succession: Succession,
        condition: &Condition,
    ) -> Result<()> {
        if key.is_folder {
            return self.put_folder(key, label.digest.length, condition).await;
        }
        let commit = |creation| {
            let body = &body;
            async move { self.commit_body(&key.path, &creation, body).await }
        };
        self.commit_object(&key.path, label, succession, condition, commit)
            .await
            .map(|()| body.release())
    }

    async fn put_folder(&self, key: &ObjectKey, length: u64, condition: &Condition) -> Result<()> {
        if length > 0 || *condition != Condition::None {
            return Err(Error::invalid(
                "a key that ends in a slash is a folder, and takes neither bytes nor conditions",
            ));
        }
        let path = &key.path;
        let command = &MakeFolder {
            path: path.into(),
            parents: true,
            mode: None,
            is_key: Some(true),
        };
        self.require_room(0, 1).await?;
        match self
            .once_for_all(path, |ticket| self.change_name(ticket, path, command))
            .await
        {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(Error::at(path, ErrorKind::NotAFolder))
            }
            outcome => outcome,
        }
    }

    async fn commit_object<F: Future<Output = Result<v1::Entry>>>(
        &self,
        path: &Path,
        label: ObjectLabel,
        succession: Succession,
        condition: &Condition,
        commit: impl Fn(Creation) -> F,
    ) -> Result<()> {
        let mut options = CreateOptions {
            parents: true,
            overwrite: *condition == Condition::None,
            ..CreateOptions::default()
        };
        if let Condition::Present(etag) = condition {
            let file = unless_absent(patiently(|| self.inspect(path)).await)?
                .filter(|file| !file.entry.folder);
            let file = file.ok_or_else(|| Error::at(path, ErrorKind::NotFound))?;
            if etag.as_ref().is_some_and(|etag| *etag != self.etag(&file)) {
                return Err(Error::at(path, ErrorKind::ConditionFailed));
            }
            options.if_version = file.entry.version(file.length);
        }
        let creation = Creation {
            options,
            object: Some(label),
            succession: Some(succession),
        };
        let outcome = match commit(creation.clone()).await {
            // Whoever emptied it may have died, or have come by another door.
            Err(error) if error.kind() == ErrorKind::NotAFile && self.prune(path).await => {
                commit(creation).await
            }
            outcome => outcome,
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(Error::at(path, ErrorKind::ConditionFailed))
            }
            outcome => outcome.map(drop),
        }
    }

    /// Deletes an object. One that is missing is no error, unless `condition` requires it to be there.
    pub async fn delete_object(
        self: &Arc<Self>,
        key: ObjectKey,
        condition: Condition,
    ) -> Result<()> {
        let store = self.clone();
        // To its end even if the client goes away.
        let work = async move {
            store.remove_key(&key, condition).await?;
            // Up to the bucket, which has the depth 1 and stays.
            let deepest = key.path.names().count() - usize::from(!key.is_folder);
            for depth in (2..=deepest).rev() {
                if !store.prune(&key.path.prefix(depth)).await {
                    break;
                }
            }
            Ok(())
        };
        tokio::spawn(tarn_proto::trace::inherit(work)).await?
    }

    async fn remove_key(
        &self,
        ObjectKey { path, is_folder }: &ObjectKey,
        condition: Condition,
    ) -> Result<()> {
        let found = unless_absent(patiently(|| self.lookup(path)).await)?
            .filter(|found| found.entry.folder == *is_folder);
        let Some(found) = found else {
            return match condition {
                Condition::Present(_) => Err(Error::at(path, ErrorKind::NotFound)),
                _ => Ok(()),
            };
        };
        if *is_folder && found.entry.kind() == FolderKind::Plain && self.has_entries(&found).await?
        {
            return Ok(());
        }
        let mut only = Some(found.entry.meant());
        if let Condition::Present(Some(etag)) = &condition {
            let file = self.observe(path.clone(), found).await?;
            if self.etag(&file) != *etag {
                return Err(Error::at(path, ErrorKind::ConditionFailed));
            }
            only = Some(file.entry.meant_at(file.length));
        }
        let unmark = &UnmarkFolder { path: path.into() };
        let outcome = if *is_folder {
            self.once_for_all(path, |ticket| self.change_name(ticket, path, unmark))
                .await
        } else {
            self.once_for_all(path, |ticket| self.delete_only(ticket, path, false, only))
                .await
        };
        match outcome {
            // It was replaced or deleted meanwhile, which counts as just after this.
            Err(error)
                if !matches!(condition, Condition::Present(Some(_)))
                    && (is_no_object(&error) || error.kind() == ErrorKind::ConditionFailed) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Deletes the folder at `path` if it is implicit and empty, and tells whether it is gone.
    async fn prune(&self, path: &Path) -> bool {
        let prune = async {
            let found = patiently(|| self.lookup(path)).await?;
            if found.entry.kind() != FolderKind::Implicit || self.has_entries(&found).await? {
                return Ok(false);
            }
            let only = Some(found.entry.meant());
            self.once_for_all(path, |ticket| self.delete_only(ticket, path, false, only))
                .await
                .map(|()| true)
        };
        prune
            .await
            .unwrap_or_else(|error| error.kind() == ErrorKind::NotFound)
    }
}
