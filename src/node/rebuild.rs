//! What a node does when the files of its rings are damaged.
//!
//! The node's members stop, and its other roles go on. Once every one of its rings has shown that it has a majority
//! without this node, the node sets the files aside and starts again with a new id. The leaders then fill it as they
//! do any new member. Until then the files stay as they are, since they may be the best copy that is left.

use std::collections::BTreeSet;
use std::future::pending;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::join_all;
use tarn_metaserver::{ACCEPT_FILE, Damage};
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::wire::{ClusterMap, GetMap, Probe, RingSpec};

use super::Node;

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// How long the other nodes may take to start and to elect, before the log says that they are missing.
const OTHERS_START: Duration = Duration::from_secs(3);
const REMIND_EVERY: Duration = Duration::from_secs(60);
/// A node that had to rebuild this often within `LATELY` has a bad disk, which more copies would only fill.
const MOST_REBUILDS: usize = 5;
const LATELY: Duration = Duration::from_secs(3600);

/// Logs why the node is waiting, without flooding the log.
struct Reminder {
    next: Instant,
}

impl Reminder {
    fn new() -> Self {
        Self {
            next: Instant::now() + OTHERS_START,
        }
    }

    async fn pause(&mut self, advice: String) {
        if Instant::now() >= self.next {
            tracing::error!("{advice}");
            self.next = Instant::now() + REMIND_EVERY;
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

impl Node {
    pub(super) fn ring_damage(&self) -> Option<Damage> {
        self.metaserver.as_ref()?.watch_damage().borrow().clone()
    }

    /// Returns when the rings' files are damaged, and the cluster can replace them.
    pub(super) async fn until_rebuild_is_due(&self) -> Result<()> {
        let Some(metaserver) = &self.metaserver else {
            return pending().await;
        };
        let mut damage = metaserver.watch_damage();
        let is_fatal =
            |damage: &Option<Damage>| damage.as_ref().is_some_and(|damage| damage.is_fatal);
        let is_accepted = damage
            .wait_for(Option::is_some)
            .await?
            .iter()
            .any(|damage| damage.is_accepted);
        tokio::select! {
            biased;
            fatal = async { damage.wait_for(is_fatal).await.map(drop) } => fatal?,
            () = self.until_others_are_enough(), if !is_accepted => {}
        }
        metaserver.withdraw().await;

        let mut reminder = Reminder::new();
        while let Err(advice) = self.require_replaceable().await {
            reminder.pause(advice).await;
        }
        Ok(())
    }

    /// Members that merely cannot read some rows are better than no majority, so they go on until this returns.
    async fn until_others_are_enough(&self) {
        let mut reminder = Reminder::new();
        loop {
            let map = self.peers.map();
            let others = self.own_rings(&map).flat_map(|ring| &ring.voters);
            // Each node reports its damage before it asks, so two that are damaged never count on each other.
            let probes = BTreeSet::from_iter(others)
                .into_iter()
                .map(|node| async move {
                    let report = self.peers.call(*node, &Probe {}).await.ok()?;
                    report
                        .ring_damage
                        .is_none()
                        .then_some((*node, report.rings))
                });
            let sound = Vec::from_iter(join_all(probes).await.into_iter().flatten());
            let needs_this_node = |ring: &&RingSpec| {
                let runs = |voter: &&NodeId| {
                    sound.iter().any(|(node, members)| {
                        node == *voter && members.iter().any(|member| member.ring == ring.id)
                    })
                };
                2 * ring.voters.iter().filter(runs).count() <= ring.voters.len()
            };
            let Some(ring) = self.own_rings(&map).find(needs_this_node) else {
                return;
            };
            let advice = format!(
                "this node goes on with rows that it cannot read, because {} has no sound majority without it. \
                 Bring the other members back, and this node rebuilds by itself. If there are none, or they are \
                 damaged too, copy out the files that can be read and restore a backup",
                ring.id
            );
            reminder.pause(advice).await;
        }
    }

    /// Fails with what the operator should do.
    async fn require_replaceable(&self) -> Result<(), String> {
        let rings = self.folders.rings();
        let lacks_majority = |ring: RingId| {
            format!(
                "the damaged rings cannot be rebuilt yet, because {ring} has no majority without this node. Bring the \
                 other members back, and this node rebuilds by itself. If there are none, or they are damaged too, \
                 restore a backup. As a last resort, which can lose acknowledged changes: stop all nodes, copy {}, \
                 create the file {}, and start all nodes",
                rings.display(),
                rings.join(ACCEPT_FILE).display()
            )
        };
        let map = self.rings.call(RingId::CLUSTER, &GetMap {}).await;
        let map = map.map_err(|_| lacks_majority(RingId::CLUSTER))?;
        // A leader answers only after a majority has confirmed it, and this node's members have stopped.
        let leaders = self.own_rings(&map).map(|ring| async {
            let leader = self.rings.leader(ring.id).await;
            leader.map(drop).map_err(|_| lacks_majority(ring.id))
        });
        join_all(leaders)
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;

        let since = tarn_proto::now().saturating_sub(LATELY.as_millis() as u64);
        let set_aside = self.folders.rings_set_aside();
        let lately = set_aside.iter().filter(|time| **time > since).count();
        if lately >= MOST_REBUILDS {
            return Err(format!(
                "the rings of this node were set aside {lately} times within an hour, so it waits before it rebuilds \
                 them again. Check its disk and its memory. To rebuild now, delete {}-until-*",
                rings.display()
            ));
        }
        Ok(())
    }

    fn own_rings<'a>(&self, map: &'a ClusterMap) -> impl Iterator<Item = &'a RingSpec> + use<'a> {
        let me = self.peers.me();
        map.rings
            .iter()
            .filter(move |ring| ring.hosts().any(|host| host == me))
    }
}
