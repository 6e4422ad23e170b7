//! What operators see: health, metrics, logs and `tarn status`.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use tarn_client::{Client, CreateOptions, TraceId};

use crate::cluster::{Cluster, Process, eventually, extents, failure, noise, number, put, tarn};
use crate::http::{bearer, http, http_get, status_of};

/// The sum over all series that start with `series`, on these nodes.
fn metric(cluster: &Cluster, nodes: &[usize], series: &str) -> Option<f64> {
    let texts = Vec::from_iter(
        nodes
            .iter()
            .map(|node| http_get(&cluster.gateway(*node), "/metrics")),
    );
    let lines = texts
        .iter()
        .flat_map(|text| text.lines())
        .filter(|line| line.starts_with(series));
    lines
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .reduce(|a, b| a + b)
}

/// The names of the cluster's problems, but for the one that depends on the test machine's disk.
async fn problems(client: &Client) -> Vec<String> {
    let all = client.status().await.unwrap().problems;
    all.into_iter()
        .map(|problem| problem.name)
        .filter(|name| name != "DiskFull")
        .collect()
}

#[tokio::test]
async fn a_healthy_cluster_is_ready_counts_its_work_and_logs_no_warning() {
    let mut cluster = Cluster::start(3, &["log.format=json"]);
    let all = &[1, 2, 3];
    let client = cluster.client().await;
    for node in all {
        let address = &cluster.gateway(*node);
        assert_eq!(
            (
                status_of(address, "/healthz"),
                status_of(address, "/readyz")
            ),
            (200, 200)
        );
    }
    cluster.sh(&format!(
        "admin remote add file://{}/bucket",
        cluster.dir.path().display()
    ));
    cluster.sh("admin account create private");
    put(&client, "/private", noise(1, 300_000)).await;
    cluster.sh("tier set /private remote --wait");
    client.read("/private").await.unwrap();
    client.stat("/missing").await.unwrap_err();
    cluster.refusal("wrong", "ls /");
    cluster.sh("admin account quota --reads 1");
    futures::future::try_join_all([client.stat("/"), client.stat("/"), client.stat("/")])
        .await
        .unwrap();
    cluster.sh("status --wait");

    let value = |series| metric(&cluster, all, series).unwrap();
    assert_eq!(value("tarn_bytes_total{direction=\"written\"}"), 300_000.0);
    assert_eq!(value("tarn_bytes_total{direction=\"read\"}"), 300_000.0);
    assert_eq!(
        value("tarn_requests_total{operation=\"Stat\",outcome=\"not_found\"}"),
        1.0
    );
    assert_eq!(value("tarn_request_seconds_count{operation=\"Put\"}"), 1.0);
    assert_eq!(value("tarn_ready"), 3.0);
    // The nodes are asked one by one, and leaders hand over meanwhile.
    eventually("a leader for each ring", async || {
        value("tarn_ring_leading{") == 5.0
    })
    .await;
    assert!(value("tarn_throttled_total{cause=\"account\"}") > 0.0);
    assert!(value("tarn_remote_bytes_total{direction=\"written\"") > 300_000.0);
    assert_eq!(value("tarn_extents_"), 0.0);
    assert_eq!(problems(&client).await, [""; 0]);
    assert!(
        all.iter()
            .all(|node| !http_get(&cluster.gateway(*node), "/metrics").contains("private"))
    );

    cluster.stop();
    for node in all {
        let lines = Vec::from_iter(
            cluster
                .log(*node)
                .lines()
                .map(|line| serde_json::from_str::<Value>(line).unwrap()),
        );
        assert!(
            lines.iter().all(|line| line["level"] == "INFO"),
            "{lines:?}"
        );
        assert_eq!(lines.last().unwrap()["message"], "stopping");
    }
}

#[tokio::test]
async fn one_id_follows_a_request_from_its_client_to_the_datanodes() {
    let cluster = Cluster::start(3, &["log.level=debug", "log.format=json"]);
    let client = cluster.client_of(1).await;
    let id = |text: &str| text.parse::<TraceId>().unwrap();
    id("small")
        .scope(client.put("/small", "bytes", CreateOptions::new()))
        .await
        .unwrap();
    cluster.feed(
        &["--request-id", "appended", "append", "/log"],
        noise(1, 300_000),
    );
    id("streamed").scope(client.read("/log")).await.unwrap();
    let bearer = bearer(&cluster.token());
    let open = |id: &str| {
        let headers = format!("{bearer}x-request-id: {id}\r\n");
        http(
            &cluster.gateway(2),
            "GET /webhdfs/v1/small?op=OPEN&data=true",
            &headers,
            "",
        )
    };
    assert!(open("by-http").contains("x-request-id: by-http\r\n"));
    assert!(!open("not\"plain").contains("plain"));

    let nodes_with = |id: &str, call: &str| {
        let has = |node: &usize| {
            let log = cluster.log(*node);
            let mut lines = log
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok());
            lines.any(|line| line["request"] == id && line["call"] == call)
        };
        (1..=3).filter(has).count()
    };
    assert_eq!(nodes_with("small", "StoreReplica"), 3);
    assert_eq!(
        (
            nodes_with("appended", "AppendBlock"),
            nodes_with("appended", "ReplicateBlock")
        ),
        (1, 2)
    );
    assert!(nodes_with("streamed", "ReadFrames") > 0 && nodes_with("by-http", "ReadFrames") > 0);
    assert_eq!(nodes_with("small", "ReplicateBlock"), 0);
    let audit = cluster.json(&["admin", "audit"]);
    let put = audit
        .as_array()
        .unwrap()
        .iter()
        .find(|line| line["operation"] == "Put");
    assert_eq!(put.unwrap()["request"], "small");
}

