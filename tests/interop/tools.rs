//! Other projects' clients and tools on Tarn. The tests themselves are in `python/`, `hadoop/` and `deploy/`.

use std::path::Path;
use std::process::Command;

use crate::cluster::{Cluster, Ports};

const SETTINGS: [&str; 2] = ["node.host=rack-1-host-1", "node.rack=rack-1"];

/// Has `command`, which ends in `pytest`, run tests in a folder of tests/interop with this build of `tarn`.
fn run_pytest(command: &mut Command, folder: &str, scratch: &Path) {
    let programs = Path::new(env!("CARGO_BIN_EXE_tarn")).with_file_name("");
    command
        .args([
            "--quiet",
            "-rP",
            "--tb=short",
            "-p",
            "no:cacheprovider",
            "--basetemp",
        ])
        .arg(scratch.join("pytest"))
        .current_dir(
            Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("tests/interop")
                .join(folder),
        )
        .env(
            "PATH",
            format!(
                "{}:{}:/usr/sbin:/sbin",
                programs.display(),
                std::env::var("PATH").unwrap()
            ),
        )
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env_remove("TARN_TOKEN")
        .env_remove("TARN_ACCOUNT");
    assert!(command.status().unwrap().success());
}

/// Runs tests of `python/` against `cluster`.
fn pytest(cluster: &Cluster, arguments: &[&str]) {
    let mut command = Command::new("pytest");
    command
        .args(arguments)
        .env("TARN_CONFIG", cluster.dir.path().join("client.toml"));
    run_pytest(&mut command, "python", cluster.dir.path());
}

#[test]
fn what_is_deployed_works_on_hosts_of_its_own() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: making hosts out of namespaces takes root");
    }
    // No packet can leave, and all that the tests start ends with them.
    let mut command = Command::new("unshare");
    command.args(
        "--net --mount --pid --fork --kill-child --mount-proc pytest test_hosts.py".split(' '),
    );
    run_pytest(
        command.env_remove("TARN_CONFIG"),
        "deploy",
        tempfile::tempdir().unwrap().path(),
    );
}

#[test]
fn the_packages_and_the_rules_pass_their_tools() {
    let mut command = Command::new("pytest");
    command
        .args(["test_alerts.py", "test_packages.py"])
        .env_remove("TARN_CONFIG");
    let ports = Ports::take();
    run_pytest(
        command.env("TARN_PORT", ports.first.to_string()),
        "deploy",
        tempfile::tempdir().unwrap().path(),
    );
}

#[test]
fn the_console_works_in_a_browser() {
    pytest(
        &Cluster::start(3, &["extent.max_size=1MiB", "extent.replicas=2"]),
        &["test_console.py"],
    );
}

#[test]
fn hadoop_finds_webhdfs_as_it_finds_hdfs() {
    pytest(&Cluster::start(1, &[]), &["test_hadoop.py"]);
}

#[test]
fn tools_work_through_webhdfs() {
    pytest(&Cluster::start(3, &SETTINGS), &["test_webhdfs.py"]);
}

#[test]
fn tools_work_through_s3() {
    pytest(&Cluster::start(3, &SETTINGS), &["test_s3.py"]);
}

#[test]
fn the_recipes_work_as_they_are_written() {
    pytest(&Cluster::start(1, &[]), &["test_recipes.py"]);
}

#[test]
fn the_doors_follow_the_settings() {
    let settings = [
        "extent.replicas=1",
        "extent.max_size=64KiB",
        "gc.retention=10s",
        "writer.lease_timeout=10s",
        "webhdfs.trust_user_name=true",
    ];
    pytest(&Cluster::start(3, &settings), &["test_settings.py"]);
}

#[test]
fn both_doors_work_over_tls() {
    let mut cluster = Cluster::empty(2);
    cluster.up_with(&["--tls"], &SETTINGS);
    pytest(
        &cluster,
        &[
            "-k",
            "not console and (shell or only_a_token or every_door or transfer_manager)",
        ],
    );
}
