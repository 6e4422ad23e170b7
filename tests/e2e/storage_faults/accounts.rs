//! Storage accounts whose mount or bucket is missing.

use std::fs;
use std::path::{Path, PathBuf};

use tarn_client::ErrorKind;

use super::{metric, until_logged};
use crate::cluster::{Cluster, eventually, files_below, kind, put};
use crate::tiers::bucket::{Bucket, Mood, is_identity};
use crate::tiers::reader::Reader;
use crate::tiers::suite::{BY_HAND, NO_MOVER, move_to, packs};
use crate::tiers::{add_folder, objects_in};

/// Leaves an empty folder in the place of `folder`, as a mount that has failed does.
fn unmount(folder: &Path) {
    fs::rename(folder, folder.with_extension("real")).unwrap();
    fs::create_dir(folder).unwrap();
}

/// Covers whatever is in the mount point.
fn mount(folder: &Path) {
    fs::remove_dir_all(folder).unwrap();
    fs::rename(folder.with_extension("real"), folder).unwrap();
}

fn identities(folder: &Path) -> Vec<PathBuf> {
    let mut files = files_below(folder);
    files.retain(|file| is_identity(file));
    files
}

fn add_again(folder: &Path) -> String {
    format!("admin remote add file://{}", folder.display())
}

#[tokio::test]
async fn a_bare_mount_point_takes_no_pack_or_index_and_loses_nothing() {
    let cluster = Cluster::start(1, &[NO_MOVER]);
    let client = cluster.impatient_client(1).await;
    let folder = add_folder(&cluster, "nfs");
    put(&client, "/old", "old").await;
    move_to(&client, "/", "remote").await;
    put(&client, "/new", "new").await;
    cluster.sh("admin remote publish");

    unmount(&folder);
    let failure = client.apply_tiers("/").await.unwrap().failure;
    assert!(failure.contains("check its mount"), "{failure}");
    let refusal = cluster.refusal(&cluster.token(), &add_again(&folder));
    assert!(refusal.contains("check its mount"), "{refusal}");
    assert_eq!(
        kind(client.admin().sweep_remotes().await),
        ErrorKind::Unavailable
    );
    assert_eq!(
        kind(client.admin().publish_index().await),
        ErrorKind::Unavailable
    );
    assert_eq!(kind(client.read("/old").await), ErrorKind::Unavailable);
    assert_eq!(
        kind(client.check("/old", false).await),
        ErrorKind::Unavailable
    );
    assert_eq!(files_below(&folder), [] as [PathBuf; 0]);

    mount(&folder);
    assert_eq!(cluster.sh("cat /old /new"), "oldnew");
    cluster.sh("tier apply /");
    assert_eq!(packs(&client).await, [2]);
}

#[tokio::test]
async fn a_mount_that_goes_while_a_pack_is_written_does_not_get_its_extents() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "nfs");
    put(&client, "/f", "only copy").await;
    cluster.sh("tier set / remote");
    let reading = cluster.arm(1, "pack.placed", "pause");
    let (moved, ()) = tokio::join!(client.apply_tiers("/"), async {
        reading.hit().await;
        unmount(&folder);
        drop(reading);
    });
    assert_eq!((moved.unwrap().failed, objects_in(&folder).len()), (1, 1));
    mount(&folder);
    assert_eq!(cluster.sh("cat /f"), "only copy");
}

#[tokio::test]
async fn an_account_that_is_mounted_in_anothers_place_takes_nothing() {
    let cluster = Cluster::start(1, &BY_HAND);
    let [first, second] = ["first", "second"].map(|name| add_folder(&cluster, name));
    cluster.feed(&["put", "-", "/f"], "data");
    unmount(&first);
    fs::rename(&second, &first).unwrap();
    fs::rename(first.with_extension("real"), &second).unwrap();
    cluster.fail(&["tier", "set", "/", "remote", "--wait"]);
    assert_eq!(objects_in(&first).len() + objects_in(&second).len(), 0);
}

#[tokio::test]
async fn every_gateway_logs_the_loss_and_return_of_an_account_that_nobody_uses() {
    let mut cluster = Cluster::empty(2);
    let folder = cluster.dir.path().join("nfs");
    let urls = format!("remote.urls=file://{}", folder.display());
    cluster.up(&[&BY_HAND[..], &[&urls]].concat());
    cluster.sh("admin remote list");

    // That it is in the configuration does not get the mount point marked at the next start.
    cluster.stop();
    unmount(&folder);
    cluster.up(&[]);
    for node in 1..=2 {
        until_logged(&cluster, node, "a storage account is failing").await;
        assert!(metric(&cluster, node, "tarn_remote_failures_total") > 0.0);
    }
    assert_eq!(
        cluster.json(&["admin", "remote", "list"])[0]["tripped"],
        true
    );
    assert_eq!(files_below(&folder), [] as [PathBuf; 0]);
    mount(&folder);
    for node in 1..=2 {
        until_logged(&cluster, node, "a storage account works again").await;
        assert_eq!(cluster.log(node).matches("account is failing").count(), 1);
    }
}

