//! A datanode's part in repair: checking a replica, making it whole, moving it to another tier, and giving
//! it up.
//!
//! Whoever asks, a replica is released only after the node has itself heard from the extent manager that
//! it is not listed. The question and the deletion exclude a restore of the same replica, so a request
//! that was delayed never removes one that has since been listed and confirmed.
//!
//! A restore, a move or a release that has begun runs to its end even if its caller goes away, and can be
//! repeated. A replica is confirmed to the extent manager only once it is whole and durable.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tarn_proto::ids::ExtentId;
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, faults};

use crate::Datanode;
use crate::store::Store;

/// How often a claim that another has is tried again.
const CLAIM_PAUSE: Duration = Duration::from_millis(20);
/// A small file costs a disk more than its bytes, so a paced read counts as at least this many.
const LEAST_READ_BYTES: u64 = 64 << 10;

/// Keeps others from restoring, moving, coalescing or releasing a replica.
struct Claim {
    node: Arc<Datanode>,
    extent: ExtentId,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.node.claimed.lock().remove(&self.extent);
    }
}

impl Datanode {
    /// Runs `work` alone on its replica, and to its end even if the caller goes away.
    pub(crate) async fn alone<T: Send + 'static>(
        self: &Arc<Self>,
        extent: ExtentId,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        while !self.claimed.lock().insert(extent) {
            tokio::time::sleep(CLAIM_PAUSE).await;
        }
        let claim = Claim {
            node: self.clone(),
            extent,
        };
        tokio::spawn(async move {
            let outcome = work.await;
            drop(claim);
            outcome
        })
        .await?
    }

    pub(crate) async fn check(
        self: Arc<Self>,
        CheckReplica {
            extent,
            length,
            deep,
        }: CheckReplica,
    ) -> Result<ReplicaChecked> {
        let examine = async {
            let find = move |store: &Store| {
                let found = store.tier_of(extent)?;
                found.map(|_| store.reload(extent)).transpose()
            };
            Ok::<_, Error>(match self.on_disk(find).await? {
                None => Condition::Absent,
                Some(replica) if replica.length() < length => Condition::Damaged,
                Some(_) if deep && !self.damaged_blocks(extent, length, None).await?.is_empty() => {
                    Condition::Damaged
                }
                Some(_) => Condition::Intact,
            })
        };
        // Any other error says nothing about the replica's bytes.
        let condition = match examine.await {
            Err(error) if error.kind() == ErrorKind::DataLoss => Condition::Damaged,
            outcome => outcome?,
        };
        Ok(ReplicaChecked {
            condition: condition.into(),
        })
    }

    /// The offsets of the damaged blocks among the first `length` bytes, read at most at `rate` a second.
    pub(crate) async fn damaged_blocks(
        &self,
        extent: ExtentId,
        length: u64,
        rate: Option<u64>,
    ) -> Result<Vec<u64>> {
        let mut start = 0;
        let mut damaged = Vec::new();
        while start < length {
            let (end, found) = self
                .on_disk(move |store| store.get(extent)?.verify(start..length))
                .await?;
            if let Some(rate) = rate {
                let bytes = (end - start).max(LEAST_READ_BYTES);
                tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
            }
            damaged.extend(found);
            start = end;
        }
        Ok(damaged)
    }

    pub(crate) async fn restore(
        self: Arc<Self>,
        RestoreReplica { extent }: RestoreReplica,
    ) -> Result<()> {
        self.alone(extent.id, self.clone().make_whole(extent)).await
    }

    async fn make_whole(self: Arc<Self>, name: ExtentName) -> Result<()> {
        let me = self.peers.me();
        let id = name.id;
        let Some(extent) = self.rings.fate(name).await?.extent else {
            return Ok(());
        };
        let (length, tier) = self.own_replica(&extent)?;
        match self.mend(&extent, length, tier).await {
            Err(error) if error.kind() == ErrorKind::Changed => drop(self.rewrite(&extent).await?),
            // The replica has missed the coalescing, and is good as it is if that fails now.
            Ok(false) if extent.is_coalesced() => drop(self.rewrite(&extent).await),
            outcome => drop(outcome?),
        }
        faults::point("repair.copied").await?;
        let actual = self
            .on_disk(move |store| {
                store.get(id)?.make_durable()?;
                store.tier_of(id)
            })
            .await?;
        self.rings
            .change_replica(name, me, Change::Confirm(actual.map_or(tier, Into::into)))
            .await?;
        self.seal(SealReplica { extent: id, length }).await
    }

    /// The length of a sealed extent, and the tier of this node's replica.
    pub(crate) fn own_replica(&self, extent: &Extent) -> Result<(u64, i32)> {
        let both = extent.seal.zip(extent.replica_on(self.peers.me()));
        both.map(|(seal, mine)| (seal.length, mine.tier))
            .ok_or_else(|| Error::unavailable("the extent is open, or has no replica here"))
    }

    /// Copies the blocks that the replica lacks or that are damaged, and tells whether it is coalesced.
    async fn mend(self: &Arc<Self>, extent: &Extent, length: u64, tier: i32) -> Result<bool> {
        let id = extent.id;
        let sources = self.sources(extent);
        let remote = extent.remote.is_some().then_some(extent);
        let fill = FillReplica {
            extent: extent.name(),
            tier,
            length,
            sources: sources.clone(),
            remote: remote.cloned(),
            coalesced: extent.is_coalesced(),
        };
        self.clone().fill(fill).await?;
        let coalesced = self
            .on_disk(move |store| Ok(store.get(id)?.is_coalesced() == Some(true)))
            .await?;
        let mut outcome = Ok(coalesced);
        for start in self.damaged_blocks(id, length, None).await? {
            let wanted = FetchBlocks {
                extent: id,
                start,
                end: start + 1,
                coalesced,
            };
            match self.fetch_from(&sources, remote, wanted).await {
                Ok(blocks) => {
                    self.on_disk(move |store| store.patch(id, start, &blocks[0]))
                        .await?
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    pub(crate) async fn migrate(self: Arc<Self>, request: MigrateReplica) -> Result<()> {
        let node = self.clone();
        let name = request.extent;
        let tier = request.tier();
        let migrate = async move {
            node.on_disk(move |store| store.migrate(name.id, tier, request.length))
                .await?;
            faults::point("tier.migrated").await?;
            node.rings
                .change_replica(name, node.peers.me(), Change::Confirm(request.tier))
                .await
                .map(drop)
        };
        self.alone(name.id, migrate).await
    }

    /// For a replica that was taken off its extent's list, or whose extent will never be registered.
    pub(crate) async fn release(
        self: Arc<Self>,
        ReleaseReplica { extent: name }: ReleaseReplica,
    ) -> Result<()> {
        let node = self.clone();
        let release = async move {
            let extent = node.rings.fate(name).await?.extent;
            let is_wanted = match extent {
                Some(extent) => extent.replica_on(node.peers.me()).is_some(),
                None => match node.on_disk(move |store| store.identify(name.id)).await {
                    Ok((_, written)) => node.may_be_open_in_backup(written),
                    Err(error) if error.kind() == ErrorKind::DataLoss => false,
                    Err(error) => return Err(error),
                },
            };
            if is_wanted {
                Ok(())
            } else {
                node.delete(DeleteReplicas {
                    extents: vec![name.id],
                })
                .await
            }
        };
        self.alone(name.id, release).await
    }

    /// An extent that is sealed empty vanishes without passing the collector, but a backup from while
    /// it was open needs its replicas to learn that it is empty.
    fn may_be_open_in_backup(&self, written: SystemTime) -> bool {
        const HOUR_MS: u64 = 3_600_000;
        let written = written
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis() as u64;
        self.peers
            .map()
            .backups
            .iter()
            .any(|backup| backup.created.abs_diff(written) < HOUR_MS)
    }
}
