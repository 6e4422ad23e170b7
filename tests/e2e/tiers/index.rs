//! The remote index: reading without the cluster, and restoring it from object storage.

use std::fs;
use std::path::Path;

use serde_json::json;
use tarn_client::{Client, CreateOptions, ErrorKind};

use super::bucket::{Bucket, Mood, SECRET_KEY};
use super::reader::Reader;
use super::suite::move_to;
use super::{add_folder, objects_in};
use crate::cluster::replicas::flip;
use crate::cluster::{
    Cluster, create_or_append, eventually, failure, fetch_credentials, files_below, files_with,
    kind, list, noise, put, until_healthy,
};
use crate::http::webhdfs;

/// The cluster publishes when it gets its first storage account, and then only when it is told to.
const SETTINGS: [&str; 2] = ["tier.every=1h", "pack.max_wait=1h"];

/// What a file with the keys to a [`Bucket`] has.
fn credentials() -> String {
    format!("access_key_id=test\nsecret_access_key={SECRET_KEY}")
}

async fn publish(client: &Client) -> String {
    client.admin().publish_index().await.unwrap().urls.remove(0)
}

fn objects(folder: &Path, kind: &str) -> usize {
    files_below(folder)
        .iter()
        .filter(|file| file.iter().any(|part| part == kind))
        .count()
}

