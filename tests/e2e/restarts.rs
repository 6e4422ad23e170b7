//! What is on disk, after processes stop, crash, or find their files damaged.

use std::fs::{self, File};
use std::io::Write;

use tarn_client::{CreateOptions, ErrorKind};
use tokio::io::AsyncWriteExt;

use crate::cluster::replicas::{HEADER_BYTES, cut_to};
use crate::cluster::{
    Cluster, NO_LOG, Ports, create_or_append, eventually, extents, files_below, kind, noise, put,
};

#[tokio::test]
async fn bytes_are_equal_after_everything_stops_or_crashes() {
    let mut cluster = Cluster::start(3, &["extent.max_size=1MiB"]);
    // Earlier clients still call there, and must meet no other test's cluster.
    let mut old_ports = Vec::new();
    let mut expected = Vec::new();
    for (round, end) in [Cluster::stop, Cluster::crash].into_iter().enumerate() {
        let client = cluster.client().await;
        let file = |name: &str, length| (format!("/{round}/{name}"), noise(length as u64, length));
        let files = [
            file("small", 100),
            file("large", 5 << 20),
            file("appended", 3000),
            file("leased", 1_500_000),
        ];
        let options = CreateOptions::new().parents(true);
        for (path, data) in &files[..2] {
            client
                .put(path, data.clone(), options.clone())
                .await
                .unwrap();
        }
        create_or_append(&client, &files[2].0, &files[2].1).await;
        let mut writer = client.create(&files[3].0, options).await.unwrap();
        writer.write_all(&files[3].1).await.unwrap();
        writer.flush().await.unwrap();
        expected.extend(files);

        end(&mut cluster);
        // The nodes find each other at new addresses too.
        old_ports.push(std::mem::replace(&mut cluster.ports, Ports::take()));
        cluster.up(&[]);

        let client = cluster.client().await;
        client.append(&expected[2].0, "more").await.unwrap();
        expected[2].1.extend(b"more");
        for (path, data) in &expected {
            assert!(client.read(path).await.unwrap() == *data, "{path}");
            assert!(
                extents(&client, path)
                    .await
                    .iter()
                    .all(|extent| extent.length <= 1 << 20)
            );
        }
    }
}

#[tokio::test]
async fn a_torn_tail_is_cut_to_quarantine_and_the_file_goes_on() {
    let mut cluster = Cluster::start(1, &[NO_LOG]);
    let client = cluster.client().await;
    create_or_append(&client, "/f", "acknowledged").await;
    let replica = cluster.replica_file(1, &extents(&client, "/f").await[0]);
    cluster.crash();
    let torn = fs::read(&replica).unwrap()[HEADER_BYTES..100].to_vec();
    File::options()
        .append(true)
        .open(&replica)
        .unwrap()
        .write_all(&torn)
        .unwrap();
    cluster.up(&[]);

    client.append_at("/f", 12, ", and more").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "acknowledged, and more");
    assert_eq!(
        extents(&client, "/f").await[0].crc,
        Some(crc32fast::hash(b"acknowledged"))
    );
    let quarantined = || {
        files_below(&cluster.node_dir(1).join("data/quarantine"))
            .iter()
            .map(|file| fs::read(file).unwrap())
            .collect::<Vec<_>>()
    };
    eventually("the quarantine", async || quarantined() == [torn.clone()]).await;
}

#[tokio::test]
async fn a_replica_that_missed_the_seal_is_filled_when_its_node_returns() {
    let mut cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client_of(1).await;
    let mut file = client.appender("/f").unwrap().create(true);
    file.append("one ").await.unwrap();
    file.append("two ").await.unwrap();
    let extent = extents(&client, "/f").await.remove(0);
    cluster.kill(3);
    let replica = cluster.replica_file(3, &extent);
    cut_to(&replica, replica.metadata().unwrap().len() - 3);

    file.append("three").await.unwrap();
    assert_eq!(extents(&client, "/f").await[0].replicas.len(), 2);
    cluster.restart(3);
    eventually("the third replica", async || {
        extents(&client, "/f").await[0].replicas.len() == 3
    })
    .await;
    let _patient = cluster.wait_for_slow_replicas();
    let reader = cluster.client_of(3).await.beside(
        &extent
            .replicas
            .into_iter()
            .find(|replica| replica.node == "node-3")
            .unwrap(),
    );
    let reader = reader.open("/f").await.unwrap();
    assert_eq!(reader.read_range(0..8).await.unwrap(), "one two ");
    assert_eq!(client.read("/f").await.unwrap(), "one two three");
    assert_eq!(reader.stats().local_bytes, 8);
}

#[tokio::test]
async fn a_damaged_frame_is_read_from_another_replica_or_is_an_error() {
    let cluster = Cluster::start(2, &[]);
    let client = cluster.client().await;
    let data = noise(1, 200_000);
    put(&client, "/f", &data).await;
    let extent = extents(&client, "/f").await.remove(0);
    let damage = |node| {
        let file = cluster.replica_file(node, &extent);
        let mut bytes = fs::read(&file).unwrap();
        bytes[100_000] ^= 1;
        fs::write(file, bytes).unwrap();
    };
    // Or repair could mend it before the other is damaged.
    let _hold = [1, 2].map(|node| cluster.arm(node, "hold-repair", ""));
    damage(1);
    for replica in &extent.replicas {
        assert!(client.beside(replica).read("/f").await.unwrap() == data);
    }
    damage(2);
    assert_eq!(kind(client.read("/f").await), ErrorKind::DataLoss);
    assert!(
        client
            .open("/f")
            .await
            .unwrap()
            .read_range(0..65_536)
            .await
            .unwrap()
            == data[..65_536]
    );
}
