//! Changing owners, modes and ACLs. [`Client::stat`] shows them.

use futures::TryFutureExt;
use tarn_proto::transport::{self, Backoff};
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{self, Ownership, SetAccessBelowRequest, SetAccessRequest};
use tarn_proto::{Error, Path, Result, limits};

use crate::calls::{DEADLINE, api, with_path};
use crate::{AccessProgress, Acl, Client, request_id};

/// What `chmod`, `chown` or `setfacl` would do. An [`Acl`] can be parsed from `setfacl`'s text.
#[derive(Clone, Debug)]
pub struct AccessChange(v1::AccessChange);

impl AccessChange {
    fn new(change: Change) -> Self {
        Self(v1::AccessChange {
            change: Some(change),
        })
    }

    /// As `chmod` takes it: `750` or `u+w,go=rX`.
    pub fn mode(mode: impl Into<String>) -> Self {
        Self::new(Change::Mode(mode.into()))
    }

    /// What is `None` stays as it is.
    pub fn owner(user: Option<&str>, group: Option<&str>) -> Self {
        Self::new(Change::Ownership(Ownership {
            owner: user.unwrap_or_default().into(),
            group: group.unwrap_or_default().into(),
        }))
    }

    /// Adds or replaces these entries.
    pub fn modify_acl(entries: Acl) -> Self {
        Self::new(Change::Modify(entries))
    }

    /// Removes these entries, whatever their permissions.
    pub fn remove_acl_entries(entries: Acl) -> Self {
        Self::new(Change::Remove(entries))
    }

    /// Replaces the access ACL, the default ACL or both: whichever `acl` has entries for.
    pub fn replace_acl(acl: Acl) -> Self {
        Self::new(Change::Replace(acl))
    }

    /// Removes a folder's default ACL.
    pub fn remove_default_acl() -> Self {
        Self::new(Change::RemoveDefault(true))
    }

    /// Leaves only the mode.
    pub fn remove_acl() -> Self {
        Self::new(Change::RemoveAll(true))
    }
}

impl Client {
    /// Changes one file or folder.
    pub async fn set_access(&self, path: &str, change: &AccessChange) -> Result<()> {
        let request = SetAccessRequest {
            request_id: request_id(),
            path: path.into(),
            change: Some(change.0.clone()),
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// Changes `path` and all below it, one entry after another, and goes on past those that refuse.
    ///
    /// `on_progress` is called about once a second. If a gateway fails, another goes on where it was. If
    /// the call fails, a new one can go on too, with the last [`AccessProgress::reached`] as `resume_after`.
    pub async fn set_access_below(
        &self,
        path: &str,
        change: &AccessChange,
        resume_after: Option<&str>,
        mut on_progress: impl FnMut(&AccessProgress),
    ) -> Result<AccessProgress> {
        let path = Path::parse(path)?;
        let patience = self.gateways.config.patience();
        let mut total = AccessProgress {
            reached: resume_after.unwrap_or_default().into(),
            ..AccessProgress::default()
        };
        let mut backoff = Backoff::new(patience);
        loop {
            let before = total.clone();
            let request = &SetAccessBelowRequest {
                path: (&path).into(),
                change: Some(change.0.clone()),
                resume_after: before.reached.clone(),
            };
            let attempt = async {
                let mut reports =
                    self.unary(|channel| async move {
                        api(channel).set_access_below(request.clone()).await
                    })
                    .await?;
                while let Some(report) =
                    transport::within(DEADLINE, reports.message().err_into()).await?
                {
                    let failures = before
                        .failures
                        .iter()
                        .cloned()
                        .chain(report.failures)
                        .take(limits::FAILURES_NAMED)
                        .collect();
                    total = AccessProgress {
                        entries: before.entries + report.entries,
                        failed: before.failed + report.failed,
                        failures,
                        reached: report.reached,
                    };
                    backoff = Backoff::new(patience);
                    on_progress(&total);
                }
                Ok::<_, Error>(())
            };
            match attempt.await {
                Ok(()) => return Ok(total),
                Err(error) => backoff.after(with_path(&path, error)).await?,
            }
        }
    }
}
