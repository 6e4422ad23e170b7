//! From the first release to this build, with real binaries of both. `make upgrade-test` builds the first release.

#![allow(
    clippy::unwrap_used,
    reason = "a test fails by panicking, in its helpers too"
)]

#[expect(dead_code, reason = "the other tests use the rest")]
#[path = "../e2e/cluster/mod.rs"]
mod cluster;
#[expect(dead_code, reason = "the other tests use the rest")]
#[path = "../e2e/http.rs"]
mod http;
#[path = "../e2e/upgrades/load.rs"]
mod load;
mod manual;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use self::cluster::{
    Cluster, binary_under_test, eventually, files_below, noise, put, until_healthy,
};
use self::load::Load;

fn first_release() -> PathBuf {
    let binary = std::env::var_os("TARN_FIRST_RELEASE");
    binary.expect("run this with `make upgrade-test`").into()
}

/// A cluster of the first release, with a file in object storage.
fn old_cluster(nodes: usize) -> Cluster {
    let mut cluster = Cluster::empty(nodes);
    cluster.binary = first_release();
    cluster.up(&["gc.retention=30d"]);
    let bucket = cluster.dir.path().join("bucket");
    cluster.sh(&format!("admin remote add file://{}", bucket.display()));
    cluster.feed(&["put", "-", "/remote"], "in object storage");
    cluster.sh("tier set /remote remote --wait");
    cluster
}

/// Has the first release's command line work in a `folder` of its own, with every kind of request.
fn use_old_command_line(cluster: &mut Cluster, folder: &str) {
    let binary = std::mem::replace(&mut cluster.binary, first_release());
    cluster.feed(&["put", "-", &format!("/{folder}/a")], "one ");
    cluster.feed(&["append", &format!("/{folder}/b")], "two three");
    let script = "concat /_/a /_/b; mv /_/a /_/c; truncate /_/c 7; chmod 600 /_/c; rm /_/c; undelete /_/c; \
                  tier set /_ hdd --wait; admin account create _; ls -R /_; df; admin jobs; fsck /_; status --wait";
    for line in script.replace('_', folder).split("; ") {
        cluster.sh(line);
    }
    assert_eq!(
        cluster.sh(&format!("cat /{folder}/c /remote")),
        "one twoin object storage"
    );
    cluster.sh(&format!("admin backup create {folder}"));
    cluster.binary = binary;
}

async fn replace_all(cluster: &mut Cluster, load: &mut Load, binary: &Path) {
    let shell = manual::start(cluster, "One node at a time", binary);
    assert_eq!(manual::finish(shell, cluster, load).await, [1, 2, 3]);
    let release = cluster.sh("--version");
    for node in cluster.json(&["status"])["nodes"].as_array().unwrap() {
        assert!(release.ends_with(&format!(" {}\n", node["version"].as_str().unwrap())));
    }
}

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let read = |file: PathBuf| (file.clone(), fs::read(file).unwrap());
    files_below(folder).into_iter().map(read).collect()
}

