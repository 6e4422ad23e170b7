//! A cluster of real processes for one test, and the shorthands for working with it.
//!
//! The benchmarks and tests/interop include this module too.

mod commands;
mod process;
pub mod replicas;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use futures::future::join_all;
use rand::prelude::*;
use rustix::process::{Pid, Signal, kill_process};
use tarn_client::{Client, Config, CreateOptions, Entry, ErrorKind, Extent, Replica, RingStatus};
use tempfile::TempDir;

use self::process::is_free;
pub use self::process::{Ports, Process, appending, binary_under_test, failure, tarn, tarn_at};

/// How long to wait for something that has to happen. It bounds a hang and measures nothing.
const EVENTUALLY: Duration = Duration::from_secs(90);
/// The setting that gives every replica a file.
pub const NO_LOG: &str = "small.max_size=0";

/// Where `tarn up` starts the ports of `node`.
fn port_offset(node: usize) -> u16 {
    const PORTS_PER_NODE: u16 = 5;
    PORTS_PER_NODE * (node as u16 - 1)
}

pub struct Cluster {
    /// `tarn up` first, then the nodes that were restarted on their own.
    processes: Vec<Process>,
    pub dir: TempDir,
    pub ports: Ports,
    pub nodes: usize,
    /// What nodes and commands are started with from now on.
    pub binary: PathBuf,
}

impl Cluster {
    pub fn start(nodes: usize, settings: &[&str]) -> Self {
        let mut cluster = Self::empty(nodes);
        cluster.up(settings);
        cluster
    }

    /// As [`Self::start`], for a cluster that is in format 1 and can be upgraded.
    pub fn start_in_format_1(nodes: usize, settings: &[&str]) -> Self {
        let mut cluster = Self::empty(nodes);
        // A cluster starts in the newest format that all its seeds support.
        let _first_release = cluster.arm(1, "newest-format", "1");
        cluster.up(settings);
        cluster
    }

    /// A folder and ports, with nothing running.
    pub fn empty(nodes: usize) -> Self {
        Self {
            processes: Vec::new(),
            dir: tempfile::tempdir().unwrap(),
            ports: Ports::take(),
            nodes,
            binary: binary_under_test(),
        }
    }

    /// Runs `tarn up`, which reopens the folder if it has a cluster.
    pub fn up(&mut self, settings: &[&str]) {
        self.up_with(&[], settings);
    }

    /// The same, with more of its `options`.
    pub fn up_with(&mut self, options: &[&str], settings: &[&str]) {
        let mut command = tarn_at(&self.binary);
        command.args([
            "up",
            "--nodes",
            &self.nodes.to_string(),
            "--port",
            &self.ports.first.to_string(),
            "--dir",
        ]);
        command
            .arg(self.dir.path())
            .args(options)
            .args(settings.iter().flat_map(|setting| ["--set", setting]));
        self.processes
            .push(Process::spawn(command.stderr(appending(&self.dir.path().join("log")))).ready());
    }

    /// Stops everything with SIGTERM.
    pub fn stop(&mut self) {
        for mut process in self.processes.drain(..) {
            if process.0.try_wait().unwrap().is_none() {
                process.signal(Signal::TERM);
                wait_until("a node to stop", || process.0.try_wait().unwrap().is_some());
                assert!(process.0.wait().unwrap().success());
            }
        }
    }

    /// Stops everything with SIGKILL.
    pub fn crash(&mut self) {
        self.processes.clear();
        (1..=self.nodes).for_each(|node| self.wait_until_gone(node));
    }

    pub fn node_dir(&self, node: usize) -> PathBuf {
        self.dir.path().join(format!("node-{node}"))
    }

    pub fn log(&self, node: usize) -> String {
        fs::read_to_string(self.node_dir(node).join("log")).unwrap()
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        let pid = fs::read_to_string(self.node_dir(node).join("pid")).unwrap();
        kill_process(Pid::from_raw(pid.trim().parse().unwrap()).unwrap(), signal).unwrap();
    }

    pub fn kill(&self, node: usize) {
        self.signal(node, Signal::KILL);
        self.wait_until_gone(node);
    }

    pub fn wait_until_gone(&self, node: usize) {
        let is_unlocked = || File::open(self.node_dir(node)).unwrap().try_lock().is_ok();
        // A dying process closes its files one by one, so its ports can outlast its lock.
        let first = self.ports.first + port_offset(node);
        wait_until("a node to be gone", || {
            is_unlocked() && is_free(first) && is_free(first + 1)
        });
    }

