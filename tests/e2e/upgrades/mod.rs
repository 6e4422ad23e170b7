//! Restarting nodes while clients work, upgrading the format, and the settings of the whole cluster.
//! `make upgrade-test` also runs the first release itself: see tests/upgrade.

mod formats;
mod load;
mod settings;

use std::io::Write;
use std::net::TcpStream;

use rustix::process::Signal;

use self::load::Load;
use crate::cluster::{Cluster, NO_LOG, eventually, until_healthy};
use crate::http::{bearer, http, http_get};

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_under_load_gives_no_client_an_error() {
    let mut cluster = Cluster::start(3, &[]);
    let mut load = Load::start(&cluster).await;
    for node in 1..=3 {
        load.until_all_have_worked().await;
        load.avoid(&cluster, node);
        cluster.signal(node, Signal::TERM);
        cluster.wait_until_gone(node);
        load.until_all_have_worked().await;
        cluster.restart(node);
        cluster.sh("status --wait --timeout 90s");
    }
    load.finish().await;
    until_healthy(&cluster.client().await).await;
    assert!((1..=3).all(|node| !cluster.log(node).contains("cutting off")));
}

#[tokio::test]
async fn a_stopping_gateway_takes_no_new_client_and_lets_an_upload_end() {
    let mut cluster = Cluster::empty(1);
    let door = &cluster.gateway(1);
    let monitor = &cluster.spare_address(1);
    cluster.up(&[
        &format!("monitor.listen={monitor}"),
        "gateway.stop_timeout=2m",
    ]);
    let client = cluster.client().await;
    let token = cluster.token();
    let mut upload = TcpStream::connect(door).unwrap();
    let head = "PUT /webhdfs/v1/f?op=CREATE&data=true HTTP/1.1\r\nhost: tarn\r\ntransfer-encoding: chunked";
    write!(
        upload,
        "{head}\r\nauthorization: Bearer {token}\r\n\r\n4\r\none \r\n"
    )
    .unwrap();
    eventually("the upload", async || client.stat("/f").await.is_ok()).await;

    cluster.signal(1, Signal::TERM);
    eventually("the closed door", async || {
        TcpStream::connect(door).is_err()
    })
    .await;
    assert!(http_get(monitor, "/readyz").ends_with("not ready: it is stopping\n"));
    write!(upload, "3\r\ntwo\r\n0\r\n\r\n").unwrap();
    assert!(
        std::io::read_to_string(upload)
            .unwrap()
            .starts_with("HTTP/1.1 201 ")
    );
    cluster.wait_until_gone(1);
    cluster.restart(1);
    assert_eq!(client.read("/f").await.unwrap(), "one two");
}

#[tokio::test]
async fn a_gateway_gives_notice_before_it_closes() {
    let cluster = Cluster::start(2, &["gateway.stop_notice=1h"]);
    cluster.feed(&["put", "-", "/f"], "bytes");
    cluster.signal(1, Signal::TERM);
    let door = &cluster.gateway(1);
    eventually("the notice", async || {
        http_get(door, "/readyz").contains(" 503 ")
    })
    .await;
    let bearer = bearer(&cluster.token());
    assert!(http(door, "GET /webhdfs/v1/f?op=OPEN&data=true", &bearer, "").ends_with("bytes"));
    assert_eq!(cluster.sh("cat /f"), "bytes");
    assert!(
        cluster
            .refusal(&cluster.token(), "status --wait --timeout 1s")
            .contains("node-1 is not ready: it is stopping")
    );
}

#[tokio::test]
async fn waiting_for_a_node_that_has_lost_its_replicas_waits_for_their_repair() {
    let mut cluster = Cluster::start(3, &[NO_LOG]);
    for number in 0..20 {
        cluster.feed(&["put", "-", &format!("/{number}")], "bytes");
    }
    cluster.sh("status --wait");
    cluster.kill(3);
    cluster
        .replica_files(3)
        .iter()
        .for_each(|file| std::fs::remove_file(file).unwrap());
    cluster.restart(3);
    cluster.sh("status --wait");
    assert_eq!(cluster.replicas(3).len(), 20);
}
