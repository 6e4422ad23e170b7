//! Accounts' data keys, which a gateway has in memory for a limited time and nowhere else.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tarn_proto::block::{Block, ExtentKey, FRAME_BYTES};
use tarn_proto::ids::RequestId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::keys::Key;
use tarn_proto::peer::Operation;
use tarn_proto::wire::{Extent, Keyring, OpenKeyring};
use tarn_proto::{Error, ErrorKind, Result};

use super::{FAN_OUT, Gateway, Store, compute, starting};

/// How long a vault that has refused is left alone.
const AFTER_REFUSAL: Duration = Duration::from_secs(1);
const NODES_ASKED: usize = 3;

/// An account's data keys, oldest first. Their ids count from 1.
pub struct DataKeys(Vec<Key>);

impl DataKeys {
    /// The id of the one for new data.
    pub fn latest(&self) -> u32 {
        self.0.len() as u32
    }

    pub fn get(&self, id: u32) -> Result<&Key> {
        let key = self.0.get((id as usize).wrapping_sub(1));
        key.ok_or_else(|| {
            Error::data_loss("it is encrypted with a key that the account does not have")
        })
    }

    pub fn for_extent(&self, extent: &Extent) -> Result<ExtentKey<'_>> {
        Ok(ExtentKey {
            id: extent.key,
            key: self.get(extent.key)?,
            extent: extent.id,
        })
    }
}

#[derive(Default)]
pub struct KeyCache(Mutex<HashMap<String, Arc<Slot>>>);

#[derive(Default)]
struct Slot {
    cached: Mutex<Option<Cached>>,
    /// Held by the one request that fetches. It has the last refusal, and when that came.
    turn: tokio::sync::Mutex<Option<(Instant, Error)>>,
}

struct Cached {
    keys: Arc<DataKeys>,
    /// The master key was there at some time after this.
    asked: Instant,
    is_used: bool,
}

impl KeyCache {
    /// A fetch that is under way fills the old slot, which nobody finds any more.
    pub fn forget(&self, account: &str) {
        self.0.lock().remove(account);
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}

impl Gateway {
    pub(super) async fn keys(&self, account: &str) -> Result<Arc<DataKeys>> {
        self.keys_since(account, None).await
    }

    /// The keys, with number `id` among them if that exists.
    pub(super) async fn keys_with(&self, account: &str, id: u32) -> Result<Arc<DataKeys>> {
        let now = Instant::now();
        match self.keys(account).await? {
            keys if keys.latest() >= id => Ok(keys),
            _ => self.keys_since(account, Some(now)).await,
        }
    }

    /// An account's keys. With `since`, as they are at that time or later.
    async fn keys_since(&self, account: &str, since: Option<Instant>) -> Result<Arc<DataKeys>> {
        let slot = self
            .keys
            .0
            .lock()
            .entry(account.into())
            .or_default()
            .clone();
        let at_hand = || {
            let mut cached = slot.cached.lock();
            let cached = cached.as_mut().filter(|cached| {
                cached.asked.elapsed() < self.peers.settings().keys_cached_for
                    && Some(cached.asked) >= since
            })?;
            cached.is_used = true;
            Some(cached.keys.clone())
        };
        if let Some(keys) = at_hand() {
            return Ok(keys);
        }
        let arrived = Instant::now();
        let mut turn = slot.turn.lock().await;
        match (at_hand(), &*turn) {
            (Some(keys), _) => return Ok(keys),
            (_, Some((when, error)))
                if *when > arrived || !error.is_transient() && when.elapsed() < AFTER_REFUSAL =>
            {
                return Err(error.clone());
            }
            _ => {}
        }
        let asked = Instant::now();
        let keys = Box::pin(self.fetch_keys(account, None))
            .await
            .inspect_err(|error| *turn = Some((Instant::now(), error.clone())))?;
        *slot.cached.lock() = Some(Cached {
            keys: keys.clone(),
            asked,
            is_used: false,
        });
        Ok(keys)
    }

    /// Unwraps the keys of `keyring`, or else of the account's keyring in the secrets ring.
    pub(super) async fn fetch_keys(
        &self,
        account: &str,
        keyring: Option<Keyring>,
    ) -> Result<Arc<DataKeys>> {
        let wrapped = self
            .ask_secret_service(&OpenKeyring {
                account: account.into(),
                keyring,
            })
            .await?
            .wrapped;
        let keys = wrapped
            .iter()
            .map(|key| self.options.cluster_key.unwrap(account, key));
        Ok(Arc::new(DataKeys(keys.collect::<Result<_>>()?)))
    }

    /// Any metadata node will do, and one may reach a vault that another does not.
    pub(super) async fn ask_secret_service<O: Operation>(&self, request: &O) -> Result<O::Reply> {
        let map = self.peers.map();
        let mut failure = starting();
        let mut nodes = Vec::from_iter(map.present().filter(|node| node.metadata));
        nodes.sort_by_cached_key(|node| {
            (
                node.id != self.peers.me(),
                !node.up || self.peers.is_unreachable(node.id),
                rand::random::<u32>(),
            )
        });
        for node in nodes.into_iter().take(NODES_ASKED) {
            match self.peers.call(node.id, request).await {
                Err(error) if error.kind() == ErrorKind::KeyUnavailable => failure = error,
                // A vault's refusal says more than a node that is away.
                Err(error) if error.is_transient() => {
                    if failure.is_transient() {
                        failure = error;
                    }
                }
                outcome => return outcome,
            }
        }
        Err(failure)
    }
}

impl Store {
    /// Encrypts `data` as a block of `extent`. Without its `offset` in the extent, the block comes with
    /// the key by which the primary vouches for its place.
    pub(super) async fn encode(
        &self,
        data: Bytes,
        append: RequestId,
        extent: &Extent,
        offset: Option<u64>,
    ) -> Result<(Block, Option<Key>)> {
        let keys = self.keys_with(&self.caller.account, extent.key).await?;
        let extent = extent.clone();
        let compression = self.peers.settings().compression;
        compute(data.len() > FRAME_BYTES, move || {
            let key = keys.for_extent(&extent)?;
            Ok((
                Block::encode(&data, append, compression, key, offset)?,
                offset.is_none().then(|| key.placing_key()),
            ))
        })
        .await
    }
}

/// Wipes keys that have expired, and fetches those in use again before they do.
pub struct KeyRefresher(pub Arc<Gateway>);

impl Job for KeyRefresher {
    const NAME: &'static str = "refresh keys";

    fn pause(&self) -> Duration {
        (self.0.peers.settings().keys_cached_for / 8).min(Duration::from_secs(5))
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let gateway = &self.0;
        let life = gateway.peers.settings().keys_cached_for;
        let is_due = |slot: &Slot| {
            let mut cached = slot.cached.lock();
            cached.take_if(|cached| cached.asked.elapsed() >= life);
            cached
                .as_ref()
                .is_some_and(|cached| cached.is_used && cached.asked.elapsed() >= life / 2)
        };
        let due = Vec::from_iter(
            gateway
                .keys
                .0
                .lock()
                .iter()
                .filter(|(_, slot)| is_due(slot))
                .map(|(account, _)| account.clone()),
        );
        let fetches = stream::iter(due)
            .map(|account| async move { gateway.keys_since(&account, Some(Instant::now())).await });
        let outcomes: Vec<_> = fetches.buffer_unordered(FAN_OUT).collect().await;
        outcomes
            .into_iter()
            .try_for_each(|outcome| outcome.map(|_| progress.advance(1)))
    }
}
