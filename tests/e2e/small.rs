//! Small files and small appends: the datanodes' logs, and coalescing.

use std::fs;

use futures::future::join_all;
use tarn_client::{Client, CreateOptions, ErrorKind};
use tarn_proto::block;
use tarn_proto::v1::{AppendRequest, OpenAppendRequest};

use crate::api::{api, id};
use crate::cluster::replicas::{HEADER_BYTES, Stored, flip};
use crate::cluster::{
    Cluster, eventually, extents, files_below, has_root, kind, noise, put, until_healthy,
};
use crate::faults::image::Image;

async fn append_all(client: &Client, path: &str, data: &[u8], each: usize) {
    let mut file = client.appender(path).unwrap().create(true);
    for piece in data.chunks(each) {
        file.append(piece.to_vec()).await.unwrap();
    }
}

/// How many blocks each node's sealed replica of `extent` has, if it has one that is intact.
fn blocks(cluster: &Cluster, extent: u64) -> Vec<Option<usize>> {
    let count = |Stored { file, logged, .. }| {
        let bytes = fs::read(file).ok()?;
        let range = logged.unwrap_or(0..bytes.len() as u64);
        let blocks = bytes.get(range.start as usize + HEADER_BYTES..range.end as usize)?;
        Some(block::split(blocks.to_vec().into()).ok()?.len())
    };
    let sealed = |node| {
        cluster
            .replicas(node)
            .into_iter()
            .find(|replica| replica.extent == extent && replica.is_sealed)
    };
    (1..=cluster.nodes)
        .map(|node| sealed(node).and_then(count))
        .collect()
}

#[tokio::test]
async fn small_files_share_a_log_that_is_mended_and_gives_its_space_back() {
    let mut cluster = Cluster::start(2, &["small.segment_size=64KiB"]);
    let client = cluster.client().await;
    let log = cluster.node_dir(1).join("data/log");
    for index in 0..200 {
        put(
            &client,
            &format!("/{}/{index}", index % 10),
            noise(index, 8000),
        )
        .await;
    }
    assert_eq!(
        (cluster.replicas(1).len(), cluster.replica_files(1).len()),
        (200, 0)
    );

    // With the node running, and then with it stopped.
    let segments = files_below(&log);
    flip(&segments[1], 10_000);
    fs::remove_file(&segments[2]).unwrap();
    assert!(client.check("/", true).await.unwrap().under_replicated > 1);
    until_healthy(&client).await;
    cluster.crash();
    fs::write(&segments[3], &fs::read(&segments[3]).unwrap()[..30_000]).unwrap();
    fs::remove_file(&segments[4]).unwrap();
    cluster.up(&[]);
    until_healthy(&client).await;
    eventually("the mended ones to be in the log", async || {
        cluster.replica_files(1).is_empty()
    })
    .await;

    for folder in 1..10 {
        client.delete_all(&format!("/{folder}")).await.unwrap();
    }
    client.admin().purge().await.unwrap();
    eventually("the space", async || files_below(&log).len() <= 6).await;
    cluster.crash();
    fs::remove_dir_all(cluster.node_dir(2).join("data/log")).unwrap();
    cluster.up(&[]);
    assert_eq!(cluster.replicas(1).len(), 20);
    for index in (0..200).step_by(10) {
        assert!(client.read(&format!("/0/{index}")).await.unwrap() == noise(index, 8000));
    }
}

