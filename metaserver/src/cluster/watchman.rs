//! Notices silent nodes. Heartbeats stay in the leader's memory; only a change of state is committed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_proto::Result;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::{Peers, Rings};
use tarn_proto::wire::MarkNodeDown;

use crate::ring::Ring;

/// When this member last heard from each node.
#[derive(Default)]
pub struct Heard(Mutex<HashMap<NodeId, Instant>>);

impl Heard {
    pub(super) fn note(&self, node: NodeId) {
        self.0.lock().insert(node, Instant::now());
    }

    /// The silence of a node that is new to this leader starts now.
    fn silence(&self, node: NodeId) -> Duration {
        self.0
            .lock()
            .entry(node)
            .or_insert_with(Instant::now)
            .elapsed()
    }
}

/// Marks nodes down. A node marks itself up again.
pub struct Watchman {
    ring: Arc<Ring>,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
    heard: Arc<Heard>,
    down_after: Duration,
}

impl Watchman {
    pub fn new(
        ring: Arc<Ring>,
        peers: Arc<Peers>,
        rings: Arc<Rings>,
        heard: Arc<Heard>,
        down_after: Duration,
    ) -> Self {
        Self {
            ring,
            peers,
            rings,
            heard,
            down_after,
        }
    }
}

impl Job for Watchman {
    const NAME: &'static str = "watch nodes";

    fn pause(&self) -> Duration {
        Duration::from_millis(250)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        // Without a majority behind it, a leader hears nobody, which says nothing about them.
        if !self.ring.report().leading {
            self.heard.0.lock().clear();
            return Ok(());
        }
        for node in &self.peers.map().nodes {
            if node.up && self.heard.silence(node.id) > self.down_after {
                tracing::warn!(
                    node = node.name,
                    "silent for {:?}; marking it down",
                    self.down_after
                );
                self.rings
                    .call(RingId::CLUSTER, &MarkNodeDown { node: node.id })
                    .await?;
                self.heard.note(node.id);
                progress.advance(1);
            }
        }
        Ok(())
    }
}