#[tokio::test]
async fn status_says_what_is_wrong_and_what_to_do() {
    let mut cluster = Cluster::start(3, &[]);
    let client = cluster.client_of(1).await;
    for path in ["/a", "/b", "/alone"] {
        put(&cluster.client_of(3).await, path, "bytes").await;
    }
    cluster.sh("tier set /alone ssd --replicas 1 --wait");
    let alone = extents(&client, "/alone")
        .await
        .remove(0)
        .replicas
        .remove(0)
        .node;
    let down = number(&alone);
    let up = down % 3 + 1;
    let client = cluster.client_of(up).await;
    let others = [up, up % 3 + 1];
    cluster.kill(down);
    let expected = ["ExtentsMissing", "NodeDown", "ExtentsUnderReplicated"];
    eventually("the diagnosis", async || {
        problems(&client).await == expected
    })
    .await;
    assert_eq!(
        cluster.json(&["status"])["extents"],
        json!({"missing": 1, "under_replicated": 2})
    );
    assert_eq!(metric(&cluster, &others, "tarn_extents_missing"), Some(1.0));
    assert_eq!(
        metric(&cluster, &others, "tarn_extents_under_replicated"),
        Some(2.0)
    );
    let text = cluster.sh("status");
    assert!(
        text.contains("CRITICAL ExtentsMissing: 1 extent has no good replica")
            && !text.contains("Healthy"),
        "{text}"
    );
    assert!(
        text.contains(&format!("`tarn admin node remove {alone}`")),
        "{text}"
    );
    assert!(
        cluster
            .refusal(&cluster.token(), "status --wait --timeout 1s")
            .contains("still waiting after 1s: 1 extent")
    );

    cluster.kill(others[1]);
    eventually("a lost majority", async || {
        problems(&client).await[0] == "RingWithoutLeader"
            && status_of(&cluster.gateway(up), "/readyz") == 503
    })
    .await;
    assert_eq!(status_of(&cluster.gateway(up), "/healthz"), 200);
    let settings = format!("gateways = [{:?}]\nretry_for = '0s'", cluster.gateway(up));
    fs::write(cluster.dir.path().join("hasty.toml"), settings).unwrap();
    assert!(
        cluster
            .refusal(
                &cluster.token(),
                "--config hasty.toml --request-id mine mkdir /d"
            )
            .ends_with("(request mine)\n")
    );

    cluster.restart(down);
    cluster.restart(others[1]);
    cluster.sh("status --wait");
    eventually("health", async || problems(&client).await.is_empty()).await;
    let _skew = cluster.arm(down, "clock", "60000");
    eventually("the skew", async || {
        problems(&client).await == ["ClockSkew"]
    })
    .await;
}

#[tokio::test]
async fn a_node_without_a_gateway_is_alive_before_it_is_ready() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.stop();
    let address = |offset: u16| cluster.ports.address(offset);
    let file = cluster.dir.path().join("store.toml");
    let monitor = &address(21);
    let config = format!(
        "node = {{name = 'store', dir = 'store', roles = ['storage'], listen = {:?}}}\n\
         cluster = {{seeds = [{:?}], key_file = 'keys/cluster.key'}}",
        address(20),
        address(1)
    );
    fs::write(&file, config).unwrap();
    let serve = |setting: &str| {
        let mut command = tarn();
        command
            .args(["serve", "--set", setting, "--config"])
            .arg(&file);
        command
    };
    assert!(
        failure(serve("monitor.lisen=1").output().unwrap()).contains("did you mean monitor.listen")
    );
    let node = Process::spawn(&mut serve(&format!("monitor.listen={monitor}")));
    eventually("its address", async || {
        std::net::TcpStream::connect(monitor).is_ok()
    })
    .await;
    assert_eq!(
        ["/healthz", "/readyz", "/console/"].map(|target| status_of(monitor, target)),
        [200, 503, 404]
    );
    assert!(http_get(monitor, "/metrics").contains("\ntarn_ready 0\n"));

    cluster.up(&[]);
    let _node = node.ready();
    eventually("readiness", async || status_of(monitor, "/readyz") == 200).await;
    assert!(http_get(monitor, "/metrics").contains("\ntarn_disk_available_bytes{"));
}

#[test]
fn the_manual_has_the_metrics_that_the_code_has() {
    let names = |text: &str, quote: char| {
        let quoted = text
            .split(quote)
            .filter(|part| part.starts_with("tarn_") && !part.contains([' ', '{']));
        BTreeSet::from_iter(quoted.map(str::to_owned))
    };
    let code = concat!(
        include_str!("../../proto/src/metrics/mod.rs"),
        include_str!("../../proto/src/metrics/readings.rs")
    );
    assert_eq!(
        names(include_str!("../../docs/monitoring.md"), '`'),
        names(code, '"')
    );
    assert!(names(code, '"').contains("tarn_ready"));
}
