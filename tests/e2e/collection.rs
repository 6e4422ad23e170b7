//! Deleted files: keeping them, bringing them back, and freeing their space.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;
use tarn_client::{CreateOptions, ErrorKind, Usage};
use tokio::io::AsyncWriteExt;

use crate::cluster::{
    Cluster, NO_LOG, Process, create_or_append, eventually, kind, names, noise, put,
};

#[test]
fn undelete_brings_back_the_latest_until_a_purge() {
    let cluster = Cluster::start(1, &[]);
    let df = || {
        let df = cluster.json(&["df"]);
        json!([df["live"], df["retained"], df["pending"]])
    };
    cluster.feed(&["put", "-", "/d/sub/f"], "first");
    cluster.feed(&["put", "-f", "-", "/d/sub/f"], "second");
    cluster.feed(&["append", "/d/log"], "open");
    cluster.run(&["xattr", "/d/log", "user.a", "1"]);
    assert_eq!(df(), json!([10, 5, 0]));
    cluster.run(&["rm", "-r", "/d"]);
    assert_eq!(df(), json!([0, 15, 0]));
    assert_eq!(cluster.json(&["undelete", "--list"])[1]["path"], "/d");

    cluster.run(&["undelete", "/d/sub/f", "--to", "/rescued"]);
    cluster.run(&["undelete", "/d"]);
    cluster.run(&["undelete", "/d/sub/f"]);
    assert_eq!(
        cluster.run(&["cat", "/rescued", "/d/sub/f", "/d/log"]),
        "secondfirstopen"
    );
    assert_eq!(
        (df(), cluster.run(&["xattr", "/d/log", "user.a"])),
        (json!([15, 0, 0]), "1\n".into())
    );

    cluster.feed(&["put", "-f", "-", "/rescued"], "x");
    assert!(cluster.fail(&["undelete", "/rescued"]).contains("--to"));
    cluster.run(&["rm", "-r", "/d"]);
    cluster.run(&["admin", "purge"]);
    assert!(cluster.fail(&["undelete", "/d"]).contains("still kept"));
    assert_eq!((df(), cluster.replicas(1).len()), (json!([1, 0, 0]), 1));
}

#[tokio::test]
async fn an_undelete_takes_the_latest_deletion_and_makes_folders_only_with_it() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/f", "first").await;
    client
        .put("/f", "second", CreateOptions::new().overwrite(true))
        .await
        .unwrap();
    let pause = cluster.arm(1, "undelete.found", "pause");
    let delete = async {
        pause.hit().await;
        client.delete("/f").await.unwrap();
        drop(pause);
    };
    tokio::join!(client.undelete("/f"), delete).0.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "second");

    put(&client, "/a/b/f", "x").await;
    client.delete_all("/a").await.unwrap();
    let pause = cluster.arm(1, "undelete.prepared", "pause");
    let look = async {
        pause.hit().await;
        assert_eq!(names(&client, "/").await, ["f"]);
        drop(pause);
    };
    tokio::join!(client.undelete("/a/b/f"), look).0.unwrap();
    assert_eq!(client.read("/a/b/f").await.unwrap(), "x");
}

#[tokio::test]
async fn the_collector_frees_deleted_expired_truncated_and_abandoned_data_and_nothing_else() {
    let mut cluster = Cluster::start(
        3,
        &[
            "gc.retention=1s",
            "writer.lease_timeout=3s",
            "extent.max_size=64KiB",
        ],
    );
    let client = cluster.client_of(1).await;
    let options = CreateOptions::new().parents(true);
    for path in [
        "/kept",
        "/tree/a/b/c",
        "/tree/d",
        "/expiring/f",
        "/spared",
        "/source",
    ] {
        client
            .put(path, noise(1, 150_000), options.clone())
            .await
            .unwrap();
    }
    // More entries than the collector takes at once.
    futures::future::join_all(
        (0..900).map(async |index| client.make_folder(&format!("/tree/{index}")).await.unwrap()),
    )
    .await;
    let mut writer = client.create("/tree/a/leased", options).await.unwrap();
    writer.write_all(b"open").await.unwrap();
    writer.flush().await.unwrap();
    let mut put = Process::spawn(
        cluster
            .command(&["put", "-", "/never"])
            .stdin(Stdio::piped()),
    );
    put.0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(&noise(2, 7 << 20))
        .unwrap();
    drop(put);

    // This node hears of none of it.
    cluster.kill(3);
    client.concat("/kept", ["/source"]).await.unwrap();
    client.truncate("/kept", 150_001).await.unwrap();
    client.delete_all("/tree").await.unwrap();
    cluster.run(&["expire", "/spared", "1h"]);
    cluster.run(&["expire", "/spared", "never"]);
    cluster.run(&["expire", "/expiring", "0"]);
    let left = |node| cluster.replicas(node).len();
    eventually("the collector", async || {
        client.usage().await.is_ok_and(
            |Usage {
                 live,
                 retained,
                 pending,
                 ..
             }| (live, retained, pending) == (300_001, 0, 65_535),
        )
    })
    .await;
    eventually("the deletions", async || left(1) == 7 && left(2) == 7).await;
    assert_eq!(kind(client.stat("/expiring").await), ErrorKind::NotFound);
    writer.write_all(b"late").await.unwrap();
    assert_eq!(kind(writer.close().await), ErrorKind::LeaseLost);

    cluster.restart(3);
    eventually("the audit", async || {
        client.admin().purge().await.is_ok() && cluster.replicas(3).len() == 7
    })
    .await;
    assert!(
        client.read("/kept").await.unwrap()
            == [noise(1, 150_000), noise(1, 150_000)[..1].to_vec()].concat()
    );
    assert!(client.read("/spared").await.unwrap() == noise(1, 150_000));
}

