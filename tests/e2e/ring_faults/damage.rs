//! A node whose rings' files are torn, cut, rotten, old or wrong.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use futures::future::join_all;
use rustix::process::Signal;
use tarn_client::Client;

use super::{long_path, make_long_folders};
use crate::cluster::{
    Cluster, Process, appending, eventually, files_below, number, put, ring, tarn,
};
use crate::http::{http_get, status_of};

const FILES: usize = 40;
const LONG_FOLDERS: u64 = 400;

async fn cluster_with_files(nodes: usize) -> Cluster {
    let cluster = Cluster::start(nodes, &[]);
    let client = cluster.client().await;
    join_all(
        (0..FILES).map(async |index| put(&client, &format!("/{index}"), index.to_string()).await),
    )
    .await;
    until_members_agree(&client).await;
    cluster
}

async fn until_members_agree(client: &Client) {
    eventually("all members to apply everything", async || {
        client.status().await.unwrap().rings.iter().all(|ring| {
            let members = &ring.members;
            members.len() == ring.voters.len()
                && members
                    .iter()
                    .all(|member| member.applied == members[0].applied)
        })
    })
    .await;
}

async fn assert_files(client: &Client) {
    for index in 0..FILES {
        assert_eq!(
            client.read(&format!("/{index}")).await.unwrap(),
            index.to_string()
        );
    }
}

/// The largest file of a node's `store` that has this `extension`.
fn largest(cluster: &Cluster, node: usize, store: &str, extension: &str) -> PathBuf {
    let files = files_below(&cluster.node_dir(node).join("rings").join(store));
    let files = files
        .into_iter()
        .filter(|file| file.extension() == Some(extension.as_ref()));
    files
        .max_by_key(|file| file.metadata().unwrap().len())
        .unwrap()
}

