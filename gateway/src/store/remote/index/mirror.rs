//! The read-only gateway. It is an ordinary one whose rings are answered from a checkpoint, so tokens,
//! permissions, quotas and the audit log work as they do anywhere.
//!
//! It asks for nothing until a request comes, and then for that account's index. All accounts are served from
//! the newest checkpoint that any index has named, and a request stays with the one that it started on.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::keys::Key;
use tarn_proto::peer::{FrozenRings, FrozenRows, Rings};
use tarn_proto::v1::{IndexStatus, Remote};
use tarn_proto::wire::{GetMap, Node, RemoteIndex, RemoteSpec, RingAnswer, RingCall, Standing};
use tarn_proto::{Error, ErrorKind, Result, names};

use super::checkpoint::Checkpoint;
use super::{KEY, rank};
use crate::store::Gateway;
use crate::store::remote::bucket::{Bearings, Bucket};
use crate::store::remote::health::Health;

/// However many requests find an index missing or stale, it is fetched no more often than this.
const ASK_AGAIN: Duration = Duration::from_secs(1);
/// Of the requests that wait for an index, whose callers are not known yet.
const WAITING: usize = 256;

/// Where a read-only gateway finds the index, and how it keeps up with it.
pub struct MirrorOptions {
    /// The storage account, with the cluster's id at the end of its URL.
    pub remote: Remote,
    /// For that storage account.
    pub credentials: BTreeMap<String, String>,
    /// How long one request to it may take.
    pub timeout: Duration,
    /// The pause between two fetches of an index that is in use.
    pub refresh_every: Duration,
    /// How long an index stays in use after the last request.
    pub idle_for: Duration,
    /// Makes rings of a checkpoint.
    pub freeze: fn(Arc<dyn FrozenRows>) -> Arc<dyn FrozenRings>,
}

/// What a read-only gateway has in place of a cluster.
pub struct Mirror {
    options: MirrorOptions,
    cluster: u64,
    pub(super) bucket: Arc<Bucket>,
    indexes: Mutex<HashMap<String, Fetch>>,
    edition: Mutex<Option<Arc<Edition>>>,
    /// Held while an index is fetched.
    turn: tokio::sync::Mutex<()>,
    waiting: tokio::sync::Semaphore,
}

/// What has become of the fetches of one account's index.
struct Fetch {
    asked: Instant,
    used: Instant,
    /// How the last has ended.
    outcome: Result<()>,
    has_succeeded: bool,
}

/// One checkpoint, ready to answer.
pub(super) struct Edition {
    /// Without its packs.
    pub index: RemoteIndex,
    pub checkpoint: Arc<Checkpoint>,
    rings: Arc<dyn FrozenRings>,
}

impl Edition {
    fn is_fresh(&self) -> bool {
        tarn_proto::now() <= self.index.usable_until
    }
}

/// Whether an account can be served.
enum Readiness {
    Ready(Arc<Edition>),
    /// Its index has to be fetched first.
    Due,
    /// No, and it is too early to ask again.
    Refused(Error),
}

/// The refusal of what a read-only gateway cannot do.
pub fn read_only(what: &str) -> Error {
    Error::new(
        ErrorKind::ReadOnly,
        format!("{what}, and this gateway only reads object storage"),
    )
}

impl Mirror {
    /// Makes no request yet.
    pub fn new(mut options: MirrorOptions) -> Result<Arc<Self>> {
        let url = options
            .remote
            .url
            .trim_end_matches('/')
            .rsplit_once('/')
            .filter(|(_, id)| id.len() == 16);
        let (url, cluster) = url
            .and_then(|(url, id)| Some((url.to_owned(), u64::from_str_radix(id, 16).ok()?)))
            .ok_or_else(|| Error::invalid("it is a storage account's URL, a slash and the cluster's id, as `tarn admin remote publish` prints it"))?;
        let spec = RemoteSpec {
            remote: Remote {
                url,
                ..options.remote.clone()
            },
            secret: String::new(),
        };
        let bucket = Arc::new(Bucket::new(
            spec,
            &std::mem::take(&mut options.credentials),
            options.timeout,
            Bearings {
                // The account may have another URL here, or be a copy, so its own identity will not do.
                identity: super::object(cluster, names::DEFAULT_ACCOUNT),
                health: Health::new(0),
                is_read_only: true,
            },
        )?);
        Ok(Arc::new(Self {
            options,
            cluster,
            bucket,
            indexes: Mutex::default(),
            edition: Mutex::default(),
            turn: Default::default(),
            waiting: tokio::sync::Semaphore::new(WAITING),
        }))
    }