    /// Runs `tarn serve` for a node that is dead.
    pub fn restart(&mut self, node: usize) {
        let mut command = tarn_at(&self.binary);
        let dir = self.node_dir(node);
        command
            .args(["serve", "--config"])
            .arg(dir.join("config.toml"))
            .stderr(appending(&dir.join("log")));
        self.processes.push(Process::spawn(&mut command).ready());
    }

    /// Restarts a node that is up, with these KEY=VALUE `settings` in its file from now on.
    pub fn reconfigure(&mut self, node: usize, settings: &[&str]) {
        self.signal(node, Signal::TERM);
        self.wait_until_gone(node);
        let file = self.node_dir(node).join("config.toml");
        let mut table = tarn_proto::settings::read(&file).unwrap();
        for setting in settings {
            let (key, value) = setting.split_once('=').unwrap();
            let (section, name) = key.split_once('.').unwrap();
            let section = table.entry(section).or_insert(toml::Table::new().into());
            let value = value.parse().unwrap_or_else(|_| toml::Value::from(value));
            section.as_table_mut().unwrap().insert(name.into(), value);
        }
        fs::write(file, table.to_string()).unwrap();
        self.restart(node);
    }

    /// Arms a fault in a node: see `tarn_proto::faults`.
    pub fn arm(&self, node: usize, fault: &str, content: &str) -> Armed {
        let file = self.node_dir(node).join("faults").join(fault);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file.with_added_extension("new"), content).unwrap();
        fs::rename(file.with_added_extension("new"), &file).unwrap();
        Armed(file)
    }

    /// Keeps gateways from asking a second replica while the first is slow, for tests that say which is read.
    pub fn wait_for_slow_replicas(&self) -> Vec<Armed> {
        (1..=self.nodes)
            .map(|node| self.arm(node, "wait-for-slow-replicas", ""))
            .collect()
    }

    pub fn gateway(&self, node: usize) -> String {
        self.ports.address(port_offset(node))
    }

    /// Where the other nodes call `node`.
    pub fn peer_address(&self, node: usize) -> String {
        self.ports.address(port_offset(node) + 1)
    }

    /// An address of `node` that `tarn up` leaves free.
    pub fn spare_address(&self, node: usize) -> String {
        self.ports.address(port_offset(node) + 2)
    }

    pub async fn client(&self) -> Client {
        Client::connect(Config::load(self.dir.path().join("client.toml")).unwrap())
            .await
            .unwrap()
    }

    /// A client that knows one gateway only.
    pub async fn client_of(&self, node: usize) -> Client {
        Client::connect(self.config_of([node])).await.unwrap()
    }

    /// One such client for each node.
    pub async fn client_of_each(&self) -> Vec<Client> {
        join_all((1..=self.nodes).map(|node| self.client_of(node))).await
    }

    /// A client of one gateway, which gives the first error instead of trying again.
    pub async fn impatient_client(&self, node: usize) -> Client {
        let config = self.config_of([node]).retry_for(Duration::ZERO);
        Client::connect(config).await.unwrap()
    }

    /// `client`, working through the gateway of `node` for as long as that answers.
    pub fn through(&self, node: usize, client: &Client) -> Client {
        client.beside(&Replica {
            gateway: self.gateway(node),
            ..Replica::default()
        })
    }

    /// The administrator's token.
    pub fn token(&self) -> String {
        let settings = tarn_proto::settings::read(&self.dir.path().join("client.toml")).unwrap();
        settings["token"].as_str().unwrap().into()
    }

    /// For the administrator, through the gateways of these nodes.
    pub fn config_of(&self, nodes: impl IntoIterator<Item = usize>) -> Config {
        Config::new(nodes.into_iter().map(|node| self.gateway(node))).token(self.token())
    }

    /// A token for `user`. `options` are those of `tarn admin token create`.
    pub fn token_for(&self, user: &str, options: &str) -> String {
        let arguments = ["admin", "token", "create", user]
            .into_iter()
            .chain(options.split_whitespace());
        self.run(&Vec::from_iter(arguments)).trim_end().into()
    }

    pub async fn client_with(&self, token: &str) -> Client {
        Client::connect(self.config_of(1..=self.nodes).token(token))
            .await
            .unwrap()
    }

    /// A client with a token as from [`Self::token_for`].
    pub async fn user(&self, user: &str, options: &str) -> Client {
        self.client_with(&self.token_for(user, options)).await
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.processes.clear();
        if std::thread::panicking() {
            self.dir.disable_cleanup(true);
            eprintln!(
                "the cluster's folders and logs are kept in {}",
                self.dir.path().display()
            );
        }
    }
}