#[tokio::test]
async fn a_file_takes_the_small_path_while_its_appends_are_small_and_ends_in_its_own_tier() {
    let cluster = Cluster::start(1, &["tier.every=1h"]);
    let client = cluster.client().await;
    let mut data = Vec::new();
    cluster.sh("tier set / hdd");
    // Whether the last extent is in a log, and whether on the SSD.
    for (count, each, expected) in [
        (3, 100, (true, true)),
        (6, 1 << 20, (false, false)),
        (200, 100, (false, false)),
        (100, 100, (true, true)),
    ] {
        let more = noise(count as u64, count * each);
        append_all(&client, "/f", &more, each).await;
        data.extend(more);
        assert!(client.read("/f").await.unwrap() == data);
        let last = cluster.replica(1, &extents(&client, "/f").await.pop().unwrap());
        assert_eq!(
            (
                last.logged.is_some(),
                last.file.iter().all(|part| part != "hdd")
            ),
            expected,
            "{count} of {each}"
        );
    }
    client.seal("/f").await.unwrap();
    eventually("all on the HDD", async || {
        cluster
            .replicas(1)
            .iter()
            .all(|replica| replica.is_sealed && replica.file.iter().any(|part| part == "hdd"))
    })
    .await;
    assert_eq!(
        (cluster.replicas(1).len(), cluster.replica_files(1).len()),
        (3, 2)
    );
    assert!(client.read("/f").await.unwrap() == data);
}

#[tokio::test]
async fn an_appender_that_stands_in_the_way_of_compaction_goes_on_in_a_new_extent() {
    let cluster = Cluster::start(1, &["small.segment_size=64KiB"]);
    let client = cluster.client().await;
    append_all(&client, "/log", b"before ", 3).await;
    for index in 0..10 {
        client
            .put(
                "/f",
                noise(index, 100_000),
                CreateOptions::new().overwrite(true),
            )
            .await
            .unwrap();
    }
    client.admin().purge().await.unwrap();
    eventually("the space", async || {
        files_below(&cluster.node_dir(1).join("data/log")).len() <= 4
    })
    .await;
    client.append("/log", "after").await.unwrap();
    assert_eq!(client.read("/log").await.unwrap(), "before after");
    assert_eq!(extents(&client, "/log").await.len(), 2);
}

#[tokio::test]
async fn coalescing_keeps_ids_checksums_and_bytes_and_a_retry_never_lands_twice() {
    let cluster = Cluster::start(3, &["small.coalesce_after=1s"]);
    let client = cluster.client().await;
    let data = noise(1, 5_000_000);
    let held = [1, 2, 3].map(|node| cluster.arm(node, "coalesce.written", "pause"));
    let mut raw = api(&cluster, 1).await;
    let cursor = raw
        .open_append(OpenAppendRequest {
            request_id: id(),
            path: "/f".into(),
            create: true,
        })
        .await
        .unwrap()
        .into_inner()
        .cursor;
    let first = AppendRequest {
        request_id: id(),
        path: "/f".into(),
        data: data[..100].to_vec().into(),
        cursor,
        ..Default::default()
    };
    raw.append(first.clone()).await.unwrap();
    append_all(&client, "/f", &data[100..], 50_000).await;
    client.seal("/f").await.unwrap();
    let before = extents(&client, "/f").await;
    let reader = client.open("/f").await.unwrap();
    assert_eq!(
        raw.append(first.clone()).await.unwrap().into_inner().offset,
        0
    );

    drop(held);
    eventually("two blocks", async || {
        blocks(&cluster, before[0].id) == [Some(2); 3]
    })
    .await;
    assert_eq!(extents(&client, "/f").await, before);
    assert!(reader.read_range(4_000_000..4_500_000).await.unwrap() == data[4_000_000..4_500_000]);
    eventually("a refusal", async || {
        let refusal = tarn_client::Error::from(raw.append(first.clone()).await.unwrap_err());
        refusal.kind() == ErrorKind::RetryExpired
    })
    .await;
    assert!(client.read("/f").await.unwrap() == data);
    until_healthy(&client).await;
}

