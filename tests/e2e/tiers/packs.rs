//! The life of packs: grouping, damage, retirement, deletion, and a table that has lost them.

use std::fs;

use tarn_client::{ErrorKind, Tier};

use super::suite::{BY_HAND, NO_INDEX, NO_MOVER, all_in, move_to, packs};
use super::{add_folder, objects_in};
use crate::backups::restore;
use crate::cluster::{
    Cluster, create_or_append, eventually, files_with, kind, noise, put, until_healthy,
};

#[tokio::test]
async fn packs_have_a_largest_size_and_keep_together_what_the_policy_says() {
    for (grouping, left) in [("folder", 1), ("arrival", 2)] {
        let cluster = Cluster::start(
            1,
            &[
                NO_INDEX,
                NO_MOVER,
                "pack.max_size=45000",
                &format!("pack.group_by={grouping}"),
            ],
        );
        let client = cluster.client().await;
        let folder = add_folder(&cluster, "bucket");
        for index in 0..8 {
            put(
                &client,
                &format!("/{}/{index}", index % 2),
                noise(index, 10_000),
            )
            .await;
        }
        move_to(&client, "/", "remote").await;
        assert_eq!(
            (packs(&client).await, files_with(&folder, &noise(0, 32))),
            (vec![2], vec![])
        );

        // Two packs that are half alive stay as they are.
        client.delete_all("/0").await.unwrap();
        client.admin().purge().await.unwrap();
        assert_eq!(objects_in(&folder).len(), left, "{grouping}");
    }
}

#[tokio::test]
async fn a_damaged_copy_is_never_data_and_is_made_again_from_the_other() {
    let cluster = Cluster::start(
        1,
        &[
            NO_INDEX,
            NO_MOVER,
            "node.region=near",
            "remote.cache_size=0",
        ],
    );
    let client = cluster.client().await;
    let folders = ["near", "far"].map(|name| add_folder(&cluster, name));
    let damage = |folder| {
        let pack = objects_in(folder).remove(0);
        let mut bytes = fs::read(&pack).unwrap();
        bytes[500] ^= 1;
        fs::write(pack, bytes).unwrap();
    };
    put(&client, "/f", noise(1, 5000)).await;
    cluster.sh("tier set / remote --remote-copies 2 --wait");
    let first = objects_in(&folders[0]);
    damage(&folders[0]);
    assert!(client.read("/f").await.unwrap() == noise(1, 5000));
    eventually("another pack", async || {
        client.admin().purge().await.is_ok() && !first[0].exists()
    })
    .await;
    assert_eq!(packs(&client).await, [1, 1]);
    until_healthy(&client).await;

    folders.iter().for_each(|folder| damage(folder));
    assert_eq!(kind(client.read("/f").await), ErrorKind::DataLoss);
    assert_eq!(client.check("/", true).await.unwrap().corrupt, 1);
    assert!(client.admin().purge().await.is_err());
    assert_eq!(packs(&client).await, [1, 1]);
}

#[tokio::test]
async fn a_retired_account_loses_its_packs_and_nobody_elses_objects() {
    let cluster = Cluster::start(
        1,
        &["tier.every=1s", "remote.delete_after=1s", "index.every=0s"],
    );
    let client = cluster.client().await;
    let old = add_folder(&cluster, "old");
    put(&client, "/a", noise(1, 9 << 20)).await;
    put(&client, "/f", b"bytes").await;
    move_to(&client, "/", "remote").await;
    let pack = objects_in(&old).remove(0);
    let mut foreign = [
        pack.with_extension("bak"),
        old.join("notes"),
        old.join("0000000000000001/default/packs")
            .join(pack.file_name().unwrap()),
    ];
    for file in &foreign {
        fs::create_dir_all(file.parent().unwrap())
            .and_then(|()| fs::copy(&pack, file))
            .unwrap();
    }
    foreign.sort();

    add_folder(&cluster, "new");
    cluster.sh("admin remote retire 1");
    eventually("the pack to move", async || packs(&client).await == [0, 1]).await;
    assert_eq!(cluster.json(&["admin", "remote", "sweep"])["packs"], 0);
    client.admin().purge().await.unwrap();
    assert_eq!(
        (objects_in(&old), cluster.sh("cat /f")),
        (foreign.into(), "bytes".into())
    );
    assert!(client.read("/a").await.unwrap() == noise(1, 9 << 20));
}