fn set_index_url(cluster: &Cluster, published: &Value) {
    let file = cluster.node_dir(1).join("config.toml");
    let text = fs::read_to_string(&file).unwrap();
    fs::write(
        file,
        format!("{text}\n[index]\nurl = {}\n", published["urls"][0]),
    )
    .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_under_load_goes_forward_and_back_and_is_upgraded_without_an_error() {
    let (old, new) = (first_release(), binary_under_test());
    let mut cluster = old_cluster(3);
    let client = cluster.client().await;
    let data = noise(1, 10 << 20);
    put(&client, "/large", &data).await;
    let mut load = Load::start(&cluster).await;
    let backup = manual::start(&cluster, "Before you start", &new);
    manual::finish(backup, &mut cluster, &mut load).await;
    assert!(
        client
            .admin()
            .upgrade()
            .await
            .unwrap_err()
            .to_string()
            .contains("older release")
    );

    replace_all(&mut cluster, &mut load, &new).await;
    assert_eq!(cluster.json(&["status"])["format"], 1);
    use_old_command_line(&mut cluster, "forward");
    cluster.sh("admin remote publish");
    replace_all(&mut cluster, &mut load, &old).await;
    use_old_command_line(&mut cluster, "back");
    replace_all(&mut cluster, &mut load, &new).await;
    assert_eq!(cluster.problems("UpgradePossible").len(), 1);

    // One node is killed when the others have prepared for the upgrade, and it has not.
    load.avoid(&cluster, 2);
    let slow = cluster.arm(2, "refuse-upgrade", "");
    let upgrade = manual::start(&cluster, "Making the new format active", &new);
    eventually("the upgrade to begin", async || {
        cluster.problems("UpgradeUnfinished").len() == 1
    })
    .await;
    cluster.kill(2);
    drop(slow);
    load.until_all_have_worked().await;
    cluster.restart(2);
    manual::finish(upgrade, &mut cluster, &mut load).await;
    let report = client.report().await.unwrap();
    assert!(report.format == 2 && report.rings.values().all(|ring| ring.format == 2));
    assert!(
        cluster
            .sh("admin settings")
            .lines()
            .any(|line| line.starts_with("gc.retention") && line.contains(" 30d "))
    );
    use_old_command_line(&mut cluster, "upgraded");
    load.finish().await;
    assert!(client.read("/large").await.unwrap() == data);
    assert_eq!(cluster.sh("cat /forward/c /back/c"), "one twoone two");
    until_healthy(&client).await;
    let published = cluster.json(&["admin", "remote", "publish"]);

    cluster.stop();
    cluster.binary = old;
    set_index_url(&cluster, &published);
    for node in 1..=3 {
        let before = contents(&cluster.node_dir(node));
        let refusal = cluster.fail(&["serve", "--config", &format!("node-{node}/config.toml")]);
        assert!(
            refusal.contains("the folder uses format 2, which is a newer Tarn's"),
            "{refusal}"
        );
        assert!(contents(&cluster.node_dir(node)) == before);
    }

    // Nor does it restore what the upgraded cluster has written, even into an empty folder.
    let config = fs::read(cluster.node_dir(1).join("config.toml")).unwrap();
    fs::remove_dir_all(cluster.node_dir(1)).unwrap();
    fs::create_dir(cluster.node_dir(1)).unwrap();
    fs::write(cluster.node_dir(1).join("config.toml"), config).unwrap();
    let restore = |source| ["restore", source, "--config", "node-1/config.toml"];
    assert!(
        cluster
            .fail(&restore("--from-index"))
            .contains("only a newer Tarn reads")
    );
    cluster.fail(&restore("upgraded"));
    assert!(!cluster.node_dir(1).join("rings").exists());

    // This build does, although the old command line made that backup.
    cluster.binary = new;
    assert!(
        cluster
            .run_with_input(&restore("upgraded"), b"")
            .status
            .success()
    );
    cluster.up(&[]);
    assert_eq!(cluster.json(&["status"])["format"], 2);
    assert!(client.read("/large").await.unwrap() == data);
}

#[test]
fn a_backup_and_a_checkpoint_of_the_first_release_restore_on_this_build() {
    for source in ["backups", "--from-index"] {
        let mut cluster = old_cluster(1);
        cluster.feed(&["put", "-", "/local"], "on a disk");
        cluster.sh("admin backup create backups");
        let published = cluster.json(&["admin", "remote", "publish"]);
        cluster.stop();
        set_index_url(&cluster, &published);
        fs::remove_dir_all(cluster.node_dir(1).join("rings")).unwrap();

        cluster.binary = binary_under_test();
        let restore =
            cluster.run_with_input(&["restore", source, "--config", "node-1/config.toml"], b"");
        assert!(restore.status.success(), "{restore:?}");
        cluster.up(&[]);
        assert_eq!(cluster.json(&["status"])["format"], 1);
        assert_eq!(
            cluster.sh("cat /local /remote"),
            "on a diskin object storage"
        );
        assert_eq!(cluster.json(&["admin", "upgrade"])["format"], 2);
        assert_eq!(
            cluster.sh("cat /local /remote"),
            "on a diskin object storage"
        );
    }
}

#[tokio::test]
async fn a_new_gateway_frees_no_trash_while_it_cannot_ask_the_others_for_their_retention() {
    let mut cluster = old_cluster(3);
    let id = |node: &usize| {
        let identity = tarn_proto::settings::read(&cluster.node_dir(*node).join("identity.toml"));
        identity.unwrap()["node_id"].as_integer()
    };
    // The gateway with the lowest id runs the collector.
    let on_duty = (1..=3).min_by_key(id).unwrap();
    cluster.binary = binary_under_test();
    cluster.reconfigure(on_duty, &["gc.retention=0s"]);
    cluster.sh("status --wait");
    assert_eq!(cluster.problems("MixedVersions").len(), 1);
    cluster.feed(&["put", "-", "/deleted"], "bytes");
    cluster.sh("rm /deleted");
    // Several rounds of the collector.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    cluster.sh("undelete /deleted");
    assert_eq!(cluster.sh("cat /deleted"), "bytes");
}
