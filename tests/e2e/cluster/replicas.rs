//! Finding replicas on the nodes' disks, and damaging them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tarn_client::Extent;
use tarn_datanode::{LoggedReplica, logged_replicas};

use super::{Cluster, files_below};

/// What comes before a replica's first block.
pub const HEADER_BYTES: usize = 64;

/// Where a replica is.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub extent: u64,
    pub is_sealed: bool,
    pub file: PathBuf,
    /// In the log: its last record in that file.
    pub logged: Option<std::ops::Range<u64>>,
}

impl Cluster {
    /// All of a node's replicas, in either engine.
    pub fn replicas(&self, node: usize) -> Vec<Stored> {
        let in_file = |file: PathBuf| {
            Some(Stored {
                extent: u64::from_str_radix(file.file_name()?.to_str()?, 16).ok()?,
                is_sealed: !file.parent()?.ends_with("open"),
                logged: None,
                file,
            })
        };
        let in_log = |logged: LoggedReplica| Stored {
            extent: logged.extent.0,
            is_sealed: logged.is_sealed,
            file: logged.file,
            logged: Some(logged.bytes),
        };
        let disks = ["data", "data/hdd"].map(|disk| self.node_dir(node).join(disk));
        // The node may delete a segment meanwhile.
        let read = |disk: &PathBuf| (0..100).find_map(|_| logged_replicas(disk).ok()).unwrap();
        let logged = disks
            .iter()
            .filter(|disk| disk.join("log").exists())
            .flat_map(read)
            .map(in_log);
        // Files on both sides of the log, so that one which is changing engines is seen, and once.
        let before = self.replica_files(node);
        let logged = Vec::from_iter(logged);
        let after = self.replica_files(node);
        let mut all = Vec::from_iter(
            logged
                .into_iter()
                .chain(after.into_iter().chain(before).filter_map(in_file)),
        );
        let key = |replica: &Stored| (replica.extent, replica.file.starts_with(&disks[1]));
        all.sort_by_key(key);
        all.dedup_by_key(|replica| key(replica));
        all
    }

    pub fn replica(&self, node: usize, extent: &Extent) -> Stored {
        self.replicas(node)
            .into_iter()
            .find(|replica| replica.extent == extent.id)
            .unwrap()
    }

    /// The replicas that have a file of their own, as all have with [`NO_LOG`](super::NO_LOG).
    pub fn replica_files(&self, node: usize) -> Vec<PathBuf> {
        let data = self.node_dir(node).join("data");
        ["open", "sealed", "hdd/open", "hdd/sealed"]
            .iter()
            .flat_map(|folder| files_below(&data.join(folder)))
            .collect()
    }

    pub fn replica_file(&self, node: usize, extent: &Extent) -> PathBuf {
        self.replica_files(node)
            .into_iter()
            .find(|file| file.ends_with(format!("{:016x}", extent.id)))
            .unwrap()
    }
}

/// Inverts one byte.
pub fn flip(file: &Path, at: u64) {
    let file = File::options().read(true).write(true).open(file).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[!byte[0]], at).unwrap();
}

pub fn cut_to(file: &Path, length: u64) {
    let file = File::options().write(true).open(file).unwrap();
    file.set_len(length).unwrap();
}
