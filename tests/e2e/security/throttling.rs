//! Quotas, metering and overload. How closely rates are kept is a benchmark's matter.

use std::time::Duration;

use futures::future::try_join_all;
use serde_json::json;
use tarn_client::{Client, CreateOptions, Error, ErrorKind};
use tarn_proto::v1::{self, read_request};

use super::try_put;
use crate::api::{Api, api, api_with, id};
use crate::cluster::{Cluster, eventually, kind, noise, put};

/// The first refusal of many calls at once.
async fn refusal_of_a_burst(api: &Api) -> Option<tonic::Status> {
    let stat = async |mut api: Api| api.stat(v1::StatRequest { path: "/".into() }).await;
    try_join_all(vec![api.clone(); 100].into_iter().map(stat))
        .await
        .err()
}

#[tokio::test]
async fn an_account_over_its_rate_is_told_when_to_return_and_holds_up_no_other() {
    let cluster = Cluster::start(3, &[]);
    cluster.sh("admin account create acme");
    cluster.sh("admin account quota --account acme --reads 20");
    let token = cluster.token_for("ann", "--account acme");
    let status = refusal_of_a_burst(&api_with(&cluster, 1, &token).await)
        .await
        .unwrap();
    assert_eq!(status.code(), tonic::Code::ResourceExhausted);
    assert!(status.metadata().contains_key("grpc-retry-pushback-ms"));
    let error = Error::from(status);
    assert!(
        error.kind() == ErrorKind::Throttled
            && error.is_transient()
            && error.retry_after().is_some()
    );
    assert!(refusal_of_a_burst(&api(&cluster, 1).await).await.is_none());

    // The library waits, for longer than it would retry anything else.
    let ann = Client::connect(
        cluster
            .config_of([2])
            .token(token)
            .retry_for(Duration::from_secs(1)),
    )
    .await
    .unwrap();
    try_join_all((0..60).map(|_| ann.stat("/"))).await.unwrap();
    cluster.sh("admin account quota --account acme --reads 0");
    assert!(
        refusal_of_a_burst(
            &api_with(&cluster, 1, &cluster.token_for("ann", "--account acme")).await
        )
        .await
        .is_none()
    );
}

#[tokio::test]
async fn files_pass_whole_through_quotas_of_bytes_and_are_metered() {
    let cluster = Cluster::start(3, &["extent.max_size=256KiB"]);
    cluster.sh("admin account create acme");
    cluster.sh("admin account quota --account acme --read-bytes 2M --write-bytes 1M");
    let ann = cluster.user("ann", "--account acme").await;
    let data = noise(1, 5 << 20);
    put(&ann, "/f", &data).await;
    assert!(ann.read("/f").await.unwrap() == data);
    let used = || cluster.json(&["admin", "account", "show", "--account", "acme"])["used"].clone();
    eventually("the meter", async || used()["read_bytes"] == 5 << 20).await;
    let used = used();
    assert_eq!(
        (&used["space"], &used["entries"]),
        (&json!(5 << 20), &json!(2))
    );
    assert!(
        used["throttled"].as_u64() > Some(0) && used["write_bytes"].as_u64() >= Some(5 << 20),
        "{used}"
    );
}

#[tokio::test]
async fn endless_streams_leave_other_reads_their_turn() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let api = api(&cluster, 1).await;
    put(&client, "/large", vec![0; 64 << 20]).await;
    put(&client, "/small", "x").await;
    cluster.sh("admin account quota --read-bytes 2M");
    let drain = async |mut api: Api| {
        let request = v1::ReadRequest {
            file: Some(read_request::File::Path("/large".into())),
            ..Default::default()
        };
        let mut stream = loop {
            match api.read(request.clone()).await.map_err(Error::from) {
                Ok(stream) => break stream.into_inner(),
                Err(error) => tokio::time::sleep(error.retry_after().unwrap()).await,
            }
        };
        while stream.message().await.unwrap().is_some() {}
    };
    let others = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        client.read("/small").await.unwrap()
    };
    tokio::select! {
        _ = futures::future::join_all(vec![api; 3].into_iter().map(drain)) => panic!("the streams went first"),
        data = others => assert_eq!(data, "x"),
    }
}

#[tokio::test]
async fn without_the_service_a_gateway_keeps_its_share_and_later_reports_all() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.sh("admin account quota --reads 20");
    for node in ["node-2", "node-3"] {
        cluster.sh(&format!("admin ring remove-member {node} --ring 1 --wait"));
    }
    let api = api(&cluster, 4).await;
    let client = cluster.client_of(4).await;
    cluster.kill(1);
    assert_eq!(
        Error::from(refusal_of_a_burst(&api).await.unwrap()).kind(),
        ErrorKind::Throttled
    );
    for index in 0..10 {
        client.make_folder(&format!("/{index}")).await.unwrap();
        client.stat("/").await.unwrap();
    }
    cluster.restart(1);
    eventually("the meter", async || {
        cluster.json(&["admin", "account", "show"])["used"]["writes"].as_u64() >= Some(10)
    })
    .await;
}

