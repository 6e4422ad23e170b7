//! Changes to names and permissions, with HDFS's booleans and exceptions.

use tarn_proto::access::{READ, WRITE};
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{AccessChange, Acl, Ownership, TierPolicy};
use tarn_proto::{Error, ErrorKind, Path, limits};

use super::exception::{ACL, BAD_PARENT, Exception, HADOOP_ILLEGAL, ILLEGAL, IO, Recast, Thrown};
use super::status::POLICIES;
use super::{Call, query};
use crate::store::{Observed, patiently};

use ErrorKind::{
    AlreadyExists, InvalidArgument, LimitExceeded, NotAFile, NotAFolder, NotEmpty, NotFound,
};

/// What HDFS gives an entry when `SETPERMISSION` names no mode.
const DEFAULT_MODE: u32 = 0o755;

impl Call {
    /// The mode of a new entry. A default ACL takes the place of the client's umask.
    pub(super) async fn mode(&self) -> Thrown<Option<u32>> {
        let masked = self.query.mode("permission")?;
        let unmasked = self.query.mode("unmaskedpermission")?;
        if unmasked.is_none() || unmasked == masked {
            return Ok(masked);
        }
        let above = self.store.nearest_above(&self.path).await?;
        let inherits = above.access.acl.iter().any(|entry| entry.is_default);
        Ok(if inherits { unmasked } else { masked })
    }

    pub(super) async fn make_folders(&self) -> Thrown<()> {
        let store = &self.store;
        let path = &self.path;
        let mode = self.mode().await?;
        Ok(self
            .change(|ticket| store.make_folder(ticket, path, true, mode))
            .await?)
    }

