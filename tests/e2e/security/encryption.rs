//! What is on the disks, and what someone gains by changing it.

use std::fs;
use std::ops::Range;

use tarn_client::{CreateOptions, ErrorKind};
use tarn_proto::block::Header;
use tokio::io::AsyncWriteExt;

use crate::cluster::replicas::HEADER_BYTES;
use crate::cluster::{Cluster, NO_LOG, extents, files_with, kind, noise, put};

#[tokio::test]
async fn a_known_string_is_in_no_file_of_any_node_or_backup() {
    const KNOWN: &str = "the quick brown fox of account 4711";
    let mut cluster = Cluster::start(3, &["extent.compression=none", "log.level=debug"]);
    let client = cluster.client().await;
    put(&client, "/small", KNOWN).await;
    put(&client, "/large", KNOWN.repeat(130_000)).await;
    client.append("/small", KNOWN).await.unwrap();
    let mut writer = client.create("/open", CreateOptions::new()).await.unwrap();
    writer.write_all(KNOWN.as_bytes()).await.unwrap();
    writer.flush().await.unwrap();
    client
        .put_secret("scope", "name", KNOWN, &[])
        .await
        .unwrap();
    assert_eq!(client.read("/small").await.unwrap(), KNOWN.repeat(2));
    cluster.sh("admin backup create backup");
    cluster.crash();
    assert_eq!(
        files_with(cluster.dir.path(), KNOWN.as_bytes()),
        [""; 0].map(std::path::PathBuf::from)
    );

    // The search does find what is not encrypted.
    let _off = cluster.arm(1, "skip-encryption", "");
    cluster.up(&[]);
    put(&cluster.client_of(1).await, "/plain", KNOWN).await;
    assert!(files_with(cluster.dir.path(), KNOWN.as_bytes()).len() >= 2);
}

/// Where the blocks are in a replica's file.
fn blocks(file: &[u8]) -> Vec<Range<usize>> {
    let block_at =
        |start: usize| Some(start..start + Header::parse(&file[start..]).ok()?.stored_length());
    std::iter::successors(block_at(HEADER_BYTES), |last| block_at(last.end)).collect()
}

#[tokio::test]
async fn blocks_that_are_reordered_or_from_elsewhere_are_errors_although_their_checksums_hold() {
    let mut cluster = Cluster::start(1, &[NO_LOG]);
    let client = cluster.client().await;
    let cases = [
        "/appended-open",
        "/appended-sealed",
        "/written-open",
        "/written-sealed",
        "/replaced-sealed",
        "/repeated-sealed",
        "/other",
    ];
    let mut files = Vec::new();
    let mut writers = Vec::new();
    for path in cases {
        let mut writer = client.create(path, CreateOptions::new()).await.unwrap();
        if path.starts_with("/written") {
            for seed in 0..3 {
                writer.write_all(&noise(seed, 1000)).await.unwrap();
                writer.flush().await.unwrap();
            }
            if path.ends_with("open") {
                writers.push(writer)
            } else {
                writer.close().await.unwrap()
            }
        } else {
            writer.close().await.unwrap();
            for seed in 0..3 {
                client.append(path, noise(seed, 1000)).await.unwrap();
            }
        }
        if path.ends_with("sealed") {
            client.seal(path).await.unwrap();
        }
        files.push(extents(&client, path).await.remove(0));
    }
    cluster.crash();

    let other = fs::read(cluster.replica_file(1, &files[6])).unwrap();
    for (path, extent) in cases.iter().zip(&files).take(6) {
        let file = cluster.replica_file(1, extent);
        let before = fs::read(&file).unwrap();
        let [first, second, _] = blocks(&before).try_into().unwrap();
        let (new_first, new_second) = match *path {
            "/replaced-sealed" => (&other[first.clone()], &before[second.clone()]),
            "/repeated-sealed" => (&before[second.clone()], &before[second.clone()]),
            _ => (&before[second.clone()], &before[first.clone()]),
        };
        fs::write(
            file,
            [
                &before[..first.start],
                new_first,
                new_second,
                &before[second.end..],
            ]
            .concat(),
        )
        .unwrap();
    }
    cluster.up(&[]);
    for path in &cases[..6] {
        let reader = client.open(path).await.unwrap();
        assert_eq!(
            kind(reader.read_range(0..1).await),
            ErrorKind::DataLoss,
            "{path}"
        );
        assert_eq!(
            reader.read_range(2000..3000).await.unwrap(),
            noise(2, 1000),
            "{path}"
        );
    }
    assert_eq!(extents(&client, "/appended-open").await[0].crc, None);
    assert_eq!(
        extents(&client, "/other").await[0].crc,
        Some(crc32fast::hash(&client.read("/other").await.unwrap()))
    );
}

#[tokio::test]
async fn a_read_passes_over_a_forged_replica() {
    let cluster = Cluster::start(3, &[NO_LOG]);
    let client = cluster.client_of(1).await;
    let mut replicas = Vec::new();
    for (seed, path) in [(1, "/a"), (2, "/b")] {
        put(&client, path, noise(seed, 1000)).await;
        replicas.push(extents(&client, path).await.remove(0));
    }
    for node in [1, 2] {
        let [a, b] =
            [0, 1].map(|index| fs::read(cluster.replica_file(node, &replicas[index])).unwrap());
        fs::write(
            cluster.replica_file(node, &replicas[0]),
            [&a[..HEADER_BYTES], &b[HEADER_BYTES..]].concat(),
        )
        .unwrap();
    }
    for node in 1..=3 {
        let beside = cluster.through(node, &client);
        assert_eq!(beside.read("/a").await.unwrap(), noise(1, 1000));
    }
}
