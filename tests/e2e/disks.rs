//! Disks that fail or fill up.

use std::fs;

use tarn_client::{CreateOptions, ErrorKind};

use crate::cluster::{
    Cluster, NO_LOG, create_or_append, eventually, extents, files_below, has_root, kind, noise,
    put, until_healthy,
};
use crate::faults::image::Image;

#[tokio::test]
async fn a_failed_disk_takes_only_itself_out() {
    let mut cluster = Cluster::start(3, &["storage.disks=ssd:data,ssd:other"]);
    let client = cluster.client().await;
    for index in 0..30 {
        put(&client, &format!("/{index}"), noise(index, 1000)).await;
    }
    // Every access to it now fails, even for root.
    let disk = cluster.node_dir(2).join("other");
    assert!(!files_below(&disk.join("log")).is_empty());
    fs::rename(&disk, disk.with_extension("gone")).unwrap();
    fs::write(&disk, "").unwrap();

    eventually("its replicas to be made again", async || {
        cluster.replicas(2).len() == 30
    })
    .await;
    cluster.kill(2);
    cluster.restart(2);
    put(&client, "/after", "x").await;
    until_healthy(&client).await;
    let disks = client.status().await.unwrap().nodes.remove(1).disks;
    assert_eq!(
        disks.iter().map(|disk| disk.failed).collect::<Vec<_>>(),
        [false, true]
    );
}

#[tokio::test]
async fn a_full_disk_serves_reads_and_deletes_refuses_writes_and_recovers() {
    if !has_root("a_full_disk_serves_reads_and_deletes_refuses_writes_and_recovers") {
        return;
    }
    // First a disk that is filled to its last block, then one whose reserve the rings live on.
    for (folder, reserve) in [
        ("node-1/data", "storage.reserve=0"),
        ("node-1", "storage.reserve=32MiB"),
    ] {
        let mut cluster = Cluster::empty(1);
        let image = Image::create(
            cluster.dir.path().join("disk.img"),
            &cluster.dir.path().join(folder),
            128 << 20,
        );
        cluster.up(&[reserve]);
        let client = cluster.client().await;
        let mut log = client.appender("/log").unwrap().create(true);
        let mut appended = 0;
        let refusal = loop {
            match log.append(noise(appended, 1 << 20)).await {
                Ok(_) => appended += 1,
                Err(error) => break error,
            }
        };
        assert!(
            refusal.kind() == ErrorKind::NoSpace && refusal.to_string().contains("full"),
            "{refusal:?}"
        );
        if folder.ends_with("data") {
            image.fill(0);
        }
        assert_eq!(
            kind(
                client
                    .put("/more", noise(0, 4 << 20), CreateOptions::new())
                    .await
            ),
            ErrorKind::NoSpace
        );
        assert!(
            client.read("/log").await.unwrap()
                == (0..appended)
                    .map(|index| noise(index, 1 << 20))
                    .collect::<Vec<_>>()
                    .concat()
        );

        cluster.run(&["rm", "/log"]);
        cluster.run(&["admin", "purge"]);
        eventually("room", async || {
            client
                .put("/more", noise(0, 4 << 20), CreateOptions::new())
                .await
                .is_ok()
        })
        .await;
        cluster.stop();
    }
}

#[tokio::test]
async fn a_block_whose_fsync_failed_is_cut_off_and_never_counted() {
    let cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client_of(1).await;
    create_or_append(&client, "/f", "one ").await;
    let file = cluster.replica_file(3, &extents(&client, "/f").await[0]);
    let before = fs::read(&file).unwrap();
    let failing = cluster.arm(3, "fail-data-sync", "");

    client.append("/f", "two").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "one two");
    let last = extents(&client, "/f").await.pop().unwrap();
    assert!(last.replicas.iter().all(|replica| replica.node != "node-3"));
    eventually("the file as it was", async || {
        fs::read(&file).unwrap() == before
    })
    .await;
    drop(failing);
    until_healthy(&client).await;
}

#[tokio::test]
async fn a_disk_whose_identity_is_damaged_is_left_alone_until_that_is_deleted() {
    let mut cluster = Cluster::start(1, &["storage.disks=ssd:data,ssd:other"]);
    let identity = cluster.node_dir(1).join("other/identity.toml");
    let failed = async |cluster: &Cluster| {
        let status = cluster.client().await.status().await.unwrap();
        Vec::from_iter(status.nodes[0].disks.iter().map(|disk| disk.failed))
    };
    cluster.stop();
    fs::write(&identity, [0xff; 100]).unwrap();
    cluster.up(&[]);
    assert_eq!(failed(&cluster).await, [false, true]);

    cluster.stop();
    fs::remove_file(identity).unwrap();
    cluster.up(&[]);
    assert_eq!(failed(&cluster).await, [false, false]);
}
