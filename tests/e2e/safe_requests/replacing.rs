//! Replacing a file's content does not change who may read it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use tarn_client::{Access, AccessChange, Client, CreateOptions, Tier, TierPolicy};

use super::doors::{Doors, multipart};
use crate::cluster::{Cluster, eventually, extents, has_root, put};

const POLICY: TierPolicy = TierPolicy {
    tier: Tier::Ssd as i32,
    hdd_after_ms: None,
    remote_after_ms: None,
    replicas: 1,
    remote_copies: 0,
};

fn overwrite() -> CreateOptions {
    CreateOptions::new().overwrite(true)
}

async fn access(client: &Client, path: &str) -> Access {
    client.stat(path).await.unwrap().access.unwrap()
}

async fn mode(client: &Client, path: &str) -> String {
    format!("{:o}", access(client, path).await.mode)
}

async fn chmod(client: &Client, path: &str, mode: &str) {
    let change = AccessChange::mode(mode);
    client.set_access(path, &change).await.unwrap();
}

/// Makes a file of ann's that only bob shares, with a policy and an expiry, and returns its access.
async fn guarded(admin: &Client, path: &str) -> Access {
    put(admin, path, "old").await;
    let acl = "user::rw-,user:bob:rw-,group::---,other::---";
    for change in [
        AccessChange::owner(Some("ann"), Some("hr")),
        AccessChange::replace_acl(acl.parse().unwrap()),
    ] {
        admin.set_access(path, &change).await.unwrap();
    }
    admin.set_tier(path, Some(POLICY)).await.unwrap();
    let day = Duration::from_secs(86_400);
    admin.expire(path, Some(day)).await.unwrap();
    access(admin, path).await
}

fn local_file(path: &Path, content: impl AsRef<[u8]>, mode: u32) {
    fs::write(path, content).unwrap();
    local_chmod(path, mode);
}

fn local_chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn local_mode(path: &Path) -> String {
    format!("{:o}", fs::metadata(path).unwrap().mode() & 0o777)
}

/// Bob replaces a file of ann's in every way that there is, in the folder `/lake/in`.
async fn require_every_way_to_keep(cluster: &Cluster) {
    let admin = cluster.client().await;
    chmod(&admin, "/lake/in", "777").await;
    let token = cluster.token_for("bob", "");
    let bob = cluster.client_with(&token).await;
    let doors = Doors::of(cluster, &bob).await;
    put(&bob, "/lake/in/public", "new").await;
    local_file(&cluster.dir.path().join("local"), "new", 0o644);
    let ways = "put empty create publish if-version command console s3 copy parts onto-itself parts-onto-itself";
    let mut wrong = Vec::new();
    for way in ways.split(' ') {
        let path = &format!("/lake/in/{way}");
        let key = &path[1..];
        let before = guarded(&admin, path).await;
        let old = admin.stat(path).await.unwrap();
        let s3 = doors.s3(&format!("PUT {path}"));
        match way {
            "put" => drop(bob.put(path, "new", overwrite()).await.unwrap()),
            "empty" => drop(bob.put(path, "", overwrite()).await.unwrap()),
            "create" => bob
                .create(path, overwrite())
                .await
                .unwrap()
                .close()
                .await
                .unwrap(),
            "publish" => drop(bob.put(path, vec![0; 5 << 20], overwrite()).await.unwrap()),
            "if-version" => {
                let options = CreateOptions::new().if_version(&old.version);
                bob.put(path, "new", options).await.unwrap();
            }
            "command" => {
                let mut command = cluster.command(&["put", "-f", "local", path]);
                assert!(
                    command
                        .env("TARN_TOKEN", &token)
                        .status()
                        .unwrap()
                        .success()
                );
            }
            "console" => {
                let line = format!("PUT file?path={path}&overwrite=true");
                doors.console(&line, b"new").await.ok();
            }
            "s3" => drop(s3.body("new").send().await.ok()),
            "copy" => drop(
                s3.header("x-amz-copy-source", "lake/in/public")
                    .send()
                    .await
                    .ok(),
            ),
            "parts" => multipart(&doors, key, |part| part.body("new")).await,
            "onto-itself" => {
                let copy = s3.header("x-amz-copy-source", key);
                copy.header("x-amz-metadata-directive", "REPLACE")
                    .send()
                    .await
                    .ok();
            }
            _ => multipart(&doors, key, |part| part.header("x-amz-copy-source", key)).await,
        }
        let new = admin.stat(path).await.unwrap();
        assert_ne!(new.id, old.id, "{way}");
        let keeps_expiry = way.ends_with("onto-itself");
        let tier = admin.tier(path).await.unwrap();
        if new.access != Some(before)
            || (tier.policy, tier.inherited) != (Some(POLICY), false)
            || new
                .expires
                .abs_diff(if keeps_expiry { old.expires } else { 0 })
                > 60_000
        {
            wrong.push((way, new.access, tier.policy, new.expires));
        }
    }
    assert_eq!(wrong, []);

    // HDFS deletes the old file and creates a new one.
    guarded(&admin, "/lake/in/hadoop").await;
    let create = "PUT /lake/in/hadoop?op=CREATE&data=true&overwrite=true";
    doors.webhdfs(create, b"new").await.ok();
    let public = access(&admin, "/lake/in/public").await;
    assert_eq!(access(&admin, "/lake/in/hadoop").await, public);
    assert_eq!(admin.tier("/lake/in/hadoop").await.unwrap().policy, None);
}

