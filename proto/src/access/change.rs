//! What `chmod`, `chown` and `setfacl` do, and who may.

use super::rules::{BASE, Rules, unnamed};
use super::text::{SOMETIMES_EXECUTE, apply_mode};
use super::{ALL, EXECUTE};
use crate::v1::access_change::Change;
use crate::v1::{Access, AccessChange, AclEntry, AclKind, Ownership};
use crate::wire::Caller;
use crate::{Error, Result, limits, names};

impl AccessChange {
    fn get(&self) -> Result<&Change> {
        self.change
            .as_ref()
            .ok_or_else(|| Error::invalid("the request names no change"))
    }

    /// Refuses a change that makes no sense for any entry.
    pub fn check(&self) -> Result<()> {
        match self.get()? {
            Change::Mode(text) => apply_mode(text, 0, true).map(drop),
            Change::Ownership(Ownership { owner, group })
                if owner.is_empty() && group.is_empty() =>
            {
                Err(Error::invalid("name an owner or a group"))
            }
            Change::Ownership(Ownership { owner, group }) => [owner, group]
                .into_iter()
                .filter(|name| !name.is_empty())
                .try_for_each(|name| names::check_user(name)),
            Change::Modify(acl) | Change::Remove(acl) | Change::Replace(acl) => {
                limits::check(
                    acl.entries.len(),
                    2 * limits::ACL_ENTRIES,
                    "entries in an ACL and a default ACL",
                )?;
                acl.entries.iter().try_for_each(AclEntry::check)
            }
            Change::RemoveDefault(_) | Change::RemoveAll(_) => Ok(()),
        }
    }

    /// The change without what only a folder takes.
    #[must_use]
    pub fn for_files(mut self) -> Self {
        if let Some(Change::Modify(acl) | Change::Remove(acl) | Change::Replace(acl)) =
            &mut self.change
        {
            acl.entries.retain(|entry| !entry.is_default);
        }
        self
    }

    /// What becomes of `access` if `caller` asks for this.
    pub fn apply(&self, caller: &Caller, mut access: Access, is_folder: bool) -> Result<Access> {
        self.check()?;
        let change = self.get()?;
        require_right(caller, &access, change)?;
        let mut own = Rules::of(&access);
        let mut default = Rules::default_of(&access);
        match change {
            Change::Mode(text) => {
                access.mode = apply_mode(text, access.mode, is_folder)?;
                own.set_mode(access.mode);
            }
            Change::Ownership(Ownership { owner, group }) => {
                for (field, name) in [(&mut access.owner, owner), (&mut access.group, group)] {
                    if !name.is_empty() {
                        field.clone_from(name);
                    }
                }
            }
            Change::Modify(acl) | Change::Remove(acl) | Change::Replace(acl) => {
                let (for_default, for_own): (Vec<_>, Vec<_>) =
                    acl.entries.iter().partition(|entry| entry.is_default);
                if !is_folder && !for_default.is_empty() {
                    return Err(Error::invalid("only a folder has a default ACL"));
                }
                let executable = is_folder || access.mode & 0o111 != 0;
                if !for_own.is_empty() {
                    edit(&mut own, change, &for_own, None, executable)?;
                }
                if !for_default.is_empty() {
                    edit(&mut default, change, &for_default, Some(&own), executable)?;
                }
            }
            Change::RemoveDefault(_) => default = Rules::default(),
            Change::RemoveAll(_) => {
                own.0
                    .retain(|(kind, name), _| name.is_empty() && *kind != AclKind::Mask);
                default = Rules::default();
            }
        }
        Ok(access.with_rules(&own, &default))
    }
}

fn require_right(caller: &Caller, access: &Access, change: &Change) -> Result<()> {
    let cause = match change {
        _ if caller.is_superuser() => return Ok(()),
        _ if !caller.owns(access) => format!("it belongs to {}", access.owner),
        Change::Ownership(Ownership { owner, .. })
            if !owner.is_empty() && *owner != access.owner =>
        {
            "only an owner of the account can give it away".into()
        }
        Change::Ownership(Ownership { group, .. }) if !group.is_empty() && !caller.is_in(group) => {
            format!("{} is not in the group {group}", caller.user)
        }
        _ => return Ok(()),
    };
    Err(Error::denied(format!("permission denied: {cause}")))
}

/// Changes one ACL. A default one takes the entries that it lacks from `base`.
fn edit(
    rules: &mut Rules,
    change: &Change,
    entries: &[&AclEntry],
    base: Option<&Rules>,
    executable: bool,
) -> Result<()> {
    if let Change::Replace(_) = change {
        rules.0.clear();
    }
    for entry in entries {
        let key = (entry.kind(), entry.name.clone());
        let execute = if executable && entry.permissions & SOMETIMES_EXECUTE != 0 {
            EXECUTE
        } else {
            0
        };
        match change {
            Change::Remove(_) => rules.0.remove(&key),
            _ => rules.0.insert(key, entry.permissions & ALL | execute),
        };
    }
    if base.is_some() && rules.is_empty() {
        return Ok(());
    }
    for (kind, _) in BASE {
        let permissions = rules.get(kind).or_else(|| base?.get(kind));
        rules.0.insert(
            unnamed(kind),
            permissions.ok_or_else(|| {
                Error::invalid("an ACL needs the entries user::, group:: and other::")
            })?,
        );
    }
    if entries.iter().all(|entry| entry.kind() != AclKind::Mask) {
        rules.widen_mask();
    } else if rules.has_names() && rules.get(AclKind::Mask).is_none() {
        return Err(Error::invalid(
            "an ACL that names users or groups needs its mask",
        ));
    }
    limits::check(rules.0.len(), limits::ACL_ENTRIES, "entries in an ACL")
}

impl AclEntry {
    fn check(&self) -> Result<()> {
        match (self.kind(), self.name.as_str()) {
            _ if self.permissions > ALL | SOMETIMES_EXECUTE => {
                Err(Error::invalid("permissions are r, w, x and X"))
            }
            (AclKind::Unspecified, _) => Err(Error::invalid(
                "an ACL entry is for a user, a group, the mask or others",
            )),
            (_, "") => Ok(()),
            (AclKind::User | AclKind::Group, name) => names::check_user(name),
            _ => Err(Error::invalid(
                "the ACL entries mask and other take no name",
            )),
        }
    }
}
