//! Whole files, concat, listings and limits, through the library and its example.

#[path = "../../client/examples/word_count/job.rs"]
mod word_count;

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;
use tarn_client::{CreateOptions, ErrorKind};

use crate::cluster::{Cluster, create_or_append, extents, files_below, kind, list, put};

#[tokio::test]
async fn concat_of_ten_thousand_files_writes_no_data_and_keeps_every_extent() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let paths: Vec<_> = (0..10_000)
        .map(|index| format!("/parts/{index:05}"))
        .collect();
    let puts = stream::iter(&paths)
        .map(|path| client.put(path, path.clone(), CreateOptions::new().parents(true)));
    puts.buffer_unordered(64)
        .map_ok(drop)
        .try_collect::<()>()
        .await
        .unwrap();

    assert_eq!(
        list(&client, "/parts")
            .await
            .iter()
            .map(|entry| &entry.path)
            .collect::<Vec<_>>(),
        Vec::from_iter(&paths)
    );
    let located = client
        .locate_folder("/parts")
        .map_ok(|file| file.extents())
        .try_flatten();
    let before: Vec<_> = located
        .map_ok(|extent| (extent.id, extent.crc))
        .try_collect()
        .await
        .unwrap();
    let on_disk = || {
        let logs = files_below(&cluster.node_dir(1).join("data/log"));
        let files = cluster
            .replica_files(1)
            .into_iter()
            .chain(logs)
            .map(|file| (fs::metadata(&file).unwrap(), file));
        files
            .map(|(metadata, file)| (file, metadata.len(), metadata.modified().unwrap()))
            .collect::<Vec<_>>()
    };
    let files_before = on_disk();

    cluster.run(&["concat", "/whole", "/parts/*"]);

    assert_eq!((before.len(), cluster.replicas(1).len()), (10_000, 10_000));
    assert!(on_disk() == files_before, "a replica was written");
    assert!(
        extents(&client, "/whole")
            .await
            .iter()
            .map(|extent| (extent.id, extent.crc))
            .eq(before)
    );
    assert!(client.read("/whole").await.unwrap() == paths.concat());
    assert_eq!(list(&client, "/parts").await, []);

    // Also when one file has more references than fit in a page.
    client.concat("/again", ["/whole"]).await.unwrap();
    client.truncate("/again", 12 * 1500 + 5).await.unwrap();
    assert!(client.read("/again").await.unwrap() == paths.concat()[..12 * 1500 + 5]);
}

#[tokio::test]
async fn a_listing_never_sees_half_a_concat() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let paths: Vec<_> = (0..40).map(|index| format!("/d/{index}")).collect();
    join_all(
        paths
            .iter()
            .map(|path| client.put(path, "x", CreateOptions::new().parents(true))),
    )
    .await;
    // Each pair is wanted by two concats, in opposite orders, and goes to one of them.
    let concats = paths.chunks(2).flat_map(|pair| {
        [
            ("/d/a", [&pair[0], &pair[1]]),
            ("/d/b", [&pair[1], &pair[0]]),
        ]
    });
    let concats = join_all(concats.map(|(target, sources)| client.concat(target, sources)));
    let watch = async {
        loop {
            assert_eq!(
                list(&client, "/d")
                    .await
                    .iter()
                    .map(|entry| entry.length)
                    .sum::<u64>(),
                40
            );
        }
    };
    let outcomes = tokio::select! {
        outcomes = concats => outcomes,
        never = watch => never,
    };
    let refusals: Vec<_> = outcomes
        .into_iter()
        .filter_map(Result::err)
        .map(|error| error.kind())
        .collect();
    assert_eq!(refusals, [ErrorKind::NotFound; 20]);
}

#[tokio::test]
async fn of_conditional_puts_through_several_gateways_one_wins() {
    let cluster = Cluster::start(3, &[]);
    let clients = cluster.client_of_each().await;
    let mut options = CreateOptions::new();
    for refusal in [ErrorKind::AlreadyExists, ErrorKind::ConditionFailed] {
        let outcomes = join_all(
            (0..9).map(|index| clients[index % 3].put("/f", index.to_string(), options.clone())),
        )
        .await;
        let winner = outcomes.iter().position(Result::is_ok).unwrap();
        assert_eq!(
            outcomes
                .iter()
                .filter(|outcome| outcome.as_ref().is_err_and(|error| error.kind() == refusal))
                .count(),
            8
        );
        assert_eq!(clients[0].read("/f").await.unwrap(), winner.to_string());
        options = options.if_version(&outcomes[winner].as_ref().unwrap().version);
    }
    clients[0].append("/f", "changed").await.unwrap();
    assert_eq!(
        kind(clients[0].put("/f", "stale", options).await),
        ErrorKind::ConditionFailed
    );
}