#[tokio::test]
async fn every_way_of_replacing_a_file_keeps_its_owner_acl_and_policy() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("mkdir -p /lake/in");
    require_every_way_to_keep(&cluster).await;
}

#[tokio::test]
async fn they_are_kept_in_format_1_and_in_another_ring() {
    let cluster = Cluster::start_in_format_1(1, &[]);
    let admin = cluster.client().await;
    admin.make_folders("/lake/in").await.unwrap();
    super::move_to_new_ring(&admin, "/lake/in").await;
    require_every_way_to_keep(&cluster).await;
}

#[tokio::test]
async fn the_bytes_of_a_replaced_file_follow_the_policy_that_it_keeps() {
    let cluster = Cluster::start(2, &["extent.replicas=2", "tier.every=1s"]);
    let admin = cluster.client().await;
    put(&admin, "/f", "old").await;
    let cooling = TierPolicy {
        hdd_after_ms: Some(1000),
        ..POLICY
    };
    admin.set_tier("/f", Some(cooling)).await.unwrap();
    admin.put("/f", "new", overwrite()).await.unwrap();
    eventually("the new bytes to move", async || {
        let replicas = &extents(&admin, "/f").await[0].replicas;
        replicas.len() == 1 && replicas[0].tier() == Tier::Hdd
    })
    .await;
}

#[tokio::test]
async fn a_chmod_during_the_upload_holds() {
    for cluster in [Cluster::start(1, &[]), Cluster::start_in_format_1(1, &[])] {
        let client = cluster.client().await;
        put(&client, "/f", "old").await;
        let pause = cluster.arm(1, "put.stored", "pause");
        let meanwhile = async {
            pause.hit().await;
            chmod(&client, "/f", "600").await;
            drop(pause);
        };
        let (stored, ()) = tokio::join!(client.put("/f", "new", overwrite()), meanwhile);
        stored.unwrap();
        assert_eq!(mode(&client, "/f").await, "600");
    }
}

#[tokio::test]
async fn in_format_1_a_replacement_is_closed_until_it_is_restored_and_spares_a_later_file() {
    let cluster = Cluster::start_in_format_1(1, &[]);
    let admin = cluster.client().await;
    guarded(&admin, "/f").await;
    put(&admin, "/other", "").await;
    let other = access(&admin, "/other").await;
    let pause = cluster.arm(1, "succession.made", "pause");
    let meanwhile = async {
        pause.hit().await;
        assert_eq!(mode(&admin, "/f").await, "600");
        admin.rename_over("/other", "/f").await.unwrap();
        drop(pause);
    };
    let (stored, ()) = tokio::join!(admin.put("/f", "new", overwrite()), meanwhile);
    stored.unwrap();
    assert_eq!(access(&admin, "/f").await, other);
    assert_eq!(admin.tier("/f").await.unwrap().policy, None);

    // The library's retry finishes what a failure has cut off.
    let before = guarded(&admin, "/g").await;
    let failure = cluster.arm(1, "succession.made", "fail");
    admin.put("/g", "new", overwrite()).await.unwrap();
    assert!(failure.was_hit());
    assert_eq!(access(&admin, "/g").await, before);
}

