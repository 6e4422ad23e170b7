//! Rings that lose and regain members.

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tarn_client::RingStatus;

use crate::cluster::{Cluster, eventually, list, number, put, ring};
use crate::records::{append_records, assert_holds_exactly};

#[tokio::test]
async fn a_killed_leader_is_replaced_and_its_clients_carry_on() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    put(&client, "/before", "kept").await;
    let old = ring(&client, "naming").await.leader;

    let appenders =
        join_all((0..4).map(|appender| append_records(client.clone(), "/log", appender, 150)));
    let killer = async {
        eventually("some appends", async || {
            client
                .stat("/log")
                .await
                .is_ok_and(|log| log.length > 20_000)
        })
        .await;
        cluster.kill(number(&old));
    };
    let (appended, ()) = tokio::join!(appenders, killer);

    put(&client, "/after", "written").await;
    assert_eq!(client.read("/before").await.unwrap(), "kept");
    assert_holds_exactly(&client, "/log", appended).await;
    eventually("new leaders", async || {
        let status = cluster.json(&["status"]);
        let mut rings = status["rings"].as_array().unwrap().iter();
        status["nodes"][number(&old) - 1]["state"] == "down"
            && rings.all(|ring| ring["leader"].is_string() && ring["leader"] != *old)
    })
    .await;
}

#[tokio::test]
async fn a_follower_behind_the_purged_log_catches_up_by_snapshot() {
    let mut cluster = Cluster::start(3, &["ring.snapshot_every=50"]);
    let client = cluster.client().await;
    let member = |ring: &RingStatus, node| {
        ring.members
            .iter()
            .find(|member| number(&member.node) == node)
            .cloned()
    };
    let leader = number(&ring(&client, "naming").await.leader);
    let follower = leader % 3 + 1;
    let other = (leader + 1) % 3 + 1;
    cluster.kill(follower);

    // Long names, so that the snapshot takes several chunks.
    let path = |index| format!("/d/{index:01000}");
    let folders = stream::iter(0..3000).map(async |index| client.make_folders(&path(index)).await);
    folders
        .buffer_unordered(16)
        .try_collect::<()>()
        .await
        .unwrap();
    eventually("the purge", async || {
        let ring = ring(&client, "naming").await;
        ring.members.iter().all(|member| member.purged > 2000)
    })
    .await;

    cluster.restart(follower);
    eventually("the snapshot", async || {
        member(&ring(&client, "naming").await, follower)
            .is_some_and(|member| member.snapshots_installed > 0 && member.applied > 3000)
    })
    .await;

    // It now has an entry that `other` lacks, so once the leader is gone too, only it can be elected.
    cluster.kill(other);
    client.make_folder("/last").await.unwrap();
    cluster.kill(leader);
    cluster.restart(other);
    assert!(
        list(&client, "/d")
            .await
            .into_iter()
            .map(|entry| entry.path)
            .eq((0..3000).map(path))
    );
    client.stat("/last").await.unwrap();
}
