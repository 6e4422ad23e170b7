//! The reader's ways of reading, and what it sees when its file changes.

use std::io::SeekFrom;

use rand::prelude::*;
use tarn_client::{CreateOptions, ErrorKind};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::cluster::{Cluster, extents, kind, noise, put};

#[tokio::test]
async fn a_pipelined_file_reads_back_by_seeks_ranges_and_vectors() {
    let cluster = Cluster::start(3, &["extent.max_size=9MiB"]);
    let _patient = cluster.wait_for_slow_replicas();
    let client = cluster.client().await;
    let data = noise(1, (21 << 20) + 17);
    let length = data.len() as u64;
    let mut writer = client.create("/f", CreateOptions::new()).await.unwrap();
    writer.write_all(&data).await.unwrap();
    writer.close().await.unwrap();
    assert!(extents(&client, "/f").await.len() >= 3);

    let mut reader = client.open("/f").await.unwrap();
    let mut all = Vec::new();
    reader.read_to_end(&mut all).await.unwrap();
    assert!(all == data);
    assert_eq!(
        (reader.stats().bytes, reader.stats().local_bytes),
        (length, length)
    );

    let mut rng = StdRng::seed_from_u64(2);
    let mut ranges = vec![
        length - 8..length + 100,
        5..5,
        0..10,
        length + 1..length + 2,
    ];
    ranges.extend(
        (0..30)
            .map(|_| rng.random_range(0..length))
            .map(|start| start..start + start % 700_000),
    );
    let expected = |range: &std::ops::Range<u64>| {
        &data[range.start.min(length) as usize..range.end.min(length) as usize]
    };
    for (range, vectored) in ranges
        .iter()
        .zip(reader.read_ranges(&ranges).await.unwrap())
    {
        reader.seek(SeekFrom::Start(range.start)).await.unwrap();
        let mut sought = Vec::new();
        (&mut reader)
            .take(range.end - range.start)
            .read_to_end(&mut sought)
            .await
            .unwrap();
        assert!(
            vectored == expected(range) && sought == expected(range),
            "{range:?}"
        );
    }
    assert_eq!(reader.seek(SeekFrom::End(-1)).await.unwrap(), length - 1);
    assert!(reader.seek(SeekFrom::Current(i64::MIN)).await.is_err());
}

#[tokio::test]
async fn a_reader_keeps_its_file_through_rename_and_never_mixes_versions() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/f", "before").await;
    let reader = client.open("/f").await.unwrap();
    client.rename("/f", "/g").await.unwrap();
    client.append("/g", " more").await.unwrap();
    assert_eq!(reader.read_range(0..100).await.unwrap(), "before");

    client.truncate("/g", 2).await.unwrap();
    client.append("/g", "hind").await.unwrap();
    assert_eq!(kind(reader.read_range(0..100).await), ErrorKind::Changed);
}
