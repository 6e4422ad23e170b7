//! The remote tier: extents in packs, in any number of storage accounts.
//!
//! A pack is one object that is written once, under a name that is never used again. It has extents'
//! blocks as they are stored on disks, so it is encrypted, and ends in an index of them. An extent's row
//! says where in which pack it is, so nothing but reading its bytes makes a request.
//!
//! `packer` writes packs, `read` reads from them through `cache`, `tidy` repacks and deletes them, and
//! `sweep` finds those that the cluster has lost track of. `index` publishes what it takes to read them without the cluster.
//! `identity` tells an account from an empty place at its URL, and `watch` notices when one is lost or back.

mod admin;
mod breaker;
mod bucket;
mod cache;
mod connect;
mod health;
mod identity;
mod index;
mod pack;
mod packer;
mod read;
mod sweep;
mod tidy;
mod upload;
mod usage;
mod watch;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prost::Message;
use rand::seq::SliceRandom;
use tarn_proto::v1::{RemoteState, SecretName};
use tarn_proto::wire::{Credentials, RemoteSpec};
use tarn_proto::{Error, Result, names};

use self::bucket::{Bearings, Bucket};
use self::health::Health;
pub use self::index::{
    IndexRefresher, Loss, Mirror, MirrorOptions, Publisher, Recovery, read_only,
};
pub use self::packer::Packer;
pub use self::read::or_remote;
pub use self::tidy::PackKeeper;
use self::upload::Failure;
pub use self::usage::UseReporter;
pub use self::watch::RemoteWatcher;
use super::Store;

/// How many looks at packs are remembered.
const SEEN_PACKS: usize = 4096;

/// How a gateway uses the remote tier.
#[derive(Clone, Debug)]
pub struct RemoteOptions {
    /// Storage accounts that need no credentials, to be added if the cluster lacks them.
    pub urls: Vec<String>,
    /// Where the gateway is.
    pub region: String,
    /// How long one request to a storage account may take.
    pub timeout: Duration,
    /// Where chunks that were read are kept.
    pub cache_folder: PathBuf,
    /// How many bytes of them.
    pub cache_bytes: u64,
}

/// What a gateway remembers of the remote tier.
pub(super) struct Remotes {
    buckets: Mutex<HashMap<u32, Arc<Bucket>>>,
    health: Mutex<BTreeMap<u32, Arc<Health>>>,
    cache: cache::Cache,
    /// A permit for each MiB that the packs being written may hold.
    memory: tokio::sync::Semaphore,
    /// When a storage account was last seen to have a pack whole.
    seen: quick_cache::sync::Cache<(u32, u64), Instant>,
    /// Held while the index is published.
    publishing: tokio::sync::Mutex<()>,
}

impl Remotes {
    pub fn new(options: &RemoteOptions) -> Self {
        Self {
            buckets: Mutex::default(),
            health: Mutex::default(),
            cache: cache::Cache::new(options.cache_folder.clone(), options.cache_bytes),
            memory: tokio::sync::Semaphore::new(packer::MEMORY_MIB),
            seen: quick_cache::sync::Cache::new(SEEN_PACKS),
            publishing: Default::default(),
        }
    }

    fn health_of(&self, id: u32) -> Arc<Health> {
        let mut all = self.health.lock();
        all.entry(id).or_insert_with(|| Health::new(id)).clone()
    }
}

fn secret_name(name: &str) -> Option<SecretName> {
    Some(SecretName {
        scope: "remote".into(),
        name: name.into(),
    })
}

/// Takes `wanted` of `candidates`: those that work before those that are tripped, in different regions,
/// in the gateway's own `region`, and otherwise at random.
fn elect(mut candidates: Vec<Arc<Bucket>>, wanted: usize, region: &str) -> Vec<Arc<Bucket>> {
    candidates.shuffle(&mut rand::rng());
    let mut chosen: Vec<Arc<Bucket>> = Vec::new();
    while chosen.len() < wanted {
        let cost = |bucket: &Bucket| {
            let there = &bucket.spec.remote.region;
            (
                bucket.is_tripped(),
                chosen
                    .iter()
                    .any(|other| other.spec.remote.region == *there),
                there != region,
            )
        };
        let Some(best) = (0..candidates.len()).min_by_key(|index| cost(&candidates[*index])) else {
            break;
        };
        chosen.push(candidates.swap_remove(best));
    }
    chosen
}

