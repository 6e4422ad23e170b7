//! The API as a client in another language sees it, with retries under the test's control.

use bytes::Bytes;
use futures::StreamExt;
use tarn_client::{CreateOptions, ErrorKind};
use tarn_proto::v1::{self, *};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::api::{api, append_request, channel, id, refusal, services};
use crate::cluster::{Cluster, eventually, noise, put};

#[tokio::test]
async fn health_and_reflection_answer() {
    let cluster = Cluster::start(1, &[]);
    let channel = channel(&cluster, 1).await;
    for service in ["", "tarn.v1.FileSystem"] {
        let health = HealthClient::new(channel.clone())
            .check(HealthCheckRequest {
                service: service.into(),
            })
            .await;
        assert_eq!(
            health.unwrap().into_inner().status(),
            ServingStatus::Serving
        );
    }
    let mut names = services(&channel).await;
    names.retain(|name| name.starts_with("tarn"));
    assert_eq!(
        names,
        [
            "FileSystem",
            "Cluster",
            "Accounts",
            "Secrets",
            "Jobs",
            "Operator"
        ]
        .map(|name| format!("tarn.v1.{name}"))
    );
}

#[tokio::test]
async fn an_error_has_a_code_a_kind_and_for_a_stale_offset_the_length() {
    let cluster = Cluster::start(1, &[]);
    let mut api = api(&cluster, 1).await;
    api.create(CreateRequest {
        path: "/f".into(),
        ..Default::default()
    })
    .await
    .unwrap();
    let append = AppendRequest {
        path: "/f".into(),
        data: "abc".into(),
        offset: Some(0),
        ..Default::default()
    };
    api.append(append.clone()).await.unwrap();
    let status = api.append(append).await.unwrap_err();
    assert_eq!(status.code(), tonic::Code::FailedPrecondition);
    assert_eq!(
        status.metadata().get("tarn-error").unwrap(),
        "ERROR_KIND_STALE_OFFSET"
    );
    assert_eq!(status.metadata().get("tarn-length").unwrap(), "3");

    let request = ReadRequest {
        file: Some(read_request::File::Path("/f".into())),
        offset: 1,
        length: Some(u64::MAX),
    };
    let chunks: Vec<_> = api
        .read(request)
        .await
        .unwrap()
        .into_inner()
        .map(|chunk| chunk.unwrap().data)
        .collect()
        .await;
    assert_eq!(chunks.concat(), b"bc");
}

#[tokio::test]
async fn nonsense_is_refused_as_invalid() {
    let cluster = Cluster::start(1, &[]);
    let mut api = api(&cluster, 1).await;
    let cursor = append_request(&mut api, "/f", "x").await.cursor;
    let junk = Bytes::from(noise(1, 40));
    let refusals = [
        refusal(
            api.stat(StatRequest {
                path: "relative".into(),
            })
            .await,
        ),
        refusal(
            api.seal(SealRequest {
                request_id: "short".into(),
                path: "/f".into(),
            })
            .await,
        ),
        refusal(api.read(ReadRequest::default()).await),
        refusal(
            api.read(ReadRequest {
                file: Some(read_request::File::Handle(junk.clone())),
                ..Default::default()
            })
            .await,
        ),
        refusal(
            api.write(WriteRequest {
                handle: cursor,
                data: "x".into(),
                ..Default::default()
            })
            .await,
        ),
        refusal(
            api.append(AppendRequest {
                path: "/f".into(),
                data: "x".into(),
                cursor: junk,
                ..Default::default()
            })
            .await,
        ),
        refusal(
            api.publish(PublishRequest {
                path: "/g".into(),
                ..Default::default()
            })
            .await,
        ),
        refusal(
            api.concat(ConcatRequest {
                target: "/g".into(),
                ..Default::default()
            })
            .await,
        ),
    ];
    assert_eq!(refusals, [ErrorKind::InvalidArgument; 8]);
}

