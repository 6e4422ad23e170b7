//! Modes and ACLs beside Linux's own: the same random changes, then the same questions.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, chown};
use std::path::Path;
use std::process::Command;

use rand::prelude::*;
use rustix::thread::{Gid, Uid, set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use tarn_proto::access::letters;
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{Access, AccessChange, Acl, AclKind, Role};
use tarn_proto::wire::Caller;

use crate::cluster::has_root;

const IDS: [u32; 3] = [5001, 5002, 5003];

fn caller(user: u32, groups: &[u32], role: Role) -> Caller {
    Caller {
        user: user.to_string(),
        groups: groups.iter().map(u32::to_string).collect(),
        role: role.into(),
        ..Caller::default()
    }
}

fn some<T>(rng: &mut StdRng, mut one: impl FnMut(&mut StdRng) -> T) -> Vec<T> {
    (0..rng.random_range(1..4)).map(|_| one(rng)).collect()
}

/// A command of the shell's, and the same as a change.
fn random_change(rng: &mut StdRng, is_folder: bool) -> (Vec<String>, Change) {
    let scope = if is_folder && rng.random() { "d:" } else { "" };
    let named = |rng: &mut StdRng| {
        format!(
            "{scope}{}:{}",
            ["u", "g"].choose(rng).unwrap(),
            IDS.choose(rng).unwrap()
        )
    };
    let entry = |rng: &mut StdRng| {
        let who = if rng.random() {
            named(rng)
        } else {
            format!("{scope}{}:", ["u", "g", "m", "o"].choose(rng).unwrap())
        };
        format!("{who}:{}", letters(rng.random_range(0..8)))
    };
    let clause = |rng: &mut StdRng| {
        let parts: [&[&str]; 3] = [
            &["u", "g", "o", "go", "a"],
            &["+", "-", "="],
            &["r", "w", "x", "rX", "rwx", "t", "u", "g", ""],
        ];
        parts.map(|choices| *choices.choose(rng).unwrap()).concat()
    };
    let (command, text) = match rng.random_range(0..10) {
        0 => ("chmod", format!("{:o}", rng.random_range(0..0o2000))),
        1 | 2 => ("chmod", some(rng, clause).join(",")),
        3 => ("setfacl -x", some(rng, named).join(",")),
        4 => (
            "setfacl --set",
            format!(
                "{scope}u::rwx,{scope}g::r,{scope}o::x,{}",
                some(rng, entry).join(",")
            ),
        ),
        _ => ("setfacl -m", some(rng, entry).join(",")),
    };
    let change = match command {
        "chmod" => Change::Mode(text.clone()),
        "setfacl -x" => Change::Remove(Acl::without_permissions(&text).unwrap()),
        "setfacl --set" => Change::Replace(text.parse().unwrap()),
        _ => Change::Modify(text.parse().unwrap()),
    };
    (
        command.split(' ').map(String::from).chain([text]).collect(),
        change,
    )
}

/// Which of the eight combinations of permissions Linux gives this user.
fn linux_allows(path: &Path, user: u32, groups: &[u32]) -> [bool; 8] {
    let ask = || {
        let uid = Uid::from_raw(user);
        let nobody = Gid::from_raw(5999);
        set_thread_groups(&Vec::from_iter(groups.iter().copied().map(Gid::from_raw))).unwrap();
        set_thread_res_gid(nobody, nobody, nobody)
            .and_then(|()| set_thread_res_uid(uid, uid, uid))
            .unwrap();
        std::array::from_fn(|wanted| {
            rustix::fs::access(path, rustix::fs::Access::from_bits_retain(wanted as _)).is_ok()
        })
    };
    std::thread::scope(|scope| scope.spawn(ask).join().unwrap())
}

fn compare(rng: &mut StdRng, path: &Path, access: &Access, history: &[Vec<String>]) {
    let listed = Command::new("getfacl")
        .args(["-ncE"])
        .arg(path)
        .output()
        .unwrap()
        .stdout;
    let ours = Vec::from_iter(access.whole_acl().iter().map(ToString::to_string));
    assert_eq!(
        ours,
        Vec::from_iter(str::from_utf8(&listed).unwrap().split_whitespace()),
        "{history:?}"
    );
    assert_eq!(
        access.mode,
        fs::metadata(path).unwrap().mode() & 0o7777,
        "{history:?}"
    );

    for user in IDS.into_iter().chain([5004]) {
        let groups = Vec::from_iter(IDS.into_iter().filter(|_| rng.random_bool(0.4)));
        let caller = caller(user, &groups, Role::Member);
        let is_named = access.acl.iter().any(|entry| {
            !entry.is_default
                && match entry.kind() {
                    AclKind::User => entry.name == caller.user,
                    _ => caller.groups.contains(&entry.name),
                }
        });
        let expected = if access.mode & 0o070 == 0 && is_named && caller.user != access.owner {
            std::array::from_fn(|wanted| wanted == 0)
        } else {
            linux_allows(path, user, &groups)
        };
        assert_eq!(
            std::array::from_fn(|wanted| caller.may(access, wanted as u32)),
            expected,
            "{caller:?} after {history:?}"
        );
    }
}

#[test]
fn changes_inheritance_and_checks_are_as_on_linux() {
    if !has_root("the comparison with Linux, which asks as other users") {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    fs::set_permissions(
        dir.path(),
        std::os::unix::fs::PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    let root = caller(0, &[], Role::Owner);
    let mut inherited = 0;
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let path = dir.path().join(seed.to_string());
        let make = |path: &Path, is_folder: bool, mode: u32| {
            if is_folder {
                fs::DirBuilder::new().mode(mode).create(path).unwrap()
            } else {
                drop(
                    fs::File::options()
                        .write(true)
                        .create_new(true)
                        .mode(mode)
                        .open(path)
                        .unwrap(),
                )
            }
            chown(path, Some(IDS[0]), Some(IDS[1])).unwrap();
        };
        let is_folder = rng.random_bool(0.6);
        make(&path, is_folder, 0o700);
        let mut access = Access::new("5001", "5002", 0o700);
        let mut history = Vec::new();
        for _ in 0..5 {
            let (command, change) = random_change(rng, is_folder);
            assert!(
                Command::new(&command[0])
                    .args(&command[1..])
                    .arg(&path)
                    .status()
                    .unwrap()
                    .success(),
                "{command:?}"
            );
            history.push(command);
            access = AccessChange {
                change: Some(change),
            }
            .apply(&root, access, is_folder)
            .unwrap();
            compare(rng, &path, &access, &history);
        }
        if access.acl.iter().any(|entry| entry.is_default) {
            let is_folder = rng.random();
            let mode = rng.random_range(0..0o1000);
            let outside = path.with_extension("child");
            make(&path.join("child"), is_folder, mode);
            fs::rename(path.join("child"), &outside).unwrap();
            compare(
                rng,
                &outside,
                &access.for_child("5001", is_folder, Some(mode)),
                &history,
            );
            inherited += 1;
        }
    }
    assert!(inherited > 50);
}