#[tokio::test]
async fn an_account_from_an_older_release_is_marked_where_its_packs_are_or_by_adding_it() {
    let mut cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let used = add_folder(&cluster, "used");
    for name in ["/a", "/b", "/c"] {
        put(&client, name, name).await;
        move_to(&client, "/", "remote").await;
    }
    let unused = add_folder(&cluster, "unused");
    cluster.stop();
    for folder in [&used, &unused] {
        fs::remove_file(&identities(folder)[0]).unwrap();
    }
    // The older release has once written a pack into the mount point.
    let stray = objects_in(&used).remove(0);
    let bytes = fs::read(&stray).unwrap();
    unmount(&used);
    fs::create_dir_all(stray.parent().unwrap()).unwrap();
    fs::write(&stray, bytes).unwrap();

    cluster.up(&[]);
    put(&client, "/d", "/d").await;
    assert_eq!(client.apply_tiers("/d").await.unwrap().failed, 1);
    assert_eq!(identities(&used).len() + identities(&unused).len(), 0);

    mount(&used);
    eventually("its identity", async || identities(&used).len() == 1).await;
    assert_eq!(identities(&unused).len(), 0);
    cluster.sh(&add_again(&unused));
    cluster.sh("tier set /d remote --remote-copies 2 --wait");
    assert_eq!(packs(&client).await, [4, 1]);
}

#[tokio::test]
async fn an_account_that_is_lost_for_good_is_replaced_once_it_is_closed() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "lost");
    put(&client, "/f", "gone").await;
    move_to(&client, "/", "remote").await;
    fs::remove_dir_all(&folder).unwrap();

    let refusal = cluster.refusal(&cluster.token(), &add_again(&folder));
    assert!(
        refusal.contains("admin remote close 1") && !folder.exists(),
        "{refusal}"
    );
    cluster.sh("admin remote close 1");
    cluster.sh(&add_again(&folder));
    assert_eq!(kind(client.read("/f").await), ErrorKind::DataLoss);
    cluster.sh("rm /f");
    cluster.sh("admin purge");
    assert_eq!(packs(&client).await, [0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_bucket_is_no_missing_object() {
    let cluster = Cluster::start(1, &BY_HAND);
    let client = cluster.impatient_client(1).await;
    let bucket = Bucket::add(&client, "").await;
    for name in ["/kept", "/deleted"] {
        put(&client, name, name).await;
        move_to(&client, "/", "remote").await;
    }
    put(&client, "/new", "new").await;
    client.delete("/deleted").await.unwrap();

    bucket.state().mood = Mood::Missing;
    assert_eq!(client.apply_tiers("/").await.unwrap().failed, 1);
    assert!(metric(&cluster, 1, "tarn_remote_failures_total") > 0.0);
    assert!(client.admin().remotes().await.unwrap()[0].tripped);
    assert_eq!(kind(client.read("/kept").await), ErrorKind::Unavailable);
    assert_eq!(kind(client.admin().purge().await), ErrorKind::Unavailable);
    assert_eq!(packs(&client).await, [2]);

    bucket.state().mood = Mood::Well;
    cluster.sh("admin purge");
    assert_eq!(
        (cluster.sh("cat /kept"), bucket.state().objects.len()),
        ("/kept".into(), 1)
    );
}

#[tokio::test]
async fn a_read_only_gateway_tells_a_missing_mount_from_a_lost_pack() {
    let cluster = Cluster::start(1, &[NO_MOVER]);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "nfs");
    put(&client, "/f", "data").await;
    move_to(&client, "/", "remote").await;
    let url = client.admin().publish_index().await.unwrap().urls.remove(0);
    let reader = Reader::start(&cluster, &url, "", "", "");
    let reading = reader.client(&cluster.token()).await;
    reading.locate("/f").await.unwrap();

    unmount(&folder);
    assert_eq!(kind(reading.read("/f").await), ErrorKind::Unavailable);
    mount(&folder);
    for pack in objects_in(&folder) {
        if pack.parent().unwrap().ends_with("packs") {
            fs::remove_file(pack).unwrap();
        }
    }
    assert_eq!(kind(reading.read("/f").await), ErrorKind::DataLoss);
}
