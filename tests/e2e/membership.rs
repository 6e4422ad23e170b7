//! Changing the cluster while it serves.

use std::fs;

use futures::future::join_all;
use rustix::process::Signal;
use tarn_client::Client;

use crate::cluster::{
    Cluster, create_or_append, eventually, files_below, noise, number, put, ring, until_healthy,
};
use crate::records::{append_records, assert_holds_exactly};

async fn put_files(client: &Client, count: u64) {
    join_all(
        (0..count).map(async |index| put(client, &format!("/{index}"), noise(index, 10_000)).await),
    )
    .await;
}

async fn assert_files(client: &Client, count: u64) {
    for index in 0..count {
        assert!(client.read(&format!("/{index}")).await.unwrap() == noise(index, 10_000));
    }
}

async fn until_voters_are(client: &Client, nodes: &[usize]) {
    eventually("the voters", async || {
        client.status().await.unwrap().rings.iter().all(|ring| {
            let sorted = |names: &[String]| {
                std::collections::BTreeSet::from_iter(names.iter().map(|name| number(name)))
            };
            !ring.voters.iter().any(|name| name.ends_with("(removed)"))
                && sorted(&ring.voters).iter().eq(nodes)
                && sorted(&ring.wanted).iter().eq(nodes)
                && ring.members.len() == nodes.len()
        })
    })
    .await;
}

#[tokio::test]
async fn one_node_grows_to_three_that_outlive_it() {
    let mut cluster = Cluster::start(1, &[]);
    put_files(&cluster.client().await, 20).await;
    cluster.stop();
    cluster.nodes = 3;
    cluster.up(&[]);
    let client = cluster.client().await;
    until_healthy(&client).await;

    cluster.kill(1);
    assert_files(&client, 20).await;
    client.append("/0", "more").await.unwrap();
}

#[tokio::test]
async fn a_node_is_drained_and_removed_under_load_and_across_a_restart() {
    let mut cluster = Cluster::start(4, &["node.roles=metadata,storage,gateway"]);
    let client = cluster.client().await;
    put_files(&client, 60).await;
    assert!(
        cluster
            .fail(&["admin", "node", "remove", "node-2"])
            .contains("drain it first")
    );

    let pauses: Vec<_> = (1..=4)
        .map(|node| cluster.arm(node, "repair.listed", "pause"))
        .collect();
    cluster.run(&["admin", "node", "drain", "node-2"]);
    eventually("the first copy", async || {
        pauses.iter().any(|pause| pause.was_hit())
    })
    .await;
    let jobs = cluster.json(&["admin", "jobs"]);
    assert!(
        jobs.as_array()
            .unwrap()
            .iter()
            .any(|job| job["job"] == "repair" && job["remaining"].as_u64() > Some(0))
    );
    cluster.crash();
    drop(pauses);
    cluster.up(&[]);
    assert_eq!(cluster.json(&["status"])["nodes"][1]["state"], "draining");

    let drained = eventually("the drain", async || {
        client.status().await.unwrap().nodes[1].drained
    });
    let (appended, ()) = tokio::join!(append_records(client.clone(), "/log", 0, 200), drained);
    cluster.run(&["admin", "node", "drain", "node-2", "--wait"]);
    cluster.run(&["admin", "node", "remove", "node-2"]);
    until_voters_are(&client, &[1, 3, 4]).await;
    eventually("its replicas to go", async || {
        cluster.replicas(2).is_empty()
    })
    .await;
    until_healthy(&client).await;
    assert_holds_exactly(&client, "/log", vec![appended]).await;

    cluster.stop();
    cluster.up(&[]);
    assert_files(&client, 60).await;
}

