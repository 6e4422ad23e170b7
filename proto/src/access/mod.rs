//! Permissions: modes and ACLs by HDFS's rules, as pure functions.

mod change;
mod replace;
mod rules;
#[cfg(test)]
mod tests;
mod text;

use self::rules::Rules;
pub use self::text::letters;
use crate::v1::{Access, AclKind, Role};
use crate::wire::Caller;
use crate::{Error, Path, Result};

/// To read a file, or list a folder.
pub const READ: u32 = 4;
/// To change a file, or a folder's names.
pub const WRITE: u32 = 2;
/// To pass through a folder.
pub const EXECUTE: u32 = 1;
/// All three.
pub const ALL: u32 = 7;
/// The bit of a folder's mode that lets only their owners remove its entries.
pub const STICKY: u32 = 0o1000;
/// The header in which a client gives the mode, in octal, of the file on its own disk that it is uploading.
pub const SOURCE_MODE_HEADER: &str = "tarn-source-mode";
/// What a caller who names no mode leaves out, unless a default ACL decides.
const USUAL_UMASK: u32 = 0o022;

/// Refuses bits that a mode cannot have.
pub fn check_mode(mode: u32) -> Result<()> {
    if mode <= STICKY | 0o777 {
        Ok(())
    } else {
        Err(Error::invalid(
            "a mode is at most 1777; there is no setuid or setgid",
        ))
    }
}

impl Caller {
    /// Whether permissions do not apply.
    pub fn is_superuser(&self) -> bool {
        self.role() >= Role::Owner
    }

    fn is_in(&self, group: &str) -> bool {
        self.groups.iter().any(|own| own == group)
    }

    /// Whether `user:NAME` or `group:NAME` includes the caller.
    pub fn is(&self, principal: &str) -> bool {
        match principal.split_once(':') {
            Some(("user", name)) => self.user == name,
            Some(("group", name)) => self.is_in(name),
            _ => false,
        }
    }

    fn owns(&self, access: &Access) -> bool {
        self.is_superuser() || self.user == access.owner
    }

    /// Whether `access` gives the caller all of `wanted`.
    pub fn may(&self, access: &Access, wanted: u32) -> bool {
        let grants = |permissions: u32| permissions & wanted == wanted;
        if self.owns(access) {
            return self.is_superuser() || grants(access.mode >> 6);
        }
        let mask = access.mode >> 3;
        let acl = || access.acl.iter().filter(|entry| !entry.is_default);
        if let Some(named) =
            acl().find(|entry| entry.kind() == AclKind::User && entry.name == self.user)
        {
            return grants(named.permissions & mask);
        }
        if acl().next().is_none() && self.is_in(&access.group) {
            // Without an ACL, the mask's bits are the group's.
            return grants(mask & ALL);
        }
        let mut is_in_a_group = false;
        for entry in acl().filter(|entry| entry.kind() == AclKind::Group) {
            let group = if entry.name.is_empty() {
                &access.group
            } else {
                &entry.name
            };
            if self.is_in(group) {
                if grants(entry.permissions & mask) {
                    return true;
                }
                is_in_a_group = true;
            }
        }
        !is_in_a_group && grants(access.mode)
    }

    /// Requires `wanted` of the entry at `path`.
    pub fn require(&self, path: &Path, access: &Access, wanted: u32) -> Result<()> {
        if self.may(access, wanted) {
            Ok(())
        } else {
            Err(self.lacks(wanted, "it").about(path))
        }
    }

    /// The error for not having `wanted` of something.
    pub fn lacks(&self, wanted: u32, of: impl std::fmt::Display) -> Error {
        Error::denied(format!(
            "permission denied: {} needs {} on {of}",
            self.user,
            letters(wanted).replace('-', "")
        ))
    }

    /// Requires what it takes to remove an entry along with a folder above it.
    pub fn require_emptiable(
        &self,
        folder_path: &Path,
        folder: &Access,
        path: &Path,
        entry: &Access,
    ) -> Result<()> {
        self.require(folder_path, folder, ALL)?;
        self.require_unstuck(path, folder, entry)
    }

    /// Requires that a sticky `folder` does not protect its `entry`, which is at `path`.
    pub fn require_unstuck(&self, path: &Path, folder: &Access, entry: &Access) -> Result<()> {
        if folder.mode & STICKY == 0 || self.owns(folder) || self.owns(entry) {
            Ok(())
        } else {
            Err(Error::denied(format!(
                "{path}: permission denied: it belongs to {}, and the sticky bit protects it",
                entry.owner
            )))
        }
    }
}

impl Access {
    /// Without an ACL.
    pub fn new(owner: &str, group: &str, mode: u32) -> Self {
        Self {
            owner: owner.into(),
            group: group.into(),
            mode,
            acl: Vec::new(),
        }
    }

    /// Whether there is nobody who may not pass through the folder.
    pub fn lets_all_pass(&self) -> bool {
        self.mode & 0o111 == 0o111
            && self
                .acl
                .iter()
                .all(|entry| entry.is_default || entry.permissions & EXECUTE != 0)
    }

    /// What a file or folder gets that `owner` makes in this folder.
    #[must_use]
    pub fn for_child(&self, owner: &str, is_folder: bool, mode: Option<u32>) -> Self {
        let default = Rules::default_of(self);
        let fullest = if is_folder { 0o777 } else { 0o666 };
        let child = Self::new(owner, &self.group, mode.unwrap_or(fullest & !USUAL_UMASK));
        if default.is_empty() {
            return child;
        }
        let mut rules = default.clone();
        rules.set_mode(rules.mode() & mode.unwrap_or(fullest));
        child.with_rules(&rules, &if is_folder { default } else { Rules::default() })
    }

    /// What the missing folders get that are made below this one, on the way to a file or folder for
    /// which `mode` was asked.
    #[must_use]
    pub fn for_missing_parent(&self, owner: &str, of_folder: bool, mode: Option<u32>) -> Self {
        let inherited = self.mode & 0o777;
        let mode = match mode {
            Some(mode) => Some(if of_folder { mode & 0o777 } else { inherited }),
            None => (!of_folder && Rules::default_of(self).is_empty())
                .then_some(inherited & !USUAL_UMASK),
        };
        self.for_child(owner, true, mode.map(|mode| mode | (WRITE | EXECUTE) << 6))
    }
}