#[tokio::test]
async fn an_expiry_follows_its_file_and_can_be_undone() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    cluster.feed(&["append", "/f"], "data");
    cluster.run(&["admin", "collector", "pause"]);
    cluster.run(&["expire", "/f", "0"]);
    client.rename("/f", "/g").await.unwrap();
    cluster.feed(&["append", "/f"], "another");
    assert!(client.stat("/g").await.unwrap().expires > 0);
    cluster.run(&["admin", "collector", "resume"]);

    eventually("the expiry", async || {
        client.try_stat("/g").await.unwrap().is_none()
    })
    .await;
    client.undelete("/g").await.unwrap();
    assert_eq!(
        (
            cluster.run(&["cat", "/g", "/f"]),
            client.stat("/g").await.unwrap().expires
        ),
        ("dataanother".into(), 0)
    );
}

#[tokio::test]
async fn a_tail_that_cannot_be_sealed_holds_up_no_other_deletion() {
    let cluster = Cluster::start(4, &["extent.replicas=1", "gc.retention=0"]);
    create_or_append(&cluster.client_of(4).await, "/d/a", "stuck").await;
    let client = cluster.client_of(1).await;
    client
        .put("/d/b", "free", CreateOptions::new())
        .await
        .unwrap();
    cluster.kill(4);
    client.delete_all("/d").await.unwrap();
    eventually("the other file to go", async || {
        cluster.replicas(1).is_empty()
    })
    .await;
}

#[tokio::test]
async fn one_clock_that_is_ahead_ends_no_retention_and_a_purge_spares_later_deletions() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    for path in ["/early", "/late", "/signal"] {
        put(&client, path, "data").await;
    }
    client.delete("/early").await.unwrap();
    for node in 1..=3 {
        // A round of the collector has run once the expiry has happened.
        client
            .expire("/signal", Some(std::time::Duration::ZERO))
            .await
            .unwrap();
        let _ahead = cluster.arm(node, "clock", "31536000000");
        eventually("a round", async || {
            client.try_stat("/signal").await.unwrap().is_none()
        })
        .await;
        client.undelete("/signal").await.unwrap();
    }
    client.undelete("/early").await.unwrap();

    client.delete("/early").await.unwrap();
    let pause = cluster.arm(1, "collect.reaped", "pause");
    let purger = cluster.client_of(1).await;
    let purge = tokio::spawn(async move { purger.admin().purge().await });
    pause.hit().await;
    let deleted = tarn_proto::now();
    eventually("the next millisecond", async || tarn_proto::now() > deleted).await;
    client.delete("/late").await.unwrap();
    drop(pause);
    purge.await.unwrap().unwrap();
    client.undelete("/late").await.unwrap();
}

#[tokio::test]
async fn a_purge_removes_a_file_without_a_header_unless_an_extent_lists_it() {
    let cluster = Cluster::start(1, &[NO_LOG]);
    cluster.feed(&["put", "-", "/f"], "data");
    let listed = cluster.replica_files(1).remove(0);
    for file in [
        listed.clone(),
        listed.with_file_name(format!(
            "7{}",
            &listed.file_name().unwrap().to_str().unwrap()[1..]
        )),
    ] {
        std::fs::write(file, [0; 100]).unwrap();
    }
    cluster.run(&["admin", "purge"]);
    assert_eq!(cluster.replica_files(1), [listed]);
}
