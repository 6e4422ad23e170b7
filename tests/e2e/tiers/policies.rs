//! Which policy applies, and the mover that follows it.

use serde_json::json;
use tarn_client::{Client, CreateOptions, ErrorKind, Tier};

use super::add_folder;
use super::suite::{BY_HAND, NO_INDEX, NO_MOVER, all_in, move_to};
use crate::cluster::{Cluster, eventually, extents, kind, noise, put, until_healthy};

async fn until_in(client: &Client, path: &str, tier: Tier, bytes: usize) {
    eventually(&format!("{path} in {tier:?}"), async || {
        client.summarize_tiers(path).await == Ok(all_in(tier, bytes))
    })
    .await;
}

#[tokio::test]
async fn the_nearest_policy_applies_across_rings_and_renames() {
    let cluster = Cluster::start(1, &["tier.every=1s"]);
    let client = cluster.client().await;
    for path in ["/cold/a/f", "/cold/a/hot/f", "/plain/f"] {
        put(&client, path, b"bytes").await;
    }
    let ring = client.admin().add_ring("naming", None).await.unwrap();
    cluster.sh("tier set /cold/a/hot ssd");
    client
        .admin()
        .move_region("/cold/a", "".."", ring)
        .await
        .unwrap();
    assert_eq!(client.tier("/cold/a/f").await.unwrap().policy, None);

    cluster.sh("tier set /cold hdd");
    until_in(&client, "/cold/a/f", Tier::Hdd, 5).await;
    let shown = json!({"path": "/cold/a", "tier": "hdd", "policy": "hdd", "replicas": null, "remote_copies": 1, "inherited": true,
        "bytes": {"ssd": 5, "hdd": 5, "remote": 0, "pending": 0}});
    assert_eq!(cluster.json(&["tier", "show", "/cold/a"]), shown);

    client.rename("/cold/a/hot", "/hot").await.unwrap();
    client.rename("/cold/a/f", "/hot/g").await.unwrap();
    client.rename("/plain", "/cold/a/plain").await.unwrap();
    until_in(&client, "/hot", Tier::Ssd, 10).await;
    until_in(&client, "/cold", Tier::Hdd, 5).await;

    cluster.sh("tier unset /cold");
    assert_eq!(client.tier("/cold/a/plain/f").await.unwrap().policy, None);
    assert_eq!(client.apply_tiers("/").await.unwrap().extents, 0);
}

#[tokio::test]
async fn every_way_of_writing_starts_in_the_policys_tier_with_its_replicas() {
    let cluster = Cluster::start(3, &BY_HAND);
    let client = cluster.client().await;
    client.make_folder("/d").await.unwrap();
    cluster.sh("tier set /d hdd --replicas 2");
    put(&client, "/d/small", b"small").await;
    put(&client, "/d/sub/large", noise(1, 9 << 20)).await;
    cluster.feed(&["append", "/d/appended"], "record");
    let mut writer = client
        .create("/d/leased", CreateOptions::new())
        .await
        .unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut writer, b"leased")
        .await
        .unwrap();
    writer.close().await.unwrap();

    let require = async |tiers: &[Tier]| {
        for path in ["/d/small", "/d/sub/large", "/d/appended", "/d/leased"] {
            for extent in extents(&client, path).await {
                assert_eq!(
                    Vec::from_iter(extent.replicas.iter().map(|replica| replica.tier())),
                    tiers,
                    "{path}"
                );
            }
        }
        until_healthy(&client).await;
    };
    require(&[Tier::Hdd; 2]).await;
    cluster.sh("tier set /d ssd --replicas 1 --wait");
    require(&[Tier::Ssd]).await;
    cluster.sh("tier set /d hdd --wait");
    require(&[Tier::Hdd; 3]).await;
}

