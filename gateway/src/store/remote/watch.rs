//! Noticing that a storage account is lost or back, even while no client uses it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::jobs::{Job, Progress};
use tarn_proto::{Result, transport};
use tokio::task::JoinSet;

use crate::store::{Gateway, PATIENCE, Store};

/// Between two looks at a folder, or at an account that is failing.
const OFTEN: Duration = Duration::from_secs(2);
/// The same for a bucket, whose requests are paid for.
const SELDOM: Duration = Duration::from_secs(15);
/// The same for an account that was given up, since finding that out takes a scan of the packs.
const RARELY: Duration = Duration::from_secs(600);

impl Gateway {
    /// The storage accounts that this gateway finds failing, in order of id, each with the reason. A read-only
    /// gateway knows only what its clients' reads have met, and gives the account of `index.url` the id 0.
    pub fn failing_remotes(&self) -> Vec<(u32, String)> {
        let mut all = self.remotes.health.lock().clone();
        all.extend(self.mirror.iter().map(|mirror| (0, mirror.health())));
        all.into_iter()
            .filter_map(|(id, health)| Some((id, health.cause()?)))
            .collect()
    }
}

/// Looks at each storage account, on every gateway. One that hangs holds up no other.
pub struct RemoteWatcher {
    store: Arc<Store>,
    /// When each account is next looked at. `None` while a look is under way.
    due: HashMap<u32, Option<Instant>>,
    looks: JoinSet<(u32, Duration)>,
}

impl RemoteWatcher {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            due: HashMap::new(),
            looks: JoinSet::new(),
        }
    }
}

/// Brings the account's health up to date, and returns the pause before the next look.
async fn look(store: &Store, id: u32) -> Result<Duration> {
    let health = store.remotes.health_of(id);
    if store.is_given_up(id).await? {
        health.clear();
        return Ok(RARELY);
    }
    // Its credentials are out of reach for a moment whenever the secret service starts or changes leaders.
    if let Err(error) = transport::retry(PATIENCE, || store.bucket(id)).await {
        health.note_look(Err(error))?;
    }
    let bucket = store.confirmed_bucket(id).await?;
    // That it answers a look does not make it good for writes.
    if health.is_refusing() && !bucket.is_tripped() {
        store.probe(&bucket).await?;
        health.clear();
    }
    let is_calm = !bucket.is_folder() && health.cause().is_none();
    Ok(if is_calm { SELDOM } else { OFTEN })
}

impl Job for RemoteWatcher {
    const NAME: &'static str = "watch storage accounts";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        while let Some(ended) = self.looks.try_join_next() {
            let (id, pause) = ended.inspect_err(|_| self.due.clear())?;
            self.due.insert(id, Some(Instant::now() + pause));
            progress.advance(1);
        }
        let now = Instant::now();
        for spec in &self.store.peers.map().remotes {
            let id = spec.remote.id;
            let due = self.due.entry(id).or_insert(Some(now));
            if due.take_if(|due| *due <= now).is_some() {
                let store = self.store.clone();
                self.looks
                    .spawn(async move { (id, look(&store, id).await.unwrap_or(OFTEN)) });
            }
        }
        Ok(())
    }
}
