//! Settles the replicas that missed the end of their extent, because this node was down or cut off.

use std::sync::Arc;
use std::time::Duration;

use tarn_proto::ids::ExtentId;
use tarn_proto::jobs::Job;
use tarn_proto::peer::Rings;
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Result};

use crate::Datanode;

/// A live replica that took a block this recently has not been left behind.
const BUSY: Duration = Duration::from_secs(60);

pub struct Reconciler {
    node: Arc<Datanode>,
    rings: Arc<Rings>,
}

impl Reconciler {
    pub fn new(node: Arc<Datanode>, rings: Arc<Rings>) -> Self {
        Self { node, rings }
    }

    async fn settle(&self, id: ExtentId) -> Result<()> {
        let (node, me) = (self.node.clone(), self.node.peers.me());
        let name = node.on_disk(move |store| Ok(store.get(id)?.name())).await?;
        let (ring, partial, offset) = (name.partial.ring(), name.partial, name.offset);
        let fate = self
            .rings
            .call(
                ring,
                &GetExtentFate {
                    extent: id,
                    partial,
                    offset,
                },
            )
            .await?;
        if fate.dead {
            return node.delete(DeleteReplica { extent: id }).await;
        }
        // One that is still open is sealed by a gateway, when it is next used or has been idle.
        let Some(
            extent @ Extent {
                seal: Some(Seal { length, .. }),
                ..
            },
        ) = &fate.extent
        else {
            return Ok(());
        };
        let Some(mine) = extent.replicas.iter().find(|replica| replica.node == me) else {
            return Ok(());
        };
        let sources = extent.holders().filter(|holder| *holder != me).collect();
        node.clone()
            .fill(FillReplica {
                extent: name,
                tier: mine.tier,
                length: *length,
                sources,
            })
            .await?;
        if mine.behind() {
            self.rings
                .call(
                    ring,
                    &ReplicaCaughtUp {
                        partial,
                        offset,
                        extent: id,
                        node: me,
                    },
                )
                .await?;
        }
        node.seal(SealReplica {
            extent: id,
            length: *length,
        })
        .await
    }
}

impl Job for Reconciler {
    const NAME: &'static str = "reconcile replicas";

    fn pause(&self) -> Duration {
        Duration::from_secs(3)
    }

    async fn round(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for disk in 0..self.node.store.disks().len() {
            for extent in self
                .node
                .on_disk(move |store| Ok(store.disks()[disk].list_open()?))
                .await?
            {
                if self
                    .node
                    .live(extent)
                    .is_ok_and(|live| live.idle_for() < BUSY)
                {
                    continue;
                }
                match self.settle(extent).await {
                    // Deleted since it was listed, or too damaged to say which extent it is.
                    Err(error) if error.kind() == ErrorKind::DataLoss => {}
                    Err(error) => outcome = Err(error.about(format_args!("extent {extent}"))),
                    Ok(()) => {}
                }
            }
        }
        outcome
    }
}
