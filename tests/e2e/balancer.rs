//! The balancer, and the leaders of many rings.

use serde_json::{Value, json};

use crate::cluster::{Cluster, eventually, number};
use crate::custody::{fill, sizes, three_rings};

#[tokio::test]
async fn the_balancer_evens_out_sizes_once_it_is_on() {
    let (cluster, client) = three_rings(
        1,
        &[
            "balancer.every=1s",
            "balancer.size_gap=1000",
            "balancer.load_gap=1000000",
        ],
    )
    .await;
    cluster.run(&["admin", "balancer", "off"]);
    fill(
        &client,
        (0..4500).map(|index| format!("/{}/{index}", index % 2)),
    )
    .await;
    let plan = cluster.json(&["admin", "balancer", "plan"]);
    assert_eq!(
        (&plan["reason"], &plan["source"], &plan["entries"]),
        (&json!("size"), &json!(2), &json!(2251))
    );
    // Long enough for it to act, were it on.
    tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    assert_eq!(sizes(&client, "naming").await, [4503, 0, 0]);

    cluster.run(&["admin", "balancer", "on"]);
    eventually("even rings", async || {
        cluster.json(&["admin", "balancer", "plan"]) == Value::Null
    })
    .await;
    assert!(
        sizes(&client, "naming")
            .await
            .iter()
            .all(|size| (500..2500).contains(size))
    );
    assert_eq!(client.summarize("/").await.unwrap().files, 4500);
}

#[tokio::test]
async fn the_balancer_splits_a_hot_folder() {
    let (_cluster, client) = three_rings(1, &["balancer.every=1s", "balancer.load_gap=50"]).await;
    let paths = || (0..100).map(|index| format!("/hot/{index:02}"));
    fill(&client, paths()).await;
    eventually("a split", async || {
        for path in paths() {
            client.stat(&path).await.unwrap();
        }
        client.admin().custody("/hot").await.unwrap().regions.len() > 1
    })
    .await;
}

#[tokio::test]
async fn leaders_spread_evenly_and_return_after_a_failure() {
    let mut cluster = Cluster::start(3, &[]);
    for _ in 0..4 {
        cluster.run(&["admin", "ring", "add", "extents"]);
    }
    let led = |cluster: &Cluster| {
        let mut led = [0; 3];
        for ring in cluster.json(&["admin", "ring", "list"]).as_array().unwrap() {
            if let Some(leader) = ring["leader"].as_str() {
                led[number(leader) - 1] += 1;
            }
        }
        led
    };
    eventually("even leaders", async || led(&cluster) == [3; 3]).await;
    // Long enough for the rings to rest, after which only the loss of the node can wake them.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    cluster.kill(2);
    eventually(
        "new leaders",
        async || matches!(led(&cluster), [one, 0, three] if one + three == 9),
    )
    .await;
    cluster.restart(2);
    eventually("even leaders again", async || led(&cluster) == [3; 3]).await;
}