#[tokio::test]
async fn rebalancing_gives_new_nodes_their_share_and_ends() {
    let mut cluster = Cluster::start(3, &[]);
    put_files(&cluster.client().await, 100).await;
    cluster.stop();
    cluster.nodes = 5;
    cluster.up(&[]);
    let slow = cluster.arm(4, "repair.copied", "pause");
    cluster.run(&["admin", "rebalance"]);
    slow.hit().await;
    // Repair gets several rounds in which to mistake the slow copy for one too many.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    let copying = files_below(&cluster.node_dir(4).join("data/open")).remove(0);
    drop(slow);
    cluster.run(&["admin", "rebalance", "--wait"]);
    assert!(
        cluster
            .replicas(4)
            .iter()
            .any(|replica| copying.ends_with(format!("{:016x}", replica.extent)))
    );

    let counts = || {
        (1..=5)
            .map(|node| cluster.replicas(node).len())
            .collect::<Vec<_>>()
    };
    eventually("three replicas each", async || {
        counts().iter().sum::<usize>() == 300
    })
    .await;
    assert!(
        counts().iter().all(|count| (55..=65).contains(count)),
        "{:?}",
        counts()
    );
    until_healthy(&cluster.client().await).await;
}

#[tokio::test]
async fn ring_members_are_added_and_removed_the_leader_too() {
    let cluster = Cluster::start(
        4,
        &[
            "node.roles=metadata,storage,gateway",
            "ring.snapshot_every=20",
        ],
    );
    let client = cluster.client().await;
    put_files(&client, 100).await;
    cluster.run(&["admin", "ring", "add-member", "node-4", "--wait"]);
    until_voters_are(&client, &[1, 2, 3, 4]).await;
    let leader = ring(&client, "naming").await.leader;
    cluster.run(&["admin", "ring", "remove-member", &leader, "--wait"]);
    until_voters_are(
        &client,
        &Vec::from_iter((1..=4).filter(|node| *node != number(&leader))),
    )
    .await;

    cluster.kill(number(&leader));
    cluster.kill(number(&leader) % 3 + 1);
    assert_files(&client, 100).await;
}

#[tokio::test]
async fn a_leader_that_is_told_to_stop_hands_over() {
    // No election could happen by itself within the test.
    let mut cluster = Cluster::start(3, &["ring.election_timeout=1h"]);
    let client = cluster.client().await;
    for round in 0..3 {
        let leader = number(&ring(&client, "naming").await.leader);
        cluster.signal(leader, Signal::TERM);
        cluster.wait_until_gone(leader);
        put(&client, &format!("/{round}"), "x").await;
        cluster.restart(leader);
        eventually("it to catch up", async || {
            let rings = client.status().await.unwrap().rings;
            rings.iter().all(|ring| {
                ring.members.len() == 3
                    && ring
                        .members
                        .iter()
                        .all(|member| member.applied == ring.members[0].applied)
            })
        })
        .await;
    }
}

#[tokio::test]
async fn a_wiped_member_returns_as_a_new_one() {
    let mut cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    put_files(&client, 20).await;
    let identity = |cluster: &Cluster, node| {
        fs::read_to_string(cluster.node_dir(node).join("identity.toml")).unwrap()
    };
    // Everything; only the Raft log; and only the replicas, which keeps the member as it was.
    for (node, lost) in [
        (1, &["rings", "data", "identity.toml", "cluster-map"][..]),
        (2, &["rings/log"]),
        (3, &["data"]),
    ] {
        let before = identity(&cluster, node);
        cluster.kill(node);
        for path in lost.iter().map(|name| cluster.node_dir(node).join(name)) {
            fs::remove_dir_all(&path)
                .or_else(|_| fs::remove_file(&path))
                .unwrap();
        }
        cluster.restart(node);
        if node == 3 {
            cluster.sh("admin disk replace node-3 data");
        }
        assert_eq!(identity(&cluster, node) == before, node == 3);
        until_voters_are(&client, &[1, 2, 3]).await;
        eventually("its replicas", async || cluster.replicas(node).len() == 20).await;
        until_healthy(&client).await;
    }
    assert_files(&client, 20).await;
}

#[tokio::test]
async fn a_replaced_node_keeps_the_open_extent_that_only_its_disk_has() {
    let mut cluster = Cluster::start(4, &["extent.replicas=1"]);
    create_or_append(&cluster.client_of(4).await, "/f", "only copy").await;
    cluster.kill(4);
    fs::remove_file(cluster.node_dir(4).join("identity.toml")).unwrap();
    cluster.restart(4);
    let client = cluster.client().await;
    until_healthy(&client).await;
    assert_eq!(client.read("/f").await.unwrap(), "only copy");
}
