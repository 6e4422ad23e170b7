//! The format that a node's folders are marked with, and the format that the node uses.

use std::sync::Arc;

use tarn_proto::version::{self, Format};
use tarn_proto::wire::{ClusterMap, PrepareUpgrade};
use tarn_proto::{Error, Result, events, faults};

use super::Node;

/// As the identity files have them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Formats {
    /// A release without this format refuses the folders. It never goes down.
    pub marked: Format,
    /// The cluster's active format, as far as the node knows. It is older than `marked` during an upgrade.
    pub active: Format,
}

impl Formats {
    /// For a node that knows no cluster yet, and so may join one of any format.
    pub const OLDEST: Self = Self {
        marked: Format::V1,
        active: Format::V1,
    };

    /// For a node that is told that `active` is the cluster's format. After a restore, that can be older than before.
    pub fn using(self, active: Format) -> Self {
        Self {
            marked: self.marked.max(active),
            active,
        }
    }

    /// The newer of each.
    pub fn max(self, other: Self) -> Self {
        Self {
            marked: self.marked.max(other.marked),
            active: self.active.max(other.active),
        }
    }
}

impl Node {
    /// Marks the folders with the format of an upgrade. The next heartbeat tells the cluster.
    pub(super) async fn prepare_upgrade(self: Arc<Self>, request: PrepareUpgrade) -> Result<()> {
        version::require_format("the upgrade", request.format.into())?;
        if faults::is_on("refuse-upgrade") {
            return Err(Error::unavailable("an injected fault"));
        }
        let marked = Format(request.format);
        self.raise_formats(Formats {
            marked,
            ..Formats::OLDEST
        })
        .await
    }

    /// Marks the folders with the format that is active in `map`.
    pub(super) async fn mark_format_of(self: &Arc<Self>, map: &ClusterMap) -> Result<()> {
        let active = map.active_format();
        version::require_format("the cluster", active.0.into())?;
        self.raise_formats(Formats::OLDEST.using(active)).await
    }

    /// Returns once the identity files durably have formats at least as new as `wanted`.
    async fn raise_formats(self: &Arc<Self>, wanted: Formats) -> Result<()> {
        let before = self.folders.formats();
        if before.max(wanted) == before {
            return Ok(());
        }
        let node = self.clone();
        let store = move || {
            let failed = node.disks().into_iter().filter(|disk| disk.failed);
            let failed = Vec::from_iter(failed.map(|disk| disk.path.into()));
            node.folders.raise_formats(wanted, &failed)
        };
        let stored = tokio::task::spawn_blocking(store).await?;
        stored.map_err(|error| Error::internal(format!("{error:#}")))?;
        if wanted.active > before.active {
            events::notice(format!("the cluster uses format {} now", wanted.active));
        } else {
            tracing::info!(
                format = wanted.marked.0,
                "prepared for an upgrade of the format"
            );
        }
        Ok(())
    }
}
