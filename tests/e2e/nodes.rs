//! Starting nodes: roles, disks, racks, and the mistakes that must stop one.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use tarn_client::{Client, Config, NodeState};
use tarn_proto::keys::Key;

use crate::cluster::{
    Cluster, Ports, Process, eventually, extents, failure, fetch_credentials, files_below, noise,
    put, tarn,
};

fn serve(dir: &Path, name: &str, config: &str) -> Command {
    let file = dir.join(name).join("config.toml");
    fs::create_dir_all(dir.join(name)).unwrap();
    fs::write(&file, format!("node.name = {name:?}\n{config}")).unwrap();
    let mut command = tarn();
    command.args(["serve", "--config"]).arg(file);
    command
}

fn up(dir: &Path, port: u16, more: &[&str]) -> String {
    failure(
        tarn()
            .args(["up", "--port", &port.to_string(), "--dir"])
            .arg(dir)
            .args(more)
            .output()
            .unwrap(),
    )
}

#[tokio::test]
async fn nodes_with_one_role_each_make_a_cluster_that_spreads_over_racks_and_disks() {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::take();
    let address = |offset: u16| ports.address(offset);
    let storage = |rack: &str, disks: &str| {
        format!("node.roles = ['storage']\nnode.rack = {rack:?}\nstorage.disks = {disks}")
    };
    let nodes = [
        ("meta", "node.roles = ['metadata']".to_owned()),
        (
            "door",
            format!(
                "node.roles = ['gateway']\ngateway.listen = {:?}\nextent.replicas = 2",
                address(20)
            ),
        ),
        ("a1", storage("a", "['ssd:one']")),
        ("a2", storage("a", "['ssd:one']")),
        ("b1", storage("b", "['hdd:one', 'hdd:two']")),
    ];
    let start = |(index, (name, config)): (u16, &(&str, String))| {
        let config = format!(
            "{config}\nnode.listen = {:?}\ncluster.seeds = [{:?}]\nlog.level = 'error'\ncluster.key_file = '../cluster.key'",
            address(index),
            address(0)
        );
        Process::spawn(&mut serve(dir.path(), name, &config))
    };
    Key::random()
        .unwrap()
        .write(&dir.path().join("cluster.key"))
        .unwrap();
    let processes: Vec<_> = (0..).zip(&nodes).map(start).collect();
    let _processes: Vec<_> = processes.into_iter().map(Process::ready).collect();
    fetch_credentials(&dir.path().join("door/config.toml"), dir.path()).await;
    let client = Client::connect(Config::load(dir.path().join("client.toml")).unwrap())
        .await
        .unwrap();
    eventually("all nodes", async || {
        client
            .status()
            .await
            .unwrap()
            .nodes
            .iter()
            .filter(|node| node.state() == NodeState::Up && node.roles.len() == 1)
            .count()
            == 5
    })
    .await;

    let parts: Vec<_> = (0..20)
        .map(|index| (format!("/part-{index}"), noise(index, 1000)))
        .collect();
    for (path, data) in &parts {
        put(&client, path, data).await;
    }
    client
        .concat("/whole", parts.iter().map(|(path, _)| path))
        .await
        .unwrap();
    client.append("/whole", "end").await.unwrap();
    let expected: Vec<_> = parts
        .into_iter()
        .flat_map(|(_, data)| data)
        .chain(*b"end")
        .collect();
    assert!(client.read("/whole").await.unwrap() == expected);

    for extent in extents(&client, "/whole").await {
        let places: BTreeSet<_> = extent
            .replicas
            .iter()
            .map(|replica| (replica.rack.as_str(), replica.tier().name()))
            .collect();
        assert_eq!(places, [("a", "ssd"), ("b", "hdd")].into());
    }
    for disk in ["b1/one", "b1/two"] {
        let has = |folder| !files_below(&dir.path().join(disk).join(folder)).is_empty();
        assert!(has("sealed") || has("log"), "{disk}");
    }
    for unused in ["meta/data", "door/data", "door/rings", "a1/rings"] {
        assert!(!dir.path().join(unused).exists(), "{unused}");
    }
}

#[test]
fn a_port_in_use_or_a_wrong_key_leaves_no_folder() {
    let parent = tempfile::tempdir().unwrap();
    let ports = Ports::take();
    let dir = parent.path().join("new");
    assert!(
        up(&dir, ports.first, &["--set", "extent.max_sise=1M"])
            .contains("did you mean extent.max_size?")
    );
    let _taken = TcpListener::bind(("127.0.0.1", ports.first + 6)).unwrap();
    assert!(
        up(&dir, ports.first, &["--nodes", "3"])
            .contains(&format!("{}: the port is in use", ports.first + 6))
    );
    assert!(!dir.exists());
}

