//! Who can connect to a node, with TLS and without.

use std::fs;
use std::path::Path;
use std::time::Duration;

use tarn_client::{Client, Config};
use tarn_proto::keys::Key;
use tarn_proto::peer::greet;
use tarn_proto::transport::{Guard, Tls, TlsFiles};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::cluster::{Cluster, Ports, Process, failure, fetch_credentials, noise, put, tarn};

fn certs(dir: &Path, host: &str) {
    assert!(
        tarn()
            .arg("certs")
            .arg(dir)
            .arg(host)
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[tokio::test]
async fn on_loopback_too_a_node_answers_only_those_with_the_cluster_key() {
    let cluster = Cluster::start(1, &[]);
    let address = cluster.peer_address(1);
    let key = Key::read(&cluster.dir.path().join("keys/cluster.key")).unwrap();
    for (cluster_key, is_member) in [
        (Some(key), true),
        (Some(Key::random().unwrap()), false),
        (None, false),
    ] {
        assert_eq!(
            greet(
                &Guard {
                    cluster_key,
                    ..Guard::default()
                },
                &address
            )
            .await
            .is_ok(),
            is_member
        );
    }

    // One who goes on regardless, and sends the node's own proof back.
    let mut stream = tokio::net::TcpStream::connect(&address).await.unwrap();
    stream.write_all(b"TARNPEER0123456789abcdef").await.unwrap();
    let mut answer = [0; 40];
    stream.read_exact(&mut answer).await.unwrap();
    stream.write_all(&answer[24..]).await.unwrap();
    assert_eq!(stream.read(&mut answer).await.unwrap(), 0);
}

#[tokio::test]
async fn with_tls_clients_need_the_authority_and_nodes_a_certificate_from_it() {
    let mut cluster = Cluster::empty(3);
    let dir = cluster.dir.path().to_owned();
    let port = cluster.ports.first.to_string();
    let up = Process::spawn(
        tarn()
            .args(["up", "--tls", "--nodes", "3", "--port", &port, "--dir"])
            .arg(&dir)
            .stderr(std::process::Stdio::null()),
    )
    .ready();
    put(&cluster.client().await, "/f", noise(1, 5 << 20)).await;
    drop(up);
    cluster.crash();
    cluster.up(&[]);
    assert!(cluster.client().await.read("/f").await.unwrap() == noise(1, 5 << 20));

    certs(&dir.join("other"), "127.0.0.1");
    for config in [
        cluster.config_of([1]),
        cluster.config_of([1]).ca_file(dir.join("other/ca.pem")),
    ] {
        let stat = async {
            Client::connect(config.retry_for(Duration::ZERO))
                .await?
                .stat("/")
                .await
        };
        assert!(stat.await.is_err());
    }
    let cluster_key = Some(Key::read(&dir.join("keys/cluster.key")).unwrap());
    for (folder, is_member) in [
        (Some("tls/nodes"), true),
        (Some("other/127.0.0.1"), false),
        (None, false),
    ] {
        let identity = folder.map(|folder| {
            (
                dir.join(folder).join("node.pem"),
                dir.join(folder).join("node.key"),
            )
        });
        let tls = Some(
            Tls::load(TlsFiles {
                ca: dir.join("tls/ca.pem"),
                identity,
            })
            .unwrap(),
        );
        assert_eq!(
            greet(
                &Guard {
                    tls,
                    cluster_key: cluster_key.clone(),
                    ..Guard::default()
                },
                &cluster.peer_address(1)
            )
            .await
            .is_ok(),
            is_member
        );
    }
}

#[tokio::test]
async fn a_node_takes_new_certificates_without_a_restart_and_ignores_bad_ones() {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::take();
    let dir = dir.path();
    let port = ports.first;
    for authority in ["first", "second"] {
        certs(&dir.join(authority), "localhost,127.0.0.1");
    }
    let node = dir.join("first/localhost");
    let settings = format!(
        "node.listen = '127.0.0.1:{}'\ngateway.listen = '127.0.0.1:{port}'\nlog.level = 'error'\n",
        port + 1
    );
    fs::write(
        node.join("node.toml"),
        settings + "[tls]\nca_file = 'ca.pem'\ncert_file = 'node.pem'\nkey_file = 'node.key'",
    )
    .unwrap();
    let _node = Process::spawn(
        tarn()
            .args(["serve", "--config"])
            .arg(node.join("node.toml")),
    )
    .ready();
    fetch_credentials(&node.join("node.toml"), dir).await;
    let config = Config::load(dir.join("client.toml")).unwrap();
    let early = Client::connect(config.clone()).await.unwrap();
    early.stat("/").await.unwrap();
    let trusts = async |authority: &str| {
        Client::connect(config.clone().ca_file(dir.join(authority).join("ca.pem")))
            .await
            .is_ok()
    };

    // With only one of the two replaced, they do not match.
    for (file, is_replaced) in [("node.key", false), ("node.pem", true)] {
        fs::copy(dir.join("second/localhost").join(file), node.join(file)).unwrap();
        assert_eq!(
            (trusts("first").await, trusts("second").await),
            (!is_replaced, is_replaced)
        );
    }
    early.stat("/").await.unwrap();
    let other = std::process::Command::new("openssl")
        .args(["verify", "-x509_strict", "-CAfile"])
        .args([dir.join("second/ca.pem"), node.join("node.pem")])
        .output()
        .unwrap();
    assert!(other.status.success(), "{other:?}");
}

#[test]
fn a_client_keeps_its_token_on_loopback_unless_it_has_tls() {
    let dir = tempfile::tempdir().unwrap();
    // This address stands for the local machine too, but is not one of loopback's.
    fs::write(
        dir.path().join("client.toml"),
        format!("gateways = ['0.0.0.0:{}']", Ports::take().first),
    )
    .unwrap();
    let output = tarn()
        .args(["ls", "--config"])
        .arg(dir.path().join("client.toml"))
        .output()
        .unwrap();
    assert!(failure(output).contains("beyond loopback"));
}

#[test]
fn an_authoritys_key_is_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    certs(dir.path(), "one");
    let key = || fs::read(dir.path().join("ca.key")).unwrap();
    let before = key();
    fs::remove_file(dir.path().join("ca.pem")).unwrap();
    let again = tarn().arg("certs").arg(dir.path()).arg("two").output();
    assert!(failure(again.unwrap()).contains("ca.pem: is missing"));
    assert_eq!(key(), before);
}

#[tokio::test]
async fn a_client_connects_to_a_gateway_that_is_slow_to_shake_hands() {
    let mut cluster = Cluster::empty(1);
    cluster.up_with(&["--tls"], &[]);
    cluster.signal(1, rustix::process::Signal::STOP);
    let resume = async {
        // Longer than the client's ping_timeout.
        tokio::time::sleep(Duration::from_millis(1500)).await;
        cluster.signal(1, rustix::process::Signal::CONT);
    };
    let (client, ()) = tokio::join!(cluster.client(), resume);
    client.stat("/").await.unwrap();
}
