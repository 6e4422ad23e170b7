//! Replicas that are damaged, missing, slow or on a dead node.

use std::fs;
use std::path::Path;

use futures::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tarn_client::ErrorKind;

use crate::cluster::replicas::{HEADER_BYTES, cut_to, flip};
use crate::cluster::{
    Cluster, NO_LOG, create_or_append, eventually, extents, files_below, kind, noise, number, put,
    until_healthy,
};
use crate::records::{append_records, assert_holds_exactly};

#[tokio::test]
async fn appenders_see_no_error_when_any_node_hangs() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    for node in 1..=3 {
        let path = &format!("/log-{node}");
        let appenders =
            join_all((0..4).map(|appender| append_records(client.clone(), path, appender, 60)));
        let hang = async {
            eventually("some appends", async || {
                client.stat(path).await.is_ok_and(|log| log.length > 10_000)
            })
            .await;
            cluster.signal(node, Signal::STOP);
        };
        let (appended, ()) = tokio::join!(appenders, hang);
        cluster.signal(node, Signal::CONT);
        assert_holds_exactly(&client, path, appended).await;
        until_healthy(&client).await;
    }
}

#[tokio::test]
async fn fsck_counts_what_is_really_there_and_repair_follows() {
    let cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client().await;
    let mut files = Vec::new();
    for name in ["/flipped", "/cut", "/gone"] {
        put(&client, name, noise(1, 100_000)).await;
        files.push(cluster.replica_file(2, &extents(&client, name).await[0]));
    }
    // Repair can then do nothing on that node, nor can it hide the damage from fsck.
    let good = fs::read(&files[0]).unwrap();
    let hold = cluster.arm(2, "fail-data-sync", "");
    let counts = |arguments: &[&str]| {
        let report = cluster.json(arguments);
        json!([
            report["missing"],
            report["corrupt"],
            report["under_replicated"]
        ])
    };
    flip(&files[0], 50_000);
    assert_eq!(counts(&["fsck", "/flipped", "--deep"]), json!([0, 1, 1]));
    cut_to(&files[1], 70_000);
    assert_eq!(counts(&["fsck", "/cut"]), json!([0, 1, 1]));
    fs::remove_file(&files[2]).unwrap();
    assert_eq!(counts(&["fsck", "/gone"]), json!([0, 0, 1]));

    drop(hold);
    until_healthy(&client).await;
    assert!(fs::read(&files[0]).unwrap() == good);
}

#[tokio::test]
async fn replicas_that_are_all_damaged_in_different_blocks_heal_each_other() {
    let cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client().await;
    let data = noise(2, 30_000);
    for block in data.chunks(10_000) {
        create_or_append(&client, "/f", block).await;
    }
    client.seal("/f").await.unwrap();
    let extent = extents(&client, "/f").await.remove(0);
    eventually("the seals", async || {
        (1..=3).all(|node| {
            cluster
                .replica_files(node)
                .iter()
                .all(|file| !file.parent().unwrap().ends_with("open"))
        })
    })
    .await;
    // The file's header, the first block's header, and the last block's frame.
    for (node, at) in [(1, 10), (2, 70), (3, 25_000)] {
        flip(&cluster.replica_file(node, &extent), at);
    }
    until_healthy(&client).await;
    assert!(client.read("/f").await.unwrap() == data);
}

#[tokio::test]
async fn the_scrubber_and_readers_report_damage_without_fsck() {
    for scrubbed in [true, false] {
        let cluster = Cluster::start(
            3,
            &[
                NO_LOG,
                if scrubbed {
                    "scrub.every=1s"
                } else {
                    "scrub.every=70d"
                },
            ],
        );
        let client = cluster.client().await;
        put(&client, "/f", noise(3, 100_000)).await;
        let extent = extents(&client, "/f").await.remove(0);
        let file = cluster.replica_file(number(&extent.replicas[1].node), &extent);
        let good = fs::read(&file).unwrap();
        flip(&file, 90_000);
        if !scrubbed {
            assert!(
                client.beside(&extent.replicas[1]).read("/f").await.unwrap() == noise(3, 100_000)
            );
        }
        eventually("the repair", async || fs::read(&file).unwrap() == good).await;
    }
}

