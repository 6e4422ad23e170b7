//! Other projects' clients on Tarn's front doors. The tests themselves are in `python/` and `hadoop/`.

use std::path::Path;
use std::process::Command;

use crate::cluster::Cluster;

const SETTINGS: [&str; 2] = ["node.host=rack-1-host-1", "node.rack=rack-1"];

/// `kind` tells the tests what they run against.
fn pytest(cluster: &Cluster, kind: &str, arguments: &[&str]) {
    let programs = Path::new(env!("CARGO_BIN_EXE_tarn")).with_file_name("");
    let mut command = Command::new("pytest");
    command
        .args([
            "--quiet",
            "-rP",
            "--tb=short",
            "-p",
            "no:cacheprovider",
            "--basetemp",
        ])
        .arg(cluster.dir.path().join("pytest"))
        .args(arguments)
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/python"))
        .env(
            "PATH",
            format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()),
        )
        .env("TARN_CONFIG", cluster.dir.path().join("client.toml"))
        .env("TARN_KIND", kind)
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env_remove("TARN_TOKEN")
        .env_remove("TARN_ACCOUNT");
    assert!(command.status().unwrap().success());
}

#[test]
fn hadoop_finds_webhdfs_as_it_finds_hdfs() {
    pytest(&Cluster::start(1, &[]), "plain", &["test_hadoop.py"]);
}

#[test]
fn tools_work_through_webhdfs() {
    pytest(&Cluster::start(3, &SETTINGS), "plain", &["test_webhdfs.py"]);
}

#[test]
fn tools_work_through_s3() {
    pytest(&Cluster::start(3, &SETTINGS), "plain", &["test_s3.py"]);
}

#[test]
fn the_recipes_work_as_they_are_written() {
    pytest(&Cluster::start(1, &[]), "plain", &["test_recipes.py"]);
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
    pytest(
        &Cluster::start(3, &settings),
        "plain",
        &["test_settings.py"],
    );
}

#[test]
fn both_doors_work_over_tls() {
    let mut cluster = Cluster::empty(2);
    cluster.up_with(&["--tls"], &SETTINGS);
    pytest(
        &cluster,
        "tls",
        &[
            "-k",
            "shell or only_a_token or every_door or transfer_manager",
        ],
    );
}
