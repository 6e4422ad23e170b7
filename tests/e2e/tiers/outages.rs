//! Storage accounts that fail, and what is asked of those that work.

use tarn_client::{ErrorKind, Tier};

use super::bucket::{Bucket, Mood, SECRET_KEY};
use super::suite::{BY_HAND, NO_INDEX, NO_MOVER, all_in, keeps_packs, move_to, packs};
use crate::cluster::{
    Cluster, eventually, extents, files_below, files_with, kind, list, noise, put,
};

#[tokio::test(flavor = "multi_thread")]
async fn no_write_fails_while_one_account_is_down_rate_limiting_slow_or_careless() {
    for mood in [Mood::Down, Mood::RateLimiting, Mood::Slow, Mood::Careless] {
        let cluster = Cluster::start(
            1,
            &[NO_INDEX, NO_MOVER, "node.region=here", "remote.timeout=3s"],
        );
        let client = cluster.client().await;
        let near = Bucket::add(&client, "here").await;
        let far = Bucket::add(&client, "there").await;
        put(&client, "/first", b"to the nearest").await;
        move_to(&client, "/", "remote").await;
        assert_eq!(packs(&client).await, [1, 0]);

        near.take_requests();
        near.state().mood = mood;
        for index in 0..6 {
            put(&client, &format!("/{index}"), noise(index, 5000)).await;
            move_to(&client, "/", "remote").await;
            assert!(client.read(&format!("/{index}")).await.unwrap() == noise(index, 5000));
        }
        assert!(near.take_requests().contains(&"PUT".into()));
        assert_eq!(
            (packs(&client).await, far.state().objects.len()),
            (vec![1, 6], 6),
            "{mood:?}"
        );
        assert!(
            client.admin().remotes().await.unwrap()[0].tripped,
            "{mood:?}"
        );

        // That it answers a list does not make it good for writes.
        near.state().mood = Mood::Well;
        client.admin().sweep_remotes().await.unwrap();
        near.take_requests();
        put(&client, "/last", b"not even tried there").await;
        move_to(&client, "/", "remote").await;
        assert_eq!(near.take_requests(), [""; 0], "{mood:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_any_account_data_waits_on_disks_and_a_second_copy_serves_reads() {
    let cluster = Cluster::start(1, &[NO_INDEX, NO_MOVER, "node.region=here"]);
    let client = cluster.client().await;
    let buckets = [
        Bucket::add(&client, "here").await,
        Bucket::add(&client, "there").await,
    ];
    let set = |moods: [Mood; 2]| {
        buckets
            .iter()
            .zip(moods)
            .for_each(|(bucket, mood)| bucket.state().mood = mood)
    };
    cluster.sh("tier set / remote --remote-copies 2");
    set([Mood::Down; 2]);
    put(&client, "/f", b"patient").await;
    let refusal = cluster.fail(&[
        "tier",
        "set",
        "/",
        "remote",
        "--remote-copies",
        "2",
        "--wait",
    ]);
    assert!(refusal.contains("storage account"), "{refusal}");
    assert_eq!(
        (
            client.summarize_tiers("/").await.unwrap().pending,
            cluster.sh("cat /f")
        ),
        (7, "patient".into())
    );

    set([Mood::Well; 2]);
    cluster.sh("tier apply /");
    assert_eq!(
        (client.summarize_tiers("/").await, packs(&client).await),
        (Ok(all_in(Tier::Remote, 7)), vec![1, 1])
    );
    set([Mood::Down; 2]);
    let hasty = tarn_client::Client::connect(
        cluster
            .config_of([1])
            .retry_for(std::time::Duration::from_secs(1)),
    )
    .await
    .unwrap();
    assert_eq!(kind(hasty.read("/f").await), ErrorKind::Unavailable);
    set([Mood::Down, Mood::Well]);
    assert_eq!(cluster.sh("cat /f"), "patient");
    assert_eq!(
        files_with(cluster.dir.path(), SECRET_KEY.as_bytes()),
        [] as [std::path::PathBuf; 0]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_bytes_that_are_not_in_the_bounded_cache_cost_a_request() {
    let cluster = Cluster::start(1, &[NO_INDEX, NO_MOVER, "remote.cache_size=4MiB"]);
    let client = cluster.client().await;
    let bucket = Bucket::add(&client, "").await;
    for index in 0..40 {
        put(
            &client,
            &format!("/{}/{index}", index / 10),
            noise(index, 200 << 10),
        )
        .await;
    }
    bucket.take_requests();
    move_to(&client, "/", "remote").await;
    assert_eq!(bucket.take_requests(), ["PUT", "GET"]);

    client.rename("/3", "/renamed").await.unwrap();
    assert_eq!(
        (
            list(&client, "/renamed").await.len(),
            extents(&client, "/0/0").await.len()
        ),
        (10, 1)
    );
    client.append("/renamed/39", "more").await.unwrap();
    client.concat("/renamed/38", ["/renamed/39"]).await.unwrap();
    assert_eq!(client.summarize("/").await.unwrap().files, 39);
    assert_eq!(bucket.take_requests(), [""; 0]);

    for requests in [&["GET"][..], &[]] {
        assert!(client.read("/0/1").await.unwrap() == noise(1, 200 << 10));
        assert_eq!(bucket.take_requests(), requests);
    }
    assert_eq!(
        (
            cluster.json(&["tier", "prefetch", "/1"])["extents"].as_u64(),
            bucket.take_requests().len()
        ),
        (Some(10), 10)
    );
    let cache = cluster.node_dir(1).join("cache");
    for is_spoilt in [false, true] {
        assert!(client.read("/1/15").await.unwrap() == noise(15, 200 << 10));
        assert_eq!(bucket.take_requests().len(), usize::from(is_spoilt));
        files_below(&cache)
            .iter()
            .for_each(|chunk| std::fs::write(chunk, "spoilt").unwrap());
    }
    client.prefetch("/").await.unwrap();
    let cached: u64 = files_below(&cache)
        .iter()
        .map(|chunk| chunk.metadata().unwrap().len())
        .sum();
    assert!((1..=4 << 20).contains(&cached), "{cached}");

    let reads = 13 + bucket.take_requests().len() as u64;
    eventually("the counts", async || {
        cluster.json(&["admin", "remote", "list"])[0]["reads"] == reads
    })
    .await;
    let status = client.admin().remotes().await.unwrap().remove(0);
    let used = status.used.unwrap();
    assert_eq!(
        (used.writes, status.bytes),
        (
            1,
            bucket
                .state()
                .objects
                .values()
                .map(|object| object.len() as u64)
                .sum()
        )
    );
    assert!(
        (status.request_cost * 1000.0 - (1 + used.lists) as f64 * 0.005 - reads as f64 * 0.0004)
            .abs()
            < 1e-9
    );
}

/// The others rely on this server being like the real ones.
#[tokio::test(flavor = "multi_thread")]
async fn the_server_in_memory_keeps_packs() {
    let cluster = Cluster::start(1, &BY_HAND);
    let bucket = Bucket::add(&cluster.client().await, "").await;
    keeps_packs(&cluster).await;
    assert!(bucket.take_requests().contains(&"POST".into()) && bucket.state().objects.is_empty());
}
