//! The active format. The fault `newest-format` has a node act as a release that supports formats up to that one.

use std::fs;
use std::path::Path;

use serde_json::json;
use tarn_client::NodeState;

use crate::backups::restore;
use crate::cluster::{Cluster, eventually};
use crate::http::http_get;

fn marked_format(folder: &Path) -> i64 {
    let identity = tarn_proto::settings::read(&folder.join("identity.toml")).unwrap();
    identity["format"].as_integer().unwrap()
}

/// Of the node's own folder and of its disks.
fn marked_formats(cluster: &Cluster, node: usize) -> [i64; 3] {
    [".", "data", "data/hdd"].map(|folder| marked_format(&cluster.node_dir(node).join(folder)))
}

async fn until_all_rings_use(cluster: &Cluster, format: u32) {
    let client = cluster.client().await;
    eventually("the rings' format", async || {
        let report = client.report().await.unwrap();
        report.format == format && report.rings.values().all(|ring| ring.format == format)
    })
    .await;
}

fn refused_start(cluster: &Cluster, node: usize) -> String {
    cluster.fail(&["serve", "--config", &format!("node-{node}/config.toml")])
}

#[tokio::test]
async fn a_new_cluster_starts_in_the_newest_format() {
    let cluster = Cluster::start(4, &[]);
    until_all_rings_use(&cluster, 2).await;
    assert!((1..=4).all(|node| marked_formats(&cluster, node) == [2; 3]));
    assert_eq!(cluster.json(&["admin", "upgrade"]), json!({"format": 2}));
    assert!(cluster.problems("UpgradePossible").is_empty());
    assert!(cluster.sh("status").contains("The cluster uses format 2."));
    assert!(http_get(&cluster.gateway(4), "/metrics").contains("\ntarn_format 2\n"));
    let status = cluster.json(&["status"]);
    assert_eq!(status["nodes"][3]["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(status["nodes"][3]["newest_format"], 2);
}

#[tokio::test]
async fn an_upgrade_is_refused_while_a_node_is_down_or_too_old_and_then_changes_nothing() {
    let mut cluster = Cluster::start_in_format_1(4, &[]);
    cluster.feed(&["put", "-", "/f"], "bytes");
    let refusal = cluster.fail(&["admin", "set", "gc.retention=2d"]);
    assert!(refusal.contains("run `tarn admin upgrade`"), "{refusal}");

    let too_old = cluster.arm(3, "newest-format", "1");
    assert!(cluster.problems("UpgradePossible").is_empty());
    let refusal = cluster.fail(&["admin", "upgrade"]);
    assert!(refusal.contains("replace Tarn on node-3"), "{refusal}");
    drop(too_old);
    cluster.kill(4);
    let refusal = cluster.fail(&["admin", "upgrade"]);
    assert!(refusal.contains("start or remove node-4"), "{refusal}");
    cluster.restart(4);
    cluster.sh("status --wait");
    assert_eq!(cluster.json(&["status"])["format"], 1);
    assert!((1..=4).all(|node| marked_formats(&cluster, node) == [1; 3]));
    assert_eq!(cluster.problems("UpgradePossible").len(), 1);

    assert_eq!(cluster.sh("admin upgrade"), "the cluster uses format 2\n");
    assert!((1..=4).all(|node| marked_formats(&cluster, node) == [2; 3]));
    cluster.sh("admin ring add naming");
    until_all_rings_use(&cluster, 2).await;
    assert_eq!(cluster.sh("cat /f"), "bytes");
    assert!(cluster.sh("admin audit").contains("to format 2"));

    cluster.kill(4);
    cluster.sh("admin upgrade");
    let _too_old = cluster.arm(4, "newest-format", "1");
    let refusal = refused_start(&cluster, 4);
    assert!(
        refusal.contains("the folder uses format 2, which is a newer Tarn's"),
        "{refusal}"
    );
}

#[tokio::test]
async fn an_upgrade_that_is_cut_off_finishes_by_itself() {
    let mut cluster = Cluster::start_in_format_1(3, &[]);
    cluster.feed(&["put", "-", "/f"], "bytes");
    // The command and one node die before that node has prepared.
    let preparing = cluster.arm(3, "refuse-upgrade", "");
    let client = cluster.impatient_client(1).await;
    let command = tokio::spawn(async move { client.admin().upgrade().await });
    eventually("the others", async || {
        (1..=2).all(|node| marked_formats(&cluster, node) == [2; 3])
    })
    .await;
    command.abort();
    cluster.kill(3);
    drop(preparing);
    assert_eq!(marked_formats(&cluster, 3), [1; 3]);
    eventually("the warning", async || {
        cluster.problems("UpgradeUnfinished").len() == 1
    })
    .await;
    assert_eq!(cluster.json(&["status"])["format"], 1);
    cluster.feed(&["append", "/f"], " meanwhile");

    // Then the leader of the cluster ring dies before it has made the format active.
    let prepared = [1, 2, 3].map(|node| cluster.arm(node, "upgrade.prepared", "pause"));
    cluster.restart(3);
    eventually("all to prepare", async || {
        prepared.iter().any(|fault| fault.was_hit())
    })
    .await;
    cluster.crash();
    drop(prepared);
    cluster.up(&[]);
    until_all_rings_use(&cluster, 2).await;
    assert_eq!(cluster.sh("cat /f"), "bytes meanwhile");
    assert!(cluster.problems("UpgradeUnfinished").is_empty());
}

#[tokio::test]
async fn a_backup_names_its_format_and_one_from_before_the_upgrade_restores() {
    let mut cluster = Cluster::start_in_format_1(3, &[]);
    let format_of_backup = |cluster: &Cluster, folder: &str| {
        cluster.sh(&format!("admin backup create {folder}"));
        let files = fs::read_dir(cluster.dir.path().join(folder)).unwrap();
        let mut files = files.map(|file| file.unwrap().path());
        let manifest = fs::read(files.find(|file| file.is_file()).unwrap()).unwrap();
        serde_json::from_slice::<serde_json::Value>(&manifest).unwrap()["format"].clone()
    };
    cluster.feed(&["put", "-", "/before"], "bytes");
    assert_eq!(format_of_backup(&cluster, "backups"), 1);
    cluster.sh("admin upgrade");
    cluster.feed(&["put", "-", "/after"], "bytes");
    assert_eq!(format_of_backup(&cluster, "later"), 2);

    // The folders stay marked, so the upgrade is made again.
    restore(&mut cluster);
    until_all_rings_use(&cluster, 2).await;
    assert_eq!(cluster.sh("cat /before"), "bytes");
    assert!(cluster.fail(&["stat", "/after"]).contains("no such"));
    cluster.sh("admin set gc.retention=2d");
}

#[tokio::test]
async fn a_release_without_the_active_format_cannot_join_and_gets_no_call_through() {
    let mut cluster = Cluster::start(4, &[]);
    let client = cluster.client_of(1).await;
    cluster.kill(4);
    fs::remove_dir_all(cluster.node_dir(4).join("data")).unwrap();
    fs::remove_file(cluster.node_dir(4).join("identity.toml")).unwrap();
    let too_old = cluster.arm(4, "newest-format", "1");
    let refusal = refused_start(&cluster, 4);
    assert!(
        refusal.contains("uses format 2, which is a newer Tarn's") && refusal.contains("upgrade"),
        "{refusal}"
    );
    drop(too_old);
    cluster.restart(4);

    // One that finds no seed at its start is kept out by each node that it meets later.
    cluster.stop();
    cluster.restart(4);
    let _too_old = cluster.arm(4, "newest-format", "1");
    for node in 1..=3 {
        cluster.restart(node);
    }
    eventually("the warning", async || {
        cluster
            .log(4)
            .contains("uses format 2, which is a newer Tarn's")
    })
    .await;
    eventually("the node to be down", async || {
        client.status().await.unwrap().nodes[3].state() == NodeState::Down
    })
    .await;
    assert!(http_get(&cluster.gateway(4), "/readyz").contains("out of touch"));
}
