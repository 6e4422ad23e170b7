//! Publishing the index.
//!
//! 1. Read every account's index, and note its version.
//! 2. List the packs.
//! 3. Write a checkpoint.
//! 4. Replace each index, provided that it still has that version.
//!
//! So whoever replaces an index has taken its checkpoint after that index was written, and a gateway that was
//! slow or has lost its duty cannot put an older one in its place. Nor does a cluster replace the index of one
//! that was restored after it. A pack is deleted only once an index has its mark, so such a cluster deletes none.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::UpdateVersion;
use object_store::path::Path as ObjectPath;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::keys::Key;
use tarn_proto::v1::{PublishIndexResponse, RemoteState};
use tarn_proto::wire::{GetKeyring, Keyring, Pack, RemoteIndex};
use tarn_proto::{Error, ErrorKind, Result, faults, names};

use super::{KEY, checkpoint};
use crate::store::remote::bucket::Bucket;
use crate::store::remote::upload::Failure;
use crate::store::{FAN_OUT, Store};

/// So many storage accounts get the index: the first that are not retired.
const COPIES: usize = 3;

/// What step 1 has found in one storage account.
struct Survey {
    bucket: Arc<Bucket>,
    /// Of each account's index, if it has one.
    versions: Vec<(String, Option<UpdateVersion>)>,
    /// Those that the indexes name.
    checkpoints: HashSet<ObjectPath>,
    /// The highest of any index.
    serial: u64,
}

impl Store {
    fn index_remotes(&self) -> Vec<u32> {
        if self.peers.settings().index_every.is_zero() {
            return Vec::new();
        }
        let map = self.peers.map();
        let remotes = map
            .remotes
            .iter()
            .map(|spec| &spec.remote)
            .filter(|remote| remote.state() != RemoteState::Retired);
        remotes.take(COPIES).map(|remote| remote.id).collect()
    }

    async fn index_key(&self) -> Result<(Key, Keyring)> {
        self.make_system_keyring().await?;
        let keyring = self
            .rings
            .call(
                RingId::SECRETS,
                &GetKeyring {
                    account: names::SYSTEM_ACCOUNT.into(),
                },
            )
            .await?;
        Ok((
            self.keys(names::SYSTEM_ACCOUNT).await?.get(KEY)?.clone(),
            keyring,
        ))
    }

    /// An account's index unless it is damaged, and its version if there is one. It must not be another cluster's by now.
    async fn read_index(
        &self,
        bucket: &Bucket,
        key: &Key,
        account: &str,
    ) -> Result<(Option<RemoteIndex>, Option<UpdateVersion>)> {
        let cluster = self.peers.cluster();
        let name = super::object(cluster.id, account);
        let Some((bytes, version)) = bucket.get_whole(&name).await? else {
            return Ok((None, None));
        };
        let index = match super::decode(&name, bytes)
            .and_then(|stored| super::unseal::<RemoteIndex>(key, name.as_ref(), &stored.sealed))
        {
            Err(error) if error.kind() == ErrorKind::DataLoss => return Ok((None, Some(version))),
            index => index?,
        };
        if (index.epoch, index.restored) > (cluster.epoch, cluster.restored) {
            Err(Error::invalid(format!(
                "the index belongs to a later restore of the cluster; stop this one, or restore it with --epoch {}",
                index.epoch + 1
            )))
        } else {
            Ok((Some(index), Some(version)))
        }
    }

    /// Whether `index` is from since the last restore.
    fn is_own(&self, index: &RemoteIndex) -> bool {
        (index.epoch, index.restored) == (self.peers.cluster().epoch, self.peers.cluster().restored)
    }

    async fn survey(&self, id: u32, key: &Key) -> Result<Survey> {
        let bucket = self.confirmed_bucket(id).await?;
        let map = self.peers.map();
        let read = async |account: String| {
            let (index, version) = self.read_index(&bucket, key, &account).await?;
            if map.collector_paused
                && self.peers.cluster().epoch > 0
                && !index.as_ref().is_some_and(|index| self.is_own(index))
            {
                return Err(Error::invalid(
                    "the index from before the restore stays until `tarn admin collector resume`",
                ));
            }
            Ok((
                (account, version),
                index.map(|index| (index.checkpoint, index.serial)),
            ))
        };
        let accounts = self.indexed_accounts().into_iter();
        let (versions, found): (_, Vec<_>) = stream::iter(Vec::from_iter(accounts.map(read)))
            .buffered(FAN_OUT)
            .try_collect()
            .await?;
        let checkpoints = found
            .iter()
            .flatten()
            .map(|(name, _)| checkpoint::object(self.peers.cluster().id, *name))
            .collect();
        Ok(Survey {
            bucket,
            versions,
            checkpoints,
            serial: found
                .iter()
                .flatten()
                .map(|(_, serial)| *serial)
                .max()
                .unwrap_or(0),
        })
    }

