//! What a restore from object storage needs: the rows of the latest checkpoint, and what it cannot bring back.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::ids::RingId;
use tarn_proto::wire::{Found, Pack, Rows};
use tarn_proto::{Error, Path, Result, names};

use super::mirror::Edition;
use super::rank;
use crate::store::remote::pack;
use crate::store::{FAN_OUT, Gateway, Store};

/// The latest checkpoint, however old it is.
pub struct Recovery {
    gateway: Arc<Gateway>,
    edition: Arc<Edition>,
    /// For each account, the packs that its index lists without a deletion mark.
    packs: Vec<(String, Result<Vec<Pack>>)>,
}

/// Something that a restore does not bring back.
pub enum Loss {
    /// A file that had bytes only on the cluster's disks.
    File(Path),
    /// An index, a pack or a key that is missing.
    Other(Error),
}

impl Gateway {
    /// For a read-only gateway. It starts from the index of `account`.
    pub async fn recover(self: Arc<Self>, account: &str) -> Result<Recovery> {
        let mirror = self
            .mirror
            .clone()
            .ok_or_else(|| Error::internal("the gateway has no index"))?;
        names::check_account(account)?;
        self.load_index(&mirror, account).await?;
        // A publisher may have died between two indexes.
        let mut packs = Vec::new();
        for account in self.indexed_accounts() {
            let index = self.load_index(&mirror, &account).await;
            let unmarked = index.map(|mut index| {
                index.packs.retain(|pack| pack.mark.is_none());
                index.packs
            });
            packs.push((account, unmarked));
        }
        // And this storage account may have been down or retired while the others went on.
        let edition = mirror.edition()?;
        let store = self.acting_in("");
        let others = self
            .peers
            .map()
            .remotes
            .iter()
            .map(|spec| spec.remote.id)
            .filter(|id| *id != edition.index.remote)
            .collect();
        for bucket in store.buckets(others).await.0 {
            if self
                .fetch_index(&bucket, account)
                .await
                .is_ok_and(|(index, _)| rank(&index) > rank(&edition.index))
            {
                return Err(Error::invalid(format!(
                    "there is a later checkpoint; set index.url to {}",
                    super::url(&bucket, mirror.cluster())
                )));
            }
        }
        Ok(Recovery {
            gateway: self,
            edition,
            packs,
        })
    }
}

impl Recovery {
    /// The cluster's id, and its epoch at the time.
    pub fn cluster(&self) -> (u64, u32) {
        (self.gateway.peers.cluster().id, self.edition.index.epoch)
    }

    /// When the checkpoint was taken.
    pub fn time(&self) -> u64 {
        self.edition.index.checkpoint.time
    }

    /// All rows of `ring`, in order.
    pub fn rows(&self, ring: RingId) -> BoxStream<'_, Result<Rows>> {
        self.edition.checkpoint.rows(ring)
    }

    /// Gives `report` each loss, with its account.
    pub async fn losses(&self, mut report: impl FnMut(&str, Loss) -> Result<()>) -> Result<()> {
        for (account, packs) in &self.packs {
            let store = &self.gateway.acting_in(account);
            let mut walk = store.walk(Path::root().in_account(account)).await?;
            while let Some(page) = walk.next(store).await? {
                let files = page.into_iter().filter(|(_, found)| !found.entry.folder);
                let check = async |(path, found): (Path, Found)| {
                    Ok::<_, Error>(store.has_local_bytes(&path, found).await?.then_some(path))
                };
                let local: Vec<_> = stream::iter(files)
                    .map(check)
                    .buffered(FAN_OUT)
                    .try_collect()
                    .await?;
                for path in local.into_iter().flatten() {
                    report(account, Loss::File(path))?;
                }
            }
            let mut others = Vec::from_iter(store.keys(account).await.err());
            others.extend(packs.as_ref().err().cloned());
            for pack in packs.iter().flatten() {
                others.extend(store.find_pack(pack).await.err());
            }
            for error in others {
                report(account, Loss::Other(error))?;
            }
        }
        Ok(())
    }
}

impl Store {
    async fn find_pack(&self, pack: &Pack) -> Result<()> {
        let object = pack::object(self.peers.cluster().id, &pack.account, pack.name);
        let mut outcome = Ok(());
        for id in &pack.remotes {
            outcome = async { self.bucket(*id).await?.length(&object).await.map(drop) }.await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map_err(|error| error.about(object))
    }

    async fn has_local_bytes(&self, path: &Path, found: Found) -> Result<bool> {
        if let Some(tail) = found.entry.tail
            && self.partial(tail.partial).await?.open.is_some()
        {
            return Ok(true);
        }
        let handle = self.observe(path.clone(), found).await?.handle();
        let mut offset = 0;
        while let spans = self.spans(&handle, offset..u64::MAX, 0).await?
            && let Some(last) = spans.last()
        {
            if spans.iter().any(|span| span.extent.remote.is_none()) {
                return Ok(true);
            }
            offset = last.in_file.end;
        }
        Ok(false)
    }
}
