//! A cluster that is unwell says so: in `tarn status`, in `tarn admin events` and in its logs.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use tarn_client::{Client, Config};

use crate::cluster::{Cluster, eventually, has_root, put, until_healthy};
use crate::faults::image::Image;

/// The time of each event that has these `words`.
fn events(cluster: &Cluster, words: &str) -> Vec<u64> {
    let events = cluster.json(&["admin", "events"]);
    let events = events.as_array().unwrap().iter();
    let matching = events.filter(|event| event["text"].as_str().unwrap().contains(words));
    matching
        .map(|event| event["time"].as_u64().unwrap())
        .collect()
}

async fn until_event(cluster: &Cluster, words: &str) -> u64 {
    let mut first = None;
    eventually(words, async || {
        first = events(cluster, words).first().copied();
        first.is_some()
    })
    .await;
    first.unwrap()
}

fn since(cluster: &Cluster, name: &str) -> Option<u64> {
    let status = cluster.json(&["status"]);
    let mut problems = status["problems"].as_array().unwrap().iter();
    problems
        .find(|problem| problem["name"] == name)
        .map(|problem| problem["since"].as_u64().unwrap())
}

#[tokio::test]
async fn the_survivor_of_two_deaths_tells_of_the_loss_and_of_the_return() {
    let mut cluster = Cluster::start(3, &[]);
    let config = Config::load(cluster.dir.path().join("client.toml")).unwrap();
    let client = Client::connect(config.retry_for(Duration::from_secs(1)))
        .await
        .unwrap();
    // Through the survivor, which thereby knows the token's key before the quorum is lost.
    put(&cluster.client_of(1).await, "/f", "bytes").await;
    let killed = tarn_proto::now();
    cluster.kill(2);
    cluster.kill(3);

    let noticed = until_event(&cluster, "no quorum in ring 1 (cluster)").await;
    until_event(&cluster, "node-3 is down or out of reach").await;
    assert!(cluster.log(1).contains("no quorum in ring 1"));
    assert!(
        cluster
            .sh("admin events")
            .contains("node-2 and node-3 recorded are missing")
    );
    for name in ["RingWithoutLeader", "NodeDown"] {
        assert!(
            (killed..noticed).contains(&since(&cluster, name).unwrap()),
            "{name}"
        );
    }
    eventually("failing requests", async || {
        // Whichever gateway the client has tried last.
        let error = client.stat("/f").await.unwrap_err().to_string();
        assert!(error.contains("ring 2 (naming)"), "{error}");
        since(&cluster, "RequestsFailing").is_some()
            && !events(&cluster, "requests have failed").is_empty()
    })
    .await;

    cluster.restart(2);
    cluster.restart(3);
    for words in [
        "the quorum is back in ring 1",
        "node-2 is back",
        "node-3 did not stop cleanly",
    ] {
        assert!(until_event(&cluster, words).await > noticed, "{words}");
    }
    eventually("a leader", async || {
        events(&cluster, "now leads").last() > Some(&noticed)
    })
    .await;
    eventually("health", async || cluster.sh("status").contains("Healthy")).await;

    // Events outlast a restart, and a clean stop is told apart.
    cluster.signal(1, Signal::TERM);
    cluster.wait_until_gone(1);
    cluster.restart(1);
    until_event(&cluster, "node-1 begins a clean stop").await;
    assert_eq!(until_event(&cluster, "no quorum in ring 1").await, noticed);
    assert_eq!(events(&cluster, "node-1 did not stop cleanly"), [0; 0]);
    assert_eq!(
        cluster.json(&["admin", "events", "--since", "0"]),
        serde_json::json!([])
    );
}

#[tokio::test]
async fn status_and_events_name_a_storage_account_that_is_away() {
    let cluster = Cluster::start(1, &[]);
    let [bucket, away] = ["bucket", "away"].map(|name| cluster.dir.path().join(name));
    cluster.sh(&format!("admin remote add file://{}", bucket.display()));
    cluster.feed(&["put", "-", "/f"], "bytes");
    cluster.sh("tier set /f remote --wait");
    fs::rename(&bucket, &away).unwrap();
    cluster
        .impatient_client(1)
        .await
        .read("/f")
        .await
        .unwrap_err();
    eventually("the problem", async || {
        since(&cluster, "RemoteFailing").is_some()
    })
    .await;
    assert!(!cluster.sh("status").contains("Healthy"));
    until_event(&cluster, "a storage account is failing").await;
    fs::rename(&away, &bucket).unwrap();
    until_event(&cluster, "a storage account works again").await;
    eventually("its end", async || {
        since(&cluster, "RemoteFailing").is_none()
    })
    .await;
}

