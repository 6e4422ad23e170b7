//! Mishaps of real machines, which the harness makes one at a time and keeps up until the cluster has named them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, prlimit};

use super::image::Frozen;
use super::rig::Rig;
use super::signs::Signs;
use crate::cluster::{eventually, files_below, ring};

const WITHOUT_DESCRIPTORS: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// Half a record and zeros at the end of the rings' log, as a power cut leaves them.
    TornLog,
    CutLog,
    RottenRows,
    BlankMountPoint,
    FrozenDisk,
    NoDescriptors,
    /// The node is down until the leader has purged the entries that it lacks.
    LongAway,
}

impl Mishap {
    pub const ALL: [Self; 7] = [
        Self::TornLog,
        Self::CutLog,
        Self::RottenRows,
        Self::BlankMountPoint,
        Self::FrozenDisk,
        Self::NoDescriptors,
        Self::LongAway,
    ];

    /// Makes it on `node`, which hosts rings, waits until the cluster has named it, and undoes what an operator would.
    pub async fn happen(self, rig: &mut Rig, node: usize) {
        let signs = Signs::from_now(rig);
        let dir = rig.cluster.node_dir(node);
        match self {
            Self::TornLog => {
                rig.kill(&[node]);
                let file = newest_log(rig, node);
                let mut bytes = fs::read(&file).unwrap();
                // A record's header, whose length and checksum no longer fit what follows.
                bytes.extend([1, 2, 3, 4, 100, 0, 1, 9, 9, 9]);
                bytes.extend([0; 4096]);
                fs::write(file, bytes).unwrap();
                rig.revive();
                signs.until_named(rig, &["torn write"]).await;
            }
            Self::CutLog => {
                rig.kill(&[node]);
                let file = fs::File::options()
                    .write(true)
                    .open(newest_log(rig, node))
                    .unwrap();
                file.set_len(file.metadata().unwrap().len() / 2).unwrap();
                rig.revive();
                until_rebuilt(rig, &signs).await;
            }
            Self::RottenRows => {
                // A clean stop writes the rows to files.
                rig.signal(&[node], Signal::TERM);
                rig.until_ended(node).await;
                for table in files_with_extension(dir.join("rings/state"), "sst") {
                    let bytes = fs::read(&table).unwrap();
                    let file = fs::File::options().write(true).open(table).unwrap();
                    for at in (1..10).map(|tenth| bytes.len() * tenth / 10) {
                        file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap();
                    }
                }
                rig.revive();
                until_rebuilt(rig, &signs).await;
            }
            Self::BlankMountPoint => {
                rig.kill(&[node]);
                fs::rename(dir.join("data"), dir.join("unmounted")).unwrap();
                fs::create_dir(dir.join("data")).unwrap();
                rig.revive();
                signs.until_named(rig, &["its folder is empty"]).await;
                rig.until_up().await;
                rig.kill(&[node]);
                // This fails if anything was written below the mount point.
                fs::rename(dir.join("unmounted"), dir.join("data")).unwrap();
            }
            Self::FrozenDisk if rig.images.is_empty() => {}
            Self::FrozenDisk => {
                let _hasty = rig.cluster.arm(node, "hasty-probes", "");
                let _frozen = Frozen::new(&dir);
                signs.until_named(rig, &["the disk has failed"]).await;
            }
            Self::NoDescriptors => {
                let none = Rlimit {
                    current: Some(0),
                    maximum: Some(0),
                };
                prlimit(Some(rig.pid(node)), Resource::Nofile, none).unwrap();
                signs.until_named(rig, &["short of file descriptors"]).await;
                tokio::time::sleep(WITHOUT_DESCRIPTORS).await;
                // It has stopped by itself if its rings needed a new file meanwhile.
                rig.end(node);
                assert!(!signs.are_logged(rig, &["files are damaged", "the disk has failed"]));
            }
            Self::LongAway => {
                rig.kill(&[node]);
                let client = rig.client(node % 3 + 1).await;
                let members = async || ring(&client, "naming").await.members;
                let reached = members().await.iter().map(|member| member.applied).max();
                // The node may hold a few entries that the others had not applied.
                let beyond = reached.unwrap() + 100;
                eventually("the log to be purged", async || {
                    members().await.iter().all(|member| member.purged > beyond)
                })
                .await;
                signs.until_named(rig, &["is down"]).await;
                rig.revive();
                let name = format!("node-{node}");
                eventually("a snapshot", async || {
                    let mut members = members().await.into_iter();
                    members.any(|member| member.node == name && member.snapshots_installed > 0)
                })
                .await;
            }
        }
    }
}

fn files_with_extension(folder: PathBuf, extension: &str) -> Vec<PathBuf> {
    let mut files = files_below(&folder);
    files.retain(|file| file.extension() == Some(extension.as_ref()));
    files
}

fn newest_log(rig: &Rig, node: usize) -> PathBuf {
    let folder = rig.cluster.node_dir(node).join("rings/log");
    files_with_extension(folder, "log").pop().unwrap()
}

async fn until_rebuilt(rig: &Rig, signs: &Signs) {
    signs
        .until_named(rig, &["files are damaged", "rings are damaged"])
        .await;
    signs.until_named(rig, &["set the rings aside"]).await;
    let client = rig.client(1).await;
    eventually("the new members to vote", async || {
        let status = client.status().await.unwrap();
        status.rings.iter().all(|ring| {
            ring.voters.len() == 3
                && ring
                    .voters
                    .iter()
                    .all(|voter| !voter.ends_with("(removed)"))
        }) && status
            .problems
            .iter()
            .all(|problem| problem.name != "RingDamaged" && problem.name != "NodeDown")
    })
    .await;
}