    /// The account whose index lists `pack`. A restore can leave packs of one that no longer exists.
    fn listed_by(&self, pack: &Pack) -> String {
        self.peers
            .map()
            .account(&pack.account)
            .map_or(names::DEFAULT_ACCOUNT, |_| &pack.account)
            .into()
    }

    /// Step 2.
    async fn packs_by_account(&self) -> Result<HashMap<String, Vec<Pack>>> {
        let mut packs = HashMap::<String, Vec<Pack>>::new();
        let mut after = 0;
        while let page = self.packs_after(after).await?
            && let Some(last) = page.last()
        {
            after = last.name.id;
            for pack in page {
                packs.entry(self.listed_by(&pack)).or_default().push(pack);
            }
        }
        Ok(packs)
    }

    /// Publishes the index. Fails if any storage account has not taken it, though the others then have.
    pub async fn publish_index(&self) -> Result<PublishIndexResponse> {
        let _turn = self.remotes.publishing.lock().await;
        self.add_configured_remotes().await?;
        self.catch_up().await?;
        if self.index_remotes().is_empty() {
            return Err(Error::invalid(
                "an index needs a storage account that is not retired, and index.every above 0",
            ));
        }
        let (key, keyring) = self.index_key().await?;
        let cluster = self.peers.cluster();
        let mut outcome = Ok(());
        let mut surveys = Vec::new();
        for survey in join_all(
            self.index_remotes()
                .into_iter()
                .map(|id| self.survey(id, &key)),
        )
        .await
        {
            match survey {
                Ok(survey) => surveys.push(survey),
                // What one index says of a restore holds for all.
                Err(error) if error.kind() == ErrorKind::InvalidArgument => return Err(error),
                Err(error) => outcome = Err(error),
            }
        }

        let packs = self.packs_by_account().await?;

        let checkpoint = loop {
            if surveys.is_empty() {
                return outcome.map(|()| Default::default());
            }
            let buckets = surveys.iter().map(|survey| survey.bucket.clone()).collect();
            match self.write_checkpoint(&key, buckets).await {
                Ok(checkpoint) => break checkpoint,
                Err(Failure { remote, error }) => {
                    let Some(at_fault) = remote else {
                        return Err(error);
                    };
                    surveys.retain(|survey| survey.bucket.id() != at_fault);
                    outcome = Err(error);
                }
            }
        };
        faults::point("index.checkpointed").await?;
        let usable_until = checkpoint.time + self.peers.settings().max_stale.as_millis() as u64;
        // By then, another gateway may have taken it for an old one.
        if self.agreed_time().await? > usable_until {
            for survey in &surveys {
                survey
                    .bucket
                    .delete(&checkpoint::object(cluster.id, checkpoint))
                    .await?;
            }
            tracing::warn!(
                "the remote index is not published, as a checkpoint takes longer than index.max_stale"
            );
            return Err(Error::unavailable(
                "the checkpoint took longer than index.max_stale",
            ));
        }

        let mut urls = Vec::new();
        let serial = surveys
            .iter()
            .map(|survey| survey.serial + 1)
            .fold(checkpoint.time, u64::max);
        let common = RemoteIndex {
            epoch: cluster.epoch,
            restored: cluster.restored,
            checkpoint,
            usable_until,
            serial,
            ..RemoteIndex::default()
        };
        for survey in surveys {
            urls.push(super::url(&survey.bucket, cluster.id));
            let replaced = self.replace_indexes(survey, &common, &packs, &key, &keyring);
            outcome = outcome.and(replaced.await);
        }
        outcome?;
        self.findings.lock().index_time = Some(checkpoint.time);
        Ok(PublishIndexResponse {
            urls,
            bytes: checkpoint.end,
            usable_until,
        })
    }

    /// Step 4, in one storage account. `common` is what all indexes say alike.
    async fn replace_indexes(
        &self,
        survey: Survey,
        common: &RemoteIndex,
        packs: &HashMap<String, Vec<Pack>>,
        key: &Key,
        keyring: &Keyring,
    ) -> Result<()> {
        let cluster = self.peers.cluster().id;
        let bucket = &survey.bucket;
        let replace = async |(account, version): (String, _)| {
            let name = super::object(cluster, &account);
            let index = RemoteIndex {
                remote: bucket.id(),
                packs: packs.get(&account).cloned().unwrap_or_default(),
                ..common.clone()
            };
            let stored = super::encode(key, keyring.clone(), &name, &index, self.peers.format())?;
            bucket.replace(&name, stored, version).await
        };
        // A folder's lock is for one at a time.
        let at_once = if bucket.is_folder() { 1 } else { FAN_OUT };
        let replacements = Vec::from_iter(survey.versions.into_iter().map(replace));
        let outcomes: Vec<_> = stream::iter(replacements)
            .buffer_unordered(at_once)
            .collect()
            .await;
        outcomes.into_iter().collect::<Result<()>>()?;

        let mut named = survey.checkpoints;
        named.insert(checkpoint::object(cluster, common.checkpoint));
        self.delete_checkpoints(bucket, &named, common.checkpoint.time)
            .await
    }

