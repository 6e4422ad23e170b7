//! The permissions of files on this machine, as a copy to or from the cluster reads and keeps them.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, getxattr};

/// The extended attribute in which Linux keeps a file's ACL.
const ACL: &str = "system.posix_acl_access";
/// The most that Linux allows in an extended attribute.
const ACL_BYTES: usize = 64 << 10;
/// The bits of a mode that a copy never limits, since an owner can change them anyway.
pub const OWNER: u32 = 0o700;

fn acl_of(path: &Path) -> Option<Vec<u8>> {
    let mut acl = vec![0; ACL_BYTES];
    let length = getxattr(path, ACL, &mut acl[..]).ok()?;
    acl.truncate(length);
    Some(acl)
}

/// The mode that limits a copy of `path` in the cluster.
pub fn source_mode(path: &Path, metadata: &Metadata) -> u32 {
    let mode = metadata.mode() & 0o777;
    // With an ACL the group's bits are its mask, so only what others have is sure to be the group's too.
    match getxattr(path, ACL, &mut [0u8; 0][..]) {
        Ok(_) => mode & (0o707 | (mode & 0o7) << 3),
        Err(_) => mode,
    }
}

/// Gives `draft` the owner, group, ACL and mode of the file at `path`, which it is to replace, within `limit`.
pub fn take_over(draft: &File, path: &Path, old: &Metadata, limit: u32) -> io::Result<()> {
    let mut mode = old.mode() & 0o777 & (limit | OWNER);
    // Only root can give a file away, and only a member can give it to a group.
    let has_group = fchown(draft, Some(old.uid()), Some(old.gid()))
        .or_else(|_| fchown(draft, None, Some(old.gid())))
        .is_ok();
    let has_acl = match acl_of(path) {
        Some(acl) => fsetxattr(draft, ACL, &acl, XattrFlags::empty()).is_ok(),
        None => {
            // The draft may have one from its folder's default ACL.
            fremovexattr(draft, ACL).ok();
            true
        }
    };
    if !(has_group && has_acl) {
        mode &= OWNER;
    }
    draft.set_permissions(Permissions::from_mode(mode))
}
