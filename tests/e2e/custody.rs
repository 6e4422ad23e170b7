//! Names that are spread over rings, and that move between them.

use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt, stream};
use rustix::process::Signal;
use serde_json::json;
use tarn_client::{Client, CreateOptions, ErrorKind};
use tarn_proto::v1::file_system_client::FileSystemClient;
use tarn_proto::v1::{DeleteRequest, MakeFolderRequest, RenameRequest};
use tokio::io::AsyncWriteExt;

use crate::api::{Headers, api, id, refusal};
use crate::cluster::{Cluster, eventually, kind, list, names, number, put};

/// A cluster with the naming rings 2, 6 and 7.
pub async fn three_rings(nodes: usize, settings: &[&str]) -> (Cluster, Client) {
    let cluster = Cluster::start(nodes, settings);
    for id in [6, 7] {
        assert_eq!(
            cluster.json(&["admin", "ring", "add", "naming"]),
            json!({"id": id})
        );
    }
    let client = cluster.client().await;
    (cluster, client)
}

/// Makes `folder`, with its entries in `ring`.
async fn folder_in(client: &Client, folder: &str, ring: u32) {
    client.make_folders(folder).await.unwrap();
    client
        .admin()
        .move_region(folder, "".."", ring)
        .await
        .unwrap();
}

pub async fn fill(client: &Client, paths: impl Iterator<Item = String>) {
    let put = |path: String| async move {
        client
            .put(&path, "", CreateOptions::new().parents(true))
            .await
            .map(drop)
    };
    stream::iter(paths)
        .map(put)
        .buffer_unordered(64)
        .try_collect::<()>()
        .await
        .unwrap();
}

pub async fn sizes(client: &Client, service: &str) -> Vec<u64> {
    let rings = client.status().await.unwrap().rings;
    rings
        .iter()
        .filter(|ring| ring.service == service)
        .map(|ring| ring.size)
        .collect()
}

#[tokio::test]
async fn one_folder_is_split_over_rings_and_merged_again() {
    let (cluster, client) = three_rings(1, &[]).await;
    fill(&client, (0..1500).map(|index| format!("/d/{index:04}"))).await;
    // Too large to go along with its name.
    fill(
        &client,
        (0..700).map(|index| format!("/d/0700-sub/{}/{index}", index % 2)),
    )
    .await;
    let hand_over = |more: &[&str]| {
        cluster.json(&[&["admin", "custody", "move", "/d"], more].concat())["moved"].clone()
    };
    assert_eq!(hand_over(&["6", "--from", "0600"]), 900 + 703);
    assert_eq!(hand_over(&["7", "--from", "1400"]), 100);
    assert_eq!(sizes(&client, "naming").await, [602, 1503, 100]);
    assert_eq!(
        cluster.run(&["admin", "custody", "show", "/d"]),
        "ring 2: the entry\nring 2: names before 0600\nring 6: names from 0600 and before 1400\nring 7: names from 1400\n"
    );
    let file = cluster.json(&["admin", "custody", "show", "/d/0700-sub/1/699"]);
    assert_eq!(
        (&file["ring"], &file["layout_ring"]),
        (&json!(6), &json!(3))
    );
    let listed = names(&client, "/d").await;
    assert!(listed.len() == 1501 && listed.is_sorted_by(|a, b| a < b));
    assert_eq!(client.summarize("/").await.unwrap().files, 2200);

    assert_eq!(hand_over(&["2"]), 1603);
    assert_eq!(sizes(&client, "naming").await, [2205, 0, 0]);
    assert_eq!(client.admin().custody("/d").await.unwrap().regions.len(), 1);
}

