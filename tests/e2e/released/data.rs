//! A node's folders, with its keys, its storage account and a backup.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tarn_proto::version::FORMAT;

use crate::cluster::{
    Armed, Cluster, Process, appending, eventually, fetch_credentials, files_below, tarn,
    until_healthy,
};

/// The storage account's URL is in the rings, so it has to mean the same wherever the folder is copied to.
const BUCKET: &str = "file:///proc/self/cwd/bucket";
const CONFIG: &str = r#"cluster.key_file = "../keys/cluster.key"
keys.dir = "../keys/accounts"
node = {name = "node-1", host = "host-1"}
storage.disks = ["ssd:data", "hdd:data/hdd"]
extent = {replicas = 1, max_size = "64KiB"}
small = {max_size = "4KiB", segment_size = "64KiB"}
"#;

/// Bytes that no library's next version changes.
fn bytes(seed: &str, length: usize) -> Vec<u8> {
    (0..)
        .flat_map(|index| Sha256::digest(format!("{seed} {index}")))
        .take(length)
        .collect()
}

/// What was put, by path.
fn files() -> Vec<(&'static str, Vec<u8>)> {
    vec![
        ("/empty", Vec::new()),
        ("/small é", bytes("small", 100)),
        ("/large", bytes("large", 70_000)),
        ("/text", b"all work and no play ".repeat(5000)),
        ("/cold/a", bytes("cold", 5000)),
        ("/remote/a", bytes("remote a", 6000)),
        ("/remote/b", bytes("remote b", 50)),
        ("/region/a", bytes("region", 10)),
    ]
}

struct Node {
    process: Option<Process>,
    cluster: Cluster,
    _clock: Option<Armed>,
}

impl Node {
    /// A copy of `folder`, whose clock goes on from when that was written, so that nothing in it ever expires.
    fn copy_of(folder: &Path) -> (Self, Value) {
        let cluster = Cluster::empty(1);
        copy(folder, cluster.dir.path());
        let notes: Value =
            serde_json::from_slice(&fs::read(folder.join("notes.json")).unwrap()).unwrap();
        let offset = notes["written"].as_i64().unwrap() - tarn_proto::now() as i64;
        let client = format!(
            "gateways = [{:?}]\ntoken = {}",
            cluster.gateway(1),
            notes["token"]
        );
        fs::write(cluster.dir.path().join("client.toml"), client).unwrap();
        let _clock = Some(cluster.arm(1, "clock", &offset.to_string()));
        (
            Self {
                process: None,
                cluster,
                _clock,
            },
            notes,
        )
    }

    fn start(&mut self, options: &[&str]) {
        let dir = self.cluster.dir.path();
        let first = self.cluster.ports.first;
        let mut command = tarn();
        command
            .args(["serve", "--config", "node-1/config.toml"])
            .args(options)
            .current_dir(dir)
            .stderr(appending(&dir.join("log")));
        for (key, port) in [("gateway", first), ("node", first + 1)] {
            command.args(["--set", &format!("{key}.listen=127.0.0.1:{port}")]);
        }
        self.process = Some(Process::spawn(&mut command).ready());
    }

    fn end(&mut self, signal: Signal) {
        let mut process = self.process.take().unwrap();
        process.signal(signal);
        process.0.wait().unwrap();
    }