    /// The cluster's id.
    pub fn cluster(&self) -> u64 {
        self.cluster
    }

    pub(in crate::store::remote) fn health(&self) -> Arc<Health> {
        self.bucket.health().clone()
    }

    pub(super) fn edition(&self) -> Result<Arc<Edition>> {
        self.edition
            .lock()
            .clone()
            .ok_or_else(|| Error::unavailable("no index is loaded"))
    }

    /// How old the checkpoint is that it serves, if it has one.
    pub(in crate::store) fn status(&self) -> Option<IndexStatus> {
        let index = &self.edition().ok()?.index;
        Some(IndexStatus {
            age_ms: tarn_proto::now().saturating_sub(index.checkpoint.time),
            max_stale_ms: index.usable_until.saturating_sub(index.checkpoint.time),
        })
    }

    /// The gateway's own way to the storage account that has the index, if that is number `id`.
    pub(in crate::store::remote) fn bucket_if(&self, id: u32) -> Option<Arc<Bucket>> {
        (self.edition().ok()?.index.remote == id).then(|| self.bucket.clone())
    }

    /// Also notes that the account's index is in use.
    fn readiness(&self, account: &str) -> Readiness {
        let mut indexes = self.indexes.lock();
        let Some(fetch) = indexes.get_mut(account) else {
            return Readiness::Due;
        };
        fetch.used = Instant::now();
        let stale = "the index is too old to be served; the cluster has not published one for index.max_stale";
        match (self.edition(), &fetch.outcome) {
            (Ok(edition), _) if fetch.has_succeeded && edition.is_fresh() => {
                Readiness::Ready(edition)
            }
            _ if fetch.asked.elapsed() >= ASK_AGAIN => Readiness::Due,
            (_, Err(error)) => Readiness::Refused(error.clone()),
            (_, Ok(())) => Readiness::Refused(Error::unavailable(stale)),
        }
    }
}

impl FrozenRings for Mirror {
    fn answer(self: Arc<Self>, call: RingCall) -> BoxFuture<'static, Result<RingAnswer>> {
        async move { self.edition()?.rings.clone().answer(call).await }.boxed()
    }
}

impl Gateway {
    /// The rings for a request in `account`.
    pub(in crate::store) async fn consult_index(
        &self,
        mirror: &Mirror,
        account: &str,
    ) -> Result<Arc<Rings>> {
        names::check_account(account)?;
        // The caller is nobody yet, and is not told which accounts there are.
        let unknown = || {
            Error::unauthenticated(
                "the token is not valid for that account, or it has no index yet",
            )
        };
        if mirror.edition().is_ok_and(|edition| edition.is_fresh())
            && self.peers.map().account(account).is_none()
        {
            return Err(unknown());
        }
        let mut readiness = mirror.readiness(account);
        if let Readiness::Due = readiness {
            let _place = mirror
                .waiting
                .try_acquire()
                .map_err(|_| Error::unavailable("too many requests are waiting for indexes"))?;
            let _turn = mirror.turn.lock().await;
            if let Readiness::Due = mirror.readiness(account) {
                self.refresh_index(mirror, account).await.ok();
            }
            readiness = mirror.readiness(account);
        }
        match readiness {
            Readiness::Ready(edition) => {
                Ok(Rings::frozen(self.peers.clone(), edition.rings.clone()))
            }
            Readiness::Refused(error) if error.kind() == ErrorKind::NotFound => Err(unknown()),
            Readiness::Refused(error) => Err(error),
            Readiness::Due => Err(Error::unavailable("no index is loaded")),
        }
    }

    async fn refresh_index(&self, mirror: &Mirror, account: &str) -> Result<()> {
        let mut outcome = self.load_index(mirror, account).await.map(drop);
        // Once an index was there, having none may mean that the storage account is away.
        if mirror.edition().is_ok() && outcome.as_ref().is_err_and(Error::is_absence) {
            outcome = mirror.bucket.confirm().await.and(outcome);
        }
        let asked = Instant::now();
        let mut indexes = mirror.indexes.lock();
        let fetch = indexes.entry(account.into()).or_insert(Fetch {
            asked,
            used: asked,
            outcome: Ok(()),
            has_succeeded: false,
        });
        fetch.asked = asked;
        fetch.has_succeeded |= outcome.is_ok();
        fetch.outcome = outcome.clone();
        outcome
    }

