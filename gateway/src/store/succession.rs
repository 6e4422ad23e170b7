//! What a new file takes over from the file that it replaces: owner, group, mode, ACL and tier policy.
//!
//! In format 2 the naming ring does that in the command that names the file.
//!
//! In format 1 that command can only make a file of the caller's with a mode. So the gateway asks for a mode that
//! gives nobody more than the old file did, and restores the rest afterwards. It learns the old file's last state from
//! the trash, which catches a `chmod` that raced with the upload. Each step locks the entry and checks that it is still
//! as this request left it. A gateway that dies in between leaves the file too closed, until the request is retried.

use std::sync::Arc;

use tarn_proto::ids::{EntryId, RequestId};
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{Access, AccessChange, Acl, CreateOptions, Ownership};
use tarn_proto::version::Format;
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Path, Result, faults, trace};

use super::{Store, Ticket, patiently, trash};

/// How a new file gets its name, and what it has from the start.
#[derive(Clone)]
pub struct Creation {
    /// As the public API has them.
    pub options: CreateOptions,
    /// Present if it is written as an object.
    pub object: Option<ObjectLabel>,
    /// Absent if it takes nothing over from a file that it replaces.
    pub succession: Option<Succession>,
}

impl From<CreateOptions> for Creation {
    fn from(options: CreateOptions) -> Self {
        let succession = Succession {
            mode: options.mode,
            ..Succession::default()
        };
        Self {
            succession: Some(succession),
            ..Self::afresh(options)
        }
    }
}

impl Creation {
    /// As in HDFS, where overwriting is deleting and creating.
    pub fn afresh(options: CreateOptions) -> Self {
        Self {
            options,
            object: None,
            succession: None,
        }
    }

    fn may_replace(&self) -> bool {
        self.options.overwrite || !self.options.if_version.is_empty()
    }

    /// Whether a file that is at the path would pass its tier policy on.
    pub(super) fn keeps_policy(&self) -> bool {
        self.succession.is_some() && self.may_replace()
    }

    /// Names the file by `create`, and sees to its succession if the ring cannot.
    pub(super) async fn run<F: Future<Output = Result<Found>>>(
        mut self,
        store: &Store,
        path: &Path,
        create: impl FnOnce(Self) -> F,
    ) -> Result<Found> {
        let mut replaced = None;
        if store.peers.format() < Format::V2 {
            replaced = Box::pin(self.choose_safe_mode(store, path)).await?;
        }
        let succession = replaced.as_ref().and_then(|_| self.succession.clone());
        let made = create(self).await?;
        let Some((seen, succession)) = replaced.zip(succession) else {
            return Ok(made);
        };
        let restoration = Restoration {
            cluster: store.gateway.acting_in(&store.caller.account),
            caller: store.caller.clone(),
            path: path.clone(),
            succession,
            made,
        };
        // To its end even if the client goes away.
        tokio::spawn(trace::inherit(Box::pin(restoration.run(seen)))).await?
    }

    /// Asks for a mode that is no more open than the succession allows. Returns the file that will be replaced.
    async fn choose_safe_mode(&mut self, store: &Store, path: &Path) -> Result<Option<Found>> {
        let Some(succession) = &self.succession else {
            return Ok(None);
        };
        let mut old = None;
        if self.may_replace() {
            old = unless_refused(store.persist(|| store.lookup(path)).await)?;
            old.take_if(|old| old.entry.folder);
        }
        if old.is_none() && succession.source.is_none() {
            return Ok(None);
        }
        let Some(above) = unless_refused(store.nearest_above(path).await)? else {
            return Ok(None);
        };
        let fresh = |mode| above.access.for_child(&store.caller.user, false, mode);
        let usual = fresh(self.options.mode);
        let wanted = match (&old, &succession.source) {
            (Some(old), _) => old
                .access
                .clone()
                .after_replacement(&store.caller, succession),
            (None, Some(source)) => usual.clone().for_copy_of(source),
            (None, None) => return Ok(None),
        };
        if wanted != usual {
            self.options.mode = Some(wanted.mode & fresh(Some(wanted.mode)).limit_from(&wanted));
        }
        Ok(old)
    }
}