/// A fault, which is lifted when this is dropped.
#[must_use]
pub struct Armed(PathBuf);

impl Armed {
    pub fn was_hit(&self) -> bool {
        self.0.with_added_extension("hit").exists()
    }

    pub async fn hit(&self) {
        eventually(&self.0.display().to_string(), async || self.was_hit()).await;
    }
}

impl Drop for Armed {
    fn drop(&mut self) {
        fs::remove_file(&self.0).ok();
        fs::remove_file(self.0.with_added_extension("hit")).ok();
    }
}

/// Writes an administrator's client.toml into `dir`, once the node that `config` describes is up.
pub async fn fetch_credentials(config: &Path, dir: &Path) {
    eventually("credentials", async || {
        let mut command = tokio::process::Command::from(tarn());
        let output = command
            .args(["credentials", "--valid-for", "3650d", "--config"])
            .arg(config)
            .output()
            .await
            .unwrap();
        fs::write(dir.join("client.toml"), output.stdout).unwrap();
        output.status.success()
    })
    .await;
}

pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| {
            if path.is_dir() {
                files_below(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.sort();
    files
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    loop {
        let attempt = tokio::time::timeout(EVENTUALLY, holds()).await;
        if attempt == Ok(true) {
            return;
        }
        assert!(start.elapsed() < EVENTUALLY, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// As [`eventually`], but blocking.
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < EVENTUALLY, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

#[track_caller]
pub fn kind<T>(result: tarn_client::Result<T>) -> ErrorKind {
    result.err().expect("it should have failed").kind()
}

/// Stores a new file, and makes the folders above it.
pub async fn put(client: &Client, path: &str, data: impl AsRef<[u8]>) {
    let options = CreateOptions::new().parents(true);
    let outcome = client.put(path, data.as_ref().to_vec(), options).await;
    outcome.expect(path);
}

/// Appends `data`, to a new file if there is none. Unlike [`put`], this leaves an open extent.
pub async fn create_or_append(client: &Client, path: &str, data: impl AsRef<[u8]>) {
    let mut appender = client.appender(path).unwrap().create(true);
    appender.append(data.as_ref().to_vec()).await.expect(path);
}

pub async fn extents(client: &Client, path: &str) -> Vec<Extent> {
    client
        .locate(path)
        .await
        .unwrap()
        .extents()
        .try_collect()
        .await
        .unwrap()
}

pub async fn list(client: &Client, path: &str) -> Vec<Entry> {
    client.list(path).try_collect().await.unwrap()
}

pub async fn names(client: &Client, folder: &str) -> Vec<String> {
    list(client, folder)
        .await
        .iter()
        .map(|entry| entry.name().to_owned())
        .collect()
}

pub async fn ring(client: &Client, service: &str) -> RingStatus {
    client
        .status()
        .await
        .unwrap()
        .rings
        .into_iter()
        .find(|ring| ring.service == service)
        .unwrap()
}

/// Waits until a deep check finds every extent with all its replicas.
pub async fn until_healthy(client: &Client) {
    eventually("full health", async || {
        client.check("/", true).await.is_ok_and(|health| {
            health.dangling + health.missing + health.corrupt + health.under_replicated == 0
        })
    })
    .await;
}

/// The K of `node-K`.
pub fn number(name: &str) -> usize {
    name.strip_prefix("node-").unwrap().parse().unwrap()
}

/// The files below `folder` that have `needle` in them.
pub fn files_with(folder: &Path, needle: &[u8]) -> Vec<PathBuf> {
    let has = |file: &PathBuf| {
        fs::read(file).is_ok_and(|bytes| bytes.windows(needle.len()).any(|window| window == needle))
    };
    files_below(folder).into_iter().filter(has).collect()
}

/// Whether `test` can run, as it needs root. If not it says so, past the test runner's capture; CI must.
pub fn has_root(test: &str) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    assert!(
        is_root || std::env::var_os("CI").is_none(),
        "{test} needs root"
    );
    if !is_root {
        writeln!(std::io::stderr(), "\nSKIPPED, as it needs root: {test}").ok();
    }
    is_root
}
