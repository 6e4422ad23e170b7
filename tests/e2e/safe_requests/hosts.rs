//! S3 requests with the bucket in the host name.

use super::doors::{Doors, S3Request};
use crate::cluster::{Cluster, names, put};

/// Puts, lists, reads and deletes the key `b/x` of the bucket `a` under `domain`, while there is a bucket `b` too.
async fn require_served(cluster: &Cluster, domain: &str) {
    let client = cluster.client().await;
    let doors = Doors::of(cluster, &client).await;
    client.make_folders("/a").await.unwrap();
    put(&client, "/b/x", "b's").await;
    for (is_presigned, is_http2) in [(false, false), (true, false), (false, true), (true, true)] {
        let send = async |request: S3Request| {
            let request = request.host(&format!("a.{domain}")).presigned(is_presigned);
            if is_http2 {
                request.send_by_http2().await.ok()
            } else {
                request.send().await.ok()
            }
        };
        send(doors.s3("PUT /b/x").body("a's")).await;
        assert_eq!(client.read("/a/b/x").await.unwrap(), "a's");
        assert_eq!(
            send(doors.s3("GET /?list-type=2")).await.all("Key"),
            ["b/x"]
        );
        assert_eq!(send(doors.s3("GET /b/x")).await.body, "a's");
        send(doors.s3("DELETE /b/x")).await;
        assert!(names(&client, "/a").await.is_empty());
        assert_eq!(client.read("/b/x").await.unwrap(), "b's");
    }
    let to_gateway = doors.s3("GET /b/x").host(domain);
    assert_eq!(to_gateway.send().await.body, "b's");
    let to_missing = doors.s3("DELETE /b/x").host(&format!("c.{domain}"));
    assert_eq!(to_missing.send().await.refusal(), (404, "NoSuchBucket"));
    client.delete("/b/x").await.unwrap();
}

#[tokio::test]
async fn a_bucket_is_served_below_localhost() {
    require_served(&Cluster::start(1, &[]), "localhost:7700").await;
}

#[tokio::test]
async fn a_bucket_is_served_below_each_configured_domain() {
    let cluster = Cluster::start(1, &["s3.domains=lake.test,s3.lake.test"]);
    require_served(&cluster, "lake.test").await;
    require_served(&cluster, "S3.lake.test:443").await;
}

#[tokio::test]
async fn an_unknown_host_is_a_proxy_unless_the_request_shows_otherwise() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    put(&client, "/a/b/x", "a's").await;
    put(&client, "/b/x", "b's").await;
    put(&client, "/data/y", "").await;
    for line in [
        "DELETE /b/x",
        "PUT /b/x",
        "GET /b/x",
        "GET /?list-type=2",
        "PUT /new?x-id=PutObject",
    ] {
        let answer = doors.s3(line).host("a.unknown.test").send().await;
        assert_eq!(answer.refusal(), (400, "InvalidRequest"), "{line}");
        assert!(answer.body.contains("s3.domains"));
    }
    assert_eq!(client.read("/b/x").await.unwrap(), "b's");

    // A proxy's name may well start with that of a bucket.
    for proxy in [
        "proxy",
        "s3.corp.test:8443",
        "data.corp.test",
        "b.corp.test",
    ] {
        let send = async |request: S3Request| request.host(proxy).send().await.ok();
        send(doors.s3("PUT /b/z").body(proxy)).await;
        assert_eq!(send(doors.s3("GET /b/z")).await.body, proxy);
        send(doors.s3("DELETE /b/z")).await;
        assert_eq!(send(doors.s3("GET /b?list-type=2")).await.all("Key"), ["x"]);
        assert_eq!(
            send(doors.s3("GET /")).await.all("Name"),
            ["a", "b", "data"]
        );
    }
}
