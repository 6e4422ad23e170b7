//! The remote tier on other projects' servers.

use std::process::Command;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use tarn_client::Tier;

use crate::cluster::{Cluster, Process, appending, eventually, failure};
use crate::{reader, suite};

const KEY: &str = "a2V5LWZvci10ZXN0cy1vbmx5";
const WRONG_KEY: &str = "bm90LXRoZS1yaWdodC1rZXk=";
/// How many of a cluster's ports are left to its nodes. The server gets those that follow.
const NODE_PORTS: u16 = 20;

/// Runs a command whose arguments have no spaces, in the cluster's folder.
fn serve(cluster: &Cluster, line: &str, environment: &[(&str, &str)]) -> Process {
    let mut command = Command::new("sh");
    command
        .args(["-c", "exec \"$@\" >&2", "sh"])
        .args(line.split(' '))
        .envs(environment.iter().copied());
    Process::spawn(
        command
            .current_dir(cluster.dir.path())
            .stderr(appending(&cluster.dir.path().join("peer.log"))),
    )
}

/// Repeats a PUT without a body until the server is up and takes it.
async fn create(url: &str, options: &[&str]) {
    let mut curl = Command::new("curl");
    curl.args([
        "--silent",
        "--fail",
        "--noproxy",
        "*",
        "--max-time",
        "10",
        "--request",
        "PUT",
        url,
    ])
    .args(options);
    eventually(url, async || curl.output().unwrap().status.success()).await;
}

/// `credentials` ends where the key goes.
async fn run_suite(cluster: &mut Cluster, url: &str, endpoint: &str, credentials: &str) {
    let add = |key| {
        cluster.run_with_input(
            &[
                "admin",
                "remote",
                "add",
                url,
                "--endpoint",
                endpoint,
                "--credentials",
                "-",
            ],
            format!("{credentials}{key}").as_bytes(),
        )
    };
    let refusal = failure(add(WRONG_KEY));
    assert!(
        refusal.contains("403") && !refusal.contains(WRONG_KEY),
        "{refusal}"
    );
    eventually("the first object", async || add(KEY).status.success()).await;
    suite::conforms(cluster, Tier::Remote).await;
    // As when a key is replaced.
    assert_eq!(add(KEY).stdout, b"1\n");
    suite::keeps_packs(cluster).await;

    // The index is replaced by conditional writes.
    cluster.stop();
    cluster.up(&["index.every=15m"]);
    let client = cluster.client().await;
    crate::cluster::put(&client, "/published", b"data").await;
    suite::move_to(&client, "/published", "remote").await;
    client.admin().publish_index().await.unwrap();
    let url = client.admin().publish_index().await.unwrap().urls.remove(0);
    cluster.stop();
    let reader = reader::Reader::start(cluster, &url, endpoint, &format!("{credentials}{KEY}"), "");
    assert_eq!(
        reader
            .client(&cluster.token())
            .await
            .read("/published")
            .await
            .unwrap(),
        "data"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn seaweedfs_is_a_remote_tier() {
    let mut cluster = Cluster::start(1, &suite::BY_HAND);
    let identity = json!({"name": "tarn", "credentials": [{"accessKey": "tarn", "secretKey": KEY}], "actions": ["Admin"]});
    std::fs::write(
        cluster.dir.path().join("s3.json"),
        json!({"identities": [identity]}).to_string(),
    )
    .unwrap();
    let first = cluster.ports.first + NODE_PORTS;
    let ports = (first..)
        .step_by(2)
        .zip(["s3", "master", "volume", "filer"])
        .map(|(port, part)| format!(" -{part}.port={port} -{part}.port.grpc={}", port + 1));
    let options = "-dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=256 -volume.max=32 -s3 -s3.config=s3.json -s3.port.iceberg=0 -s3.port.lance=0";
    let _server = serve(
        &cluster,
        &format!("weed server {options}{}", String::from_iter(ports)),
        &[],
    );

    let endpoint = format!("http://127.0.0.1:{first}");
    let signed = [
        "--aws-sigv4",
        "aws:amz:us-east-1:s3",
        "--user",
        &format!("tarn:{KEY}"),
        "--header",
        "x-amz-content-sha256: UNSIGNED-PAYLOAD",
    ];
    create(&format!("{endpoint}/bucket"), &signed).await;
    run_suite(
        &mut cluster,
        "s3://bucket/some/prefix",
        &endpoint,
        "access_key_id=tarn\nsecret_access_key=",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn azurite_is_a_remote_tier() {
    let mut cluster = Cluster::start(1, &suite::BY_HAND);
    let port = cluster.ports.first + NODE_PORTS;
    let line = format!(
        "azurite-blob --blobHost 127.0.0.1 --blobPort {port} --location azurite --silent --disableTelemetry --skipApiVersionCheck"
    );
    let _server = serve(
        &cluster,
        &line,
        &[("AZURITE_ACCOUNTS", &format!("tarn:{KEY}"))],
    );

    let endpoint = format!("http://127.0.0.1:{port}/tarn");
    let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %T GMT");
    let date = format!("x-ms-date:{date}");
    let version = "x-ms-version:2023-11-03";
    let request = format!(
        "PUT{}{date}\n{version}\n/tarn/tarn/container\nrestype:container",
        "\n".repeat(12)
    );
    let signature = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, &BASE64_STANDARD.decode(KEY).unwrap()),
        request.as_bytes(),
    );
    let authorization = format!(
        "authorization: SharedKey tarn:{}",
        BASE64_STANDARD.encode(signature)
    );
    create(
        &format!("{endpoint}/container?restype=container"),
        &[
            "--header",
            &date,
            "--header",
            version,
            "--header",
            &authorization,
        ],
    )
    .await;
    run_suite(
        &mut cluster,
        "az://tarn/container/some/prefix",
        &endpoint,
        "account_key=",
    )
    .await;
}