    /// Starts to publish, as the latest checkpoint needs a master key that is being destroyed.
    pub(in crate::store) fn publish_soon(&self) {
        let store = self.gateway.acting_in("");
        tokio::spawn(async move {
            if !store.index_remotes().is_empty()
                && let Err(error) = store.persist(|| store.publish_index()).await
            {
                tracing::warn!(%error, "the remote index still needs a master key that was retired");
            }
        });
    }

    /// Deletes the checkpoints that no index had `named`, once nobody can be reading or publishing them.
    async fn delete_checkpoints(
        &self,
        bucket: &Bucket,
        named: &HashSet<ObjectPath>,
        now: u64,
    ) -> Result<()> {
        let cluster = self.peers.cluster().id;
        let Some(settings) = self.peers.confirmed_settings() else {
            return Ok(());
        };
        let kept = settings.delete_after.as_millis() as u64;
        let mut pages = bucket.list(&checkpoint::folder(cluster));
        while let Some(page) = pages.try_next().await? {
            for (path, _) in page {
                if !named.contains(&path)
                    && checkpoint::time_of(cluster, &path)
                        .is_some_and(|time| time.saturating_add(kept) < now)
                {
                    bucket.delete(&path).await?;
                }
            }
        }
        Ok(())
    }

    /// Those of some marked `packs` that the latest checkpoint does not need. With `publishes`, one is taken first.
    pub(in crate::store::remote) async fn released_by_index(
        &self,
        packs: Vec<Pack>,
        publishes: bool,
    ) -> Result<Vec<Pack>> {
        if packs.is_empty() || self.index_remotes().is_empty() {
            return Ok(packs);
        }
        let attempt = || async {
            let published = if publishes {
                self.publish_index().await.map(drop)
            } else {
                Ok(())
            };
            match self.marked_in_index(&packs).await? {
                released if released.len() < packs.len() => published.map(|()| released),
                released => Ok(released),
            }
        };
        self.persist(attempt).await
    }

    async fn marked_in_index(&self, packs: &[Pack]) -> Result<Vec<Pack>> {
        let (key, _) = self.index_key().await?;
        let mut by_account = BTreeMap::<_, Vec<_>>::new();
        let mut released = Vec::new();
        for pack in packs {
            by_account
                .entry(self.listed_by(pack))
                .or_default()
                .push(pack);
        }
        let confirm = |id| self.confirmed_bucket(id);
        let buckets = join_all(self.index_remotes().into_iter().map(confirm)).await;
        let buckets = Vec::from_iter(buckets.into_iter().flatten());
        for (account, packs) in by_account {
            let mut marked = HashSet::new();
            for index in join_all(
                buckets
                    .iter()
                    .map(|bucket| self.read_index(bucket, &key, &account)),
            )
            .await
            {
                match index {
                    Ok((Some(index), _)) if self.is_own(&index) => marked.extend(
                        index
                            .packs
                            .iter()
                            .filter(|pack| pack.mark.is_some())
                            .map(|pack| pack.name.id),
                    ),
                    Err(error) if !error.is_transient() => return Err(error),
                    _ => {}
                }
            }
            released.extend(
                packs
                    .into_iter()
                    .filter(|pack| marked.contains(&pack.name.id))
                    .cloned(),
            );
        }
        Ok(released)
    }
}

/// Publishes the index at intervals, on the gateway that is on duty.
pub struct Publisher {
    store: Arc<Store>,
    /// When its last attempt on this duty ended, and how.
    last: Option<(Instant, Result<()>)>,
}

impl Publisher {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, last: None }
    }
}

impl Job for Publisher {
    const NAME: &'static str = "publish the index";

    fn pause(&self) -> Duration {
        let every = self.store.peers.settings().index_every;
        let pause = match self.last {
            None => Duration::ZERO,
            Some((_, Ok(()))) => every,
            Some((_, Err(_))) => every / 4,
        };
        pause.max(Duration::from_secs(1))
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &self.store;
        let every = store.peers.settings().index_every;
        if !store.is_on_duty() || store.index_remotes().is_empty() {
            store.findings.lock().index_time = None;
            self.last = None;
            return Ok(());
        }
        // Until a failing storage account is back, early retries would only fill the others with checkpoints.
        if let Some((when, Err(error))) = &self.last
            && when.elapsed() < every / 4
            && !store.failing_remotes().is_empty()
        {
            return Err(error.clone());
        }
        store
            .findings
            .lock()
            .index_time
            .get_or_insert_with(tarn_proto::now);
        let outcome = store.publish_index().await.map(|_| progress.advance(1));
        self.last = Some((Instant::now(), outcome.clone()));
        outcome
    }
}
