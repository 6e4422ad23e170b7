//! Running the commands of docs/upgrades.md as they stand there, on hosts that are the nodes of a test's cluster.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use crate::cluster::{Cluster, Process, appending};
use crate::load::Load;

/// The first block of commands below `heading`.
fn commands(heading: &str) -> &'static str {
    let manual = include_str!("../../docs/upgrades.md");
    let (_, section) = manual.split_once(&format!("# {heading}\n")).unwrap();
    let (_, block) = section.split_once("```sh\n").unwrap();
    block.split_once("```").unwrap().0
}

/// Starts the commands below `heading`, with `binary` as the `tarn` of the operator's machine.
pub fn start(cluster: &Cluster, heading: &str, binary: &Path) -> Process {
    let dir = cluster.dir.path();
    let stand_ins = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade/stand-ins");
    let inherited = std::env::var_os("PATH").unwrap();
    let path = [binary.with_file_name(""), stand_ins];
    let path = path.into_iter().chain(std::env::split_paths(&inherited));
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &format!("exec >&2\n{}", commands(heading))])
        .env("PATH", std::env::join_paths(path).unwrap())
        .env("TARN_CONFIG", dir.join("client.toml"))
        .env("HOSTS", dir.join("hosts"))
        .current_dir(dir)
        .stderr(appending(&dir.join("operator.log")));
    Process::spawn(&mut shell)
}

/// Waits for `shell` to succeed, and meanwhile restarts the nodes that it asks for. Returns those, in order.
pub async fn finish(mut shell: Process, cluster: &mut Cluster, load: &mut Load) -> Vec<usize> {
    let mut restarted = Vec::new();
    loop {
        if let Some(status) = shell.0.try_wait().unwrap() {
            let log = fs::read_to_string(cluster.dir.path().join("operator.log")).unwrap();
            assert!(status.success(), "{log}");
            return restarted;
        }
        for node in 1..=cluster.nodes {
            let host = cluster.dir.path().join(format!("hosts/10.0.0.{node}"));
            if host.join("restart").exists() {
                load.until_all_have_worked().await;
                load.avoid(cluster, node);
                cluster.signal(node, Signal::TERM);
                cluster.wait_until_gone(node);
                load.until_all_have_worked().await;
                cluster.binary = fs::read_link(host.join("tarn")).unwrap();
                cluster.restart(node);
                fs::remove_file(host.join("restart")).unwrap();
                restarted.push(node);
            }
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
