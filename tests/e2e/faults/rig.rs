//! A cluster whose processes, network and disks are in the test's hands.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Signal};
use tarn_client::{Client, NodeState};
use tarn_proto::keys::Key;

use super::image::Image;
use super::network::{Network, source_address};
use crate::cluster::{Cluster, Process, appending, eventually, fetch_credentials, tarn};

pub const RESERVE: u64 = 128 << 20;

/// Its fields are dropped in this order: processes, mounts, folders.
pub struct Rig {
    processes: Vec<Option<Process>>,
    /// One for each node, or none.
    pub images: Vec<Image>,
    pub network: Network,
    pub cluster: Cluster,
}

impl Rig {
    /// The first three nodes host the rings. `settings` are lines of TOML.
    pub async fn start(nodes: usize, on_images: bool, settings: &str) -> Self {
        let processes = (0..nodes).map(|_| None).collect();
        let mut rig = Self {
            processes,
            images: Vec::new(),
            network: Network::default(),
            cluster: Cluster::empty(nodes),
        };
        // The others call a node at its spare address, where its proxy is.
        let seeds = Vec::from_iter((1..=3).map(|node| rig.cluster.spare_address(node)));
        for node in 1..=nodes {
            let dir = rig.cluster.node_dir(node);
            let roles = if node <= 3 { "'metadata', " } else { "" };
            if on_images {
                rig.images
                    .push(Image::create(dir.with_extension("img"), &dir, 512 << 20));
            }
            rig.network
                .add_proxy(
                    node,
                    &rig.cluster.spare_address(node),
                    rig.cluster.peer_address(node),
                )
                .await;
            let config = [
                format!(
                    "cluster.seeds = {seeds:?}\nstorage.reserve = {RESERVE}\ngateway.listen = {:?}",
                    rig.cluster.gateway(node)
                ),
                format!(
                    "node.name = 'node-{node}'\nnode.dir = 'node-{node}'\nnode.roles = [{roles}'storage', 'gateway']"
                ),
                format!(
                    "node.listen = {:?}\nnode.advertise = {:?}",
                    rig.cluster.peer_address(node),
                    rig.cluster.spare_address(node)
                ),
                format!("keys.dir = 'keys-{node}'"),
                format!("node.connect_from = {:?}\n{settings}", source_address(node)),
            ];
            fs::write(dir.with_extension("toml"), config.join("\n")).unwrap();
        }
        let dir = rig.cluster.dir.path().to_owned();
        Key::random()
            .unwrap()
            .write(&dir.join("cluster.key"))
            .unwrap();
        rig.revive();
        fetch_credentials(&dir.join("node-1.toml"), &dir).await;
        rig.until_up().await;
        rig
    }

    pub fn all(&self) -> Vec<usize> {
        (1..=self.cluster.nodes).collect()
    }

    /// A client that starts with the gateway of `node`, and fails over to the others.
    pub async fn client(&self, node: usize) -> Client {
        let client = Client::connect(self.cluster.config_of(self.all()))
            .await
            .unwrap();
        self.cluster.through(node, &client)
    }

    pub fn signal(&mut self, nodes: &[usize], signal: Signal) {
        for node in nodes {
            if self.is_running(*node) {
                self.processes[node - 1].as_ref().unwrap().signal(signal);
            }
        }
    }

    pub fn pid(&self, node: usize) -> Pid {
        Pid::from_child(&self.processes[node - 1].as_ref().unwrap().0)
    }

    /// Kills a node that may have had reason to stop by itself.
    pub fn end(&mut self, node: usize) {
        self.processes[node - 1] = None;
    }

    pub async fn until_ended(&mut self, node: usize) {
        eventually("a node to end", async || !self.is_running(node)).await;
    }

    pub fn kill(&mut self, nodes: &[usize]) {
        self.signal(nodes, Signal::KILL);
        nodes
            .iter()
            .for_each(|node| self.processes[node - 1] = None);
    }

    /// Whatever `nodes` had not synced is gone.
    pub fn cut_power(&mut self, nodes: &[usize]) {
        self.signal(nodes, Signal::STOP);
        for process in nodes
            .iter()
            .filter_map(|node| self.processes[node - 1].as_ref())
        {
            // A thread stops only when its system call, an fsync perhaps, has returned.
            let is_busy = |task: fs::DirEntry| {
                fs::read_to_string(task.path().join("stat"))
                    .is_ok_and(|stat| !stat.contains(") T ") && !stat.contains(") Z "))
            };
            while fs::read_dir(format!("/proc/{}/task", process.0.id()))
                .into_iter()
                .flatten()
                .flatten()
                .any(is_busy)
            {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        nodes
            .iter()
            .for_each(|node| self.images[node - 1].capture());
        self.kill(nodes);
        for node in nodes {
            self.images[node - 1].revert();
            fs::remove_dir_all(self.cluster.node_dir(*node).join("faults")).ok();
        }
    }

    /// A node may be killed, but must never give up by itself.
    fn is_running(&mut self, node: usize) -> bool {
        let Some(process) = &mut self.processes[node - 1] else {
            return false;
        };
        let Some(status) = process.0.try_wait().unwrap() else {
            return true;
        };
        let by_sigkill =
            std::os::unix::process::ExitStatusExt::signal(&status) == Some(Signal::KILL.as_raw());
        assert!(
            by_sigkill || status.success(),
            "node-{node} ended with {status}"
        );
        self.processes[node - 1] = None;
        false
    }

    /// Wakes the nodes that are suspended, and starts those that are dead.
    pub fn revive(&mut self) {
        for node in self.all() {
            self.signal(&[node], Signal::CONT);
            if !self.is_running(node) {
                let mut command = tarn();
                let dir = self.cluster.node_dir(node);
                command
                    .args(["serve", "--config"])
                    .arg(dir.with_extension("toml"))
                    .stderr(appending(&dir.with_extension("log")));
                self.processes[node - 1] = Some(Process::spawn(&mut command));
            }
        }
    }

    /// Waits until every gateway sees every node, and a leader for every ring.
    pub async fn until_up(&mut self) {
        for node in self.all() {
            eventually("all nodes", async || {
                self.revive();
                let config = self.cluster.config_of([node]).retry_for(Duration::ZERO);
                let Ok(client) = Client::connect(config).await else {
                    return false;
                };
                client.status().await.is_ok_and(|status| {
                    let up = status
                        .nodes
                        .iter()
                        .filter(|node| node.state() == NodeState::Up)
                        .count();
                    up == self.cluster.nodes
                        && status
                            .rings
                            .iter()
                            .all(|ring| !ring.leader.is_empty() && ring.voters.len() == 3)
                })
            })
            .await;
        }
    }

    pub fn assert_no_panic(&self) {
        for node in self.all() {
            let log =
                fs::read_to_string(self.cluster.node_dir(node).with_extension("log")).unwrap();
            assert!(!log.contains("panicked"), "node-{node} panicked");
        }
    }
}
