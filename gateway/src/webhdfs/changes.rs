//! Changes to names and permissions, with HDFS's booleans and exceptions.

use tarn_proto::access::{READ, WRITE};
use tarn_proto::transport::Backoff;
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{AccessChange, Acl, Ownership, TierPolicy};
use tarn_proto::wire::Found;
use tarn_proto::{Error, ErrorKind, Path, faults, limits};

use super::exception::{ACL, Exception, HADOOP_ILLEGAL, ILLEGAL, IO, Recast, Thrown};
use super::status::POLICIES;
use super::{Call, RACE_PATIENCE, query};
use crate::store::{Observed, patiently};

use ErrorKind::{ConditionFailed, InvalidArgument, LimitExceeded, NotAFile, NotEmpty, NotFound};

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

    pub(super) async fn require_writable_parent(&self, path: &Path) -> tarn_proto::Result<()> {
        let parent = path.parent();
        self.require(&parent, WRITE).await?;
        Ok(())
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
        // A concat that is bound to fail is not to lock its sources, or to close their tails.
        require_file(&self.path, self.require(&self.path, WRITE).await?)?;
        let outcome = self
            .change(|ticket| self.store.concat(ticket, &self.path, &sources, false))
            .await;
        if outcome.as_ref().is_err_and(|error| !error.is_transient()) {
            require_file(&self.path, self.require(&self.path, WRITE).await?)?;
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
        let usual = TierPolicy {
            tier: self.store.settings().tier.into(),
            ..TierPolicy::default()
        };
        let edit = |file: &Observed| {
            (!file.entry.folder).then(|| TierPolicy {
                replicas,
                ..file.policy.unwrap_or(usual)
            })
        };
        match self.edit_policy(edit).await {
            Err(error) if error.kind() == NotFound => Ok(false),
            outcome => Ok(outcome?),
        }
    }

    pub(super) async fn set_policy(&self) -> Thrown<()> {
        let name = self.query.required("storagepolicy")?;
        let wanted = POLICIES
            .iter()
            .find(|policy| policy.name.eq_ignore_ascii_case(name))
            .ok_or_else(|| Exception::new(HADOOP_ILLEGAL, "Tarn has no such storage policy"))?;
        let edit = |entry: &Observed| {
            Some(TierPolicy {
                tier: wanted.tier.into(),
                hdd_after_ms: None,
                remote_after_ms: None,
                ..entry.policy.unwrap_or_default()
            })
        };
        self.edit_policy(edit).await?;
        Ok(())
    }

    /// Gives the entry the policy that `edit` makes from its present one, if any, and tells whether there was one.
    async fn edit_policy(
        &self,
        edit: impl Fn(&Observed) -> Option<TierPolicy>,
    ) -> tarn_proto::Result<bool> {
        let Self { store, path, .. } = self;
        let mut backoff = Backoff::new(RACE_PATIENCE);
        loop {
            let seen = patiently(|| store.inspect(path)).await?;
            let Some(policy) = edit(&seen) else {
                return Ok(false);
            };
            faults::point("webhdfs.looked").await?;
            let holds =
                |now: &Found| now.policy == seen.policy && now.entry.folder == seen.entry.folder;
            let attempt = |ticket| store.set_tier_if(ticket, path, Some(policy), holds);
            match self.change(attempt).await {
                Err(error) if error.kind() == ConditionFailed => {
                    backoff
                        .after(Error::unavailable("keeps changing").about(path))
                        .await?;
                }
                outcome => return outcome.map(|()| true),
            }
        }
    }

    pub(super) async fn unset_policy(&self) -> Thrown<()> {
        self.change(|ticket| self.store.set_tier(ticket, &self.path, None))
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