#[tokio::test]
async fn times_can_be_set_and_follow_changes() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    create_or_append(&client, "/d/f", "x").await;
    let long_ago = |seconds| Some(UNIX_EPOCH + Duration::from_secs(seconds));
    for path in ["/d/f", "/d"] {
        client
            .set_times(path, long_ago(1), long_ago(2))
            .await
            .unwrap();
        let entry = client.stat(path).await.unwrap();
        assert_eq!((entry.modified, entry.accessed), (1000, 2000));
    }
    client.append("/d/f", "y").await.unwrap();
    assert_eq!(client.stat("/d").await.unwrap().modified, 1000);
    client.rename("/d/f", "/d/g").await.unwrap();
    for path in ["/d/g", "/d"] {
        let entry = client.stat(path).await.unwrap();
        assert!(
            entry.modified >= entry.created && entry.accessed == 2000,
            "{entry:?}"
        );
    }
}

#[tokio::test]
async fn a_value_past_a_limit_is_refused_and_one_at_it_is_not() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    client.make_folders(&"/a".repeat(1000)).await.unwrap();
    put(&client, "/f", "").await;
    client.append("/f", vec![1; 4 << 20]).await.unwrap();
    client
        .set_attribute("/f", "a", vec![0; (64 << 10) - 1])
        .await
        .unwrap();
    let sources = |count| (0..count).map(|index| format!("/missing/{index}"));
    assert_eq!(
        kind(client.concat("/f", sources(100_000)).await),
        ErrorKind::NotFound
    );

    let refusals = [
        kind(client.make_folders(&"/a".repeat(1001)).await),
        kind(client.rename("/f", &format!("/{}", "n".repeat(1025))).await),
        kind(client.append("/f", vec![1; (4 << 20) + 1]).await),
        kind(client.set_attribute("/f", "b", "").await),
        kind(client.set_attribute("/f", "b", vec![0; 40 << 20]).await),
        kind(client.concat("/f", sources(100_001)).await),
    ];
    assert_eq!(refusals, [ErrorKind::LimitExceeded; 6]);
    assert_eq!(client.stat("/f").await.unwrap().length, 4 << 20);
    assert_eq!(client.attributes("/f").await.unwrap().len(), 1);
}

#[tokio::test]
async fn the_word_count_example_counts_lines_that_straddle_extents_and_reads_locally() {
    let cluster = Cluster::start(4, &["extent.max_size=64KiB", "extent.replicas=2"]);
    let _patient = cluster.wait_for_slow_replicas();
    let client = cluster.client().await;
    let mut rng = StdRng::seed_from_u64(6);
    let mut expected = HashMap::<String, u64>::new();
    // Short lines; one line longer than several extents; and a line break that ends an extent.
    for (name, line_break, head) in [
        ("short", 0.1, 0),
        ("long", 0.0, 0),
        ("edge", 0.1, (64 << 10) - 1),
    ] {
        let mut text = " ".repeat(head) + "\n";
        for _ in 0..if name == "long" { 25_000 } else { 100_000 } {
            let word = format!("wörd{}", rng.random_range(0..50));
            text += &format!(
                "{word}{}",
                if rng.random_bool(line_break) {
                    '\n'
                } else {
                    ' '
                }
            );
            *expected.entry(word).or_default() += 1;
        }
        put(&client, &format!("/text/{name}"), text.trim_end()).await;
    }
    let tally = word_count::count_words(&client, "/text").await.unwrap();
    assert_eq!(tally.words, expected);
    assert!(tally.tasks > 20);
    // Only what a task reads past its own extent can be remote.
    assert!(
        tally.local_bytes >= client.summarize("/text").await.unwrap().length
            && tally.local_bytes <= tally.bytes
    );
}