#[tokio::test]
async fn a_move_or_a_ring_that_makes_no_sense_is_refused() {
    let (cluster, client) = three_rings(1, &[]).await;
    put(&client, "/d/f", "x").await;
    for (command, cause) in [
        ("custody move /d 3", "ring 3 is for partial-files"),
        ("custody move /d 99", "no ring 99"),
        ("custody move /none 6", "no such file"),
        ("custody move /d/f 6", "not a folder"),
        ("custody move /d 6 --from b --to a", "ends before it starts"),
        ("custody move-extents /d/f 6", "ring 6 is for naming"),
        ("ring add naming --members 2", "1, 3, 5 or 7"),
        ("ring add naming --members 3", "needs 3 metadata nodes"),
    ] {
        let arguments = Vec::from_iter(["admin"].into_iter().chain(command.split(' ')));
        let message = cluster.fail(&arguments);
        assert!(message.contains(cause), "{command}: {message}");
    }
    for index in 0..128 {
        let from = format!("{index:03}");
        let to = format!("{index:03}x");
        let outcome = client.admin().move_region("/d", &from..&to, 6).await;
        assert_eq!(
            outcome.map_err(|error| error.kind()),
            if index < 127 {
                Ok(0)
            } else {
                Err(ErrorKind::LimitExceeded)
            }
        );
    }
    assert_eq!(names(&client, "/d").await, ["f"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_has_no_gap_or_repeat_while_its_folder_moves() {
    let (_cluster, client) = three_rings(1, &[]).await;
    let expected = Vec::from_iter((0..2500).map(|index| format!("{index:04}")));
    fill(&client, expected.iter().map(|name| format!("/d/{name}"))).await;
    let mover = client.clone();
    let mover = tokio::spawn(async move {
        for (from, ring) in [("", 6), ("0999", 7), ("2000", 2), ("", 7), ("0100", 6)] {
            mover
                .admin()
                .move_region("/d", from.."", ring)
                .await
                .unwrap();
        }
    });
    while !mover.is_finished() {
        assert_eq!(names(&client, "/d").await, expected);
        assert_eq!(client.summarize("/d").await.unwrap().files, 2500);
    }
    mover.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_sees_a_file_once_while_it_is_renamed_between_rings() {
    let (_cluster, client) = three_rings(1, &[]).await;
    put(&client, "/d/a", "x").await;
    client.admin().move_region("/d", "m".."", 6).await.unwrap();
    let mover = client.clone();
    let mover = tokio::spawn(async move {
        for [from, to] in [["/d/a", "/d/z"], ["/d/z", "/d/a"]].repeat(50) {
            mover.rename(from, to).await.unwrap();
        }
    });
    while !mover.is_finished() {
        assert_eq!(names(&client, "/d").await.len(), 1);
    }
    mover.await.unwrap();
}

#[tokio::test]
async fn an_ancestor_that_moves_or_is_deleted_between_two_hops_is_not_passed() {
    let (cluster, _) = three_rings(3, &[]).await;
    let slow = cluster.client_of(1).await;
    let other = cluster.client_of(2).await;
    for point in ["route.referred", "grant.issued"] {
        for (event, writes) in [
            ("move", false),
            ("move", true),
            ("delete", false),
            ("delete", true),
        ] {
            let top = format!("/{point}-{event}-{writes}");
            folder_in(&other, "/new/a", 6).await;
            put(&other, "/new/a/f", "x").await;
            // This leaves the guest without a grant, and both gateways without a hint.
            other.rename("/new", &top).await.unwrap();
            if point == "route.referred" {
                other.stat(&format!("{top}/a/f")).await.unwrap();
            }
            let pause = cluster.arm(1, point, "pause");
            let slow = slow.clone();
            let folder = format!("{top}/a");
            let delayed = tokio::spawn(async move {
                if writes {
                    slow.make_folder(&format!("{folder}/late")).await
                } else {
                    slow.stat(&format!("{folder}/f")).await.map(drop)
                }
            });
            pause.hit().await;
            match event {
                "move" => other.rename(&top, &format!("{top}-moved")).await.unwrap(),
                _ => other.delete_all(&top).await.unwrap(),
            }
            drop(pause);
            assert_eq!(kind(delayed.await.unwrap()), ErrorKind::NotFound, "{top}");
            if event == "delete" {
                other
                    .undelete_to(&top, &format!("{top}-moved"))
                    .await
                    .unwrap();
            }
            assert_eq!(
                names(&other, &format!("{top}-moved/a")).await,
                ["f"],
                "{top}"
            );
        }
    }
}

#[tokio::test]
async fn a_retry_after_its_region_or_its_ancestor_moved_takes_no_second_effect() {
    let (cluster, client) = three_rings(3, &[]).await;
    let mut first = api(&cluster, 1).await;
    let mut second = api(&cluster, 2).await;
    folder_in(&client, "/d", 6).await;
    folder_in(&client, "/e", 7).await;
    put(&client, "/d/deleted", "1").await;
    put(&client, "/d/renamed", "1").await;
    let make = MakeFolderRequest {
        mode: None,
        request_id: id(),
        path: "/d/made".into(),
        parents: true,
    };
    let delete = DeleteRequest {
        request_id: id(),
        path: "/d/deleted".into(),
        recursive: false,
    };
    let rename = RenameRequest {
        request_id: id(),
        source: "/d/renamed".into(),
        destination: "/e/f".into(),
        overwrite: true,
    };
    first.make_folder(make.clone()).await.unwrap();
    first.delete(delete.clone()).await.unwrap();
    first.rename(rename.clone()).await.unwrap();
    client.delete("/d/made").await.unwrap();

    for event in ["region", "ancestor"] {
        match event {
            "region" => drop(client.admin().move_region("/d", "".."", 7).await.unwrap()),
            _ => client.rename("/d", "/old").await.unwrap(),
        }
        put(&client, "/d/deleted", "2").await;
        put(&client, "/d/renamed", "2").await;
        second.make_folder(make.clone()).await.unwrap();
        second.delete(delete.clone()).await.unwrap();
        second.rename(rename.clone()).await.unwrap();
        assert_eq!(
            names(&client, "/d").await,
            ["deleted", "renamed"],
            "{event}"
        );
        assert_eq!(client.read("/e/f").await.unwrap(), "1");
    }
}

#[tokio::test]
async fn two_moves_that_each_stay_within_one_ring_never_form_a_loop() {
    let (cluster, client) = three_rings(3, &[]).await;
    let one = cluster.client_of(1).await;
    let two = cluster.client_of(2).await;
    for point in ["move.departing", "move.arriving", "nowhere"] {
        let at = |path: &str| format!("/{point}/{path}");
        for (folder, ring) in [("p", 6), ("q", 7), ("p/a/x", 7), ("q/b/y", 6)] {
            folder_in(&client, &at(folder), ring).await;
        }
        let pauses = [1, 2].map(|node| cluster.arm(node, point, "pause"));
        let release = async move {
            for pause in pauses.iter().filter(|_| point != "nowhere") {
                pause.hit().await;
            }
        };
        let [a, below_b, b, below_a] = ["p/a", "q/b/y/a", "q/b", "p/a/x/b"].map(at);
        let (first, second, ()) =
            tokio::join!(one.rename(&a, &below_b), two.rename(&b, &below_a), release);
        let outcomes = [first, second].map(|outcome| outcome.map_err(|error| error.kind()));
        assert!(
            outcomes.contains(&Ok(())) && outcomes.contains(&Err(ErrorKind::NotFound)),
            "{outcomes:?}"
        );
        assert_eq!(client.summarize(&at("")).await.unwrap().folders, 7);
    }
}

#[tokio::test]
async fn all_that_belongs_to_an_entry_goes_with_it() {
    let (_cluster, client) = three_rings(1, &["writer.lease_timeout=4s"]).await;
    folder_in(&client, "/e", 7).await;
    let mut writer = client
        .create("/d/leased", CreateOptions::new().parents(true))
        .await
        .unwrap();
    writer.write_all(b"one ").await.unwrap();
    writer.flush().await.unwrap();
    client
        .set_attribute("/d/leased", "key", "value")
        .await
        .unwrap();
    folder_in(&client, "/d/expiring/below", 7).await;
    put(&client, "/d/expiring/below/f", "x").await;
    client
        .expire("/d/expiring", Some(Duration::from_secs(6)))
        .await
        .unwrap();

    client.admin().move_region("/d", "".."", 6).await.unwrap();
    client.rename("/d/leased", "/e/leased").await.unwrap();
    // By then the lease has been renewed where it went, or is lost.
    eventually("the expiry", async || {
        client.try_stat("/d/expiring/below/f").await == Ok(None)
    })
    .await;
    writer.write_all(b"two").await.unwrap();
    writer.close().await.unwrap();
    assert_eq!(client.read("/e/leased").await.unwrap(), "one two");
    assert_eq!(
        client.attributes("/e/leased").await.unwrap()["key"],
        "value"
    );
    assert!(!client.stat("/e/leased").await.unwrap().leased);
    client.undelete("/d/expiring/below/f").await.unwrap();
    assert_eq!(client.read("/d/expiring/below/f").await.unwrap(), "x");
}

#[tokio::test]
async fn a_split_folder_has_the_time_of_its_latest_change_in_any_ring() {
    let (_cluster, client) = three_rings(1, &[]).await;
    folder_in(&client, "/d", 6).await;
    let modified = async || {
        let time = client.stat("/d").await.unwrap().modified;
        assert_eq!(list(&client, "/").await[0].modified, time);
        time
    };
    for (name, ring) in [("/d/a", 7), ("/d/b", 2)] {
        client
            .set_times("/d", Some(UNIX_EPOCH + Duration::from_secs(1)), None)
            .await
            .unwrap();
        assert_eq!(modified().await, 1000);
        let created = client
            .put(name, "x", CreateOptions::new())
            .await
            .unwrap()
            .created;
        assert_eq!(modified().await, created);
        client
            .admin()
            .move_region("/d", "".."", ring)
            .await
            .unwrap();
        assert_eq!(modified().await, created);
    }
}

#[tokio::test]
async fn a_delete_or_undelete_across_rings_outlasts_its_gateway() {
    let (mut cluster, client) = three_rings(3, &[]).await;
    folder_in(&client, "/d/a", 6).await;
    folder_in(&client, "/d/a/b", 7).await;
    put(&client, "/d/a/b/f", "kept").await;
    assert_eq!(kind(client.delete("/d/a/b").await), ErrorKind::NotEmpty);
    let crash = cluster.arm(1, "delete.prepared", "crash");
    cluster.through(1, &client).delete_all("/d").await.unwrap();
    assert!(crash.was_hit());
    assert_eq!(client.try_stat("/d/a/b/f").await, Ok(None));
    cluster.wait_until_gone(1);
    cluster.restart(1);

    let crash = cluster.arm(2, "undelete.prepared", "crash");
    cluster
        .through(2, &client)
        .undelete_to("/d/a/b", "/back")
        .await
        .unwrap();
    assert!(crash.was_hit());
    eventually("the purge", async || client.admin().purge().await.is_ok()).await;
    assert_eq!(client.read("/back/f").await.unwrap(), "kept");
    assert_eq!(sizes(&client, "naming").await, [2, 0, 1]);
}

#[tokio::test]
async fn a_ring_without_a_quorum_fails_only_the_paths_that_need_it() {
    let cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    let doomed = client.admin().add_ring("naming", Some(1)).await.unwrap();
    for service in ["partial-files", "extents"].repeat(3) {
        client.admin().add_ring(service, Some(1)).await.unwrap();
    }
    folder_in(&client, "/lost", doomed).await;
    folder_in(&client, "/left", doomed).await;
    fill(
        &client,
        ["/lost/f", "/left/f"].into_iter().map(String::from),
    )
    .await;
    client
        .admin()
        .move_region("/left", "".."", 2)
        .await
        .unwrap();

    let node = number(&client.status().await.unwrap().rings[doomed as usize - 1].voters[0]);

    cluster.kill(node);
    let client = cluster.client_of(node % 3 + 1).await;
    for index in 0..20 {
        put(&client, &format!("/fine/{index}"), "x").await;
    }
    client.rename("/left", "/fine/left").await.unwrap();
    assert_eq!(names(&client, "/").await, ["fine", "lost"]);
    assert_eq!(client.summarize("/fine").await.unwrap().files, 21);

    let impatient = cluster.impatient_client(node % 3 + 1).await;
    for outcome in [
        impatient.stat("/lost/f").await.map(drop),
        impatient.make_folder("/lost/new").await,
    ] {
        let error = outcome.unwrap_err();
        assert!(
            error.is_transient() && error.to_string().contains("ring 6 (naming)"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_client_learns_where_to_start_and_spares_the_root_ring() {
    let (_cluster, client) = three_rings(1, &[]).await;
    folder_in(&client, "/d", 6).await;
    put(&client, "/d/first", "").await;
    let commits = async || client.status().await.unwrap().rings[1].members[0].applied;
    // The move's own last commits come in the background.
    let mut round = 0;
    eventually(
        "a hundred puts without a commit in the root ring",
        async || {
            let before = commits().await;
            round += 1;
            fill(&client, (0..100).map(|index| format!("/d/{round}-{index}"))).await;
            commits().await == before
        },
    )
    .await;
}

#[tokio::test]
async fn a_rename_that_stalled_does_not_report_what_happened_after_its_rollback() {
    let (cluster, client) = three_rings(4, &[]).await;
    folder_in(&client, "/e", 6).await;
    put(&client, "/f", "x").await;
    let slow = cluster.client_of(4).await;
    let other = cluster.client_of(1).await;
    let pause = cluster.arm(4, "move.departing", "pause");
    let overtake = async {
        pause.hit().await;
        cluster.signal(4, Signal::STOP);
        other.rename("/f", "/e/f").await.unwrap();
        cluster.signal(4, Signal::CONT);
        drop(pause);
    };
    // A client that does not give up on its gateway meanwhile.
    let channel = format!("http://{}", cluster.gateway(4));
    let channel = tonic::transport::Endpoint::new(channel)
        .unwrap()
        .connect()
        .await
        .unwrap();
    let mut api = FileSystemClient::with_interceptor(channel, Headers::bearer(&cluster.token()));
    let request = RenameRequest {
        request_id: id(),
        source: "/f".into(),
        destination: "/e/f".into(),
        overwrite: false,
    };
    assert_eq!(
        refusal(tokio::join!(api.rename(request), overtake).0),
        ErrorKind::NotFound
    );
    assert_eq!(slow.read("/e/f").await.unwrap(), "x");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_is_renamed_amid_concats_that_never_leave_a_gap() {
    let (cluster, client) = three_rings(1, &[]).await;
    for ring in [2, 6] {
        let top = format!("/{ring}");
        folder_in(&client, &format!("{top}/d"), ring).await;
        let mut workers = tokio::task::JoinSet::new();
        for worker in 0..24 {
            let client = client.clone();
            let file = format!("{top}/d/{worker}");
            put(&client, &file, "x").await;
            workers.spawn(async move {
                for (source, target) in [("", "-b"), ("-b", "")].into_iter().cycle() {
                    if let Err(error) = client
                        .concat(&format!("{file}{target}"), [format!("{file}{source}")])
                        .await
                    {
                        return error.kind();
                    }
                }
                unreachable!()
            });
        }
        eventually("concats", async || {
            client.stat(&format!("{top}/d/23-b")).await.is_ok()
        })
        .await;
        cluster
            .client()
            .await
            .rename(&top, &format!("{top}-moved"))
            .await
            .unwrap();
        assert_eq!(workers.join_all().await, [ErrorKind::NotFound; 24]);
        assert_eq!(
            client
                .summarize(&format!("{top}-moved"))
                .await
                .unwrap()
                .length,
            24
        );
    }
}
