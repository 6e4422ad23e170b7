//! Files whose layouts and extents are spread over rings.

use std::fs;

use tarn_client::CreateOptions;

use crate::cluster::{
    Cluster, NO_LOG, create_or_append, eventually, extents, noise, put, until_healthy,
};
use crate::custody::sizes;

const EXTENT: usize = 64 << 10;

#[tokio::test]
async fn ranges_of_one_file_move_and_are_read_repaired_and_collected_where_they_are() {
    let cluster = Cluster::start(3, &[NO_LOG, "extent.max_size=64KiB"]);
    let client = cluster.client().await;
    let mut data = noise(1, 10 * EXTENT);
    for record in data.chunks(EXTENT) {
        create_or_append(&client, "/f", record).await;
    }
    let before = extents(&client, "/f").await;
    let reader = client.open("/f").await.unwrap();
    for _ in 0..2 {
        client.admin().add_ring("extents", None).await.unwrap();
    }
    let move_extents = |more: &[&str]| {
        cluster.json(&[&["admin", "custody", "move-extents", "/f"], more].concat())["moved"].clone()
    };
    assert_eq!(
        move_extents(&["6", "--offset", "100K", "--length", "128K"]),
        3
    );
    assert_eq!(
        move_extents(&["7", "--offset", "320K"]),
        4,
        "the last extent is open"
    );
    assert_eq!(sizes(&client, "extents").await, [3, 3, 4]);
    assert_eq!(extents(&client, "/f").await, before);
    assert!(reader.read_range(0..u64::MAX).await.unwrap() == data);
    client.append("/f", "more").await.unwrap();
    data.extend(b"more");

    fs::remove_file(cluster.replica_file(2, &before[2])).unwrap();
    assert_eq!(
        move_extents(&["7", "--offset", "128K", "--length", "1"]),
        3,
        "a range moves whole"
    );
    until_healthy(&client).await;
    assert!(client.read("/f").await.unwrap() == data);

    client.truncate("/f", 3 * EXTENT as u64).await.unwrap();
    client.admin().purge().await.unwrap();
    assert!(client.read("/f").await.unwrap() == data[..3 * EXTENT]);
    assert_eq!(sizes(&client, "extents").await, [3, 0, 0]);
    eventually("three replicas a node", async || {
        (1..=3).all(|node| cluster.replicas(node).len() == 3)
    })
    .await;
}

#[tokio::test]
async fn a_backup_keeps_data_that_has_passed_to_a_newer_ring() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/old", "backed up").await;
    let backup = cluster.json(&["admin", "backup", "create", "backups"])["id"].to_string();
    let ring = client
        .admin()
        .add_ring("partial-files", None)
        .await
        .unwrap();
    eventually("a file in the new ring", async || {
        client
            .put("/new", "", CreateOptions::new().overwrite(true))
            .await
            .unwrap();
        client.admin().custody("/new").await.unwrap().layout_ring == ring
    })
    .await;
    client.concat("/new", ["/old"]).await.unwrap();
    client.delete("/new").await.unwrap();
    client.admin().purge().await.unwrap();
    assert_eq!(cluster.replicas(1).len(), 1);
    cluster.run(&["admin", "backup", "release", &backup]);
    client.admin().purge().await.unwrap();
    assert_eq!(cluster.replicas(1).len(), 0);
}
