//! Members that are away or far behind, and disks that stall, while a ring is busy.

use std::fs;
use std::time::Duration;

use futures::future::join_all;

use super::make_long_folders;
use crate::cluster::{Cluster, eventually, number, ring};
use crate::http::status_of;

/// Kills a follower of the naming ring, and returns its leader and that follower.
async fn kill_a_follower(cluster: &Cluster) -> (usize, usize) {
    let leader = number(&ring(&cluster.client().await, "naming").await.leader);
    cluster.kill(leader % 3 + 1);
    (leader, leader % 3 + 1)
}

#[tokio::test]
async fn a_dead_follower_costs_its_leader_no_flushes() {
    let cluster = Cluster::start(3, &["ring.snapshot_every=100"]);
    let (leader, _) = kill_a_follower(&cluster).await;
    let client = cluster.client_of(leader).await;
    make_long_folders(&client, 450).await;
    eventually("the purge", async || {
        let members = ring(&client, "naming").await.members;
        members.iter().all(|member| member.purged > 100)
    })
    .await;

    let flushes = || {
        let log = fs::read_to_string(cluster.node_dir(leader).join("rings/state/LOG")).unwrap();
        log.matches("flush_started").count()
    };
    let before = flushes();
    assert!(before > 0);
    for index in 0..30 {
        client.make_folder(&format!("/{index}")).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    // These entries complete at most one snapshot, and another may have been under way.
    let flushed = flushes() - before;
    assert!(flushed <= 2, "{flushed} flushes");
}

#[tokio::test]
async fn a_follower_of_a_busy_ring_catches_up_after_one_snapshot() {
    let mut cluster = Cluster::start(3, &["ring.snapshot_every=10"]);
    let (leader, follower) = kill_a_follower(&cluster).await;
    let client = cluster.client_of(leader).await;
    make_long_folders(&client, 3000).await;

    cluster.restart(follower);
    let writers = join_all((0..16).map(async |writer| {
        for index in 0.. {
            client
                .make_folder(&format!("/{writer}-{index}"))
                .await
                .unwrap();
        }
    }));
    let member = async || {
        let members = ring(&client, "naming").await.members;
        members
            .into_iter()
            .find(|member| number(&member.node) == follower)
    };
    let caught_up = async {
        let mut snapshots = 0;
        eventually("entries after a snapshot", async || {
            let member = member().await.unwrap_or_default();
            snapshots = member.snapshots_installed;
            snapshots > 2 || member.applied > 4500
        })
        .await;
        snapshots
    };
    tokio::select! {
        _ = writers => unreachable!(),
        // A second one follows an election.
        snapshots = caught_up => assert!((1..=2).contains(&snapshots), "{snapshots} snapshots"),
    }
}

#[tokio::test]
async fn a_node_answers_while_its_state_store_stalls() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let stall = cluster.arm(1, "stall-state-write", "");
    let probes = async {
        stall.hit().await;
        // Each reads every ring's rows.
        let probes = (0..16).map(|_| {
            let gateway = cluster.gateway(1);
            tokio::task::spawn_blocking(move || status_of(&gateway, "/readyz"))
        });
        let answers = tokio::time::timeout(Duration::from_secs(30), join_all(probes)).await;
        drop(stall);
        answers.unwrap()
    };
    let (made, answers) = tokio::join!(client.make_folder("/stalled"), probes);
    made.unwrap();
    assert!(answers.into_iter().all(|status| status.unwrap() == 200));
}

#[tokio::test]
async fn commits_go_on_while_old_entries_are_read_for_a_follower() {
    let mut cluster = Cluster::start(3, &[]);
    let (leader, follower) = kill_a_follower(&cluster).await;
    let client = cluster.client_of(leader).await;
    // More than the leader keeps in memory.
    make_long_folders(&client, 1200).await;

    let stall = cluster.arm(leader, "stall-log-read", "");
    cluster.restart(follower);
    stall.hit().await;
    client.make_folder("/meanwhile").await.unwrap();
    assert_eq!(number(&ring(&client, "naming").await.leader), leader);
}
