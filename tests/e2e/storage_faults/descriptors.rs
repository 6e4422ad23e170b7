//! Nodes that have few file descriptors, or none left.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use futures::{StreamExt, stream};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use tarn_client::{ErrorKind, Health};

use super::{log, until_logged};
use crate::cluster::{Cluster, NO_LOG, Process, appending, create_or_append, kind, put, tarn};
use crate::http::status_of;

/// Starts the one node of `cluster` again, with a hard limit on open files.
fn restart_under(cluster: &mut Cluster, limit: usize) -> Process {
    cluster.stop();
    let dir = cluster.node_dir(1);
    let mut command = Command::new("prlimit");
    command
        .arg(format!("--nofile={limit}:{limit}"))
        .arg(tarn().get_program())
        .args(["serve", "--config"])
        .arg(dir.join("config.toml"))
        .stderr(appending(&dir.join("log")));
    Process::spawn(&mut command).ready()
}

fn flaws(health: &Health) -> [u64; 3] {
    [health.missing, health.corrupt, health.under_replicated]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_works_under_a_limit_of_1024_whatever_is_read_and_whoever_connects() {
    const MANY: u64 = 1100;
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
    let mut cluster = Cluster::start(1, &[NO_LOG]);
    let _node = restart_under(&mut cluster, 1024);
    let client = cluster.client().await;
    let write = async |index| put(&client, &format!("/{index}"), "x").await;
    stream::iter(0..MANY).for_each_concurrent(32, write).await;
    let health = client.check("/", true).await.unwrap();
    assert_eq!((health.extents, flaws(&health)), (MANY, [0; 3]));

    let connect = |index| {
        let mut stream = TcpStream::connect(cluster.gateway(1)).unwrap();
        // The others never send a byte.
        if index % 10 == 0 {
            stream
                .set_read_timeout(Some(Duration::from_secs(30)))
                .unwrap();
            stream
                .write_all(b"GET /healthz HTTP/1.1\r\nhost: tarn\r\n\r\n")
                .unwrap();
            stream.read_exact(&mut [0; 12]).unwrap();
        }
        stream
    };
    let _idle = Vec::from_iter((0..MANY).map(connect));
    assert_eq!(status_of(&cluster.gateway(1), "/readyz"), 200);
    cluster.feed(&["put", "-", "/after"], "more");
    assert_eq!(cluster.sh("cat /0 /after"), "xmore");
    assert!(!cluster.log(1).contains("WARN"), "{}", cluster.log(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn running_out_of_descriptors_damages_no_replica_and_fails_no_disk() {
    let cluster = Cluster::start(1, &[NO_LOG, "scrub.every=1s"]);
    let client = cluster.impatient_client(1).await;
    create_or_append(&client, "/open", "open").await;
    put(&client, "/sealed", "sealed").await;
    let pid = fs::read_to_string(cluster.node_dir(1).join("pid")).unwrap();
    let pid = Pid::from_raw(pid.trim().parse().unwrap());
    let none = Rlimit {
        current: Some(0),
        ..getrlimit(Resource::Nofile)
    };

    let before = prlimit(pid, Resource::Nofile, none).unwrap();
    let (health, ()) = tokio::join!(client.check("/", true), async {
        until_logged(&cluster, 1, "short of file descriptors").await;
        // Long enough for the check, a pass of the scrubber and a probe of each disk.
        tokio::time::sleep(Duration::from_secs(3)).await;
        assert_eq!(kind(client.read("/sealed").await), ErrorKind::Unavailable);
        prlimit(pid, Resource::Nofile, before).unwrap();
    });
    assert_eq!(flaws(&health.unwrap()), [0; 3]);
    assert_eq!(cluster.sh("cat /open /sealed"), "opensealed");
    let log = log(&cluster, 1);
    for words in ["unreadable", "damaged", "has failed and"] {
        assert!(!log.contains(words), "{log}");
    }
}

#[tokio::test]
async fn a_node_says_at_its_start_that_its_limit_is_too_low() {
    let mut cluster = Cluster::start(1, &[]);
    let _node = restart_under(&mut cluster, 512);
    until_logged(&cluster, 1, "is 512, and a node needs at least 1024").await;
}
