//! Where HDFS's rules go beyond Linux's. tests/e2e/security/linux.rs compares the rest with Linux.

use super::*;
use crate::ErrorKind;
use crate::v1::access_change::Change;
use crate::v1::{AccessChange, Acl, Ownership};

fn member(user: &str) -> Caller {
    Caller {
        user: user.into(),
        groups: vec!["staff".into()],
        role: Role::Member.into(),
        ..Caller::default()
    }
}

fn apply(caller: &Caller, change: Change) -> Result<Access> {
    AccessChange {
        change: Some(change),
    }
    .apply(caller, Access::new("ann", "users", 0o644), false)
}

#[test]
fn an_owner_changes_the_group_to_their_own_and_cannot_give_a_file_away() {
    let chown = |caller: &Caller, owner: &str, group: &str| {
        apply(
            caller,
            Change::Ownership(Ownership {
                owner: owner.into(),
                group: group.into(),
            }),
        )
        .is_ok()
    };
    let ann = member("ann");
    let superuser = Caller {
        role: Role::Owner.into(),
        ..member("root")
    };
    assert!(chown(&ann, "", "staff") && chown(&ann, "ann", "") && chown(&superuser, "bob", "any"));
    assert!(
        !chown(&ann, "", "wheel") && !chown(&ann, "bob", "") && !chown(&member("bob"), "", "staff")
    );
}

#[test]
fn an_empty_mask_shuts_out_whom_the_acl_names() {
    let access = apply(
        &member("ann"),
        Change::Modify("u:bob:rwx,m::-".parse().unwrap()),
    )
    .unwrap();
    assert!(!member("bob").may(&access, READ) && member("cy").may(&access, READ));
}

#[test]
fn nonsense_is_refused() {
    let modes =
        ["", "8", "4755", "u+s", "z+r", "u", "+7", "é+r"].map(|mode| Change::Mode(mode.into()));
    let acls = [
        Change::Modify("d:u:bob:r".parse().unwrap()),
        Change::Modify("o:bob:r".parse().unwrap()),
        Change::Replace("u:bob:r".parse().unwrap()),
        Change::Remove(Acl::without_permissions("u:").unwrap()),
    ];
    for change in modes.into_iter().chain(acls) {
        assert_eq!(
            apply(&member("ann"), change.clone()).unwrap_err().kind(),
            ErrorKind::InvalidArgument,
            "{change:?}"
        );
    }
    for text in ["", "u:bob", "u:bob:", "x::r", "u:bob:rz", "u:a:b:r"] {
        assert!(text.parse::<Acl>().is_err(), "{text}");
    }
}

#[test]
fn an_acl_holds_32_entries() {
    let with = |users: usize| {
        let text = Vec::from_iter((0..users).map(|user| format!("u:{user}:r"))).join(",");
        apply(&member("ann"), Change::Modify(text.parse().unwrap()))
    };
    assert_eq!(with(28).unwrap().acl.len(), 32);
    assert_eq!(with(29).unwrap_err().kind(), ErrorKind::LimitExceeded);
}

#[test]
fn missing_parents_can_be_written_by_their_owner() {
    let above = Access::new("root", "users", 0o1577);
    let mode = |of_folder, mode| above.for_missing_parent("ann", of_folder, mode).mode;
    assert_eq!(
        [
            mode(true, Some(0o400)),
            mode(true, None),
            mode(false, Some(0o600)),
            mode(false, None)
        ],
        [0o700, 0o755, 0o777, 0o755]
    );
}
