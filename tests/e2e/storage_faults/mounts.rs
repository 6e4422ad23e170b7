//! What `tarn deploy` does about mounts that may be missing.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use crate::cluster::{has_root, tarn};

const ACCOUNT: &str = "/mnt/nfs/tarn";

fn deploy(dir: &Path) {
    let urls = format!("remote.urls=file://{ACCOUNT}");
    let mut command = tarn();
    command.arg("deploy").arg(dir);
    command.args(["host", "--set", "storage.disks=ssd:/mnt/a", "--set", &urls]);
    assert!(command.output().unwrap().status.success());
}

#[test]
fn the_unit_requires_the_mount_of_every_folder() {
    let dir = tempfile::tempdir().unwrap();
    deploy(dir.path());
    let unit = fs::read_to_string(dir.path().join("host/tarn.service")).unwrap();
    for folder in ["/var/lib/tarn", "/mnt/a", ACCOUNT] {
        assert!(
            unit.contains(&format!("\nRequiresMountsFor={folder}\n")),
            "{unit}"
        );
    }
}

/// Runs install.sh after the commands of `prepare`, and then prints the account's owner. The machine is a
/// new root in a mount namespace of its own, which shares only a read-only /usr and /dev/null with this one.
fn install(dir: &Path, prepare: &str) -> Output {
    let machine = r#"
        mkdir -p root && mount -t tmpfs none root && cp -r host root/ && cd root
        mkdir -p usr etc/systemd/system proc dev mnt/nfs stand-ins
        mount --bind -o ro /usr usr && mount -t tmpfs none usr/local && mkdir usr/local/bin
        mount -t proc none proc && touch dev/null && mount --bind /dev/null dev/null
        ln -s usr/bin usr/sbin usr/lib usr/lib64 .
        printf 'root:x:0:0::/:\ntarn:x:900:900::/:\n' >etc/passwd
        printf 'root:x:0:\ntarn:x:900:\n' >etc/group
        cp /bin/true host/tarn && cp /bin/true stand-ins/systemctl
        PATH=/stand-ins:/usr/sbin:/usr/bin chroot . sh -c "$0"
    "#;
    let inside = format!("{prepare}; sh host/install.sh; stat -c %U {ACCOUNT}");
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-euc", machine, &inside]);
    command.current_dir(dir).output().unwrap()
}

#[test]
fn the_installer_makes_no_folder_in_a_bare_mount_point() {
    if !has_root("the_installer_makes_no_folder_in_a_bare_mount_point") {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    deploy(dir.path());
    let mount = "mount -t tmpfs none /mnt/nfs";
    let lost_disk = format!("{mount}; echo '/dev/a /mnt/a ext4' >/etc/fstab");
    for (prepare, owner, message) in [
        ("true", "", "/mnt/nfs/tarn is not mounted"),
        (&lost_disk, "", "/mnt/a is in /etc/fstab but not mounted"),
        (mount, "tarn\n", ""),
    ] {
        let output = install(dir.path(), prepare);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(String::from_utf8_lossy(&output.stdout), owner, "{errors}");
        assert!(
            errors.contains(message) && errors.is_empty() == message.is_empty(),
            "{errors}"
        );
    }
}