#[tokio::test]
async fn a_restore_finds_data_that_has_moved_since_the_backup() {
    let mut cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    for (seed, path) in (0..).zip(["/recalled", "/sent", "/deleted"]) {
        put(&client, path, noise(seed, 5000)).await;
    }
    move_to(&client, "/recalled", "remote").await;
    cluster.feed(&["append", "/open"], "tail");
    cluster.sh("admin backup create backups");

    move_to(&client, "/recalled", "hdd").await;
    move_to(&client, "/", "remote").await;
    client.delete("/deleted").await.unwrap();
    client.admin().purge().await.unwrap();
    assert_eq!(
        (
            client.summarize_tiers("/sent").await,
            objects_in(&folder).len()
        ),
        // Two packs, and the marker of the first.
        (Ok(all_in(Tier::Remote, 5000)), 3)
    );
    restore(&mut cluster);

    // The table has only the first pack, and the replicas that it lists for the other's extents are gone.
    eventually("the sweep", async || packs(&client).await == [2]).await;
    for (seed, path) in (0..).zip(["/recalled", "/sent", "/deleted"]) {
        assert!(
            client.read(path).await.unwrap() == noise(seed, 5000),
            "{path}"
        );
    }
    assert_eq!(cluster.sh("cat /open"), "tail");
}

#[tokio::test]
async fn an_extent_cannot_enter_a_pack_that_was_given_up() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    put(&client, "/f", b"the only copy").await;
    cluster.sh("tier set / remote");
    let fault = cluster.arm(1, "pack.registered", "pause");
    let purge = async {
        fault.hit().await;
        client.admin().purge().await.unwrap();
        assert!(objects_in(&folder).is_empty());
        drop(fault);
    };
    let (progress, ()) = tokio::join!(client.apply_tiers("/"), purge);
    assert_eq!(
        (progress.unwrap().failed, cluster.sh("cat /f")),
        (1, "the only copy".into())
    );
}

#[tokio::test]
async fn a_restore_finds_data_that_was_on_its_way_during_the_backup() {
    let mut cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    add_folder(&cluster, "bucket");
    put(&client, "/f", b"the only copy").await;
    cluster.sh("tier set / remote");
    let fault = cluster.arm(1, "pack.registered", "pause");
    let backup = async {
        fault.hit().await;
        cluster.sh("admin backup create backups");
        drop(fault);
    };
    assert_eq!(
        tokio::join!(client.apply_tiers("/"), backup)
            .0
            .unwrap()
            .extents,
        1
    );
    assert!(cluster.replicas(1).is_empty());
    restore(&mut cluster);
    eventually("the sweep", async || {
        client
            .read("/f")
            .await
            .is_ok_and(|data| data == b"the only copy"[..])
    })
    .await;
}

#[tokio::test]
async fn the_last_replica_stays_if_the_remote_copy_is_gone() {
    let mut cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    put(&client, "/f", b"the only copy").await;
    move_to(&client, "/", "remote").await;
    let backup = cluster.json(&["admin", "backup", "create", "backups"])["id"]
        .as_u64()
        .unwrap();
    move_to(&client, "/", "ssd").await;
    client.admin().release_backup(backup).await.unwrap();
    client.admin().purge().await.unwrap();
    assert!(objects_in(&folder).is_empty());

    restore(&mut cluster);
    cluster.sh("admin collector resume");
    eventually("a new pack", async || {
        client.admin().purge().await.is_ok() && !objects_in(&folder).is_empty()
    })
    .await;
    assert_eq!(cluster.sh("cat /f"), "the only copy");
}

#[tokio::test]
async fn an_extent_that_is_lost_holds_up_no_other_and_takes_no_room() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    put(&client, "/lost", noise(1, 200_000)).await;
    fs::write(&cluster.replica_files(1)[0], "").unwrap();
    put(&client, "/whole", b"whole").await;
    cluster.sh("tier set / remote");
    let progress = client.apply_tiers("/").await.unwrap();
    assert_eq!(
        (progress.extents, progress.failed, cluster.sh("cat /whole")),
        (1, 1, "whole".into())
    );
    assert!(objects_in(&folder)[0].metadata().unwrap().len() < 1000);
}

#[tokio::test]
async fn a_file_that_cannot_be_measured_keeps_no_other_from_moving() {
    let cluster = Cluster::start(4, &[NO_INDEX, NO_MOVER, "extent.replicas=1"]);
    let client = cluster.client_of(1).await;
    add_folder(&cluster, "bucket");
    create_or_append(&cluster.client_of(4).await, "/away", "open").await;
    cluster.kill(4);
    put(&client, "/whole", b"whole").await;
    cluster.sh("tier set / remote");
    let progress = client.apply_tiers("/").await.unwrap();
    assert_eq!((progress.extents, progress.failed), (1, 1));
}

#[tokio::test]
async fn an_empty_account_stands_in_for_one_that_is_lost() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let [lost, _] = ["lost", "kept"].map(|name| add_folder(&cluster, name));
    put(&client, "/f", b"bytes").await;
    cluster.sh("tier set / remote --remote-copies 2 --wait");
    fs::remove_dir_all(&lost).unwrap();
    fs::create_dir(&lost).unwrap();

    add_folder(&cluster, "new");
    cluster.sh("admin remote retire 1");
    add_folder(&cluster, "lost");
    client.admin().purge().await.unwrap();
    assert_eq!(packs(&client).await, [0, 1, 1]);
    assert_eq!(cluster.sh("cat /f"), "bytes");
}
