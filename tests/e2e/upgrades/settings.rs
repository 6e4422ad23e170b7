//! The settings that hold for the whole cluster.

use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Value, json};
use tarn_client::Client;

use crate::backups::restore;
use crate::cluster::{Cluster, eventually, extents, put};

fn setting(cluster: &Cluster, key: &str) -> Value {
    let settings = cluster.json(&["admin", "settings"]);
    let mut settings = settings.as_array().unwrap().iter();
    settings
        .find(|setting| setting["key"] == key)
        .unwrap()
        .clone()
}

async fn until_all_use(cluster: &Cluster, key: &str, value: &str) {
    for client in cluster.client_of_each().await {
        eventually(value, async || {
            let settings = client.admin().settings().await.unwrap();
            settings
                .iter()
                .any(|setting| setting.key == key && setting.value == value)
        })
        .await;
    }
}

/// Deletes a file, and says whether the collector frees it within a few of its rounds.
async fn is_freed_soon(client: &Client, path: &str) -> bool {
    put(client, path, "bytes").await;
    client.delete(path).await.unwrap();
    for _ in 0..10 {
        let deleted: Vec<_> = client.list_deleted().try_collect().await.unwrap();
        if deleted
            .iter()
            .all(|deleted| deleted.entry.as_ref().unwrap().path != path)
        {
            return true;
        }
        tokio::time::sleep(Duration::from_millis(400)).await;
    }
    false
}

async fn a_shorter_retention_on_one_node_frees_nothing(cluster: &mut Cluster) {
    let client = cluster.client().await;
    let id = |node: &usize| {
        let identity = tarn_proto::settings::read(&cluster.node_dir(*node).join("identity.toml"));
        identity.unwrap()["node_id"].as_integer()
    };
    // The gateway with the lowest id runs the collector.
    let mut nodes = [1, 2, 3];
    nodes.sort_by_key(id);
    cluster.reconfigure(nodes[0], &["gc.retention=0s"]);
    cluster.sh("status --wait");
    assert!(!is_freed_soon(&client, "/kept").await);
    let on_duty = format!("node-{}", nodes[0]);
    assert_eq!(
        cluster.problems("SettingsDiffer"),
        [format!(
            "The cluster uses gc.retention = 30d, but the configuration file says 0s on {on_duty}."
        )]
    );
    assert_eq!(
        setting(cluster, "gc.retention")["differing"],
        json!({on_duty: "0s"})
    );

    // The way of the first release: change every file, and restart the nodes in turn.
    for node in &nodes[1..] {
        cluster.reconfigure(*node, &["gc.retention=0s"]);
    }
    eventually("the collector", async || {
        is_freed_soon(&client, "/freed").await
    })
    .await;
    until_all_use(cluster, "gc.retention", "0s").await;
    assert_eq!(cluster.problems("SettingsDiffer"), [""; 0]);
}

#[tokio::test]
async fn in_format_1_the_safest_value_decides() {
    let mut cluster = Cluster::start_in_format_1(3, &["gc.retention=30d"]);
    a_shorter_retention_on_one_node_frees_nothing(&mut cluster).await;

    cluster.reconfigure(1, &["extent.max_size=1MiB"]);
    cluster.reconfigure(2, &["gc.retention=9d"]);
    cluster.sh("status --wait");
    cluster.sh("admin upgrade");
    cluster.reconfigure(2, &["gc.retention=1d"]);
    until_all_use(&cluster, "gc.retention", "9d").await;
    until_all_use(&cluster, "extent.max_size", "1MiB").await;
}

