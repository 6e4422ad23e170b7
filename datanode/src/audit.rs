//! Comparing the replicas that this node has with what the extent manager says.
//!
//! A node that was down or cut off has missed seals and deletions, and a gateway that died has left
//! replicas that were never registered. Only an extent that the manager calls dead is deleted. A
//! replica of a live one that is not listed is offered, and repair decides which are too many.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::ids::{ExtentId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::change_replica::Change;
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Result, limits};

use crate::Datanode;
use crate::store::Store;

/// A live replica that took a block this recently has not been left behind.
const BUSY: Duration = Duration::from_secs(10);
const FULL_AUDIT_EVERY: Duration = Duration::from_secs(3600);
const RETRY_FULL_AUDIT_AFTER: Duration = Duration::from_secs(60);

/// How far an audit goes.
struct Scope {
    /// Whether it covers the sealed replicas and the quarantine, and not only the open replicas.
    full: bool,
    /// Live replicas are spared unless they have been idle this long.
    spare: Duration,
    /// How long bytes stay in quarantine.
    retention: Duration,
}

impl Datanode {
    pub(crate) async fn audit_now(self: Arc<Self>, _: AuditReplicas) -> Result<Audited> {
        let everything = Scope {
            full: true,
            spare: Duration::ZERO,
            retention: Duration::ZERO,
        };
        self.audit(everything, &Progress::default()).await
    }

    async fn audit(self: &Arc<Self>, scope: Scope, progress: &Progress) -> Result<Audited> {
        let mut shards = vec![None];
        if scope.full {
            shards.extend((0..=u8::MAX).map(Some));
        }
        let mut outcome = Ok(());
        let mut nameless = Vec::new();
        for disk in self.store.working_disks() {
            for &shard in shards.iter().take_while(|_| disk.is_working()) {
                let listed = disk.clone();
                let mut extents = self.on_disk(move |_| Ok(listed.list(shard)?)).await?;
                extents.retain(|extent| {
                    !self
                        .live(*extent)
                        .is_ok_and(|live| live.idle_for() < scope.spare)
                });
                for page in extents.chunks(limits::PAGE) {
                    outcome = self
                        .audit_page(page.to_vec(), shard.is_none(), &mut nameless)
                        .await
                        .and(outcome);
                    progress.advance(page.len());
                }
            }
            if scope.full && !self.peers.map().collector_paused {
                let disk = disk.clone();
                self.on_disk(move |_| Ok(disk.empty_quarantine(scope.retention)?))
                    .await?;
            }
        }
        outcome.map(|()| Audited { nameless })
    }

    /// Adds to `nameless` the replicas whose header does not say which extent they hold.
    async fn audit_page(
        self: &Arc<Self>,
        extents: Vec<ExtentId>,
        unsealed: bool,
        nameless: &mut Vec<ExtentId>,
    ) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, Vec<ExtentName>>::new();
        let identify = move |store: &Store| {
            Ok(Vec::from_iter(
                extents.into_iter().map(|id| (id, store.identify(id))),
            ))
        };
        for (id, identity) in self.on_disk(identify).await? {
            match identity {
                Ok((name, _)) if name.id == id => {
                    by_ring.entry(name.partial.ring()).or_default().push(name)
                }
                // If an extent lists it, repair finds it by the file's name.
                Err(error) if error.kind() != ErrorKind::DataLoss => {}
                _ if nameless.len() < limits::PAGE => nameless.push(id),
                _ => {}
            }
        }
        let mut outcome = Ok(());
        for (ring, extents) in by_ring {
            let fates = match self.rings.fates(ring, &extents).await {
                Ok(fates) => fates,
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            };
            for (name, fate) in extents.into_iter().zip(fates) {
                outcome = self
                    .settle(name, fate, unsealed)
                    .await
                    .map_err(|error| error.about(format_args!("extent {}", name.id)))
                    .and(outcome);
            }
        }
        outcome
    }

    async fn settle(
        self: &Arc<Self>,
        name: ExtentName,
        fate: ExtentFate,
        unsealed: bool,
    ) -> Result<()> {
        if fate.dead && !self.peers.map().collector_paused {
            return self.clone().release(ReleaseReplica { extent: name }).await;
        }
        // One that is still open is sealed by a gateway, when it is next used or has been idle.
        let Some(extent) = fate.extent.filter(|extent| extent.seal.is_some()) else {
            return Ok(());
        };
        match extent.replica_on(self.peers.me()) {
            Some(_) if unsealed => self.clone().restore(RestoreReplica { extent: name }).await,
            Some(_) => Ok(()),
            None => match self.on_disk(move |store| store.tier_of(name.id)).await? {
                Some(tier) => self
                    .rings
                    .change_replica(name, self.peers.me(), Change::Add(tier.into()))
                    .await
                    .map(drop),
                None => Ok(()),
            },
        }
    }
}

pub struct Auditor {
    node: Arc<Datanode>,
    next_full: Instant,
}

impl Auditor {
    pub fn new(node: Arc<Datanode>) -> Self {
        Self {
            node,
            next_full: Instant::now(),
        }
    }
}

impl Job for Auditor {
    const NAME: &'static str = "audit replicas";

    fn pause(&self) -> Duration {
        Duration::from_secs(3)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let full = Instant::now() >= self.next_full;
        let settings = self.node.peers.confirmed_settings();
        let scope = Scope {
            full,
            spare: BUSY,
            retention: settings.map_or(Duration::MAX, |settings| settings.retention),
        };
        let outcome = self.node.audit(scope, progress).await;
        if full {
            let wait = if outcome.is_ok() {
                FULL_AUDIT_EVERY
            } else {
                RETRY_FULL_AUDIT_AFTER
            };
            self.next_full = Instant::now() + wait;
        }
        outcome.map(drop)
    }
}
