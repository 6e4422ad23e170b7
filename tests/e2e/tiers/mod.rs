//! Tiers: policies, moves, packs, storage accounts that fail, and transient data.

pub mod bucket;
mod index;
mod outages;
mod packs;
mod policies;
pub mod reader;
pub mod suite;
mod transient;

use std::path::{Path, PathBuf};

use tarn_client::Tier;

use self::bucket::is_identity;
use self::suite::{BY_HAND, conforms, keeps_packs};
use crate::cluster::{Cluster, files_below};

/// Adds a storage account that is a folder, and returns that.
pub fn add_folder(cluster: &Cluster, name: &str) -> PathBuf {
    let folder = cluster.dir.path().join(name);
    cluster.sh(&format!(
        "admin remote add file://{} --region {name}",
        folder.display()
    ));
    folder
}

/// The files of a storage account that is a folder, but for its identity.
pub fn objects_in(folder: &Path) -> Vec<PathBuf> {
    let mut files = files_below(folder);
    files.retain(|file| !is_identity(file));
    files
}

#[tokio::test(flavor = "multi_thread")]
async fn every_tier_conforms() {
    let cluster = Cluster::start(3, &BY_HAND);
    let folder = add_folder(&cluster, "bucket");
    for tier in [Tier::Ssd, Tier::Hdd, Tier::Remote] {
        conforms(&cluster, tier).await;
        assert_eq!(objects_in(&folder), [] as [PathBuf; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_keeps_packs() {
    let cluster = Cluster::start(1, &BY_HAND);
    let folder = add_folder(&cluster, "bucket");
    keeps_packs(&cluster).await;
    assert_eq!(objects_in(&folder), [] as [PathBuf; 0]);
}
