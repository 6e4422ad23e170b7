//! Requests that are far past a limit are refused before they take much memory, and are no cause for a warning.

use std::fs;

use tarn_client::{Acl, AclEntry, ErrorKind};
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::file_system_client::FileSystemClient;
use tarn_proto::v1::{AccessChange, ConcatRequest, PublishRequest, SetAccessRequest};
use tonic::transport::Channel;

use super::doors::Doors;
use crate::api::{Headers, id, refusal};
use crate::cluster::{Cluster, put};

/// Far less than any of these requests takes once it is decoded.
const MOST_GROWTH_MIB: u64 = 80;

/// The most memory that the node has had so far, in MiB.
fn peak(cluster: &Cluster) -> u64 {
    let pid = fs::read_to_string(cluster.node_dir(1).join("pid")).unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", pid.trim())).unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    rest.split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

#[track_caller]
fn require_unharmed(cluster: &Cluster, before: u64, by: &str) {
    let growth = peak(cluster).saturating_sub(before);
    assert!(growth < MOST_GROWTH_MIB, "{by} took {growth} MiB");
    let log = fs::read_to_string(cluster.dir.path().join("log")).unwrap();
    assert!(!log.contains("a request has failed"), "{by}: {log}");
}

#[tokio::test]
async fn long_xml_is_refused() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    put(&client, "/lake/f", "").await;
    let delete = |key: &str, count| {
        let objects = format!("<Object><Key>{key}</Key></Object>").repeat(count);
        format!("<Delete>{objects}</Delete>")
    };
    let parts = "<Part/>".repeat(1_000_000);
    let before = peak(&cluster);
    for (line, body) in [
        ("POST /lake?delete=", delete("f", 1_000_000)),
        ("POST /lake?delete=", delete("f", 250_000)),
        (
            "POST /lake/f?uploadId=1",
            format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"),
        ),
        ("PUT /new", " ".repeat(25 << 20)),
    ] {
        let answer = doors.s3(line).body(body).send().await;
        assert_eq!(answer.refusal(), (400, "InvalidArgument"), "{line}");
        assert!(answer.body.contains("the limit is"), "{answer:?}");
        require_unharmed(&cluster, before, line);
    }
    client.stat("/lake/f").await.unwrap();

    // The longest request that is within the limits.
    let most = doors
        .s3("POST /lake?delete=")
        .body(delete(&"&quot;".repeat(1024), 1000));
    assert_eq!(most.send().await.ok().all("Deleted").len(), 1000);
}

#[tokio::test]
async fn a_call_with_millions_of_items_is_refused() {
    let cluster = Cluster::start(1, &[]);
    put(&cluster.client().await, "/f", "").await;
    // Without pings, whose answers this thread would miss while it encodes a request.
    let endpoint = Channel::from_shared(format!("http://{}", cluster.gateway(1))).unwrap();
    let channel = endpoint.connect().await.unwrap();
    let mut api = FileSystemClient::with_interceptor(channel, Headers::bearer(&cluster.token()));
    let before = peak(&cluster);
    let concat = api.concat(ConcatRequest {
        request_id: id(),
        target: "/t".into(),
        sources: vec!["/f".into(); 3_000_000],
    });
    assert_eq!(refusal(concat.await), ErrorKind::LimitExceeded);
    require_unharmed(&cluster, before, "Concat");

    let publish = api.publish(PublishRequest {
        path: "/t".into(),
        parts: vec![Default::default(); 5_000_000],
        ..PublishRequest::default()
    });
    assert_eq!(refusal(publish.await), ErrorKind::LimitExceeded);
    require_unharmed(&cluster, before, "Publish");

    let entries = vec![AclEntry::default(); 3_000_000];
    let change = Some(Change::Modify(Acl { entries }));
    let set_access = api.set_access(SetAccessRequest {
        request_id: id(),
        path: "/f".into(),
        change: Some(AccessChange { change }),
    });
    assert_eq!(refusal(set_access.await), ErrorKind::LimitExceeded);
    require_unharmed(&cluster, before, "SetAccess");
}