#[tokio::test]
async fn a_gateway_has_a_limit_of_its_own() {
    let cluster = Cluster::start(1, &["gateway.max_calls=20"]);
    assert!(
        refusal_of_a_burst(&api(&cluster, 1).await)
            .await
            .unwrap()
            .message()
            .contains("the gateway is at its limit")
    );
}

#[tokio::test]
async fn overload_sheds_an_accounts_requests_and_leaves_room_for_others() {
    let cluster = Cluster::start(1, &["gateway.max_memory=80MiB"]);
    cluster.sh("admin account create acme");
    let client = cluster.client().await;
    let mut api = api(&cluster, 1).await;
    put(&client, "/f", vec![0; 64 << 20]).await;
    // Readers who never read, each on a connection of its own.
    let mut stalled = Vec::new();
    let error = loop {
        let request = v1::ReadRequest {
            file: Some(read_request::File::Path("/f".into())),
            ..Default::default()
        };
        match crate::api::api(&cluster, 1).await.read(request).await {
            Ok(stream) if stalled.len() < 20 => stalled.push(stream),
            outcome => break Error::from(outcome.unwrap_err()),
        }
    };
    assert!(error.kind() == ErrorKind::Throttled && error.to_string().contains("overloaded"));
    let large = v1::PutRequest {
        path: "/g".into(),
        data: vec![1; 4 << 20].into(),
        ..Default::default()
    };
    assert_eq!(
        Error::from(api.put(large.clone()).await.unwrap_err()).kind(),
        ErrorKind::Throttled
    );
    api_with(&cluster, 1, &cluster.token_for("ann", "--account acme"))
        .await
        .put(large)
        .await
        .unwrap();
    drop(stalled);
    put(&client, "/g", vec![1; 4 << 20]).await;
}

#[tokio::test]
async fn space_and_entries_are_refused_past_their_quotas_until_they_are_freed() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    cluster.sh("admin account quota --account acme --space 1000 --entries 4");
    let token = cluster.token_for("olga", "--account acme --role owner");
    let olga = cluster.client_with(&token).await;
    let mut api = api_with(&cluster, 1, &token).await;
    put(&cluster.client().await, "/others", vec![0; 5000]).await;
    put(&olga, "/a", vec![0; 400]).await;
    olga.append("/a", vec![0; 400]).await.unwrap();
    let mut staged = olga.stage("/b").await.unwrap();
    let refusals = [
        try_put(&olga, "/b", vec![0; 201]).await,
        olga.append("/a", vec![0; 201]).await.map(drop),
        staged
            .write_from(&[0; 201][..])
            .await
            .map(drop)
            .map_err(Error::from),
    ];
    assert_eq!(refusals.map(kind), [ErrorKind::QuotaExceeded; 3]);

    olga.make_folder("/d").await.unwrap();
    let last = v1::PutRequest {
        request_id: id(),
        path: "/b".into(),
        data: vec![0; 200].into(),
        options: None,
    };
    // The retry of what has used the quota up gets its answer.
    assert_eq!(
        api.put(last.clone()).await.unwrap().into_inner(),
        api.put(last).await.unwrap().into_inner()
    );
    let refusals = [
        olga.make_folder("/e").await,
        olga.create("/e", CreateOptions::new()).await.map(drop),
    ];
    assert_eq!(refusals.map(kind), [ErrorKind::QuotaExceeded; 2]);
    olga.make_folders("/d").await.unwrap();

    olga.delete("/a").await.unwrap();
    cluster.sh("rm /others");
    assert_eq!(
        kind(try_put(&olga, "/c", "x").await),
        ErrorKind::QuotaExceeded
    );
    olga.accounts().empty_trash().await.unwrap();
    eventually("room", async || {
        try_put(&olga, "/c", vec![0; 800]).await.is_ok()
    })
    .await;
    cluster.sh("undelete /others");
}

#[tokio::test]
async fn the_retry_of_an_append_that_used_the_quota_up_gets_its_answer() {
    let cluster = Cluster::start(1, &["writer.tail_idle=1h"]);
    cluster.sh("admin account quota --space 1000");
    let client = cluster.client().await;
    let mut api = api(&cluster, 1).await;
    put(&client, "/f", "").await;
    let open = v1::OpenAppendRequest {
        request_id: id(),
        path: "/f".into(),
        create: false,
    };
    let request = v1::AppendRequest {
        request_id: id(),
        path: "/f".into(),
        data: vec![7; 600].into(),
        offset: None,
        cursor: api.open_append(open).await.unwrap().into_inner().cursor,
    };
    for _ in 0..2 {
        let answer = api.append(request.clone()).await.unwrap().into_inner();
        assert_eq!(answer.offset, 0);
    }
    assert_eq!(
        kind(client.append("/f", vec![7; 600]).await),
        ErrorKind::QuotaExceeded
    );
    assert_eq!(client.stat("/f").await.unwrap().length, 600);
}
