//! Trees that a move has taken past the limits of a path.

use tarn_client::{Client, CreateOptions, ErrorKind};

use super::doors::Doors;
use crate::cluster::{Cluster, kind, put};

/// Moves a tree of `levels` folders and two files below as many again, and returns the path of its deepest folder.
async fn deepen(client: &Client, name: &str, levels: usize) -> String {
    let half = format!("/{name}").repeat(levels);
    put(client, &format!("/tree{half}/f"), "deep").await;
    put(client, &format!("/tree{half}/g"), "").await;
    client.make_folders(&format!("/lake{half}")).await.unwrap();
    client
        .rename("/tree", &format!("/lake{half}/tree"))
        .await
        .unwrap();
    put(client, "/lake/z", "").await;
    format!("/lake{half}/tree{half}")
}

/// Lists the bucket a key at a time, and then the deepest folder by its prefix.
async fn require_keys(doors: &Doors, deepest: &str) {
    let folder = deepest.strip_prefix("/lake/").unwrap();
    let expected = [format!("{folder}/f"), format!("{folder}/g"), "z".into()];
    let mut from = String::new();
    for key in &expected {
        let line = format!("GET /lake?list-type=2&max-keys=1{from}");
        let page = doors.s3(&line).send().await.ok();
        assert_eq!(page.all("Key"), [key]);
        let token = page.all("NextContinuationToken").concat();
        from = format!("&continuation-token={token}");
    }
    let prefix = format!(
        "GET /lake?delimiter=%2F&prefix={}%2F",
        folder.replace('/', "%2F")
    );
    assert_eq!(
        doors.s3(&prefix).send().await.ok().all("Key"),
        expected[..2]
    );
    assert!(
        doors
            .s3(&format!("{prefix}none%2F"))
            .send()
            .await
            .ok()
            .all("Key")
            .is_empty()
    );
}

#[tokio::test]
async fn a_tree_with_paths_past_the_limit_is_listed_read_and_changed() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let doors = Doors::of(&cluster, &client).await;
    let deepest = deepen(&client, &"n".repeat(1000), 6).await;
    let file = &format!("{deepest}/f");
    super::move_to_new_ring(&client, &deepest).await;
    require_keys(&doors, &deepest).await;
    assert!(cluster.sh("ls -R /lake").contains(file));
    let listed = doors
        .webhdfs(&format!("GET {deepest}?op=LISTSTATUS"), b"")
        .await;
    assert!(listed.ok().body.contains(r#""pathSuffix":"f""#));
    assert_eq!(client.read(file).await.unwrap(), "deep");
    cluster.sh("chmod -R go= /lake");
    assert_eq!(client.stat(file).await.unwrap().access.unwrap().mode, 0o600);
    assert_eq!(
        cluster.sh("getfacl -R /lake").matches("other::---").count(),
        17
    );

    // Nothing new gets such a path, and what has one can be brought back or deleted.
    let new = &format!("{deepest}/new");
    let refusals = [
        kind(client.make_folders(new).await),
        kind(client.put(new, "", CreateOptions::new()).await),
        kind(client.stage(new).await),
        kind(client.rename("/lake/z", new).await),
    ];
    assert_eq!(refusals, [ErrorKind::LimitExceeded; 4]);
    client.rename(file, "/lake/f").await.unwrap();
    client.delete(&format!("{deepest}/g")).await.unwrap();
    assert!(
        cluster
            .sh("undelete --list")
            .contains(&format!("{deepest}/g"))
    );
}

#[tokio::test]
async fn a_tree_deeper_than_the_limit_is_listed_in_format_1() {
    let cluster = Cluster::start_in_format_1(1, &[]);
    let client = cluster.client().await;
    let deepest = deepen(&client, "d", 502).await;
    let doors = Doors::of(&cluster, &client).await;
    let folder = deepest.strip_prefix("/lake/").unwrap();
    let near = &folder[..folder.len() - 20];
    let line = format!("GET /lake?list-type=2&prefix={}", near.replace('/', "%2F"));
    let keys = [format!("{folder}/f"), format!("{folder}/g")];
    assert_eq!(doors.s3(&line).send().await.ok().all("Key"), keys);
    let listed = cluster.run(&["ls", "-R", &format!("/lake/{near}")]);
    assert!(listed.ends_with(&format!("{deepest}/g\n")));
    // A member of the release would refuse the command, so every member must.
    assert_eq!(
        kind(client.delete(&format!("{deepest}/g")).await),
        ErrorKind::LimitExceeded
    );
}
