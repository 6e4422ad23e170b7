//! Many appenders on one file.

use futures::future::join_all;
use tarn_client::ErrorKind;

use crate::cluster::{Cluster, create_or_append, eventually, extents, kind, put};
use crate::records::{append_records, assert_holds_exactly, record};

#[tokio::test]
async fn sixteen_appenders_leave_each_record_whole_and_once() {
    let cluster = Cluster::start(3, &["extent.max_size=128KiB"]);
    let mut appenders = Vec::new();
    for appender in 0..16 {
        appenders.push(append_records(
            cluster.client_of(appender % 3 + 1).await,
            "/log",
            appender,
            100,
        ));
    }
    let appended = join_all(appenders).await;

    let client = cluster.client().await;
    assert_holds_exactly(&client, "/log", appended).await;
    let extents = extents(&client, "/log").await;
    assert!(extents.len() > 10 && extents.iter().all(|extent| extent.length <= 128 << 10));
}

#[tokio::test]
async fn of_appends_at_one_offset_one_wins_and_the_rest_learn_the_length() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    put(&client, "/f", "head").await;
    let outcomes = join_all((0..8).map(|_| client.append_at("/f", 4, "tail"))).await;

    let refusals: Vec<_> = outcomes
        .into_iter()
        .filter_map(Result::err)
        .map(|error| (error.kind(), error.length()))
        .collect();
    assert_eq!(refusals, [(ErrorKind::StaleOffset, Some(8)); 7]);
    assert_eq!(client.read("/f").await.unwrap(), "headtail");
}

#[tokio::test]
async fn short_appends_share_one_open_extent_that_every_gateway_reads_at_once() {
    let cluster = Cluster::start(3, &[]);
    let clients = cluster.client_of_each().await;
    put(&clients[0], "/f", "").await;
    for round in 0..9 {
        clients[round % 3].append("/f", "ab").await.unwrap();
        assert_eq!(
            clients[(round + 1) % 3].read("/f").await.unwrap(),
            "ab".repeat(round + 1)
        );
    }
    let open = extents(&clients[0], "/f").await;
    assert_eq!(
        (open.len(), open[0].sealed, open[0].replicas.len()),
        (1, false, 3)
    );
}

#[tokio::test]
async fn an_idle_tail_is_sealed_with_its_checksum_and_the_file_takes_more() {
    let cluster = Cluster::start(1, &["writer.tail_idle=1s"]);
    let client = cluster.client().await;
    let mut file = client.appender("/f").unwrap().create(true);
    file.append("one ").await.unwrap();
    eventually("the seal", async || {
        extents(&client, "/f").await[0].crc == Some(crc32fast::hash(b"one "))
    })
    .await;
    file.append("two").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "one two");
}

#[tokio::test]
async fn an_appender_follows_its_path_and_not_its_file() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut file = client.appender("/logs/now").unwrap().create(true);
    file.append("old").await.unwrap();
    client.rename("/logs", "/archive").await.unwrap();
    file.append("new").await.unwrap();
    assert_eq!(client.read("/archive/now").await.unwrap(), "old");
    assert_eq!(client.read("/logs/now").await.unwrap(), "new");

    client.delete_all("/logs").await.unwrap();
    assert_eq!(
        kind(file.create(false).append("lost").await),
        ErrorKind::NotFound
    );
}

#[tokio::test]
async fn concat_takes_a_busy_file_and_no_record_is_lost_or_doubled() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let appenders =
        join_all((0..8).map(|appender| append_records(client.clone(), "/busy", appender, 40)));
    let collector = async {
        for _ in 0..5 {
            create_or_append(&client, "/busy", "-\n").await;
            client.concat("/all", ["/busy"]).await.unwrap();
        }
    };
    tokio::join!(appenders, collector);
    client.concat("/all", ["/busy"]).await.ok();

    let text = String::from_utf8(client.read("/all").await.unwrap().into()).unwrap();
    for appender in 0..8 {
        let own: Vec<_> = text
            .split_inclusive('\n')
            .filter(|line| line.starts_with(&format!("{appender}:")))
            .collect();
        assert_eq!(
            own,
            (0..40)
                .map(|index| record(appender, index))
                .collect::<Vec<_>>()
        );
    }
}
