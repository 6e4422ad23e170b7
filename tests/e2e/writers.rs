//! Exclusive writers and their leases.

use tarn_client::{CreateOptions, Error, ErrorKind, Writer};
use tokio::io::AsyncWriteExt;

use crate::cluster::{Cluster, eventually, kind, put};

async fn write(writer: &mut Writer, text: &str) -> Result<(), Error> {
    writer.write_all(text.as_bytes()).await?;
    Ok(writer.flush().await?)
}

#[tokio::test]
async fn a_lease_keeps_others_out_until_the_writer_closes() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut writer = client.create("/f", CreateOptions::new()).await.unwrap();
    write(&mut writer, "flushed").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "flushed");

    put(&client, "/other", "x").await;
    let refusals = [
        kind(client.open_writer("/f").await),
        kind(client.append("/f", "x").await),
        kind(client.truncate("/f", 0).await),
        kind(client.seal("/f").await),
        kind(client.concat("/f", ["/other"]).await),
        kind(client.concat("/other", ["/f"]).await),
    ];
    assert_eq!(refusals, [ErrorKind::Leased; 6]);

    client.rename("/f", "/g").await.unwrap();
    writer.write_all(b", moved").await.unwrap();
    writer.close().await.unwrap();
    client.append("/g", ", reopened").await.unwrap();
    assert_eq!(client.read("/g").await.unwrap(), "flushed, moved, reopened");
}

#[tokio::test]
async fn overwrite_and_delete_fence_the_writer() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut first = client.create("/f", CreateOptions::new()).await.unwrap();
    write(&mut first, "first").await.unwrap();
    let mut second = client
        .create("/f", CreateOptions::new().overwrite(true))
        .await
        .unwrap();
    assert_eq!(kind(write(&mut first, "late").await), ErrorKind::LeaseLost);

    write(&mut second, "second").await.unwrap();
    assert_eq!(client.read("/f").await.unwrap(), "second");
    client.delete("/f").await.unwrap();
    assert_eq!(kind(second.close().await), ErrorKind::LeaseLost);
}

#[tokio::test]
async fn a_dropped_writer_gives_its_lease_up() {
    let cluster = Cluster::start(1, &["writer.lease_timeout=1h"]);
    let client = cluster.client().await;
    drop(client.create("/f", CreateOptions::new()).await.unwrap());
    eventually("the lease's end", async || {
        !client.stat("/f").await.unwrap().leased
    })
    .await;
}