    /// Requires permissions of an entry, if it is there. HDFS checks those before anything else, so this is how a
    /// refusal that has two reasons gets to name the same one.
    pub(super) async fn require(
        &self,
        path: &Path,
        wanted: u32,
    ) -> tarn_proto::Result<Option<Observed>> {
        match patiently(|| self.store.inspect(path)).await {
            Ok(found) => {
                self.store.caller().require(path, &found.access, wanted)?;
                Ok(Some(found))
            }
            Err(error) if error.kind() == NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn require_writable_parent(&self, path: &Path) -> tarn_proto::Result<()> {
        let parent = path.parent();
        self.require(&parent, WRITE).await?;
        Ok(())
    }

    /// HDFS has two renames. The strict one, with `renameoptions`, throws where the other says `false` or moves the
    /// source into a folder that is at the destination.
    pub(super) async fn rename(&self) -> Thrown<bool> {
        let store = &self.store;
        let source = &self.path;
        let mut target = store.path(self.query.required("destination")?)?;
        let is_strict = self.query.text("renameoptions").is_some();
        let overwrite = self.query.lists("renameoptions", "overwrite");
        let (moved, old) =
            futures::future::join(self.require(source, 0), self.require(&target, 0)).await;
        let moved = moved?;
        let old = old.recast(&[NotAFolder], BAD_PARENT)?;
        if !is_strict && old.as_ref().is_some_and(|old| old.entry.folder) {
            target = target.child(source.name());
        }
        let outcome = match (moved, old) {
            (None, _) => Err(Error::at(source, NotFound)),
            _ if is_strict && *source == target => Err(Error::at(source, AlreadyExists)),
            (Some(moved), Some(old))
                if is_strict && (old.entry.folder != moved.entry.folder || target.is_root()) =>
            {
                Err(Error::at(&target, NotAFile))
            }
            _ if *source == target && !source.is_root() => {
                self.require_writable_parent(source).await
            }
            _ if source.is_root() => Err(Error::invalid("/: the root folder cannot be moved")),
            _ => {
                self.change(|ticket| store.rename(ticket, source, &target, overwrite))
                    .await
            }
        };
        let error = match outcome {
            Ok(()) => return Ok(true),
            Err(error) if error.is_transient() => return Err(error.into()),
            Err(error) => error,
        };
        self.require_writable_parent(source).await?;
        store.require_writable_above(&target).await?;
        match error.kind() {
            NotFound | AlreadyExists | InvalidArgument if !is_strict => Ok(false),
            _ => Err(error).recast(&[InvalidArgument, NotAFile, NotEmpty], IO),
        }
    }

    pub(super) async fn delete(&self) -> Thrown<bool> {
        let store = &self.store;
        let path = &self.path;
        let recursive = self.query.flag("recursive")?;
        if path.is_root() {
            // HDFS never deletes the root, but first refuses it as it would any folder that is not empty.
            let stays = recursive
                || patiently(|| store.list(path, String::new(), 1))
                    .await?
                    .entries
                    .is_empty();
            return if stays {
                Ok(false)
            } else {
                Err(Error::at(path, NotEmpty).into())
            };
        }
        match self
            .change(|ticket| store.delete(ticket, path, recursive))
            .await
        {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == NotFound => {
                self.require_writable_parent(path).await?;
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn truncate(&self) -> Thrown<()> {
        let length: i64 = self
            .query
            .parsed("newlength")?
            .ok_or_else(|| query::bad("newlength", ""))?;
        let length = u64::try_from(length)
            .map_err(|_| Exception::new(HADOOP_ILLEGAL, "a file's length cannot be negative"))?;
        let outcome = self
            .change(|ticket| self.store.truncate(ticket, &self.path, length))
            .await;
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() == NotAFile)
        {
            self.require(&self.path, WRITE).await?;
        }
        outcome.recast(&[InvalidArgument], HADOOP_ILLEGAL)
    }

    pub(super) async fn concat(&self) -> Thrown<()> {
        let sources: Vec<_> = self
            .query
            .required("sources")?
            .split(',')
            .map(|source| self.store.path(source))
            .collect::<Result<_, _>>()?;
        let require_file = |path: &Path, found: Option<Observed>| match found {
            Some(file) if !file.entry.folder => Ok(()),
            Some(_) => Err(Error::at(path, NotAFile)),
            None => Err(Error::at(path, NotFound)),
        };
        // Tarn would make a missing target, and HDFS does not.
        require_file(&self.path, self.require(&self.path, WRITE).await?)?;
        let outcome = self
            .change(|ticket| self.store.concat(ticket, &self.path, &sources))
            .await;
        if outcome.as_ref().is_err_and(|error| !error.is_transient()) {
            for source in &sources {
                let found = self.require(source, READ).await?;
                self.require_writable_parent(source).await?;
                require_file(source, found)?;
            }
        }
        outcome.map(drop).recast(&[InvalidArgument], HADOOP_ILLEGAL)
    }

    pub(super) async fn set_times(&self) -> Thrown<()> {
        // -1 leaves a time as it is.
        let time = |name| -> Thrown<Option<u64>> {
            let time: Option<i64> = self.query.parsed(name)?;
            Ok(time.and_then(|time| u64::try_from(time).ok()))
        };
        let modified = time("modificationtime")?;
        let accessed = time("accesstime")?;
        self.change(|ticket| self.store.set_times(ticket, &self.path, modified, accessed))
            .await?;
        Ok(())
    }

    pub(super) async fn set_replication(&self) -> Thrown<bool> {
        let replicas = self
            .query
            .parsed("replication")?
            .unwrap_or(self.store.settings().replicas as u32);
        if !(1..=limits::REPLICAS as u32).contains(&replicas) {
            return Err(Exception::new(
                IO,
                format!("a file has from 1 to {} replicas", limits::REPLICAS),
            ));
        }
        let file = match self.entry().await {
            Err(thrown) if thrown.cause.kind() == NotFound => {
                return Ok(false);
            }
            file => file?,
        };
        if file.entry.folder {
            return Ok(false);
        }
        let usual = TierPolicy {
            tier: self.store.settings().tier.into(),
            ..TierPolicy::default()
        };
        let policy = TierPolicy {
            replicas,
            ..file.policy.unwrap_or(usual)
        };
        self.set_tier(Some(policy)).await?;
        Ok(true)
    }

    pub(super) async fn set_policy(&self) -> Thrown<()> {
        let name = self.query.required("storagepolicy")?;
        let wanted = POLICIES
            .iter()
            .find(|policy| policy.name.eq_ignore_ascii_case(name))
            .ok_or_else(|| Exception::new(HADOOP_ILLEGAL, "Tarn has no such storage policy"))?;
        let before = self.entry().await?.policy.unwrap_or_default();
        self.set_tier(Some(TierPolicy {
            tier: wanted.tier.into(),
            hdd_after_ms: None,
            remote_after_ms: None,
            ..before
        }))
        .await
    }

    pub(super) async fn set_tier(&self, policy: Option<TierPolicy>) -> Thrown<()> {
        self.change(|ticket| self.store.set_tier(ticket, &self.path, policy))
            .await?;
        Ok(())
    }

    pub(super) async fn change_access(&self, operation: &str) -> Thrown<()> {
        let query = &self.query;
        let name = |name| self.query.text(name).unwrap_or_default().to_owned();
        let change = match operation {
            "SETPERMISSION" => Change::Mode(format!(
                "{:04o}",
                query.mode("permission")?.unwrap_or(DEFAULT_MODE)
            )),
            "SETOWNER" if query.text("owner").or(query.text("group")).is_none() => {
                return Err(Exception::new(
                    ILLEGAL,
                    "the request names neither owner nor group",
                ));
            }
            "SETOWNER" => Change::Ownership(Ownership {
                owner: name("owner"),
                group: name("group"),
            }),
            "SETACL" => Change::Replace(query.required("aclspec")?.parse()?),
            "MODIFYACLENTRIES" => Change::Modify(query.required("aclspec")?.parse()?),
            "REMOVEACLENTRIES" => {
                Change::Remove(Acl::without_permissions(query.required("aclspec")?)?)
            }
            "REMOVEDEFAULTACL" => Change::RemoveDefault(true),
            "REMOVEACL" => Change::RemoveAll(true),
            other => return Err(query::bad("op", other)),
        };
        let change = &AccessChange {
            change: Some(change),
        };
        let refusal = if operation.contains("ACL") {
            ACL
        } else {
            ILLEGAL
        };
        let outcome = self
            .change(|ticket| self.store.set_access(ticket, &self.path, change))
            .await;
        outcome.recast(&[InvalidArgument, LimitExceeded], refusal)
    }
}
