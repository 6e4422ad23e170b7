//! What each operation costs in requests, calls and fsyncs. The benchmarks have the times.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use tarn_client::{Client, CreateOptions};

use crate::cluster::{Cluster, list, noise, ring};
use crate::http::http_get;

/// What operations cause. Background work, which comes when it will, makes none of these calls.
const CALLS: &str = "Lookup Resolve ListFolder MakeFolder CreateFile Rename Delete OpenTail ListReferences ListExtents \
    GetDecision Refuse PrepareExtend PreparePartial AddExtent GetPartial CreateReplica StoreReplica AppendBlock ReplicateBlock ReadFrames";

/// The sums of all nodes' counters, by their first label.
fn counts(cluster: &Cluster) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for text in (1..=cluster.nodes).map(|node| http_get(&cluster.gateway(node), "/metrics")) {
        for (name, rest) in text.lines().filter_map(|line| line.split_once("_total{")) {
            let label = rest.split('"').nth(1).unwrap();
            let key = match name {
                "tarn_requests" => "requests".into(),
                "tarn_fsyncs" => format!("fsyncs of {label}"),
                "tarn_node_calls" | "tarn_ring_calls" => label.into(),
                _ => continue,
            };
            *counts.entry(key).or_default() +=
                rest.rsplit(' ').next().unwrap().parse::<u64>().unwrap();
        }
    }
    counts
}

/// By how much `work` raises the counters that it raises.
async fn cost<T>(
    cluster: &Cluster,
    work: impl Future<Output = tarn_client::Result<T>>,
) -> BTreeMap<String, u64> {
    let before = counts(cluster);
    work.await.unwrap();
    let mut added = counts(cluster);
    for (name, count) in &mut added {
        *count -= before.get(name).unwrap_or(&0);
    }
    added.retain(|_, count| *count > 0);
    added
}

async fn commits(client: &Client) -> u64 {
    ring(client, "naming").await.members[0].applied
}

#[tokio::test]
async fn each_operation_makes_only_the_calls_that_it_needs() {
    // The tail keeper would look at the log while calls are counted.
    let cluster = Cluster::start(3, &["writer.lease_timeout=1h", "writer.tail_idle=1h"]);
    let _patient = cluster.wait_for_slow_replicas();
    let client = &cluster.client_of(1).await;
    let new = CreateOptions::new;
    // The first of each kind takes ids and keys.
    client
        .put("/large", noise(1, 1 << 20), new())
        .await
        .unwrap();
    client.put("/small", "bytes", new()).await.unwrap();
    let mut log = client.appender("/log").unwrap().create(true);
    log.append("first").await.unwrap();
    for path in ["/large", "/small"] {
        client.read(path).await.unwrap();
    }
    let large = client.open("/large").await.unwrap();

    macro_rules! expect {
        ($($work:expr => $expected:literal;)*) => {$(
            let mut made = cost(&cluster, $work).await;
            assert_eq!(made.remove("requests"), Some(1), "{}", stringify!($work));
            made.retain(|name, _| name == "fsyncs of extents" || CALLS.split(' ').any(|call| call == name));
            let made = Vec::from_iter(made.iter().map(|(name, count)| format!("{count} {name}")));
            assert_eq!(made.join(", "), $expected, "{}", stringify!($work));
        )*};
    }
    expect! {
        log.append("more") => "1 AppendBlock, 1 Lookup, 2 ReplicateBlock, 3 fsyncs of extents";
        client.make_folder("/d") => "1 MakeFolder";
        client.put("/d/a", "", new()) => "1 CreateFile";
        client.stat("/d/a") => "1 Lookup";
        client.rename("/d/a", "/d/b") => "1 Rename";
        async { Ok(list(client, "/d").await) } => "1 ListFolder";
        client.delete("/d/b") => "1 Delete";
        client.open("/small") => "1 ListExtents, 1 ListReferences, 1 Lookup";
        client.read("/small") => "1 ListExtents, 1 ListReferences, 1 Lookup, 1 ReadFrames";
        large.read_range(100..65_636) => "1 ListExtents, 1 ListReferences, 1 ReadFrames";
        client.put("/d/c", "bytes", new()) => "1 CreateFile, 1 PrepareExtend, 1 PreparePartial, 3 StoreReplica, 3 fsyncs of extents";
    }
}

#[tokio::test]
async fn a_change_is_one_commit_and_a_look_is_none() {
    let cluster = Cluster::start(1, &[]);
    let client = &cluster.client().await;
    let before = commits(client).await;
    client.make_folder("/a").await.unwrap();
    client.rename("/a", "/b").await.unwrap();
    client.stat("/b").await.unwrap();
    list(client, "/b").await;
    client.delete("/b").await.unwrap();
    assert_eq!(commits(client).await - before, 3);
}

#[tokio::test]
async fn changes_that_come_together_share_their_fsyncs() {
    const CHANGES: u64 = 400;
    let cluster = Cluster::start(1, &[]);
    let client = &cluster.client().await;
    let paths = Vec::from_iter((0..CHANGES).map(|number| format!("/{number}")));
    let puts = paths
        .iter()
        .map(|path| client.put(path, "bytes", CreateOptions::new()));
    let cost = cost(&cluster, try_join_all(puts)).await;
    // Alone, each would take three fsyncs of rings and one of extents.
    assert!(
        cost["fsyncs of rings"] < 2 * CHANGES && cost["fsyncs of extents"] < CHANGES,
        "{cost:?}"
    );
}