#[tokio::test]
async fn a_move_to_fewer_replicas_ends_in_its_tier_whichever_replicas_repair_removes_meanwhile() {
    let cluster = Cluster::start(3, &BY_HAND);
    let client = cluster.client_of(1).await;
    // The move chooses its replica at random, so each file has two chances in three to meet the race.
    for path in ["/a", "/b", "/c", "/d"] {
        put(&client, path, b"bytes").await;
        cluster.sh(&format!("tier set {path} hdd --replicas 1"));
        let wished = cluster.arm(1, "tier.wished", "pause");
        let repaired = async {
            wished.hit().await;
            eventually("repair", async || {
                extents(&client, path).await[0].replicas.len() == 1
            })
            .await;
            drop(wished);
        };
        let (moved, ()) = tokio::join!(client.apply_tiers(path), repaired);
        assert_eq!(moved.unwrap().outcome(), Ok(()));
        let replicas = extents(&client, path).await.remove(0).replicas;
        assert_eq!(
            Vec::from_iter(replicas.iter().map(|replica| replica.tier())),
            [Tier::Hdd]
        );
    }
}

#[tokio::test]
async fn bytes_cool_with_age_and_wait_for_their_pack() {
    let cluster = Cluster::start(1, &["tier.every=1s", "pack.max_wait=1s"]);
    let client = cluster.client().await;
    add_folder(&cluster, "bucket");
    cluster.run(&["tier", "set", "/", "ssd, hdd after 7d, remote after 30d"]);
    put(&client, "/f", b"bytes").await;
    for (days, tier) in [(6, Tier::Ssd), (8, Tier::Hdd), (31, Tier::Remote)] {
        let _clock = cluster.arm(1, "clock", &(days * 86_400_000u64).to_string());
        until_in(&client, "/f", tier, 5).await;
        assert_eq!(cluster.sh("cat /f"), "bytes");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_and_appenders_carry_on_while_a_file_keeps_moving() {
    let cluster = Cluster::start(3, &[NO_INDEX, NO_MOVER, "remote.cache_size=0"]);
    let client = cluster.client().await;
    add_folder(&cluster, "bucket");
    put(&client, "/f", b"").await;
    let mover = client.clone();
    let moves = tokio::spawn(async move {
        for tier in ["remote", "hdd", "ssd", "remote", "ssd", "hdd"].repeat(2) {
            move_to(&mover, "/", tier).await;
            mover.admin().purge().await.unwrap();
        }
    });
    let mut written = Vec::new();
    while !moves.is_finished() {
        let record = noise(written.len() as u64, 500);
        assert_eq!(
            client.append("/f", record.clone()).await,
            Ok(written.len() as u64)
        );
        written.extend(record);
        assert!(client.read("/f").await.unwrap() == written);
    }
    moves.await.unwrap();
    assert!(extents(&client, "/f").await.len() > 1);
}

#[tokio::test]
async fn what_cannot_be_done_is_refused_and_moves_nothing() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    put(&client, "/f", b"bytes").await;
    let refusals = [
        ("tier set /f remote", "no storage account"),
        ("tier set /missing hdd", "/missing"),
        ("tier set /f ssd --replicas 17", "replicas"),
        ("tier set /f ssd --replicas 2 --wait", "2 replicas need"),
        ("admin remote add ftp://127.0.0.1", "starts with s3://"),
        ("admin remote add file:///dev/null/folder", "/dev/null"),
        ("admin remote retire 1", "no storage account 1"),
    ];
    for (line, reason) in refusals {
        let message = cluster.fail(&Vec::from_iter(line.split(' ')));
        assert!(message.contains(reason), "{line}: {message}");
    }
    assert_eq!(
        kind(client.set_tier("/f", Some(Default::default())).await),
        ErrorKind::InvalidArgument
    );
    add_folder(&cluster, "bucket");
    assert!(
        cluster
            .refusal(&cluster.token(), "admin remote retire 1")
            .contains("no other")
    );
    assert_eq!(
        (
            client.summarize_tiers("/").await.unwrap().ssd,
            cluster.sh("cat /f")
        ),
        (5, "bytes".into())
    );
}