#[test]
fn a_folder_that_is_locked_foreign_or_newer_is_refused() {
    let running = Cluster::start(1, &[]);
    let mut stopped = Cluster::start(1, &[]);
    assert!(up(running.dir.path(), running.ports.first, &[]).contains("is locked"));
    let again = tarn()
        .args(["serve", "--config"])
        .arg(running.node_dir(1).join("config.toml"))
        .output();
    assert!(failure(again.unwrap()).contains("is locked"));

    stopped.feed(&["put", "-", "/f"], "still here");
    stopped.stop();
    let dir = stopped.dir.path();
    let port = stopped.ports.first;
    let config = fs::read(stopped.node_dir(1).join("config.toml")).unwrap();
    let refusal = |name: &str, config: String| {
        let listen = format!(
            "cluster.key_file = '../keys/cluster.key'\nnode.listen = '127.0.0.1:{}'\ngateway.listen = '127.0.0.1:{port}'",
            port + 1
        );
        failure(
            serve(dir, name, &format!("{listen}\n{config}"))
                .output()
                .unwrap(),
        )
    };
    let foreign_seed = format!("cluster.seeds = [{:?}]", running.peer_address(1));
    assert!(refusal("node-1", foreign_seed).contains("belongs to another cluster"));
    assert!(
        refusal("node-1", "cluster.name = 'other'".into()).contains("belongs to another cluster")
    );
    assert!(
        refusal("new", "storage.disks = ['ssd:../node-1/data']".into())
            .contains("belongs to another cluster")
    );

    let identity = stopped.node_dir(1).join("identity.toml");
    let text = fs::read_to_string(&identity).unwrap();
    fs::write(&identity, text.replace("format = 2", "format = 3")).unwrap();
    assert!(refusal("node-1", String::new()).contains("format 3, which is a newer Tarn's"));

    fs::write(&identity, text).unwrap();
    fs::write(stopped.node_dir(1).join("config.toml"), config).unwrap();
    stopped.up(&[]);
    assert_eq!(stopped.run(&["cat", "/f"]), "still here");
}

#[test]
fn without_a_cluster_a_command_says_how_to_start_one() {
    assert!(failure(tarn().args(["ls", "/"]).output().unwrap()).contains("`tarn up`"));
    let mut cluster = Cluster::start(1, &[]);
    cluster.stop();
    assert!(cluster.fail(&["ls", "/"]).contains("`tarn up`"));
}

#[test]
fn a_plain_up_is_found_without_configuration() {
    let home = tempfile::tempdir().unwrap();
    let ports = Ports::take();
    let _up = Process::spawn(tarn().env("XDG_DATA_HOME", home.path()).args([
        "up",
        "--port",
        &ports.first.to_string(),
        "--set",
        "log.level=error",
    ]))
    .ready();
    assert!(
        tarn()
            .env("XDG_DATA_HOME", home.path())
            .args(["mkdir", "/d"])
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn configuration_saved_with_a_byte_order_mark_and_crlf_reads_the_same() {
    let mut cluster = Cluster::start(1, &["extent.max_size=64KiB"]);
    cluster.stop();
    for file in [
        cluster.dir.path().join("client.toml"),
        cluster.node_dir(1).join("config.toml"),
    ] {
        fs::write(
            &file,
            format!(
                "\u{feff}{}",
                fs::read_to_string(&file).unwrap().replace('\n', "\r\n")
            ),
        )
        .unwrap();
    }
    cluster.restart(1);
    cluster.feed(&["put", "-", "/f"], vec![0; 100_000]);
    assert_eq!(
        cluster.json(&["locate", "/f"])["extents"][1]["offset"],
        65_536
    );
}

#[test]
fn up_leaves_a_client_file_that_it_cannot_read() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.stop();
    let file = cluster.dir.path().join("client.toml");
    fs::write(&file, "retry_for = 1m").unwrap();
    assert!(up(cluster.dir.path(), cluster.ports.first, &[]).contains("client.toml: line 1"));
    assert_eq!(fs::read_to_string(file).unwrap(), "retry_for = 1m");
}

#[test]
fn a_first_start_that_failed_half_way_can_be_repeated() {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::take();
    let config = format!(
        "node.listen = {:?}\ngateway.listen = {:?}\nstorage.disks = ['ssd:one', 'ssd:two']\nnode.dir = '.'",
        ports.address(1),
        ports.address(0)
    );
    // The first disk can be marked, and the second cannot.
    let obstacle = dir.path().join("node/two/identity.toml.new");
    fs::create_dir_all(&obstacle).unwrap();
    let output = serve(dir.path(), "node", &config).output().unwrap();
    assert!(failure(output).contains("two/identity.toml"));
    assert!(!dir.path().join("node/pid").exists());

    fs::remove_dir(obstacle).unwrap();
    Process::spawn(&mut serve(dir.path(), "node", &config)).ready();
}