#[tokio::test]
async fn replicas_from_before_and_after_coalescing_mend_each_other() {
    let mut cluster = Cluster::start(2, &["small.coalesce_after=1s"]);
    let client = cluster.client_of(1).await;
    let data = noise(2, 200_000);
    for (path, loses_coalesced) in [("/a", true), ("/b", false)] {
        let held = [1, 2].map(|node| cluster.arm(node, "coalesce.replaced", "pause"));
        append_all(&client, path, &data, 2000).await;
        client.seal(path).await.unwrap();
        eventually("the first replica", async || {
            held.iter().any(|held| held.was_hit())
        })
        .await;
        let extent = extents(&client, path).await.remove(0);
        eventually("both kinds", async || {
            blocks(&cluster, extent.id) == [Some(1), Some(100)]
        })
        .await;
        let node = if loses_coalesced { 1 } else { 2 };
        flip(&cluster.replica_file(node, &extent), 100_000);
        until_healthy(&client).await;
        assert_eq!(blocks(&cluster, extent.id)[node - 1], Some(1));
        drop(held);
        eventually("one kind", async || {
            blocks(&cluster, extent.id) == [Some(1); 2]
        })
        .await;
        for replica in &extent.replicas {
            assert!(client.beside(replica).read(path).await.unwrap() == data);
        }
    }
    cluster.stop();
}

#[tokio::test]
async fn appends_that_are_lost_from_the_only_log_are_an_error_and_not_a_shorter_file() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    append_all(&client, "/f", b"one two ", 4).await;
    let Stored { file, logged, .. } = cluster.replicas(1).remove(0);
    cluster.crash();
    flip(&file, logged.unwrap().start - 20);
    cluster.up(&[]);
    assert_eq!(kind(client.read("/f").await), ErrorKind::DataLoss);
}

#[tokio::test]
async fn a_group_whose_fsync_failed_is_cut_off_and_the_log_goes_on() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.impatient_client(1).await;
    append_all(&client, "/f", b"one ", 4).await;
    let failing = cluster.arm(1, "fail-data-sync", "");
    assert!(client.append("/f", "lost").await.is_err());
    drop(failing);
    client.append("/f", "two").await.unwrap();
    cluster.crash();
    cluster.up(&[]);
    assert_eq!(cluster.client().await.read("/f").await.unwrap(), "one two");
}

#[tokio::test]
async fn a_gateway_that_last_saw_an_extent_open_takes_appends_after_it_is_coalesced() {
    let cluster = Cluster::start(2, &["small.coalesce_after=1s", "extent.max_size=64KiB"]);
    let mut idle = api(&cluster, 2).await;
    let client = cluster.client_of(1).await;
    append_all(&client, "/f", b"first", 5).await;
    let request = || AppendRequest {
        request_id: id(),
        path: "/f".into(),
        data: "other".into(),
        ..Default::default()
    };
    idle.append(request()).await.unwrap();
    append_all(&client, "/f", &noise(1, 70_000), 2000).await;
    let first = extents(&client, "/f").await[0].id;
    eventually("its coalescing", async || {
        blocks(&cluster, first) == [Some(1); 2]
    })
    .await;
    assert_eq!(
        idle.append(request()).await.unwrap().into_inner().offset,
        70_010
    );
}

#[tokio::test]
async fn a_disk_that_small_appends_have_filled_can_still_empty_its_log() {
    if !has_root("a_disk_that_small_appends_have_filled_can_still_empty_its_log") {
        return;
    }
    let mut cluster = Cluster::empty(1);
    let disk = cluster.node_dir(1).join("data");
    let _image = Image::create(cluster.dir.path().join("disk.img"), &disk, 64 << 20);
    cluster.up(&["storage.reserve=0", "small.segment_size=1MiB"]);
    let client = &cluster.client().await;
    let fill = async |index| {
        let mut file = client.appender(&format!("/{index}")).unwrap().create(true);
        let mut count = 0;
        loop {
            match file.append(noise(index, 100_000)).await {
                Ok(_) => count += 1,
                Err(error) => break assert!(count > 0, "{error}"),
            }
        }
    };
    join_all((0..4).map(fill)).await;
    for index in 0..4 {
        client.seal(&format!("/{index}")).await.unwrap();
    }
    eventually("an empty log", async || {
        files_below(&disk.join("log")).len() <= 3
    })
    .await;
    until_healthy(client).await;
    cluster.stop();
}