#[tokio::test]
async fn every_change_sent_twice_through_two_gateways_happens_once() {
    let cluster = Cluster::start(3, &[]);
    let mut first = api(&cluster, 1).await;
    let mut second = api(&cluster, 2).await;
    let client = cluster.client().await;
    macro_rules! twice {
        ($method:ident, $request:expr $(, $between:expr)?) => {{
            let request = $request;
            let answer = first.$method(request.clone()).await.unwrap().into_inner();
            $($between.await.unwrap();)?
            assert_eq!(second.$method(request).await.unwrap().into_inner(), answer);
            answer
        }};
    }
    twice!(
        make_folder,
        MakeFolderRequest {
            request_id: id(),
            path: "/d".into(),
            parents: false,
            mode: None
        }
    );
    twice!(
        put,
        PutRequest {
            request_id: id(),
            path: "/d/a".into(),
            options: None,
            data: "aaa".into()
        }
    );
    twice!(
        truncate,
        TruncateRequest {
            request_id: id(),
            path: "/d/a".into(),
            length: 1
        },
        client.append("/d/a", "+")
    );

    let staged = first
        .stage(StageRequest::default())
        .await
        .unwrap()
        .into_inner()
        .handle;
    twice!(
        write,
        WriteRequest {
            request_id: id(),
            handle: staged.clone(),
            offset: 0,
            data: "b".into()
        }
    );
    twice!(
        publish,
        PublishRequest {
            request_id: id(),
            path: "/d/b".into(),
            options: None,
            parts: vec![staged.clone()]
        }
    );
    let again = PublishRequest {
        request_id: id(),
        path: "/d/twin".into(),
        options: None,
        parts: vec![staged],
    };
    assert_eq!(refusal(first.publish(again).await), ErrorKind::LeaseLost);

    let handle = twice!(
        open_writer,
        OpenWriterRequest {
            request_id: id(),
            path: "/d/b".into()
        }
    )
    .handle;
    let write = WriteRequest {
        request_id: id(),
        handle: handle.clone(),
        offset: 1,
        data: "w".into(),
    };
    first.write(write.clone()).await.unwrap();
    assert_eq!(
        refusal(
            first
                .write(WriteRequest {
                    request_id: id(),
                    ..write.clone()
                })
                .await
        ),
        ErrorKind::StaleOffset
    );
    twice!(
        close_writer,
        CloseWriterRequest {
            request_id: id(),
            handle
        }
    );
    second.write(write).await.unwrap();

    twice!(
        concat,
        ConcatRequest {
            request_id: id(),
            target: "/d/c".into(),
            sources: vec!["/d/a".into(), "/d/b".into()]
        }
    );
    twice!(
        rename,
        RenameRequest {
            request_id: id(),
            source: "/d/c".into(),
            destination: "/c".into(),
            overwrite: false
        }
    );
    twice!(
        delete,
        DeleteRequest {
            request_id: id(),
            path: "/d".into(),
            recursive: false
        }
    );
    assert_eq!(client.read("/c").await.unwrap(), "a+bw");
}

#[tokio::test]
async fn a_retried_append_finds_itself_whatever_became_of_the_file() {
    let cluster = Cluster::start(3, &["extent.max_size=64KiB"]);
    let mut first = api(&cluster, 1).await;
    let mut second = api(&cluster, 2).await;
    let client = cluster.client().await;
    for event in [
        "nothing",
        "new extents",
        "truncate",
        "rename",
        "concat",
        "seal",
        "overwrite",
        "delete",
        "lease",
    ] {
        let path = &format!("/{event}");
        put(&client, path, "head ").await;
        let request = append_request(&mut first, path, "once").await;
        assert_eq!(
            first
                .append(request.clone())
                .await
                .unwrap()
                .into_inner()
                .offset,
            5
        );
        let mut _writer = None;
        match event {
            "new extents" => {
                for _ in 0..3 {
                    client.append(path, vec![0; 60_000]).await.unwrap();
                }
            }
            "truncate" => client.truncate(path, 2).await.unwrap(),
            "rename" => client.rename(path, "/renamed").await.unwrap(),
            "concat" => drop(client.concat("/joined", [path]).await.unwrap()),
            "seal" => client.seal(path).await.unwrap(),
            "overwrite" => drop(
                client
                    .put(path, "new", CreateOptions::new().overwrite(true))
                    .await
                    .unwrap(),
            ),
            "delete" => client.delete(path).await.unwrap(),
            "lease" => _writer = Some(client.open_writer(path).await.unwrap()),
            _ => {}
        }
        let before = client.summarize("/").await.unwrap();
        assert_eq!(
            second.append(request).await.unwrap().into_inner().offset,
            5,
            "{event}"
        );
        assert_eq!(client.summarize("/").await.unwrap(), before, "{event}");
    }
}

#[tokio::test]
async fn a_writer_that_stops_renewing_is_fenced_and_keeps_what_it_wrote() {
    let cluster = Cluster::start(1, &["writer.lease_timeout=1s"]);
    let mut api = api(&cluster, 1).await;
    let client = cluster.client().await;
    for (path, data) in [("/silent", ""), ("/wrote", "kept")] {
        let create = CreateRequest {
            request_id: id(),
            path: path.into(),
            options: Some(v1::CreateOptions::default()),
            lease: true,
        };
        let handle = api
            .create(create)
            .await
            .unwrap()
            .into_inner()
            .writer
            .unwrap()
            .handle;
        let write = |offset, data: &'static str| WriteRequest {
            request_id: id(),
            handle: handle.clone(),
            offset,
            data: data.into(),
        };
        // On a stalled machine the lease can end first, and then nothing was acknowledged.
        let kept = if !data.is_empty() && api.write(write(0, data)).await.is_ok() {
            data
        } else {
            ""
        };
        eventually("the lease's end", async || {
            !client.stat(path).await.unwrap().leased
        })
        .await;

        assert_eq!(
            refusal(api.write(write(kept.len() as u64, "late")).await),
            ErrorKind::LeaseLost
        );
        assert_eq!(
            refusal(
                api.renew_writer(RenewWriterRequest {
                    handle: handle.clone()
                })
                .await
            ),
            ErrorKind::LeaseLost
        );
        assert_eq!(client.read(path).await.unwrap(), kept);
    }
}