/// Leaves a refusal to the command, which also knows whether an earlier attempt has succeeded.
fn unless_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    use ErrorKind::*;
    match outcome {
        Err(error)
            if matches!(
                error.kind(),
                NotFound | NotAFolder | PermissionDenied | LimitExceeded
            ) =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// The steps that follow a replacement in format 1.
struct Restoration {
    /// Giving a file back to its owner takes more than the caller's rights.
    cluster: Store,
    caller: Arc<Caller>,
    path: Path,
    succession: Succession,
    made: Found,
}

impl Restoration {
    /// `seen` is what was at the path before the command. Returns the new file as it is to be.
    async fn run(self, seen: Found) -> Result<Found> {
        faults::point("succession.made").await?;
        let old = self.replaced().await?.unwrap_or(seen);
        let access = old.access.after_replacement(&self.caller, &self.succession);
        self.restore_access(&access).await?;
        if old.entry.policy.is_some() {
            self.restore_policy(old.entry.policy).await?;
        }
        let is_same_content = self.succession.content_of == Some(old.entry.id);
        if let Some(time) = old.entry.expires.filter(|_| is_same_content) {
            self.restore_expiry(time).await?;
        }
        Ok(Found {
            access,
            policy: old.entry.policy.or(self.made.policy),
            ..self.made
        })
    }

    /// The file that went to the trash when the new one was made.
    async fn replaced(&self) -> Result<Option<Found>> {
        let Found { ring, entry, .. } = self.made;
        let query = ListDeleted {
            after: DeletedKey {
                time: entry.created,
                id: EntryId(0),
            },
            account: Some(self.path.account().into()),
        };
        let page = patiently(|| self.cluster.rings.call(ring, &query)).await?;
        let earlier = page
            .items
            .iter()
            .filter(|item| item.deleted.path == self.path.qualified())
            .take_while(|item| item.key.id != entry.id);
        Ok(earlier.last().map(|item| trash::deleted(ring, item)))
    }

    /// The owner and group come first, since the ACL opens the file to whichever group it has.
    async fn restore_access(&self, wanted: &Access) -> Result<()> {
        let given_back = Access {
            owner: wanted.owner.clone(),
            group: wanted.group.clone(),
            ..self.made.access.clone()
        };
        if given_back != self.made.access {
            let names = Ownership {
                owner: wanted.owner.clone(),
                group: wanted.group.clone(),
            };
            self.change_access(&self.made.access, Change::Ownership(names))
                .await?;
        }
        if given_back != *wanted {
            let entries = wanted.whole_acl();
            self.change_access(&given_back, Change::Replace(Acl { entries }))
                .await?;
        }
        Ok(())
    }

    async fn change_access(&self, before: &Access, change: Change) -> Result<()> {
        let Self { cluster, path, .. } = self;
        let change = &AccessChange {
            change: Some(change),
        };
        let command = |intent| SetAccess {
            path: path.into(),
            change: change.clone(),
            intent,
        };
        let step = |intent| PrepareAccess {
            intent,
            path: path.into(),
            change: change.clone(),
        };
        let holds = |now: &Found| now.entry.id == self.made.entry.id && now.access == *before;
        let attempt = |ticket| cluster.change_if(ticket, path, command, step, holds);
        unless_overtaken(cluster.once_for_all(path, attempt).await)
    }

    async fn restore_policy(&self, policy: Option<tarn_proto::v1::TierPolicy>) -> Result<()> {
        let Self { cluster, path, .. } = self;
        let holds = |now: &Found| now.entry.id == self.made.entry.id && now.entry.policy.is_none();
        let attempt = |ticket| cluster.set_tier_if(ticket, path, policy, holds);
        unless_overtaken(cluster.once_for_all(path, attempt).await)
    }

    /// No lock covers this step, so an expiry that may have reached a later file is taken back.
    async fn restore_expiry(&self, time: u64) -> Result<()> {
        let Self { cluster, path, .. } = self;
        let is_ours = || async {
            let now = patiently(|| cluster.lookup(path)).await?;
            Ok::<_, tarn_proto::Error>(now.entry.id == self.made.entry.id)
        };
        let expire = |after_ms| {
            let ticket = Ticket {
                id: RequestId::random(),
                ring: self.made.ring,
            };
            patiently(move || cluster.expire(ticket, path, after_ms))
        };
        let restore = async {
            if is_ours().await? {
                expire(Some(time.saturating_sub(tarn_proto::now()))).await?;
                if !is_ours().await? {
                    expire(None).await?;
                }
            }
            Ok(())
        };
        unless_overtaken(restore.await)
    }
}

/// A file that was moved, replaced or changed again since is left as that later request made it.
fn unless_overtaken(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.is_absence() || error.kind() == ErrorKind::ConditionFailed => Ok(()),
        outcome => outcome,
    }
}
