//! The permissions of a file that replaces another, or is a copy of another.
//!
//! A file on a client's disk is a source without a group, and only its mode counts.

use super::ALL;
use super::rules::Rules;
use crate::v1::{Access, AclEntry, AclKind};
use crate::wire::{Caller, Succession};

/// The bits of a mode that are for the group and for others.
const NOT_OWNER: u32 = 0o077;
/// Those among them that allow reading.
const READERS: u32 = 0o044;

impl Access {
    /// What a file keeps of this access when `caller` replaces its content.
    #[must_use]
    pub fn after_replacement(self, caller: &Caller, succession: &Succession) -> Self {
        let is_owner = caller.owns(&self);
        let mode = match (succession.mode, &succession.source) {
            (Some(mode), _) if is_owner => mode,
            // Only an owner may open a file wider.
            (Some(mode), _) => self.mode & mode,
            (None, Some(source)) if is_owner => self.mode & self.limit_from(source),
            // Another writer could not give back the permission to write, not even to themselves.
            (None, Some(source)) => return self.for_copy_of(source),
            (None, None) => return self,
        };
        self.with_mode(mode)
    }

    /// This access without the group, or others, if they may not read `source`.
    #[must_use]
    pub fn for_copy_of(self, source: &Self) -> Self {
        let limit = self.limit_from(source);
        // The bit for writing is to the right of the bit for reading.
        let mode = self.mode & (limit | (limit & READERS) >> 1);
        self.with_mode(mode)
    }

    /// The bits that this access can have in its mode without giving anyone but its owner more than `source` does.
    pub fn limit_from(&self, source: &Self) -> u32 {
        let has_same_groups = source.group.is_empty()
            || source.group == self.group && source.masked_entries().eq(self.masked_entries());
        let allowed = if has_same_groups {
            source.mode
        } else {
            source.granted_to_all() * 0o011
        };
        allowed | !NOT_OWNER
    }

    /// One source that stands for both: it gives nobody more than either does.
    #[must_use]
    pub fn and_source(self, other: &Self) -> Self {
        let mode = self.mode & self.limit_from(other);
        self.with_mode(mode)
    }

    /// The mode for a copy on a client's disk, where the names in an ACL mean nothing.
    pub fn mode_without_acl(&self) -> u32 {
        let named = self.masked_entries().filter(|entry| !entry.name.is_empty());
        let mask = self.mode >> 3 & ALL;
        let least = named.fold(ALL, |least, entry| least & entry.permissions & mask);
        let group = Rules::of(self).get(AclKind::Group).unwrap_or(0);
        self.mode & (0o700 | (group & least) << 3 | least)
    }

    /// The entries of the access ACL that its mask limits.
    fn masked_entries(&self) -> impl Iterator<Item = &AclEntry> {
        self.acl.iter().filter(|entry| {
            !entry.is_default && (entry.kind() == AclKind::Group || !entry.name.is_empty())
        })
    }

    /// The permissions that every user has, whatever their name and groups.
    fn granted_to_all(&self) -> u32 {
        self.masked_entries()
            .fold(self.mode & self.mode >> 3 & ALL, |least, entry| {
                least & entry.permissions
            })
    }

    /// As `chmod` leaves it.
    fn with_mode(self, mode: u32) -> Self {
        let mut own = Rules::of(&self);
        own.set_mode(mode);
        let default = Rules::default_of(&self);
        Self { mode, ..self }.with_rules(&own, &default)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::READ;
    use crate::v1::AccessChange;
    use crate::v1::access_change::Change;

    fn caller(user: &str, groups: &[&str]) -> Caller {
        Caller {
            user: user.into(),
            groups: groups.iter().map(|group| group.to_string()).collect(),
            ..Caller::default()
        }
    }

    /// Files of `ann` with every mix of two groups, some ACLs and some modes.
    fn files() -> Vec<Access> {
        let mut files = Vec::new();
        for group in ["hr", "staff"] {
            for acl in [
                "",
                "user:bob:r--",
                "user:bob:---",
                "group:staff:rw-,group::---",
            ] {
                for mode in [0o600, 0o604, 0o640, 0o644, 0o660, 0o666] {
                    let mut file = Access::new("ann", group, 0o644);
                    if !acl.is_empty() {
                        let change = Some(Change::Modify(acl.parse().unwrap()));
                        let change = AccessChange { change };
                        file = change.apply(&caller("ann", &[]), file, false).unwrap();
                    }
                    files.push(file.with_mode(mode));
                }
            }
        }
        files
    }

    fn readers(file: &Access) -> u32 {
        let groups: [&[&str]; 4] = [&[], &["hr"], &["staff"], &["hr", "staff"]];
        let users = ["bob", "eve"]
            .into_iter()
            .flat_map(|user| groups.map(|groups| caller(user, groups)));
        users.fold(0, |set, user| set << 1 | u32::from(user.may(file, READ)))
    }

    #[test]
    fn nobody_may_read_a_replaced_file_who_could_not_read_it_and_its_source() {
        for old in files() {
            for source in files() {
                let allowed = readers(&old) & readers(&source);
                assert_eq!(readers(&old.clone().and_source(&source)) & !allowed, 0);
                let succession = Succession {
                    source: Some(source.clone()),
                    ..Succession::default()
                };
                for writer in ["ann", "bob"] {
                    let new = old
                        .clone()
                        .after_replacement(&caller(writer, &[]), &succession);
                    assert_eq!(readers(&new) & !allowed, 0, "{old:?} from {source:?}");
                    assert_eq!((&new.owner, &new.group), (&old.owner, &old.group));
                    assert!(new.masked_entries().eq(old.masked_entries()));
                    assert!(source != old || new == old);
                }
            }
        }
    }

    #[test]
    fn a_mode_without_the_acl_adds_no_reader() {
        for file in files() {
            let plain = Access::new("ann", &file.group, file.mode_without_acl());
            assert_eq!(readers(&plain) & !readers(&file), 0, "{file:?}");
            assert!(!file.acl.is_empty() || plain == file);
        }
    }

    #[test]
    fn only_an_owner_opens_a_file_wider() {
        let wish = Succession {
            mode: Some(0o646),
            ..Succession::default()
        };
        let file = Access::new("ann", "hr", 0o660);
        let mode_by = |user| {
            file.clone()
                .after_replacement(&caller(user, &["hr"]), &wish)
                .mode
        };
        assert_eq!((mode_by("ann"), mode_by("bob")), (0o646, 0o640));
    }
}