    fn run_as(&self, token: &Value, line: &str, input: &[u8]) -> Vec<u8> {
        let file = self.cluster.dir.path().join("input");
        fs::write(&file, input).unwrap();
        let mut command = self.cluster.command(&Vec::from_iter(line.split(' ')));
        let output = command
            .env("TARN_TOKEN", token.as_str().unwrap())
            .stdin(fs::File::open(file).unwrap())
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    async fn expect(&self, files: &[(&str, Vec<u8>)]) {
        let client = self.cluster.client().await;
        for (path, data) in files {
            assert!(client.read(path).await.unwrap() == data, "{path}");
        }
    }
}

fn copy(from: &Path, to: &Path) {
    for file in files_below(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

/// Has this build store one of everything, and leaves that in `folder`.
async fn record(folder: &Path) {
    let mut node = Node {
        process: None,
        cluster: Cluster::empty(1),
        _clock: None,
    };
    let dir = node.cluster.dir.path().to_owned();
    fs::create_dir(dir.join("node-1")).unwrap();
    fs::write(dir.join("node-1/config.toml"), CONFIG).unwrap();
    node.start(&["--set", "small.coalesce_after=1s"]);
    fs::write(
        dir.join("door.toml"),
        format!(
            "cluster.key_file = 'keys/cluster.key'\ngateway.listen = {:?}",
            node.cluster.gateway(1)
        ),
    )
    .unwrap();
    fetch_credentials(&dir.join("door.toml"), &dir).await;

    let cluster = &node.cluster;
    for part in bytes("coalesced", 6000).chunks(100) {
        cluster.feed(&["append", "/coalesced"], part);
    }
    cluster.sh("seal /coalesced");
    let client = cluster.client().await;
    eventually("coalescing", async || {
        client
            .status()
            .await
            .unwrap()
            .jobs()
            .any(|(_, job)| job.name == "coalesce" && job.done > 0)
    })
    .await;
    for (path, data) in files() {
        cluster.feed(&["put", "-", path], data);
    }
    cluster.sh("admin key rotate-data");
    for (path, seed) in [
        ("/joined", "one"),
        ("/part", "two"),
        ("/deleted", "deleted"),
    ] {
        cluster.feed(&["put", "-", path], bytes(seed, 300));
    }
    let script = format!(
        "concat /joined /part; truncate /joined 500; rm /deleted; setfacl -m user:ann:r-- /text; chown bob:staff /text; \
         xattr /text colour blue; admin ring add naming; admin custody move /region 6; admin remote add {BUCKET}; \
         tier set /cold hdd --wait; tier set /remote remote --wait; admin account create acme; admin account quota --account acme --entries 9"
    );
    for line in script.split("; ") {
        cluster.sh(line);
    }
    let [token, tenant, job] = [
        cluster.token(),
        cluster.token_for("ann", "--account acme"),
        cluster.sh("job start").trim().into(),
    ]
    .map(Value::from);
    node.run_as(&tenant, "put - /hers", &bytes("hers", 200));
    node.run_as(&tenant, "secret put db password", b"for tests only");
    node.run_as(&job, "job put - shuffle", &bytes("shuffle", 200));
    let index = cluster.json(&["admin", "remote", "publish"])["urls"][0].clone();
    cluster.sh("admin backup create backup");

    // What came before is in the rings' tables, and what follows only in their logs and in open extents.
    node.end(Signal::TERM);
    node.start(&[]);
    node.cluster
        .feed(&["append", "/open-small"], bytes("open small", 100));
    node.cluster
        .feed(&["append", "/open-large"], bytes("open large", 5000));
    node.end(Signal::KILL);

    for part in ["node-1", "keys", "bucket", "backup"] {
        copy(&dir.join(part), &folder.join(part));
    }
    // These tell of the machine, and are no data.
    let is_local = |file: &&std::path::PathBuf| {
        ["LOG", "pid"].iter().any(|name| {
            file.file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .starts_with(name)
        })
    };
    files_below(folder)
        .iter()
        .filter(is_local)
        .for_each(|file| fs::remove_file(file).unwrap());
    let notes = json!({"written": tarn_proto::now(), "token": token, "tenant": tenant, "job": job, "index": index});
    fs::write(folder.join("notes.json"), format!("{notes:#}\n")).unwrap();
}

async fn read_every_byte(folder: &Path) {
    let mut closed = files();
    closed.push(("/joined", [bytes("one", 300), bytes("two", 200)].concat()));
    closed.push(("/coalesced", bytes("coalesced", 6000)));
    let mut open = [
        ("/open-small", bytes("open small", 100)),
        ("/open-large", bytes("open large", 5000)),
    ];

    let (mut node, notes) = Node::copy_of(folder);
    let identity = tarn_proto::settings::read(&folder.join("node-1/identity.toml")).unwrap();
    let format = identity["format"].as_integer().unwrap();
    let stored = node.cluster.replicas(1);
    for kind in [(true, true), (true, false), (false, true), (false, false)] {
        assert!(
            stored
                .iter()
                .any(|replica| (replica.logged.is_some(), replica.is_sealed) == kind),
            "{kind:?}"
        );
    }
    node.start(&[]);
    node.expect(&closed).await;
    node.expect(&open).await;
    let cluster = &node.cluster;
    let listed = cluster.json(&["ls", "-R", "/"]);
    assert_eq!(
        listed
            .as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["type"] == "file")
            .count(),
        closed.len() + open.len()
    );
    assert!(cluster.sh("getfacl /text").contains("user:ann:r--"));
    assert_eq!(
        (
            &cluster.json(&["stat", "/text"])["owner"],
            cluster.sh("xattr /text colour").as_str()
        ),
        (&json!("bob"), "blue\n")
    );
    assert_eq!(
        cluster.json(&["admin", "custody", "show", "/region/a"])["ring"],
        6
    );
    assert_eq!(
        cluster.json(&["admin", "account", "show", "--account", "acme"])["quota"]["entries"],
        9
    );
    for (path, tier) in [("/cold/a", "hdd"), ("/remote/a", "remote")] {
        assert_eq!(
            cluster.json(&["locate", path])["extents"][0]["replicas"][0]["tier"],
            tier
        );
    }
    assert!(
        cluster
            .sh("admin audit")
            .contains(r#""operation":"Truncate""#)
    );
    assert_eq!(
        node.run_as(&notes["tenant"], "cat /hers", b""),
        bytes("hers", 200)
    );
    assert_eq!(
        node.run_as(&notes["tenant"], "secret get db password", b""),
        b"for tests only"
    );
    assert_eq!(
        node.run_as(&notes["job"], "job cat shuffle", b""),
        bytes("shuffle", 200)
    );
    cluster.sh("undelete /deleted");
    node.expect(&[("/deleted", bytes("deleted", 300))]).await;
    for (path, data) in &mut open {
        cluster.feed(&["append", path], "more");
        data.extend(b"more");
    }
    node.expect(&open).await;
    until_healthy(&cluster.client().await).await;
    assert_eq!(cluster.json(&["status"])["format"], format);
    assert_eq!(cluster.json(&["admin", "upgrade"])["format"], FORMAT);
    node.expect(&closed).await;
    node.expect(&open).await;

    let (mut node, _) = Node::copy_of(folder);
    let restore = node
        .cluster
        .command(&["restore", "backup", "--config", "node-1/config.toml"])
        .output()
        .unwrap();
    assert!(restore.status.success(), "{restore:?}");
    node.start(&[]);
    node.expect(&closed).await;

    let (mut node, _) = Node::copy_of(folder);
    node.start(&[
        "--read-only",
        "--set",
        &format!("index.url={}", notes["index"].as_str().unwrap()),
    ]);
    closed.retain(|(path, _)| path.starts_with("/remote/"));
    node.expect(&closed).await;

    let (mut node, _) = Node::copy_of(folder);
    let config = node.cluster.node_dir(1).join("config.toml");
    fs::write(config, format!("{CONFIG}index.url = {}", notes["index"])).unwrap();
    let arguments = ["restore", "--from-index", "--config", "node-1/config.toml"];
    let restore = node.cluster.command(&arguments).output().unwrap();
    assert!(restore.status.success(), "{restore:?}");
    node.start(&[]);
    node.expect(&closed).await;
}

#[tokio::test]
async fn what_each_release_has_stored_opens_whole() {
    if let Some(folder) = super::to_record("data") {
        record(&folder).await;
    }
    for folder in super::folders() {
        read_every_byte(&folder.join("data")).await;
    }
}

/// So that the next format can be recorded when its day comes.
#[tokio::test]
async fn what_this_build_records_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    record(folder.path()).await;
    read_every_byte(folder.path()).await;
}