async fn until_published(client: &Client) {
    eventually("the first index", async || {
        let status = client.status().await.unwrap();
        status
            .jobs()
            .any(|(_, job)| job.name == "publish the index" && job.done > 0)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_gateway_serves_remote_data_by_one_get_of_the_index_and_no_list() {
    let mut cluster = Cluster::start(1, &SETTINGS);
    let client = cluster.client().await;
    let data = noise(1, 9 << 20);
    let bucket = Bucket::add(&client, "").await;
    put(&client, "/cold/large", &data).await;
    put(&client, "/cold/a-secret-name", b"private").await;
    put(&client, "/cold/log", b"cold").await;
    cluster.sh("chmod 600 /cold/a-secret-name");
    move_to(&client, "/cold", "remote").await;
    client.append("/cold/log", " and warm").await.unwrap();
    put(&client, "/hot", b"local").await;
    cluster.sh("admin account create acme");
    let [user, revoked, other] = [("ann", ""), ("bob", ""), ("cy", "--account acme")]
        .map(|(user, options)| cluster.token_for(user, options));
    cluster.sh("admin token revoke --user bob");
    until_published(&client).await;
    let url = publish(&client).await;
    let admin = cluster.token();
    cluster.stop();
    assert!(
        !bucket
            .state()
            .objects
            .values()
            .any(|object| object.windows(13).any(|bytes| bytes == b"a-secret-name"))
    );

    bucket.state().targets.clear();
    bucket.take_requests();
    let reader = Reader::start(&cluster, &url, &bucket.endpoint, &credentials(), "");
    assert_eq!(bucket.state().requests, [""; 0]);
    let ann = reader.client(&user).await;
    let root = reader.client(&admin).await;
    assert!(ann.read("/cold/large").await.unwrap() == data);
    assert_eq!(list(&ann, "/cold").await.len(), 3);
    assert_eq!(ann.read("/cold/log").await.unwrap(), "cold");
    let delegation = ann.accounts().tool_credentials().await.unwrap().delegation;
    assert!(
        webhdfs(
            &reader.config(&user).gateways()[0],
            "/cold/log?op=OPEN&data=true",
            &delegation
        )
        .ends_with("\ncold")
    );
    assert_eq!(root.read("/cold/a-secret-name").await.unwrap(), "private");
    assert_eq!(
        kind(ann.read("/cold/a-secret-name").await),
        ErrorKind::PermissionDenied
    );
    assert_eq!(
        (
            root.stat("/hot").await.unwrap().length,
            kind(root.read("/hot").await)
        ),
        (5, ErrorKind::ReadOnly)
    );
    assert_eq!(
        kind(root.put("/new", "x", CreateOptions::new()).await),
        ErrorKind::ReadOnly
    );
    assert_eq!(kind(root.delete("/hot").await), ErrorKind::ReadOnly);
    for token in [revoked, format!("{}AAAA", &user[..user.len() - 4])] {
        assert_eq!(
            kind(reader.client(&token).await.stat("/cold").await),
            ErrorKind::Unauthenticated
        );
    }
    let indexes = || {
        Vec::from_iter(bucket.state().targets.iter().filter_map(|target| {
            Some(
                target
                    .strip_suffix("/index")?
                    .rsplit('/')
                    .next()?
                    .to_owned(),
            )
        }))
    };
    assert_eq!(indexes(), ["default"]);
    assert_eq!(
        kind(reader.client(&other).await.stat("/cold").await),
        ErrorKind::NotFound
    );
    let stranger = Client::connect(reader.config(&user).account("nobody"))
        .await
        .unwrap();
    assert_eq!(kind(stranger.stat("/").await), ErrorKind::Unauthenticated);
    assert_eq!(indexes(), ["default", "acme"]);
    assert!(bucket.state().requests.iter().all(|method| method == "GET"));
    eventually("its audit log", async || {
        !files_with(&reader.dir.join("audit"), b"/cold/large").is_empty()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_is_refreshed_while_it_is_used_and_refused_when_it_is_stale() {
    let mut cluster = Cluster::start(1, &["index.every=1s", "index.max_stale=4s"]);
    let client = cluster.client().await;
    let bucket = Bucket::add(&client, "").await;
    let reader = Reader::start(
        &cluster,
        &publish(&client).await,
        &bucket.endpoint,
        &credentials(),
        "index.refresh_every = '1s'\nindex.idle_for = '2s'",
    );
    let mirror = reader.client(&cluster.token()).await;
    for name in ["/first", "/second"] {
        put(&client, name, b"data").await;
        move_to(&client, name, "remote").await;
        eventually(name, async || {
            mirror.read(name).await.is_ok_and(|data| data == "data")
        })
        .await;
    }
    cluster.stop();
    eventually("a refusal", async || {
        mirror
            .stat("/first")
            .await
            .is_err_and(|error| error.to_string().contains("too old"))
    })
    .await;

    // Once it is dropped, it is not fetched any more.
    eventually("a rest", async || {
        bucket.take_requests();
        tokio::time::sleep(std::time::Duration::from_secs(3)).await;
        bucket.take_requests().is_empty()
    })
    .await;
    cluster.up(&[]);
    eventually("a fresh index", async || {
        mirror.read("/first").await.is_ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_checkpoint_of_several_rings_and_many_runs_reads_as_the_cluster_does() {
    let cluster = Cluster::start(1, &SETTINGS);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    let rings = ["naming", "extents"]
        .map(|service| cluster.json(&["admin", "ring", "add", service])["id"].to_string());
    for index in 0..600 {
        put(&client, &format!("/d/e/{index:0900}"), noise(index, 100)).await;
    }
    move_to(&client, "/d", "remote").await;
    cluster.sh(&format!("admin custody move /d/e {}", rings[0]));
    // This revokes the region's grant, which the reader then has to issue.
    client.rename("/d", "/moved").await.unwrap();
    let url = publish(&client).await;
    let reader = Reader::start(&cluster, &url, "", "", "");
    let mirror = reader.client(&cluster.token()).await;
    let entries = list(&mirror, "/moved/e").await;
    assert_eq!(
        (entries.len(), &entries),
        (600, &list(&client, "/moved/e").await)
    );
    for index in (0..600).step_by(7) {
        let file = mirror
            .open(&format!("/moved/e/{index:0900}"))
            .await
            .unwrap();
        assert_eq!(
            file.read_range(50..100).await.unwrap(),
            noise(index, 100)[50..]
        );
    }

    // Whoever can write to the storage account cannot make the gateway believe anything.
    drop(reader);
    let index = files_below(&folder)
        .into_iter()
        .find(|file| file.ends_with("default/index"))
        .unwrap();
    flip(&index, index.metadata().unwrap().len() - 30);
    let reader = Reader::start(&cluster, &url, "", "", "");
    let mirror = reader.client(&cluster.token()).await;
    assert_eq!(kind(mirror.stat("/moved").await), ErrorKind::DataLoss);
    publish(&client).await;
    eventually("the new index", async || {
        mirror.stat("/moved").await.is_ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pack_is_deleted_only_once_the_index_has_its_mark() {
    let cluster = Cluster::start(
        1,
        &[
            "tier.every=1s",
            "index.every=1s",
            "index.max_stale=2s",
            "remote.delete_after=3s",
            "gc.retention=0",
        ],
    );
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    put(&client, "/f", b"data").await;
    move_to(&client, "/f", "remote").await;
    let held = cluster.arm(1, "index.checkpointed", "pause");
    held.hit().await;
    client.delete("/f").await.unwrap();
    eventually("its marker", async || objects(&folder, "markers") == 1).await;
    // Time enough for a deletion that did not wait.
    tokio::time::sleep(std::time::Duration::from_secs(6)).await;
    assert_eq!(objects(&folder, "packs"), 1);
    drop(held);
    eventually("both to go", async || {
        objects(&folder, "packs") + objects(&folder, "markers") == 0
    })
    .await;
    let old = Vec::from_iter(
        objects_in(&folder)
            .into_iter()
            .filter(|file| !file.ends_with("index")),
    );
    eventually("old checkpoints to go", async || {
        !old.iter().any(|file| file.exists())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_that_was_overtaken_leaves_the_newer_index() {
    for is_folder in [true, false] {
        let cluster = Cluster::start(2, &SETTINGS);
        let slow = cluster.client_of(1).await;
        let quick = cluster.client_of(2).await;
        let bucket = if is_folder {
            None
        } else {
            Some(Bucket::add(&quick, "").await)
        };
        let folder = is_folder.then(|| add_folder(&cluster, "bucket"));
        let index = || match (&bucket, &folder) {
            (Some(bucket), _) => bucket
                .state()
                .objects
                .iter()
                .find(|(name, _)| name.ends_with("/index"))
                .unwrap()
                .1
                .to_vec(),
            (_, folder) => fs::read(
                files_below(folder.as_ref().unwrap())
                    .into_iter()
                    .find(|file| file.ends_with("index"))
                    .unwrap(),
            )
            .unwrap(),
        };
        until_published(&quick).await;
        let held = cluster.arm(1, "index.checkpointed", "pause");
        let impatient = cluster.impatient_client(1).await;
        let overtake = async {
            held.hit().await;
            publish(&quick).await;
            let newer = index();
            drop(held);
            newer
        };
        let admin = impatient.admin();
        let (refusal, newer) = tokio::join!(admin.publish_index(), overtake);
        assert!(refusal.unwrap_err().to_string().contains("meanwhile"));
        assert_eq!(index(), newer);
        publish(&slow).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_one_storage_account_down_the_others_get_the_index() {
    let cluster = Cluster::start(1, &SETTINGS);
    let client = cluster.client().await;
    let bucket = Bucket::add(&client, "").await;
    let folder = add_folder(&cluster, "bucket");
    until_published(&client).await;
    // That checkpoint may be from before the folder was added.
    publish(&client).await;
    bucket.state().mood = Mood::Down;
    let before = objects(&folder, ".checkpoints");
    let impatient = cluster.impatient_client(1).await;
    assert!(
        impatient
            .admin()
            .publish_index()
            .await
            .unwrap_err()
            .to_string()
            .contains("storage account 1")
    );
    assert_eq!(
        (objects(&folder, ".checkpoints"), objects(&folder, "index")),
        (before + 1, 1)
    );

    // A restore does not settle for the older one.
    bucket.state().mood = Mood::Well;
    let id = bucket.state().objects.keys().next().unwrap()[..16].to_owned();
    let file = cluster.dir.path().join("new.toml");
    fs::write(file.with_extension("keys"), credentials()).unwrap();
    let index = format!(
        "index.url = 's3://bucket/{id}'\nindex.endpoint = {:?}\nindex.credentials_file = 'new.keys'",
        bucket.endpoint
    );
    fs::write(
        &file,
        format!("node.dir = 'new'\nkeys.dir = 'keys/accounts'\n{index}"),
    )
    .unwrap();
    let refusal = cluster.fail(&[
        "restore",
        "--from-index",
        "--config",
        file.to_str().unwrap(),
    ]);
    assert!(
        refusal.contains(&format!(
            "set index.url to file://{}/{id}",
            folder.display()
        )),
        "{refusal}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn retiring_a_master_key_brings_a_checkpoint_that_does_without_it() {
    let cluster = Cluster::start(1, &SETTINGS);
    let client = cluster.client().await;
    add_folder(&cluster, "bucket");
    put(&client, "/f", b"data").await;
    move_to(&client, "/f", "remote").await;
    until_published(&client).await;
    let url = publish(&client).await;
    let keys = cluster.dir.path().join("keys/accounts/default");
    cluster.sh("admin key rotate-master --retire-old");
    eventually("the shredding", async || files_below(&keys).len() == 1).await;
    let reader = Reader::start(&cluster, &url, "", "", "index.refresh_every = '1s'");
    let mirror = reader.client(&cluster.token()).await;
    eventually("the file", async || mirror.read("/f").await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_has_lost_every_node_is_restored_from_object_storage_and_the_master_keys() {
    let mut cluster = Cluster::start(3, &SETTINGS);
    let client = cluster.client().await;
    let folder = add_folder(&cluster, "bucket");
    cluster.sh("admin account create acme");
    let tenant_token = cluster.token_for("ann", "--account acme");
    let tenant = cluster.client_with(&tenant_token).await;
    let files = [
        (&client, "/cold/large", noise(1, 9 << 20)),
        (&client, "/cold/small", noise(2, 10)),
        (&tenant, "/cold/theirs", noise(3, 5000)),
    ];
    for (client, path, data) in &files {
        put(client, path, data).await;
    }
    client.append("/cold/large", "and more").await.unwrap();
    client.truncate("/cold/large", 9 << 20).await.unwrap();
    move_to(&client, "/cold", "remote").await;
    move_to(&tenant, "/cold", "remote").await;
    put(&client, "/hot", b"local").await;
    put(&client, "/leaving", b"local at the checkpoint").await;
    create_or_append(&tenant, "/open", "tail").await;
    until_published(&client).await;
    let url = publish(&client).await;
    move_to(&client, "/leaving", "remote").await;
    put(&client, "/later", b"unknown to the checkpoint").await;

    cluster.crash();
    let config = fs::read_to_string(cluster.node_dir(1).join("config.toml")).unwrap();

    let configs =
        [1, 2, 3].map(|node| fs::read(cluster.node_dir(node).join("config.toml")).unwrap());
    for (node, config) in (1..).zip(configs) {
        fs::remove_dir_all(cluster.node_dir(node)).unwrap();
        fs::create_dir(cluster.node_dir(node)).unwrap();
        fs::write(cluster.node_dir(node).join("config.toml"), config).unwrap();
    }
    let file = cluster.node_dir(1).join("restore.toml");
    let restore = |config: String| {
        fs::write(&file, format!("index.url = {url:?}\n{config}")).unwrap();
        cluster.run_with_input(
            &[
                "restore",
                "--from-index",
                "--json",
                "--config",
                file.to_str().unwrap(),
            ],
            b"",
        )
    };
    assert!(failure(restore(config.replace("keys/accounts", "keys/none"))).contains("master key"));
    let restored = restore(config);
    assert!(
        restored.status.success(),
        "{}",
        String::from_utf8_lossy(&restored.stderr)
    );
    let local = [
        ("acme", "/open"),
        ("default", "/hot"),
        ("default", "/leaving"),
    ]
    .map(|(account, path)| json!({"account": account, "path": path}));
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&restored.stdout).unwrap(),
        json!(local)
    );

    cluster.up(&[]);
    cluster.sh("admin remote sweep");
    for (client, path, data) in &files {
        assert!(client.read(path).await.unwrap() == *data, "{path}");
    }
    assert_eq!(
        client.read("/leaving").await.unwrap(),
        "local at the checkpoint"
    );
    assert_eq!(
        (
            kind(client.read("/hot").await),
            client.try_stat("/later").await
        ),
        (ErrorKind::DataLoss, Ok(None))
    );
    assert_eq!(kind(tenant.read("/open").await), ErrorKind::DataLoss);
    client.delete("/hot").await.unwrap();
    client.append("/cold/small", "goes on").await.unwrap();
    until_healthy(&client).await;

    // The index is the way back until the operator is content.
    assert!(
        client
            .admin()
            .publish_index()
            .await
            .unwrap_err()
            .to_string()
            .contains("collector resume")
    );
    cluster.sh("admin collector resume");
    assert_eq!(publish(&client).await, url);
    assert_eq!(objects(&folder, "index"), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_was_restored_elsewhere_neither_publishes_nor_deletes() {
    let mut old = Cluster::start(1, &SETTINGS);
    let mut new = Cluster::empty(1);
    let client = old.client().await;
    let folder = add_folder(&old, "bucket");
    put(&client, "/f", b"data").await;
    move_to(&client, "/f", "remote").await;
    until_published(&client).await;
    let url = publish(&client).await;
    let keys = old.dir.path().join("keys/accounts");
    let file = new.node_dir(1).join("config.toml");
    fs::create_dir(new.node_dir(1)).unwrap();
    let addresses = format!(
        "gateway.listen = {:?}\nnode.listen = {:?}",
        new.gateway(1),
        new.peer_address(1)
    );
    fs::write(&file, format!("{addresses}\nnode.name = 'new'\nextent.replicas = 1\nkeys.dir = {keys:?}\nindex.url = {url:?}")).unwrap();
    assert!(
        new.run_with_input(
            &[
                "restore",
                "--from-index",
                "--config",
                file.to_str().unwrap()
            ],
            b""
        )
        .status
        .success()
    );
    new.restart(1);
    fetch_credentials(&file, new.dir.path()).await;
    let settings = tarn_client::Config::load(new.dir.path().join("client.toml")).unwrap();
    assert_eq!(settings.gateways(), [new.gateway(1)]);
    new.sh("admin collector resume");
    new.sh("admin remote publish");

    client.delete("/f").await.unwrap();
    assert!(
        client
            .admin()
            .purge()
            .await
            .unwrap_err()
            .to_string()
            .contains("a later restore")
    );
    assert_eq!(
        (objects(&folder, "packs"), new.sh("cat /f")),
        (1, "data".into())
    );
    old.stop();
    new.sh("admin remote sweep");
    assert_eq!(objects(&folder, "markers"), 0);
}
