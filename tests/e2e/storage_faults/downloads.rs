//! Clients that stop reading in the middle of a download.

use std::any::Any;
use std::io::{Read, Write};
use std::net::TcpStream;

use aws_lc_rs::{digest, hmac};
use tarn_client::ToolCredentials;
use tarn_proto::text::hex;
use tarn_proto::v1::ReadRequest;
use tarn_proto::v1::read_request::File;

use crate::api::{api, refusal};
use crate::cluster::{Cluster, eventually, noise, put};

const LENGTH: usize = 32 << 20;
/// As many downloads as the account has memory for.
const MOST: usize = 9;

/// The head of an S3 request for `/bucket/f`.
fn signed_get(keys: &ToolCredentials) -> String {
    let time = jiff::Timestamp::now()
        .strftime("%Y%m%dT%H%M%SZ")
        .to_string();
    let scope = format!("{}/us-east-1/s3/aws4_request", &time[..8]);
    let names = "host;x-amz-content-sha256;x-amz-date";
    let headers =
        format!("host:localhost\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{time}\n");
    let request = format!("GET\n/bucket/f\n\n{headers}\n{names}\nUNSIGNED-PAYLOAD");
    let hash = hex(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
    let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}");
    let sign = |key: Vec<u8>, part: &str| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
        hmac::sign(&key, part.as_bytes()).as_ref().to_vec()
    };
    let secret = format!("AWS4{}", keys.secret_access_key).into_bytes();
    let signature = hex(&scope.split('/').chain([&*text]).fold(secret, sign));
    let id = &keys.access_key_id;
    format!(
        "GET /bucket/f HTTP/1.1\n{headers}authorization: AWS4-HMAC-SHA256 Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}\n\n"
    )
}

/// Sends a `request` whose lines end in LF, and reads no more than the status of its answer.
fn start_download(cluster: &Cluster, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(cluster.gateway(1)).unwrap();
    stream
        .write_all(request.replace('\n', "\r\n").as_bytes())
        .unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(
        String::from_utf8_lossy(&status),
        "HTTP/1.1 200",
        "{request}"
    );
    stream
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_downloads_are_cut_off_in_every_protocol_and_free_their_memory() {
    let cluster = Cluster::start(1, &["gateway.max_memory=80MiB"]);
    let client = cluster.client().await;
    put(&client, "/bucket/f", noise(1, LENGTH)).await;
    let keys = client.accounts().tool_credentials().await.unwrap();
    let bearer = format!(
        "host: localhost\nauthorization: Bearer {}\n\n",
        cluster.token()
    );
    let requests = [
        signed_get(&keys),
        format!("GET /webhdfs/v1/bucket/f?op=OPEN&data=true HTTP/1.1\n{bearer}"),
        format!("GET /console/api/file?path=/bucket/f HTTP/1.1\n{bearer}"),
    ];
    let read = ReadRequest {
        file: Some(File::Path("/bucket/f".into())),
        ..ReadRequest::default()
    };
    let start_grpc = async || api(&cluster, 1).await.read(read.clone()).await;

    let mut sockets = Vec::new();
    let mut streams = Vec::<Box<dyn Any>>::new();
    for request in requests.iter().cycle().take(6) {
        sockets.push(start_download(&cluster, request));
    }
    for _ in sockets.len()..MOST {
        streams.push(Box::new(start_grpc().await.unwrap()));
    }
    assert_eq!(
        refusal(start_grpc().await),
        tarn_client::ErrorKind::Throttled
    );

    let hasty = cluster.arm(1, "hasty-stalls", "");
    eventually("all their memory", async || {
        futures::future::try_join_all((0..MOST).map(|_| start_grpc()))
            .await
            .is_ok()
    })
    .await;
    drop(hasty);
    for mut socket in sockets {
        let mut rest = Vec::new();
        socket.read_to_end(&mut rest).ok();
        assert!(rest.len() < LENGTH);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_download_is_not_cut_off_while_it_is_the_gateway_that_waits() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.impatient_client(1).await;
    put(&client, "/f", noise(1, 3 << 20)).await;
    let _hasty = cluster.arm(1, "hasty-stalls", "");
    let slow_disk = cluster.arm(1, "read.start", "pause");
    let (read, ()) = tokio::join!(client.read("/f"), async {
        slow_disk.hit().await;
        tokio::time::sleep(std::time::Duration::from_secs(4)).await;
        drop(slow_disk);
    });
    assert!(read.unwrap() == noise(1, 3 << 20));
}
