//! Telling a storage account from whatever else answers at its URL, such as a bare mount point.
//!
//! An account has an *identity*, an object that is named for its URL. Without it nothing is written there,
//! deleted or swept, and no missing object counts as lost. A pack is attached only if the identity was there
//! both before it was written and after it was read back.
//!
//! `remote add` writes the identity. So does a gateway that finds most of the account's packs there, which is
//! how an account from an older release gets it. One pack proves too little, since an older gateway may have
//! put that into a bare mount point. Older gateways neither read nor delete the identity.

use std::sync::Arc;

use futures::future::try_join_all;
use object_store::path::Path as ObjectPath;
use tarn_proto::text::hex;
use tarn_proto::v1::{Remote, RemoteState};
use tarn_proto::{Error, Result, keys};

use super::bucket::Bucket;
use super::pack;
use crate::store::Store;

/// How many of an account's packs are looked for.
const SAMPLE: usize = 16;

/// The name tells the account from another that is mounted in its place. Its id would not do, since a restore
/// can give that to another account.
pub fn object(cluster: u64, remote: &Remote) -> ObjectPath {
    let digest = keys::digest(&[remote.url.as_bytes(), remote.endpoint.as_bytes()]);
    format!("{}/.identity-{}", pack::prefix(cluster), hex(&digest)).into()
}

pub async fn count_present(bucket: &Bucket, objects: &[ObjectPath]) -> Result<usize> {
    let found = try_join_all(objects.iter().map(|object| bucket.has(object))).await?;
    Ok(found.into_iter().filter(|is_there| *is_there).count())
}

impl Store {
    /// The client for a storage account that has just shown its identity.
    pub(super) async fn confirmed_bucket(&self, id: u32) -> Result<Arc<Bucket>> {
        let bucket = self.bucket(id).await?;
        match bucket.is_identified().await {
            Ok(false) if self.identify_by_packs(&bucket).await? => bucket.note_look(Ok(true)),
            found => bucket.note_look(found),
        }?;
        Ok(bucket)
    }

    /// Writes the identity if most of the account's packs are there, and tells whether they are.
    async fn identify_by_packs(&self, bucket: &Bucket) -> Result<bool> {
        let packs = self.sample_packs(bucket.id()).await?;
        let is_proven = 2 * count_present(bucket, &packs).await? > packs.len();
        if is_proven {
            bucket.write_identity().await?;
            let remote = bucket.id();
            tracing::info!(remote, "marked a storage account in which its packs are");
        }
        Ok(is_proven)
    }

    /// Some of the packs that the table has in a storage account. Their ids are random, so these are too.
    pub(super) async fn sample_packs(&self, id: u32) -> Result<Vec<ObjectPath>> {
        let cluster = self.peers.cluster().id;
        let mut sample = Vec::new();
        let mut after = 0;
        while sample.len() < SAMPLE
            && let packs = self.packs_after(after).await?
            && let Some(last) = packs.last()
        {
            after = last.name.id;
            let there = packs.iter().filter(|pack| pack.remotes.contains(&id));
            sample.extend(there.map(|pack| pack::object(cluster, &pack.account, pack.name)));
        }
        sample.truncate(SAMPLE);
        Ok(sample)
    }

    /// Whether a storage account is retired and has no packs, so that its owner may have removed it.
    pub(super) async fn is_given_up(&self, id: u32) -> Result<bool> {
        let map = self.peers.map();
        let state = map.remote(id).map(|spec| spec.remote.state());
        Ok(state == Some(RemoteState::Retired) && self.sample_packs(id).await?.is_empty())
    }
}

/// Why `remote add` does not mark a place that has none of the packs of the open account `id`.
pub fn packs_are_missing(id: u32) -> Error {
    Error::invalid(format!(
        "storage account {id} has packs, and they are not there; check its mount or its bucket. If they are lost for good, run `tarn admin remote close {id}` first"
    ))
}