    /// An account's index in `bucket`, and the key that has opened it.
    pub(super) async fn fetch_index(
        &self,
        bucket: &Bucket,
        account: &str,
    ) -> Result<(RemoteIndex, Key)> {
        let name = super::object(self.peers.cluster().id, account);
        let missing = || {
            Error::new(
                ErrorKind::NotFound,
                format!("{}/{name}: there is no such index", bucket.spec.remote.url),
            )
        };
        let stored = super::decode(&name, bucket.get_whole(&name).await?.ok_or_else(missing)?.0)?;
        // Nothing is authenticated yet, and a vault may unwrap keys of others' choosing.
        if !stored.keyring.status.vault_key.is_empty() {
            return Err(super::damaged(name));
        }
        let key = self
            .fetch_keys(names::SYSTEM_ACCOUNT, Some(stored.keyring))
            .await?
            .get(KEY)?
            .clone();
        Ok((super::unseal(&key, name.as_ref(), &stored.sealed)?, key))
    }

    /// Fetches an account's index, and takes on its checkpoint if that is the newest so far.
    pub(super) async fn load_index(&self, mirror: &Mirror, account: &str) -> Result<RemoteIndex> {
        let (index, key) = self.fetch_index(&mirror.bucket, account).await?;
        if !mirror
            .edition()
            .is_ok_and(|edition| rank(&edition.index) >= rank(&index))
        {
            self.open_edition(
                mirror,
                RemoteIndex {
                    packs: Vec::new(),
                    ..index
                },
                key,
            )
            .await?;
        }
        Ok(index)
    }

    async fn open_edition(&self, mirror: &Mirror, index: RemoteIndex, key: Key) -> Result<()> {
        let checkpoint = Arc::new(
            Checkpoint::open(mirror.bucket.clone(), mirror.cluster, index.checkpoint, key).await?,
        );
        let name = &checkpoint.directory().cluster_name;
        if *name != self.options.cluster {
            return Err(Error::invalid(format!(
                "the index belongs to the cluster {name:?}; check cluster.name"
            )));
        }
        let rings = (mirror.options.freeze)(checkpoint.clone());
        let mut map = Rings::frozen(self.peers.clone(), rings.clone())
            .call(RingId::CLUSTER, &GetMap {})
            .await?;

        // This gateway is all that is left of the cluster.
        let me = self.peers.me();
        let gone = |node| Node {
            standing: Standing::Removed.into(),
            up: false,
            ..node
        };
        map.nodes = map
            .nodes
            .into_iter()
            .map(gone)
            .chain(self.peers.map().node(me).cloned())
            .collect();
        map.nodes.sort_by_key(|node| node.id);
        for ring in &mut map.rings {
            ring.members = vec![me];
            ring.voters = vec![me];
        }
        self.peers.set_map(map);
        *mirror.edition.lock() = Some(Arc::new(Edition {
            index,
            checkpoint,
            rings,
        }));
        // A key may have been destroyed, and after a restore its number may be another's.
        self.keys.forget_all();
        Ok(())
    }
}

/// Fetches the indexes in use again, and drops the others.
pub struct IndexRefresher(pub Arc<Gateway>, pub Arc<Mirror>);

impl Job for IndexRefresher {
    const NAME: &'static str = "refresh indexes";

    fn pause(&self) -> Duration {
        self.1.options.refresh_every
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let Self(gateway, mirror) = &*self;
        let mut outcome = Ok(());
        let in_use = {
            let _turn = mirror.turn.lock().await;
            let mut indexes = mirror.indexes.lock();
            indexes.retain(|_, fetch| {
                fetch.has_succeeded && fetch.used.elapsed() < mirror.options.idle_for
            });
            if indexes.is_empty() {
                *mirror.edition.lock() = None;
            }
            Vec::from_iter(indexes.keys().cloned())
        };
        for account in in_use {
            let _turn = mirror.turn.lock().await;
            outcome = outcome.and(
                gateway
                    .refresh_index(mirror, &account)
                    .await
                    .map(|()| progress.advance(1)),
            );
        }
        outcome
    }
}
