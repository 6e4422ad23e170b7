//! The orders of events that the protocols are most likely to get wrong, each forced step by step.

use std::time::Duration;

use tarn_client::{CreateOptions, ErrorKind};
use tarn_proto::v1::PutRequest;

use crate::api::{api, append_request, id, refusal};
use crate::cluster::replicas::{Stored, cut_to};
use crate::cluster::{
    Cluster, NO_LOG, create_or_append, eventually, extents, kind, put, until_healthy,
};
use crate::faults::network::Cut;
use crate::faults::rig::Rig;

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_missed_its_seal_does_not_answer_for_the_length() {
    // Node 4 has no vote, and can call everyone while nobody can call it.
    let rig = Rig::start(4, false, "").await;
    let cut_off = rig.cluster.client_of(4).await;
    let other = rig.cluster.client_of(1).await;
    create_or_append(&cut_off, "/f", "one ").await;
    assert_eq!(extents(&other, "/f").await[0].replicas[0].node, "node-4");
    rig.network.cut((1..=3).map(|node| Cut::Calls(node, 4)));
    other.append("/f", "two").await.unwrap();

    // Its gateway still has the old extent at hand, and its datanode still takes it for open.
    let stale = cut_off.append_at("/f", 2, "x").await.unwrap_err();
    assert_eq!(
        (stale.kind(), stale.length()),
        (ErrorKind::StaleOffset, Some(7))
    );
    assert_eq!(cut_off.read("/f").await.unwrap(), "one two");
}

#[tokio::test]
async fn a_first_attempt_that_arrives_after_its_retry_adds_nothing() {
    let cluster = Cluster::start(3, &["extent.max_size=64KiB"]);
    let mut second = api(&cluster, 2).await;
    let client = cluster.client_of(3).await;
    for point in ["append.resolved", "append.routed"] {
        for event in ["nothing", "new-extent", "truncate", "rename", "concat"] {
            let path = &format!("/{point}-{event}");
            let elsewhere = &format!("/{point}-{event}-moved");
            let request = append_request(&mut second, path, "once").await;
            let pause = cluster.arm(1, point, "pause");
            let mut first = api(&cluster, 1).await;
            let delayed = request.clone();
            let delayed = tokio::spawn(async move { first.append(delayed).await });
            pause.hit().await;
            second.append(request).await.unwrap();
            match event {
                "new-extent" => drop(client.append(path, vec![0; 65_536]).await.unwrap()),
                "truncate" => client.truncate(path, 0).await.unwrap(),
                "rename" => client.rename(path, elsewhere).await.unwrap(),
                "concat" => drop(client.concat(elsewhere, [path]).await.unwrap()),
                _ => {}
            }
            let before = client.summarize("/").await.unwrap();
            drop(pause);
            assert_eq!(
                delayed.await.unwrap().unwrap().into_inner().offset,
                0,
                "{path}"
            );
            assert_eq!(client.summarize("/").await.unwrap(), before, "{path}");
        }
    }
}

#[tokio::test]
async fn a_seal_waits_rather_than_trust_a_replica_cut_at_a_block_boundary() {
    for engine in [NO_LOG, "small.max_size=1KiB"] {
        seal_waits(engine).await;
    }
}

async fn seal_waits(engine: &str) {
    let mut cluster = Cluster::start(5, &["extent.replicas=2", "extent.min_replicas=1", engine]);
    let client = cluster.client_of(4).await;
    let (path, extent) = loop {
        // Until the secondary is not a ring's member, so that both can be killed.
        let path = format!("/{}", rand::random::<u32>());
        create_or_append(&client, &path, "one ").await;
        let extent = extents(&client, &path).await.remove(0);
        if extent.replicas[1].node == "node-5" {
            break (path, extent);
        }
    };
    let Stored { file, logged, .. } = cluster.replica(5, &extent);
    let boundary = logged.map_or(file.metadata().unwrap().len(), |record| record.end);
    client.append(&path, "two").await.unwrap();
    cluster.kill(4);
    cluster.kill(5);
    cut_to(&file, boundary);
    cluster.restart(5);

    let impatient = cluster.impatient_client(5).await;
    eventually("a refusal for the right reason", async || {
        impatient
            .read(&path)
            .await
            .unwrap_err()
            .to_string()
            .contains("sure to be complete")
    })
    .await;
    cluster.restart(4);
    assert_eq!(client.read(&path).await.unwrap(), "one two");
}

