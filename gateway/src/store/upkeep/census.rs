//! Looks for the replicas that the extent manager counts on. A node cannot notice a file that is gone,
//! so this asks: all nodes now and then, and one at once when it has restarted or lost a disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tarn_proto::Result;
use tarn_proto::ids::NodeId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::{ExtentSet, Node};

use super::Scan;
use crate::store::Store;

/// The longest pause between two looks for every replica.
const CENSUS_EVERY: Duration = Duration::from_hours(6);

const CHECKS_AT_ONCE: usize = 8;

pub struct Census {
    store: Arc<Store>,
    /// Each node's incarnation when it was last asked, and when that was.
    counted: HashMap<NodeId, (u64, Instant)>,
}

impl Census {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            counted: HashMap::new(),
        }
    }
}

impl Job for Census {
    const NAME: &'static str = "count replicas";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &*self.store;
        let map = self.store.peers.map();
        let is_fresh = |id, incarnation| {
            self.counted.get(&id).is_some_and(|(seen, when)| {
                *seen == incarnation
                    && when.elapsed() < store.peers.settings().scrub_every.min(CENSUS_EVERY)
            })
        };
        let due = map.present().filter(|node| {
            node.storage
                && node.up
                && !store.peers.is_unreachable(node.id)
                && !is_fresh(node.id, node.incarnation)
        });
        let mut due: HashMap<_, _> = due
            .map(|node| (node.id, (node.incarnation, Instant::now())))
            .collect();
        let is_known = |node: &Node| {
            self.counted
                .get(&node.id)
                .is_some_and(|(seen, _)| *seen == node.incarnation)
        };
        if store.is_on_duty()
            && map
                .present()
                .filter(|node| node.storage && node.up)
                .all(is_known)
        {
            store.findings.lock().census = map.version;
        }
        let mut scan = Scan::new(store, ExtentSet::All);
        while store.is_on_duty() && !due.is_empty() {
            let Some(page) = scan.next(store).await? else {
                if scan.was_complete(store).await {
                    self.counted.extend(due);
                }
                break;
            };
            let mut checks = Vec::new();
            for (extent, length) in page
                .iter()
                .filter_map(|extent| Some((extent, extent.seal?.length)))
            {
                let check = |node| async move {
                    (node, store.check_replica(extent, node, length, false).await)
                };
                checks.extend(
                    extent
                        .holders()
                        .filter(|node| due.contains_key(node))
                        .map(check),
                );
            }
            progress.advance(checks.len());
            for (node, condition) in stream::iter(checks)
                .buffer_unordered(CHECKS_AT_ONCE)
                .collect::<Vec<_>>()
                .await
            {
                // It is asked again, from the start, when it answers.
                if condition.is_err_and(|error| error.is_transient()) {
                    due.remove(&node);
                }
            }
        }
        Ok(())
    }
}
