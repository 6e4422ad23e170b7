//! A data disk that stops answering.

use rustix::process::Signal;

use super::{metric, until_logged};
use crate::cluster::{Cluster, create_or_append, eventually, has_root, noise, put, until_healthy};
use crate::faults::image::{Frozen, Image};
use crate::http::status_of;

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_disk_fails_while_its_node_goes_on_and_returns_when_it_thaws() {
    if !has_root("a_frozen_disk_fails_while_its_node_goes_on_and_returns_when_it_thaws") {
        return;
    }
    let mut cluster = Cluster::empty(3);
    let disk = cluster.node_dir(2).join("other");
    let _image = Image::create(cluster.dir.path().join("disk.img"), &disk, 256 << 20);
    cluster.up(&["storage.disks=ssd:other,ssd:data", "storage.reserve=0"]);
    let client = cluster.client().await;
    let bytes = |index: u64| noise(index, if index < 8 { 1000 } else { 200 << 10 });
    for index in 0..16 {
        put(&client, &format!("/put/{index}"), bytes(index)).await;
        create_or_append(&client, &format!("/{index}"), bytes(index)).await;
    }

    let _hasty = cluster.arm(2, "hasty-probes", "");
    let frozen = Frozen::new(&disk);
    // Some of these are caught in the middle of a write.
    let append = async |index| create_or_append(&client, &format!("/{index}"), bytes(index)).await;
    futures::future::join_all((0..16).map(append)).await;
    eventually("the disk to fail", async || {
        metric(&cluster, 2, "tarn_disk_failed") == 1.0
    })
    .await;
    until_logged(&cluster, 2, "the disk has failed").await;
    assert_eq!(status_of(&cluster.gateway(2), "/healthz"), 200);
    eventually("the replicas to be on its other disk", async || {
        let health = client.check("/put", true).await;
        health.is_ok_and(|health| health.missing + health.under_replicated == 0)
    })
    .await;

    drop(frozen);
    until_logged(&cluster, 2, "the disk answers again").await;
    until_healthy(&client).await;
    for index in 0..16 {
        assert!(client.read(&format!("/{index}")).await.unwrap() == bytes(index).repeat(2));
    }

    // The kernel keeps the process until the thaw, but the node has stopped.
    let _frozen = Frozen::new(&disk);
    eventually("the disk to stall again", async || {
        cluster.log(2).matches("takes no reads or writes").count() >= 2
    })
    .await;
    cluster.signal(2, Signal::TERM);
    eventually("its stop", async || {
        !cluster.node_dir(2).join("pid").exists()
    })
    .await;
}
