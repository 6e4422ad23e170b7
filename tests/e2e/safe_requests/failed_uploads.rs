//! An upload that fails leaves the old file, and nothing that counts against its account.

use std::fs;

use futures::TryStreamExt;
use rustix::process::{Pid, Signal, kill_process};
use tarn_client::{Client, CreateOptions, Holdings};
use tokio::io::AsyncWriteExt;

use super::doors::Doors;
use crate::cluster::{Cluster, eventually, names, noise, put};

async fn holdings(client: &Client) -> Holdings {
    client.accounts().status().await.unwrap().holdings.unwrap()
}

async fn until_back_at(client: &Client, before: Holdings, after: &str) {
    eventually(&format!("the space of {after} to be free"), async || {
        holdings(client).await == before
    })
    .await;
    let trash: Vec<_> = client.list_deleted().try_collect().await.unwrap();
    assert_eq!(trash, [], "{after}");
}

/// A cluster whose account has a bucket, and room for one block.
async fn nearly_full() -> (Cluster, Client) {
    let cluster = Cluster::start_in_format_1(1, &[]);
    cluster.sh("admin account quota --space 6MiB");
    let client = cluster.client().await;
    client.make_folder("/lake").await.unwrap();
    (cluster, client)
}

#[tokio::test]
async fn an_upload_through_a_door_that_the_quota_refuses_leaves_nothing() {
    let (cluster, client) = nearly_full().await;
    let doors = Doors::of(&cluster, &client).await;
    let before = holdings(&client).await;
    let data = "x".repeat(32 << 20);
    for door in ["webhdfs", "console", "s3"] {
        let answer = match door {
            "webhdfs" => {
                doors
                    .webhdfs(
                        "PUT /lake/f?op=CREATE&data=true&permission=200",
                        data.as_bytes(),
                    )
                    .await
            }
            "console" => {
                doors
                    .console("PUT file?path=/lake/f", data.as_bytes())
                    .await
            }
            _ => doors.s3("PUT /lake/f").body(&data).send().await,
        };
        assert!(answer.body.contains("quota"), "{answer:?}");
        until_back_at(&client, before, door).await;
    }
    // The gateway's count of the account's space is up to a second old.
    eventually("room for a block", async || {
        let stored = client.put("/lake/f", vec![0; 4 << 20], CreateOptions::new());
        stored.await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_put_command_that_the_quota_refuses_leaves_nothing() {
    let (cluster, client) = nearly_full().await;
    let before = holdings(&client).await;
    fs::write(cluster.dir.path().join("f"), vec![0; 32 << 20]).unwrap();
    assert!(cluster.fail(&["put", "f", "/lake/f"]).contains("quota"));
    until_back_at(&client, before, "the command").await;
}

#[tokio::test]
async fn an_interrupted_put_command_leaves_nothing() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let before = holdings(&client).await;
    let mut command = tokio::process::Command::from(cluster.command(&["put", "-", "/f"]));
    command
        .stdin(std::process::Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(&noise(0, 6 << 20)).await.unwrap();
    eventually("a block", async || holdings(&client).await.space > 0).await;
    let pid = Pid::from_raw(child.id().unwrap() as i32).unwrap();
    kill_process(pid, Signal::TERM).unwrap();
    assert!(!child.wait().await.unwrap().success());
    until_back_at(&client, before, "the command").await;
}

#[tokio::test]
async fn a_webhdfs_upload_that_breaks_off_removes_its_own_file_and_no_other() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    let before = holdings(&client).await;
    let start = async || {
        let mut upload = doors.start_upload("/f").await;
        upload.write_all(&noise(0, 5 << 20)).await.unwrap();
        eventually("a block", async || {
            client.stat("/f").await.is_ok_and(|file| file.length > 0)
        })
        .await;
        upload
    };
    drop(start().await);
    until_back_at(&client, before, "the upload").await;

    let upload = start().await;
    client.rename("/f", "/moved").await.unwrap();
    put(&client, "/f", "another's").await;
    let ended = cluster.arm(1, "intent.decided", "pause");
    drop(upload);
    ended.hit().await;
    drop(ended);
    assert_eq!(client.read("/f").await.unwrap(), "another's");
    assert_eq!(names(&client, "/").await, ["f", "moved"]);
}

#[tokio::test]
async fn a_part_of_an_upload_that_was_aborted_meanwhile_is_thrown_away() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    client.make_folder("/lake").await.unwrap();
    let before = holdings(&client).await;
    let started = doors.s3("POST /lake/f?uploads=").send().await.ok();
    let upload = format!("/lake/f?uploadId={}", started.all("UploadId")[0]);
    let pause = cluster.arm(1, "append.routed", "pause");
    let abort = async {
        pause.hit().await;
        doors.s3(&format!("DELETE {upload}")).send().await.ok();
        drop(pause);
    };
    let part = doors
        .s3(&format!("PUT {upload}&partNumber=1"))
        .body("bytes");
    let (answer, ()) = tokio::join!(part.send(), abort);
    assert_eq!(answer.refusal(), (404, "NoSuchUpload"));
    until_back_at(&client, before, "the part").await;
}

#[tokio::test]
async fn a_put_without_a_length_leaves_the_object() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    put(&client, "/lake/f", "old").await;
    let started = doors.s3("POST /lake/f?uploads=").send().await.ok();
    let part = format!(
        "PUT /lake/f?partNumber=1&uploadId={}",
        started.all("UploadId")[0]
    );
    for line in ["PUT /lake/f", &part] {
        for is_presigned in [false, true] {
            let request = doors.s3(line).without_length().presigned(is_presigned);
            assert_eq!(
                request.send().await.refusal(),
                (411, "MissingContentLength")
            );
        }
    }
    assert_eq!(client.read("/lake/f").await.unwrap(), "old");
    let copy = doors
        .s3("PUT /lake/g")
        .header("x-amz-copy-source", "lake/f");
    copy.without_length().send().await.ok();
    doors.s3("PUT /lake/f").send().await.ok();
    assert_eq!(client.read("/lake/f").await.unwrap(), "");
}