#[tokio::test]
async fn a_disk_that_is_not_mounted_takes_no_data_until_it_is_replaced() {
    let mut cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    put(&client, "/before", "bytes").await;
    let [data, away] = ["data", "away"].map(|name| cluster.node_dir(3).join(name));
    cluster.kill(3);
    fs::rename(&data, &away).unwrap();
    fs::create_dir(&data).unwrap();
    cluster.restart(3);
    eventually("the problem", async || {
        cluster.problems("DiskFailed").len() == 2
    })
    .await;
    let remedy = "tarn admin disk replace node-3";
    assert!(cluster.sh("status").contains(remedy) && cluster.log(3).contains(remedy));
    put(&cluster.client_of(3).await, "/meanwhile", "bytes").await;
    assert_eq!(fs::read_dir(&data).unwrap().count(), 0);

    // It is mounted after all, and a restart takes it back.
    fs::rename(&away, &data).unwrap();
    assert!(
        cluster
            .fail(&["admin", "disk", "replace", "node-3", "data"])
            .contains("is not empty")
    );
    cluster.kill(3);
    cluster.restart(3);
    until_healthy(&client).await;
    assert_eq!(cluster.problems("DiskFailed"), [""; 0]);

    cluster.kill(3);
    fs::remove_dir_all(&data).unwrap();
    cluster.restart(3);
    assert!(
        cluster
            .fail(&["admin", "disk", "replace", "node-3", "/other"])
            .contains("not one of its disks")
    );
    assert!(
        cluster
            .fail(&["admin", "disk", "replace", "node-9", "data"])
            .contains("no such node")
    );
    assert!(!data.exists());
    cluster.run(&["admin", "disk", "replace", "node-3", data.to_str().unwrap()]);
    assert_eq!(cluster.problems("DiskFailed"), [""; 0]);
    until_healthy(&client).await;
    assert_eq!(cluster.replicas(3).len(), 2);
}

#[tokio::test]
async fn a_new_disk_that_is_really_mounted_is_taken_and_a_bare_mount_point_is_not() {
    if !has_root("a_new_disk_that_is_really_mounted_is_taken_and_a_bare_mount_point_is_not") {
        return;
    }
    let mut cluster = Cluster::empty(1);
    let mount_point = cluster.node_dir(1).join("disk");
    let mount = |cluster: &Cluster, name| {
        Image::create(cluster.dir.path().join(name), &mount_point, 64 << 20)
    };
    let old = mount(&cluster, "old.img");
    cluster.up(&["storage.disks=ssd:data,ssd:disk/tarn"]);
    cluster.stop();
    drop(old);
    cluster.up(&[]);
    assert_eq!(cluster.problems("DiskFailed").len(), 1);
    assert_eq!(fs::read_dir(&mount_point).unwrap().count(), 0);
    cluster.stop();
    let _new = mount(&cluster, "new.img");
    cluster.up(&[]);
    assert_eq!(cluster.problems("DiskFailed"), [""; 0]);
    cluster.stop();
}

#[test]
fn df_counts_a_file_system_once_and_its_reserve_as_unused() {
    // Six folders, all on one file system.
    let cluster = Cluster::start(3, &[]);
    let stats = rustix::fs::statvfs(cluster.dir.path()).unwrap();
    let df = cluster.json(&["df"]);
    assert_eq!(df["disks"].as_array().unwrap().len(), 6);
    let [capacity, used, available] =
        ["capacity", "used", "available"].map(|key| df[key].as_u64().unwrap());
    assert_eq!(capacity, stats.f_blocks * stats.f_frsize);
    assert_eq!(
        capacity - used - available,
        (stats.f_bfree - stats.f_bavail) * stats.f_frsize
    );
}

#[test]
fn jobs_that_have_had_nothing_to_do_are_only_counted() {
    let cluster = Cluster::start(1, &[]);
    let [shown, all] = ["admin jobs", "admin jobs --all"].map(|command| cluster.sh(command));
    assert!(
        !shown.contains("rebalance") && shown.contains("--all lists them"),
        "{shown}"
    );
    assert!(all.contains("rebalance"));
    assert!(
        cluster
            .json(&["admin", "jobs"])
            .to_string()
            .contains("rebalance")
    );
}