#[tokio::test]
async fn an_append_that_races_overwrite_delete_or_the_idle_seal_lands_once_or_not_at_all() {
    let cluster = Cluster::start(3, &["writer.tail_idle=2s"]);
    let client = cluster.client_of(2).await;
    for event in ["overwrite", "delete", "idle", "ancestor"] {
        let path = &format!("/{event}/f");
        create_or_append(&client, path, "old ").await;
        let mut gateway = api(&cluster, 1).await;
        let request = append_request(&mut gateway, path, "racer").await;
        let pause = cluster.arm(1, "append.routed", "pause");
        let racer = tokio::spawn(async move { gateway.append(request).await });
        pause.hit().await;
        match event {
            "overwrite" => drop(
                client
                    .put(path, "new", CreateOptions::new().overwrite(true))
                    .await
                    .unwrap(),
            ),
            "delete" => client.delete(path).await.unwrap(),
            "idle" => {
                eventually("the idle seal", async || {
                    extents(&client, path).await[0].sealed
                })
                .await
            }
            _ => {
                client.rename("/ancestor", "/moved").await.unwrap();
                assert_eq!(client.read("/moved/f").await.unwrap(), "old ");
            }
        }
        drop(pause);
        let outcome = racer.await.unwrap();
        if event == "idle" {
            assert_eq!(
                (
                    outcome.unwrap().into_inner().offset,
                    client.read(path).await.unwrap()
                ),
                (4, "old racer".into())
            );
            continue;
        }
        assert_eq!(refusal(outcome), ErrorKind::Changed, "{event}");
        if event != "ancestor" {
            client.undelete_to(path, "/moved/f").await.unwrap();
        }
        assert_eq!(client.read("/moved/f").await.unwrap(), "old ", "{event}");
        client.delete_all("/moved").await.unwrap();
    }
}

#[tokio::test]
async fn a_put_that_races_the_collector_is_whole_under_its_new_name() {
    let cluster = Cluster::start(3, &["gc.retention=0"]);
    let client = cluster.client_of(2).await;
    for point in ["put.stored", "put.prepared", "name.changed"] {
        let mut gateway = api(&cluster, 1).await;
        let pause = cluster.arm(1, point, "pause");
        let put = tokio::spawn(async move {
            gateway
                .put(PutRequest {
                    request_id: id(),
                    path: "/f".into(),
                    options: None,
                    data: point.into(),
                })
                .await
        });
        pause.hit().await;
        // The name that the put knows is gone again before it hears that it has succeeded.
        let early = point == "name.changed";
        if early {
            client.rename("/f", &format!("/{point}")).await.unwrap();
        }
        client.admin().purge().await.unwrap();
        drop(pause);
        put.await.unwrap().unwrap();
        if !early {
            client.rename("/f", &format!("/{point}")).await.unwrap();
        }
        client.admin().purge().await.unwrap();
        assert_eq!(client.read(&format!("/{point}")).await.unwrap(), point);
    }
    until_healthy(&client).await;
}

#[tokio::test]
async fn a_retry_whose_extent_was_collected_is_refused_and_not_repeated() {
    let cluster = Cluster::start(1, &[]);
    let mut api = api(&cluster, 1).await;
    let client = cluster.client().await;
    let request = append_request(&mut api, "/f", "once").await;
    let mut appender = client.appender("/f").unwrap();
    appender.append("first").await.unwrap();
    api.append(request.clone()).await.unwrap();
    client.truncate("/f", 0).await.unwrap();
    // Two of the collector's rounds leave what was cut off alone.
    for _ in 0..2 {
        client.make_folder("/signal").await.unwrap();
        client
            .expire("/signal", Some(Duration::ZERO))
            .await
            .unwrap();
        eventually("a round", async || {
            client.try_stat("/signal").await.unwrap().is_none()
        })
        .await;
    }
    assert_eq!(
        api.append(request.clone())
            .await
            .unwrap()
            .into_inner()
            .offset,
        5
    );
    client.admin().purge().await.unwrap();

    assert_eq!(refusal(api.append(request).await), ErrorKind::RetryExpired);
    // A first attempt with an equally old cursor has nothing to fear.
    assert_eq!(appender.append("next").await, Ok(0));
}

#[tokio::test]
async fn a_refusal_after_an_attempt_of_unknown_end_is_not_passed_off_as_final() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/f", "12345").await;
    let _failure = cluster.arm(1, "append.resolved", "fail");
    // The gateway's own retry knows that its first attempt sent nothing.
    assert_eq!(
        kind(client.append_at("/f", 9, "x").await),
        ErrorKind::StaleOffset
    );

    let crash = cluster.arm(1, "append.routed", "crash");
    let append = tokio::spawn(async move { client.append_at("/f", 9, "x").await });
    crash.hit().await;
    cluster.crash();
    cluster.up(&[]);
    assert_eq!(kind(append.await.unwrap()), ErrorKind::Unavailable);
}
