//! What every tier has to do, and what every kind of storage account has to.

use std::collections::BTreeMap;

use tarn_client::{Client, Tier, TierSummary};

use crate::cluster::{Cluster, eventually, extents, noise, put, until_healthy};

/// The setting that turns the remote index off.
pub const NO_INDEX: &str = "index.every=0s";
/// The setting that keeps the mover from starting a round by itself.
pub const NO_MOVER: &str = "tier.every=1h";
/// Nothing moves until a test says so.
pub const BY_HAND: [&str; 4] = [
    NO_INDEX,
    NO_MOVER,
    "pack.max_wait=1h",
    "extent.max_size=8MiB",
];

/// Gives `path` a policy, and requires all below it to follow.
pub async fn move_to(client: &Client, path: &str, rules: &str) {
    client
        .set_tier(path, Some(rules.parse().unwrap()))
        .await
        .unwrap();
    assert_eq!(client.apply_tiers(path).await.unwrap().outcome(), Ok(()));
}

/// What a summary says when so many bytes are in `tier` alone.
pub fn all_in(tier: Tier, bytes: usize) -> TierSummary {
    let [ssd, hdd, remote] = [Tier::Ssd, Tier::Hdd, Tier::Remote]
        .map(|other| if other == tier { bytes as u64 } else { 0 });
    TierSummary {
        ssd,
        hdd,
        remote,
        pending: 0,
    }
}

/// How many packs each storage account has.
pub async fn packs(client: &Client) -> Vec<u64> {
    client
        .admin()
        .remotes()
        .await
        .unwrap()
        .iter()
        .map(|remote| remote.packs)
        .collect()
}

/// Files of every shape, and what they hold.
async fn fill(client: &Client) -> BTreeMap<&'static str, Vec<u8>> {
    let mut files = BTreeMap::from([
        ("/d/empty", Vec::new()),
        ("/d/byte", vec![7]),
        ("/d/text", b"all work and no play ".repeat(300_000)),
        ("/d/deep/large", noise(1, (9 << 20) + 17)),
        ("/d/cut", noise(2, 200_000)),
    ]);
    for (path, data) in &files {
        put(client, path, data).await;
    }
    client.truncate("/d/cut", 70_001).await.unwrap();
    files.get_mut("/d/cut").unwrap().truncate(70_001);
    for part in 0..20 {
        let data = noise(part, 1000);
        put(client, "/d/part", &data).await;
        client.concat("/d/joined", ["/d/part"]).await.unwrap();
        client.append("/d/byte", data.clone()).await.unwrap();
        for path in ["/d/joined", "/d/byte"] {
            files.entry(path).or_default().extend(&data);
        }
    }
    files
}

/// Takes files from each other tier to `tier`, and leaves the cluster empty.
pub async fn conforms(cluster: &Cluster, tier: Tier) {
    let client = cluster.client().await;
    let mut files = fill(&client).await;
    for from in [Tier::Ssd, Tier::Hdd, Tier::Remote]
        .into_iter()
        .filter(|from| *from != tier)
    {
        move_to(&client, "/d", from.name()).await;
        let mut before = Vec::new();
        for path in files.keys() {
            before.push((
                client.stat(path).await.unwrap(),
                extents(&client, path).await,
                client.open(path).await.unwrap(),
            ));
        }

        move_to(&client, "/d", tier.name()).await;
        assert_eq!(
            client.summarize_tiers("/d").await,
            Ok(all_in(tier, files.values().map(Vec::len).sum()))
        );
        for ((path, data), (entry, old, reader)) in files.iter().zip(before) {
            let new = extents(&client, path).await;
            assert_eq!((client.stat(path).await, old.len()), (Ok(entry), new.len()));
            for (old, new) in old.iter().zip(&new) {
                assert_eq!(
                    (old.id, old.offset, old.length, old.crc),
                    (new.id, new.offset, new.length, new.crc)
                );
                let copies = if tier == Tier::Remote {
                    1
                } else {
                    cluster.nodes
                };
                assert_eq!(
                    Vec::from_iter(new.replicas.iter().map(|replica| replica.tier())),
                    vec![tier; copies]
                );
            }
            let start = data.len() / 3;
            let end = data.len() / 2;
            assert!(
                reader.read_range(start as u64..end as u64).await.unwrap() == data[start..end],
                "{path}"
            );
            assert!(client.read(path).await.unwrap() == *data, "{path}");
        }
        until_healthy(&client).await;
        let on_hdd = |file: &std::path::PathBuf| file.iter().any(|part| part == "hdd");
        eventually("the old copies to go", async || {
            client.admin().purge().await.unwrap();
            let mut replicas = (1..=cluster.nodes).flat_map(|node| cluster.replicas(node));
            // What was cut off or replaced is gone too, so all that is left is in the tier.
            replicas
                .all(|replica| tier != Tier::Remote && on_hdd(&replica.file) == (tier == Tier::Hdd))
                && (packs(&client).await == [0]) == (tier != Tier::Remote)
        })
        .await;

        client.append("/d/cut", "more").await.unwrap();
        files.get_mut("/d/cut").unwrap().extend(b"more");
        assert!(client.read("/d/cut").await.unwrap() == files["/d/cut"]);
    }
    empty(cluster, &client).await;
}

async fn empty(cluster: &Cluster, client: &Client) {
    client.delete_all("/d").await.unwrap();
    eventually("nothing to be left", async || {
        client.admin().purge().await.unwrap();
        packs(client).await == [0]
            && (1..=cluster.nodes).all(|node| cluster.replicas(node).is_empty())
    })
    .await;
}

/// For a cluster of one node and one storage account: a pack of several parts, a pack that is left
/// behind, and repacking. It leaves the cluster empty.
pub async fn keeps_packs(cluster: &Cluster) {
    let client = cluster.client().await;
    let large = noise(3, 66 << 20);
    for index in 0..50 {
        put(&client, &format!("/d/{index}"), noise(index, 8 << 10)).await;
    }
    client
        .set_tier("/d", Some("remote".parse().unwrap()))
        .await
        .unwrap();
    let fault = cluster.arm(1, "pack.stored", "fail");
    assert_eq!(
        (
            client.apply_tiers("/d").await.unwrap().failed,
            packs(&client).await
        ),
        (50, vec![0])
    );
    drop(fault);

    put(&client, "/d/large", &large).await;
    move_to(&client, "/d", "remote").await;
    assert!(client.read("/d/large").await.unwrap() == large);
    let swept = client.admin().sweep_remotes().await.unwrap();
    assert_eq!(
        (swept.packs, swept.extents, packs(&client).await),
        (1, 0, vec![2])
    );

    client.delete("/d/large").await.unwrap();
    eventually("one small pack", async || {
        client.admin().purge().await.unwrap();
        let remote = client.admin().remotes().await.unwrap().remove(0);
        remote.packs == 1 && remote.bytes < 1 << 20
    })
    .await;
    for index in 0..50 {
        assert!(client.read(&format!("/d/{index}")).await.unwrap() == noise(index, 8 << 10));
    }
    empty(cluster, &client).await;
    assert_eq!(client.admin().sweep_remotes().await.unwrap().packs, 0);
}