#[tokio::test]
async fn a_read_goes_round_a_replica_that_does_not_answer() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    put(&client, "/f", "data").await;
    let replica = extents(&client, "/f").await.remove(0).replicas.remove(0);
    let pause = cluster.arm(number(&replica.node), "read.start", "pause");
    let reader = client.beside(&replica).open("/f").await.unwrap();
    assert_eq!(reader.read_range(0..4).await.unwrap(), "data");
    assert!(pause.was_hit() && reader.stats().local_bytes == 0);
}

#[tokio::test]
async fn a_dead_nodes_replicas_are_made_again_and_its_own_go_when_it_returns() {
    let mut cluster = Cluster::start(4, &["repair.dead_after=1s"]);
    let client = cluster.client_of(4).await;
    for index in 0..20 {
        put(&client, &format!("/{index}"), noise(index, 1000)).await;
    }
    create_or_append(&client, "/open", "tail").await;
    cluster.kill(4);
    let client = cluster.client_of(1).await;
    until_healthy(&client).await;
    assert!((1..=3).all(|node| cluster.replicas(node).len() == 21));

    cluster.restart(4);
    eventually("three replicas each", async || {
        (1..=4)
            .map(|node| cluster.replicas(node).len())
            .sum::<usize>()
            == 63
    })
    .await;
    until_healthy(&client).await;
}

#[tokio::test]
async fn the_most_endangered_extent_is_repaired_first() {
    let cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client().await;
    let full = |node| cluster.arm(node, "disk-full", "");
    let third = full(3);
    for index in 0..30 {
        put(&client, &format!("/{index}"), "two replicas").await;
    }
    let second = full(2);
    let last = extents(&client, "/29").await.remove(0);
    fs::remove_file(cluster.replica_file(2, &last)).unwrap();
    assert_eq!(client.check("/", false).await.unwrap().under_replicated, 30);
    drop(third);
    eventually("the copies", async || {
        files_below(&cluster.node_dir(3).join("data/sealed")).len() == 30
    })
    .await;
    let created = |file: &Path| file.metadata().unwrap().created().unwrap();
    let before = cluster
        .replica_files(3)
        .iter()
        .filter(|file| created(file) < created(&cluster.replica_file(3, &last)))
        .count();
    assert!(
        before < 16,
        "{before} extents went first, and eight go at a time"
    );
    drop(second);
}

#[tokio::test]
async fn what_is_lost_everywhere_is_an_error_that_fsck_names_and_rm_clears() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/sealed", "data").await;
    create_or_append(&client, "/open", "data").await;
    cluster.crash();
    files_below(&cluster.node_dir(1).join("data/log"))
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    cluster.up(&[]);

    let fsck = cluster.run_with_input(&["fsck", "--json"], b"");
    let report: serde_json::Value = serde_json::from_slice(&fsck.stdout).unwrap();
    assert_eq!(
        (
            fsck.status.code(),
            &report["missing"],
            &report["damaged_files"]
        ),
        (Some(1), &json!(2), &json!(["/open", "/sealed"]))
    );
    for path in ["/open", "/sealed"] {
        assert_eq!(kind(client.read(path).await), ErrorKind::DataLoss);
        client.delete(path).await.unwrap();
    }
    cluster.run(&["fsck"]);
}

#[tokio::test]
async fn a_repair_that_fails_keeps_the_good_blocks_after_a_bad_one() {
    let cluster = Cluster::start(2, &[NO_LOG]);
    let client = cluster.client().await;
    put(&client, "/f", noise(1, 5 << 20)).await;
    let extent = extents(&client, "/f").await.remove(0);
    eventually("the seal", async || cluster.replica(1, &extent).is_sealed).await;
    let file = cluster.replica_file(1, &extent);
    let good = fs::read(&file).unwrap();

    let hold = cluster.arm(1, "fail-data-sync", "");
    flip(&file, HEADER_BYTES as u64 + 2);
    let damaged = fs::read(&file).unwrap();
    client.check("/f", true).await.unwrap();
    eventually("a repair to be undone", async || {
        let now = fs::read(&file).unwrap();
        assert!(now.ends_with(&good[good.len() - (1 << 20)..]));
        now[HEADER_BYTES..] != good[HEADER_BYTES..] && now != damaged
    })
    .await;

    drop(hold);
    until_healthy(&client).await;
    assert!(fs::read(&file).unwrap() == good);
}