#[tokio::test]
async fn a_copy_is_no_more_open_than_its_source_unless_the_caller_asks() {
    for cluster in [Cluster::start(1, &[]), Cluster::start_in_format_1(1, &[])] {
        let client = cluster.client().await;
        let doors = Doors::of(&cluster, &client).await;
        // Its mode is 660, but its group may not read it.
        guarded(&client, "/lake/secret").await;
        put(&client, "/lake/old", "").await;
        for path in ["/lake/old", "/lake/new"] {
            let copy = doors.s3(&format!("PUT {path}"));
            copy.header("x-amz-copy-source", "lake/secret")
                .send()
                .await
                .ok();
            assert_eq!(mode(&client, path).await, "600");
        }
        multipart(&doors, "lake/parts", |part| {
            part.header("x-amz-copy-source", "lake/secret")
        })
        .await;
        assert_eq!(mode(&client, "/lake/parts").await, "600");

        client
            .put("/lake/secret", "", overwrite().mode(0o644))
            .await
            .unwrap();
        let asked = access(&client, "/lake/secret").await;
        assert_eq!((asked.owner.as_str(), asked.mode), ("ann", 0o644));
    }
}

#[tokio::test]
async fn put_and_get_keep_private_files_and_folders_private() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let here = cluster.dir.path();
    fs::create_dir_all(here.join("tree/private/below")).unwrap();
    for folder in ["tree", "tree/private/below"] {
        local_chmod(&here.join(folder), 0o755);
    }
    local_chmod(&here.join("tree/private"), 0o700);
    local_file(&here.join("tree/private/below/plain"), "", 0o644);
    local_file(&here.join("tree/key"), "key", 0o600);
    local_file(&here.join("tree/large"), vec![0; 5 << 20], 0o640);
    local_file(&here.join("tree/plain"), "", 0o666);
    cluster.sh("put -r tree /to/tree");
    cluster.sh("get -r /to/tree back");
    for (name, expected) in [
        ("", "755"),
        ("private", "700"),
        ("private/below", "755"),
        ("key", "600"),
        ("large", "640"),
        ("plain", "644"),
    ] {
        assert_eq!(
            mode(&client, &format!("/to/tree/{name}")).await,
            expected,
            "{name}"
        );
        // The umask may take more away.
        let local = fs::metadata(here.join("back").join(name)).unwrap().mode();
        assert_eq!(
            local & 0o777 & !u32::from_str_radix(expected, 8).unwrap(),
            0,
            "{name}"
        );
    }

    // Whichever of the two is more closed decides.
    cluster.sh("put -f tree/key /to/tree/plain");
    cluster.sh("put -f tree/plain /to/tree/key");
    cluster.sh("put -f tree/large /to/tree/key");
    for path in ["/to/tree/plain", "/to/tree/key"] {
        assert_eq!(mode(&client, path).await, "600");
    }
    cluster.sh("get -f /to/tree/private/below/plain tree/key");
    cluster.sh("get -f /to/tree/key tree/plain");
    for name in ["tree/key", "tree/plain"] {
        assert_eq!(local_mode(&here.join(name)), "600");
    }
}

#[tokio::test]
async fn get_keeps_the_owner_and_acl_of_a_local_file() {
    if !has_root("giving a local file away") {
        return;
    }
    let cluster = Cluster::start(1, &[]);
    put(&cluster.client().await, "/f", "new").await;
    let local = &cluster.dir.path().join("f");
    local_file(local, "old", 0o600);
    std::os::unix::fs::chown(local, Some(1234), Some(2345)).unwrap();
    // As Linux stores user::rw-,user:77:r--,group::---,mask::r--,other::---.
    let entries: [(u16, u16, u32); 5] =
        [(1, 6, !0), (2, 4, 77), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let mut acl = 2u32.to_le_bytes().to_vec();
    for (kind, permissions, id) in entries {
        acl.extend([kind.to_le_bytes(), permissions.to_le_bytes()].concat());
        acl.extend(id.to_le_bytes());
    }
    let name = "system.posix_acl_access";
    rustix::fs::setxattr(local, name, &acl, rustix::fs::XattrFlags::empty()).unwrap();
    cluster.sh("get -f /f f");
    let new = fs::metadata(local).unwrap();
    assert_eq!(fs::read(local).unwrap(), b"new");
    assert_eq!(
        (new.uid(), new.gid(), new.mode() & 0o777),
        (1234, 2345, 0o640)
    );
    let mut kept = vec![0; acl.len()];
    rustix::fs::getxattr(local, name, &mut kept[..]).unwrap();
    assert_eq!(kept, acl);
}
