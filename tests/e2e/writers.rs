//! Exclusive writers, and the reader's ways of reading.

use std::io::SeekFrom;

use rand::prelude::*;
use tarn_client::{CreateOptions, Error, ErrorKind, Writer};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::cluster::{Cluster, eventually, extents, kind, noise};

async fn write(writer: &mut Writer, text: &str) -> Result<(), Error> {
    writer.write_all(text.as_bytes()).await?;
    Ok(writer.flush().await?)
}

#[tokio::test]
async fn a_lease_keeps_others_out_until_the_writer_closes() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut writer = client.create("/f", CreateOptions::new()).await.unwrap();
    write(&mut writer, "flushed").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "flushed");

    client
        .put("/other", "x", CreateOptions::new())
        .await
        .unwrap();
    let refusals = [
        kind(client.open_writer("/f").await),
        kind(client.append("/f", "x").await),
        kind(client.truncate("/f", 0).await),
        kind(client.seal("/f").await),
        kind(client.concat("/f", ["/other"]).await),
        kind(client.concat("/other", ["/f"]).await),
    ];
    assert_eq!(refusals, [ErrorKind::Leased; 6]);

    client.rename("/f", "/g").await.unwrap();
    writer.write_all(b", moved").await.unwrap();
    writer.close().await.unwrap();
    client.append("/g", ", reopened").await.unwrap();
    assert_eq!(client.read("/g").await.unwrap(), "flushed, moved, reopened");
}

#[tokio::test]
async fn overwrite_and_delete_fence_the_writer() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut first = client.create("/f", CreateOptions::new()).await.unwrap();
    write(&mut first, "first").await.unwrap();
    let mut second = client
        .create("/f", CreateOptions::new().overwrite(true))
        .await
        .unwrap();
    assert_eq!(kind(write(&mut first, "late").await), ErrorKind::LeaseLost);

    write(&mut second, "second").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "second");
    client.delete("/f").await.unwrap();
    assert_eq!(kind(second.close().await), ErrorKind::LeaseLost);
}

#[tokio::test]
async fn a_dropped_writer_gives_its_lease_up() {
    let cluster = Cluster::start(1, &["writer.lease_timeout=1h"]);
    let client = cluster.client().await;
    drop(client.create("/f", CreateOptions::new()).await.unwrap());
    eventually("the lease's end", async || {
        !client.stat("/f").await.unwrap().leased
    })
    .await;
}

#[tokio::test]
async fn a_pipelined_file_reads_back_by_seeks_ranges_and_vectors() {
    let cluster = Cluster::start(3, &["extent.max_size=9MiB"]);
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
    client
        .put("/f", "before", CreateOptions::new())
        .await
        .unwrap();
    let reader = client.open("/f").await.unwrap();
    client.rename("/f", "/g").await.unwrap();
    client.append("/g", " more").await.unwrap();
    assert_eq!(reader.read_range(0..100).await.unwrap(), "before");

    client.truncate("/g", 2).await.unwrap();
    client.append("/g", "hind").await.unwrap();
    assert_eq!(kind(reader.read_range(0..100).await), ErrorKind::Changed);
}
