//! What `tarn deploy` writes. tests/interop runs it on hosts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Output;

use toml::Value;

use crate::cluster::{failure, files_below, tarn};

fn deploy(dir: &Path, line: &str) -> Output {
    tarn()
        .arg("deploy")
        .arg(dir)
        .args(line.split(' '))
        .output()
        .unwrap()
}

#[test]
fn a_cluster_grows_and_keeps_its_keys_and_what_was_set() {
    let dir = tempfile::tempdir().unwrap();
    let read = |name: &str| fs::read_to_string(dir.path().join(name)).unwrap();
    let key = |host: &str, key: &str| {
        let table: toml::Table = read(&format!("{host}/node.toml")).parse().unwrap();
        key.split('.')
            .fold(Value::from(table), |value, name| value[name].clone())
            .to_string()
    };
    assert!(
        deploy(dir.path(), "z/row-1 --set storage.disks=ssd:/mnt/a,hdd:b")
            .status
            .success()
    );
    let cluster_key = read("z/cluster.key");
    let certificate = read("z/node.pem");
    assert_eq!(key("z", "extent.replicas"), "1");

    assert!(
        deploy(dir.path(), "b,alias c/row-2 fd00::4")
            .status
            .success()
    );
    let hosts = ["z", "b", "c", "fd00::4"];
    for host in hosts {
        assert_eq!(
            [key(host, "cluster.seeds"), key(host, "extent.replicas")],
            [r#"["z:7701", "b:7701", "c:7701"]"#, "3"]
        );
        assert_eq!(read(&format!("{host}/cluster.key")), cluster_key);
        let unit = read(&format!("{host}/tarn.service"));
        assert!(
            unit.contains("\nReadWritePaths=-/mnt/a\n")
                && unit.contains("\nReadWritePaths=-/var/lib/tarn/b\n")
        );
    }
    assert_eq!(
        hosts.map(|host| key(host, "node.roles").contains("metadata")),
        [true, true, true, false]
    );
    assert_eq!(
        hosts.map(|host| key(host, "node.rack")),
        [r#""row-1""#, r#""default""#, r#""row-2""#, r#""default""#]
    );
    assert!(
        read("prometheus.yml")
            .contains(r#"targets: ["b:7700","c:7700","[fd00::4]:7700","z:7700"]"#)
    );
    assert_eq!(read("z/node.pem"), certificate);

    assert!(deploy(dir.path(), "--remove z b new").status.success());
    assert_eq!(
        key("fd00::4", "cluster.seeds"),
        r#"["b:7701", "c:7701", "new:7701"]"#
    );
    assert!(
        key("new", "node.roles").contains("metadata") && !read("prometheus.yml").contains("z:")
    );
    let (_, renewed) = x509_parser::pem::parse_x509_pem(read("b/node.pem").as_bytes()).unwrap();
    assert!(renewed.contents.windows(5).any(|name| name == b"alias"));
    assert!(
        deploy(dir.path(), "--set node.roles=metadata,storage")
            .status
            .success()
    );
    assert!(
        key("b", "monitor.listen").contains(":7700") && read("prometheus.yml").contains("b:7700")
    );
    for file in files_below(dir.path())
        .iter()
        .filter(|file| file.extension().is_some_and(|end| end == "key"))
    {
        assert_eq!(
            file.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{file:?}"
        );
    }
}

#[test]
fn a_mistake_is_named_and_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let mistakes = [
        ("a a", "named twice"),
        ("a --remove ..", "no such host"),
        ("--set log.level=debug", "needs a host"),
        ("a:7700", "without a port"),
        ("root@a", "not a host name"),
        ("../a", "not a host name"),
        ("a/", "node.rack"),
        ("0.0.0.0", "others cannot call"),
        ("a --set extent.replica=2", "did you mean extent.replicas"),
        (
            "a --set storage.disks=ssd:/mnt/a%n",
            "/mnt/a%n: the unit needs",
        ),
        ("a --set node.dir=/home/tarn", "outside /home"),
        ("a --set keys.dir=keys", "an absolute path"),
    ];
    for (line, expected) in mistakes {
        let message = failure(deploy(&dir.path().join("new"), line));
        assert!(
            message.contains(expected) && !dir.path().join("new").exists(),
            "{line}: {message}"
        );
    }
}