fn change(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

fn cut_log_to_half(cluster: &Cluster, node: usize) {
    change(&largest(cluster, node, "log", "log"), |bytes| {
        bytes.truncate(bytes.len() / 2)
    });
}

/// Flips bits among the long folders' rows, which fill the middle of the file. The node may be running.
fn rot_rows(cluster: &Cluster, node: usize) {
    let path = largest(cluster, node, "state", "sst");
    let bytes = fs::read(&path).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    for at in (40..57).map(|percent| bytes.len() * percent / 100) {
        file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap();
    }
}

fn node_id(cluster: &Cluster, node: usize) -> i64 {
    let identity =
        tarn_proto::settings::read(&cluster.node_dir(node).join("identity.toml")).unwrap();
    identity["node_id"].as_integer().unwrap()
}

fn set_aside(cluster: &Cluster, node: usize) -> usize {
    let names = fs::read_dir(cluster.node_dir(node))
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    names
        .filter(|name| name.to_str().unwrap().starts_with("rings-until-"))
        .count()
}

/// Starts a node that may never get ready.
fn launch(cluster: &Cluster, node: usize) -> Process {
    let dir = cluster.node_dir(node);
    let mut command = tarn();
    command
        .args(["serve", "--config"])
        .arg(dir.join("config.toml"));
    Process::spawn(command.stderr(appending(&dir.join("log"))))
}

async fn until_logged(cluster: &Cluster, node: usize, words: &str) {
    eventually(words, async || cluster.log(node).contains(words)).await;
}

/// Requires that `node` names the `cause`, gives up its `old` id, and that the cluster gets back to full health.
async fn assert_rebuilds(cluster: &Cluster, node: usize, old: i64, cause: &str) {
    until_logged(cluster, node, cause).await;
    eventually("a new id", async || node_id(cluster, node) != old).await;
    cluster.sh("status --wait --timeout 80s");
    assert!(http_get(&cluster.gateway(node), "/metrics").contains("tarn_rings_damaged 0"));
    assert_files(&cluster.client_of(node).await).await;
}

#[tokio::test]
async fn a_power_cut_that_tears_every_log_loses_nothing_and_rebuilds_nothing() {
    let mut cluster = cluster_with_files(3).await;
    cluster.crash();
    for node in 1..=3 {
        change(&largest(&cluster, node, "log", "log"), |bytes| {
            // The header and the first bytes of a record, whose other pages did not reach the disk.
            bytes.extend_from_within(..20);
            bytes.extend([0; 8192]);
        });
    }
    cluster.up(&[]);
    assert_files(&cluster.client().await).await;
    for node in 1..=3 {
        assert_eq!(set_aside(&cluster, node), 0);
        assert!(cluster.log(node).contains("torn write"));
        assert!(
            http_get(&cluster.gateway(node), "/metrics")
                .contains("tarn_torn_writes_total{of=\"rings\"} 1")
        );
    }
}

#[tokio::test]
async fn a_member_with_a_cut_log_rebuilds_and_can_then_be_relied_on() {
    let mut cluster = cluster_with_files(3).await;
    let old = node_id(&cluster, 3);
    cluster.kill(3);
    cut_log_to_half(&cluster, 3);
    cluster.restart(3);
    assert_rebuilds(&cluster, 3, old, "has lost the last").await;
    assert!(http_get(&cluster.gateway(3), "/metrics").contains("tarn_rings_set_aside 1"));
    let metrics = http_get(&cluster.gateway(3), "/metrics");
    let inherited = metrics
        .lines()
        .find_map(|line| line.strip_prefix("tarn_job_done_total{name=\"inherit replicas\"} "));
    assert!(inherited.unwrap().parse::<usize>().unwrap() > 0);

    cluster.kill(1);
    let client = cluster.client_of(3).await;
    put(&client, "/after", "written").await;
    assert_files(&client).await;
}

#[tokio::test]
async fn a_member_whose_log_file_is_gone_rebuilds_even_if_it_is_its_own_only_seed() {
    let mut cluster = cluster_with_files(3).await;
    let old = node_id(&cluster, 1);
    cluster.kill(1);
    fs::remove_file(largest(&cluster, 1, "log", "log")).unwrap();
    let file = cluster.node_dir(1).join("config.toml");
    let mut config = tarn_proto::settings::read(&file).unwrap();
    config["cluster"]["seeds"] = vec![cluster.peer_address(1)].into();
    fs::write(file, config.to_string()).unwrap();
    cluster.restart(1);
    assert_rebuilds(&cluster, 1, old, "files are damaged").await;
}

#[tokio::test]
async fn members_whose_stores_do_not_open_rebuild() {
    let mut cluster = cluster_with_files(3).await;
    for node in [2, 3] {
        let old = node_id(&cluster, node);
        cluster.signal(node, Signal::TERM);
        cluster.wait_until_gone(node);
        let cause = if node == 2 {
            fs::write(cluster.node_dir(node).join("rings/log/CURRENT"), "garbage").unwrap();
            "CURRENT file"
        } else {
            fs::remove_file(largest(&cluster, node, "state", "sst")).unwrap();
            ".sst"
        };
        cluster.restart(node);
        assert_rebuilds(&cluster, node, old, cause).await;
    }
}

#[tokio::test]
async fn a_leader_tells_a_member_whose_files_were_put_back_from_an_old_copy() {
    let mut cluster = cluster_with_files(3).await;
    let client = cluster.client_of(1).await;
    let old = node_id(&cluster, 3);
    let [rings, copy] = ["rings", "copy"].map(|name| cluster.node_dir(3).join(name));
    cluster.kill(3);
    assert!(
        Command::new("cp")
            .arg("-a")
            .args([&rings, &copy])
            .status()
            .unwrap()
            .success()
    );
    cluster.restart(3);
    put(&client, "/later", "acknowledged").await;
    until_members_agree(&client).await;

    cluster.kill(3);
    fs::remove_dir_all(&rings).unwrap();
    fs::rename(copy, rings).unwrap();
    let _node = launch(&cluster, 3);
    assert_rebuilds(&cluster, 3, old, "which it had acknowledged to its leader").await;
    assert!((cluster.log(1) + &cluster.log(2)).contains("a member has lost entries"));
    assert_eq!(client.read("/later").await.unwrap(), "acknowledged");
}

/// A cluster whose long folders are in its files of rows, and in no cache.
async fn cluster_with_cold_rows() -> Cluster {
    let mut cluster = cluster_with_files(3).await;
    let client = cluster.client().await;
    make_long_folders(&client, LONG_FOLDERS).await;
    until_members_agree(&client).await;
    cluster.stop();
    let flushed = [1, 2, 3].map(|node| largest(&cluster, node, "state", "sst"));
    cluster.up(&[]);
    // Or that compaction would be the first to meet the rot.
    eventually("RocksDB to rewrite the files", async || {
        flushed.iter().all(|file| !file.exists())
    })
    .await;
    cluster
}

#[tokio::test]
async fn a_leader_with_rotten_rows_fails_no_read_and_rebuilds() {
    let cluster = cluster_with_cold_rows().await;
    let client = cluster.client().await;
    // Once the second node leads the naming ring, the ring is not handed on again.
    eventually("the lasting leader", async || {
        ring(&client, "naming").await.leader == "node-2"
    })
    .await;
    let old = node_id(&cluster, 2);
    rot_rows(&cluster, 2);
    for index in 0..LONG_FOLDERS {
        client.stat(&long_path(index)).await.unwrap();
    }
    assert_rebuilds(&cluster, 2, old, "checksum mismatch").await;
}

#[tokio::test]
async fn comparing_finds_rot_on_a_follower() {
    let cluster = cluster_with_cold_rows().await;
    let old = node_id(&cluster, 3);
    rot_rows(&cluster, 3);
    let _soon = [1, 2, 3].map(|node| cluster.arm(node, "compare-members-now", ""));
    assert_rebuilds(&cluster, 3, old, "checksum mismatch").await;
}

#[tokio::test]
async fn comparing_a_busy_ring_finds_only_the_member_that_differs() {
    let cluster = cluster_with_files(3).await;
    let client = cluster.client().await;
    // More than one slice.
    make_long_folders(&client, 1200).await;
    let naming = ring(&client, "naming").await;
    let wrong = number(&naming.leader) % 3 + 1;
    let old = node_id(&cluster, wrong);
    let losing = cluster.arm(wrong, "lose-writes-of-ring", &naming.id.to_string());
    client
        .set_attribute("/long", "a", "lost on one member")
        .await
        .unwrap();
    until_members_agree(&client).await;
    drop(losing);

    let _soon = [1, 2, 3].map(|node| cluster.arm(node, "compare-members-now", ""));
    let writers = join_all((0..4).map(async |writer| {
        for index in 0.. {
            client
                .make_folder(&format!("/{writer}-{index}"))
                .await
                .unwrap();
        }
    }));
    tokio::select! {
        _ = writers => unreachable!(),
        () = until_logged(&cluster, wrong, "differ from the majority's after entry") => {}
    }
    assert_rebuilds(&cluster, wrong, old, "files are damaged").await;
    for node in 1..=3 {
        assert_eq!(set_aside(&cluster, node), usize::from(node == wrong));
    }
}

#[tokio::test]
async fn a_damaged_member_waits_for_a_sound_majority_and_lends_it_no_vote() {
    let mut cluster = cluster_with_files(3).await;
    let old = node_id(&cluster, 3);
    cluster.crash();
    cut_log_to_half(&cluster, 3);
    let _nodes = [1, 3].map(|node| launch(&cluster, node));
    until_logged(&cluster, 3, "Bring the other members back").await;
    let status = cluster.client_of(1).await.status().await.unwrap();
    assert!(status.rings.iter().all(|ring| ring.leader.is_empty()));
    assert!(status.nodes[2].unready.contains("damaged"));
    assert_eq!((node_id(&cluster, 3), set_aside(&cluster, 3)), (old, 0));

    cluster.restart(2);
    assert_rebuilds(&cluster, 3, old, "has lost the last").await;
}

#[tokio::test]
async fn two_members_with_rotten_rows_keep_their_files_and_their_ring() {
    let cluster = cluster_with_cold_rows().await;
    // With the first away, neither can count on a majority, whichever finds its rot first.
    cluster.kill(1);
    rot_rows(&cluster, 2);
    rot_rows(&cluster, 3);
    let _soon = [2, 3].map(|node| cluster.arm(node, "compare-members-now", ""));
    for node in [2, 3] {
        until_logged(&cluster, node, "no sound majority without it").await;
        assert!(http_get(&cluster.gateway(node), "/metrics").contains("tarn_rings_damaged 1"));
        assert_eq!(set_aside(&cluster, node), 0);
    }
    assert_files(&cluster.client_of(2).await).await;
}

#[tokio::test]
async fn a_single_node_with_a_cut_log_changes_nothing_until_its_operator_accepts_the_loss() {
    let mut cluster = cluster_with_files(1).await;
    cluster.stop();
    cluster.up(&[]);
    make_long_folders(&cluster.client().await, 10).await;
    cluster.crash();
    cut_log_to_half(&cluster, 1);
    let rings = cluster.node_dir(1).join("rings");
    let contents = || {
        Vec::from_iter(
            files_below(&rings)
                .iter()
                .map(|file| fs::read(file).unwrap()),
        )
    };
    let before = contents();

    let node = launch(&cluster, 1);
    until_logged(&cluster, 1, "rings/accept-damage").await;
    assert_eq!(status_of(&cluster.gateway(1), "/readyz"), 503);
    drop(node);
    cluster.wait_until_gone(1);
    assert!(contents() == before);

    fs::write(rings.join("accept-damage"), "").unwrap();
    cluster.restart(1);
    assert_files(&cluster.client().await).await;
    assert!(!rings.join("accept-damage").exists());
}

#[tokio::test]
async fn a_single_node_with_accepted_rot_serves_all_that_it_can_read() {
    let mut cluster = cluster_with_files(1).await;
    make_long_folders(&cluster.client().await, LONG_FOLDERS).await;
    cluster.stop();
    rot_rows(&cluster, 1);
    fs::write(cluster.node_dir(1).join("rings/accept-damage"), "").unwrap();
    cluster.up(&[]);

    let client = cluster.client().await;
    let mut unreadable = 0;
    for index in 0..LONG_FOLDERS {
        if let Err(error) = client.stat(&long_path(index)).await {
            assert!(
                error.to_string().contains("cannot read its state"),
                "{error}"
            );
            unreadable += 1;
        }
    }
    assert!((1..LONG_FOLDERS / 2).contains(&unreadable), "{unreadable}");
    put(&client, "/after", "written").await;
    assert_files(&client).await;
}