#[tokio::test]
async fn in_format_1_nothing_is_freed_while_a_gateway_with_an_unknown_retention_is_down() {
    let mut cluster = Cluster::start_in_format_1(4, &["gc.retention=0s"]);
    cluster.reconfigure(4, &["gc.retention=30d"]);
    cluster.stop();
    (1..=3).for_each(|node| cluster.restart(node));
    let client = cluster.client().await;
    eventually("the notice", async || {
        let problems = client
            .status()
            .await
            .map(|status| status.problems)
            .unwrap_or_default();
        problems
            .iter()
            .any(|problem| problem.name == "CollectorWaiting" && problem.text.contains("node-4"))
    })
    .await;
    assert!(!is_freed_soon(&client, "/kept").await);
    cluster.sh("admin node remove node-4");
    eventually("the collector", async || {
        is_freed_soon(&client, "/freed").await
    })
    .await;
}

#[tokio::test]
async fn in_format_2_the_map_follows_the_files_only_when_all_agree() {
    let mut cluster = Cluster::start(3, &["gc.retention=30d"]);
    a_shorter_retention_on_one_node_frees_nothing(&mut cluster).await;
}

#[tokio::test]
async fn a_setting_holds_on_every_gateway_at_once_and_outlasts_restarts_and_a_restore() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.run(&[
        "admin",
        "set",
        "extent.replicas = 2",
        "gc.retention=\"30 days\"",
    ]);
    for (index, client) in cluster.client_of_each().await.iter().enumerate() {
        let path = &format!("/{index}");
        put(client, path, "bytes").await;
        assert_eq!(extents(client, path).await[0].replicas.len(), 2);
    }
    assert!(
        cluster
            .sh("admin audit")
            .contains("extent.replicas=2, gc.retention=30d")
    );
    assert_eq!(cluster.problems("SettingsDiffer"), [""; 0]);
    cluster.sh("admin backup create backups");
    restore(&mut cluster);
    assert_eq!(
        setting(&cluster, "gc.retention"),
        json!({"key": "gc.retention", "value": "30d", "pinned": true, "differing": {}})
    );

    cluster.stop();
    cluster.up(&["gc.retention=7d"]);
    cluster.sh("status --wait");
    assert_eq!(setting(&cluster, "gc.retention")["value"], "30d");
    assert_eq!(cluster.problems("SettingsDiffer").len(), 1);
    cluster.sh("admin unset gc.retention");
    assert_eq!(setting(&cluster, "gc.retention")["value"], "7d");
}

#[tokio::test]
async fn a_shorter_pause_wakes_a_job_that_is_waiting() {
    let cluster = Cluster::start(1, &["tier.every=1d", "pack.max_wait=1d"]);
    let client = cluster.client().await;
    put(&client, "/f", "bytes").await;
    cluster.sh("tier set /f hdd");
    cluster.sh("admin set tier.every=1s");
    eventually("the move", async || {
        extents(&client, "/f").await[0].replicas[0].tier() == tarn_client::Tier::Hdd
    })
    .await;
}

#[test]
fn a_mistake_names_its_key_and_changes_no_setting() {
    let cluster = Cluster::start(1, &[]);
    let before = cluster.sh("admin settings");
    let mistakes = [
        ("retention=1d", "did you mean gc.retention?"),
        ("node.name=x", "not a setting of the whole cluster"),
        ("gc.retention", "is not KEY=VALUE"),
        ("gc.retention=30", "gc.retention: \"30\" is not a duration"),
        ("gc.retention=4000d", "at most 3650d"),
        ("extent.replicas=0", "extent.replicas"),
        ("extent.replicas=-1", "not a whole number"),
        ("extent.tier=remote", "not ssd or hdd"),
        ("index.max_stale=3h", "less than remote.delete_after"),
        ("pack.max_wait=5m", "set twice"),
        ("extent.tier=a\nb", "a\\nb"),
    ];
    for (assignment, expected) in mistakes {
        let refusal = cluster.fail(&["admin", "set", "pack.max_wait=1m", assignment]);
        assert!(refusal.contains(expected), "{assignment}: {refusal}");
    }
    assert!(
        cluster
            .fail(&["admin", "unset", "nothing"])
            .contains("not a setting")
    );
    assert_eq!(cluster.sh("admin settings"), before);
}
