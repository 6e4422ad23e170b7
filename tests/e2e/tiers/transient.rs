//! Jobs and their transient files.

use std::path::PathBuf;
use std::time::Duration;

use futures::TryStreamExt;
use tarn_client::{Client, ErrorKind, JobClient, JobState};

use crate::cluster::{Cluster, eventually, files_below, files_with, kind, noise};

const DAY: Duration = Duration::from_secs(86_400);

async fn start(client: &Client, timeout: Duration) -> JobClient {
    client
        .job(Some(&client.start_job(timeout).await.unwrap()))
        .unwrap()
}

async fn read(
    job: &JobClient,
    name: &str,
    range: std::ops::Range<u64>,
) -> tarn_client::Result<Vec<u8>> {
    let blocks = job.read(name, &job.locate(name, None).await?, range);
    Ok(blocks.try_collect::<Vec<_>>().await?.concat())
}

fn stored(cluster: &Cluster, node: usize) -> Vec<PathBuf> {
    files_below(&cluster.node_dir(node).join("data/transient"))
}

#[tokio::test]
async fn a_file_is_on_its_writers_node_alone_and_any_node_reads_it_with_the_jobs_token() {
    let cluster = Cluster::start(3, &[]);
    let token = cluster.sh("job start");
    let job_at = async |node| {
        cluster
            .client_of(node)
            .await
            .job(Some(token.trim()))
            .unwrap()
    };
    let writer = job_at(2).await;
    let reader = job_at(3).await;
    for length in [0, 100, 4 << 20, (9 << 20) + 1] {
        let name = format!("../map/{length}");
        let data = noise(1, length);
        let file = writer.write(&name, &data[..]).await.unwrap();
        assert_eq!((file.node.as_str(), file.length), ("node-2", length as u64));
        assert!(read(&reader, &name, 0..u64::MAX).await.unwrap() == data);
        assert!(
            read(&reader, &name, length as u64 / 3..length as u64 / 2)
                .await
                .unwrap()
                == data[length / 3..length / 2]
        );
    }
    assert_eq!(
        [1, 2, 3].map(|node| stored(&cluster, node).len()),
        [0, 4, 0]
    );
    assert_eq!(
        files_with(&cluster.node_dir(2).join("data"), &noise(1, 32)),
        [] as [PathBuf; 0]
    );

    let before = writer.write("again", &b"first"[..]).await.unwrap();
    writer.write("again", &b"second"[..]).await.unwrap();
    assert_eq!(
        kind(reader.read("again", &before, 0..5).try_next().await),
        ErrorKind::Changed
    );
    let cat = cluster
        .command(&["job", "cat", "again"])
        .env("TARN_TOKEN", token.trim())
        .output()
        .unwrap();
    assert_eq!(cat.stdout, b"second");

    let other = start(&cluster.client().await, DAY).await;
    assert_eq!(
        kind(other.locate("again", Some("node-2")).await),
        ErrorKind::NotFound
    );
    assert_eq!(
        kind(writer.write("", &b""[..]).await),
        ErrorKind::InvalidArgument
    );
}

#[tokio::test]
async fn a_file_that_was_altered_or_swapped_is_an_error() {
    let cluster = Cluster::start(1, &[]);
    let job = start(&cluster.client().await, DAY).await;
    job.write("a", &noise(1, 5000)[..]).await.unwrap();
    let first = stored(&cluster, 1).remove(0);
    job.write("b", &noise(2, 5000)[..]).await.unwrap();
    let mut bytes = std::fs::read(&first).unwrap();
    stored(&cluster, 1)
        .iter()
        .for_each(|file| std::fs::write(file, &bytes).unwrap());
    bytes[3000] ^= 1;
    std::fs::write(first, bytes).unwrap();
    for name in ["a", "b"] {
        assert_eq!(kind(read(&job, name, 0..5000).await), ErrorKind::DataLoss);
    }
}

#[tokio::test]
async fn files_go_soon_after_a_success_and_late_after_a_failure_or_a_timeout() {
    let cluster = Cluster::start(1, &["transient.keep_succeeded=1s"]);
    let client = cluster.client().await;
    let jobs = [
        start(&client, DAY).await,
        start(&client, DAY).await,
        start(&client, DAY).await,
    ];
    for job in &jobs {
        job.write("f", &b"data"[..]).await.unwrap();
    }
    let [succeeded, failed, abandoned] = &jobs;
    failed.finish(false).await.unwrap();
    assert_eq!(failed.finish(true).await.unwrap().state(), JobState::Failed);
    assert_eq!(kind(failed.write("g", &b""[..]).await), ErrorKind::Sealed);
    succeeded.finish(true).await.unwrap();
    eventually("one file to go", async || stored(&cluster, 1).len() == 2).await;
    assert_eq!(kind(succeeded.status().await), ErrorKind::NotFound);

    let after = |hours: u64| cluster.arm(1, "clock", &(hours * 3_600_000).to_string());
    let clock = after(71);
    eventually("the timeout", async || {
        abandoned.status().await.unwrap().state() == JobState::Failed
    })
    .await;
    assert_eq!(read(failed, "f", 0..4).await.unwrap(), b"data");
    drop(clock);
    let _clock = after(97);
    eventually("all files to go", async || stored(&cluster, 1).is_empty()).await;
}