impl Store {
    /// The client for a storage account. It is made again when its settings change.
    async fn bucket(&self, id: u32) -> Result<Arc<Bucket>> {
        if let Some(own) = self.mirror.as_ref().and_then(|mirror| mirror.bucket_if(id)) {
            return Ok(own);
        }
        if self.peers.map().remote(id).is_none() {
            self.catch_up().await?;
        }
        let spec = self
            .peers
            .map()
            .remote(id)
            .cloned()
            .ok_or_else(|| Error::data_loss(format!("there is no storage account {id}")))?;
        let settings = |spec: &RemoteSpec| {
            (
                spec.secret.clone(),
                spec.remote.region.clone(),
                spec.remote.instance_identity,
            )
        };
        if let Some(bucket) = self
            .remotes
            .buckets
            .lock()
            .get(&id)
            .filter(|bucket| settings(&bucket.spec) == settings(&spec))
        {
            return Ok(bucket.clone());
        }
        let credentials = self.credentials_of(&spec).await?;
        let health = self.remotes.health_of(id);
        let bucket = match self.connect(spec, credentials.values, &health).await {
            Ok(bucket) => Arc::new(bucket),
            Err(error) => {
                health.note_look(Err(error.clone())).ok();
                return Err(error.about(format_args!("storage account {id}")));
            }
        };
        let mut buckets = self.remotes.buckets.lock();
        buckets
            .retain(|other, known| *other != id || settings(&known.spec) == settings(&bucket.spec));
        Ok(buckets.entry(id).or_insert(bucket).clone())
    }

    async fn connect(
        &self,
        spec: RemoteSpec,
        credentials: BTreeMap<String, String>,
        health: &Arc<Health>,
    ) -> Result<Bucket> {
        let timeout = self.options.remote.timeout;
        let bearings = Bearings {
            identity: identity::object(self.peers.cluster().id, &spec.remote),
            health: health.clone(),
            is_read_only: self.is_read_only(),
        };
        let connect = move || Bucket::new(spec, &credentials, timeout, bearings);
        let connect = async { tokio::task::spawn_blocking(connect).await? };
        health.bounded(timeout, connect).await
    }

    async fn credentials_of(&self, spec: &RemoteSpec) -> Result<Credentials> {
        if spec.secret.is_empty() {
            return Ok(Credentials::default());
        }
        let id = spec.remote.id;
        let secret = self
            .gateway
            .acting_in(names::SYSTEM_ACCOUNT)
            .secret(secret_name(&spec.secret))
            .await
            .map_err(|error| Error::unavailable(format!("storage account {id}: {error}")))?;
        Ok(Credentials::decode(secret)?)
    }

    /// Those of `ids` that have a client, and why any has not.
    async fn buckets(&self, ids: Vec<u32>) -> (Vec<Arc<Bucket>>, Option<Error>) {
        let mut buckets = Vec::new();
        let mut failure = None;
        for id in ids {
            match self.bucket(id).await {
                Ok(bucket) => buckets.push(bucket),
                Err(error) => failure = Some(error),
            }
        }
        (buckets, failure)
    }

    /// Why one of `buckets` must not be written to, if any must not.
    async fn first_unconfirmed(&self, buckets: &[Arc<Bucket>]) -> Option<Failure> {
        for bucket in buckets {
            if let Err(error) = self.confirmed_bucket(bucket.id()).await {
                let remote = Some(bucket.id());
                return Some(Failure { remote, error });
            }
        }
        None
    }

    /// Where a new pack goes, leaving out the storage accounts that have `failed` it.
    async fn place_pack(&self, copies: usize, failed: &[Failure]) -> Result<Vec<Arc<Bucket>>> {
        self.add_configured_remotes().await?;
        let map = self.peers.map();
        let open = map
            .remotes
            .iter()
            .map(|spec| &spec.remote)
            .filter(|remote| remote.state() == RemoteState::Open);
        let untried = open
            .map(|remote| remote.id)
            .filter(|id| failed.iter().all(|failure| failure.remote != Some(*id)))
            .collect();
        let (candidates, failure) = self.buckets(untried).await;
        let chosen = elect(candidates, copies, &self.options.remote.region);
        if chosen.len() == copies {
            return Ok(chosen);
        }
        match failed.last().map(|last| &last.error).or(failure.as_ref()) {
            Some(cause) => Err(Error::unavailable(cause.to_string())),
            None => Err(Error::invalid(format!(
                "a pack needs {copies} storage accounts and {} are open; see `tarn admin remote add`",
                chosen.len()
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use tarn_proto::v1::Remote;

    use super::*;

    #[test]
    fn the_first_copy_stays_in_the_region_and_the_next_leaves_it() {
        let bucket = |(id, region): (u32, &str)| {
            let remote = Remote {
                id,
                url: "file:///".into(),
                region: region.into(),
                ..Remote::default()
            };
            Arc::new(
                Bucket::new(
                    RemoteSpec {
                        remote,
                        secret: String::new(),
                    },
                    &Default::default(),
                    Duration::MAX,
                    Bearings {
                        identity: "identity".into(),
                        health: Health::new(id),
                        is_read_only: false,
                    },
                )
                .unwrap(),
            )
        };
        let all = Vec::from_iter([(1, "far"), (2, "near"), (3, "near")].map(bucket));
        let choices = (0..100).map(|_| {
            Vec::from_iter(
                elect(all.clone(), 2, "near")
                    .iter()
                    .map(|bucket| bucket.id()),
            )
        });
        assert_eq!(
            std::collections::BTreeSet::from_iter(choices),
            [vec![2, 1], vec![3, 1]].into()
        );
    }
}
