//! Where files' bytes are kept.

use std::collections::BTreeMap;

use tarn_proto::v1::change_request::Change;
use tarn_proto::v1::cluster_client::ClusterClient;
use tarn_proto::v1::*;
use tarn_proto::{Path, Result};

use crate::calls::{api, service_call};
use crate::{Admin, Client, Published, Swept, TierOfPath, request_id};

impl Client {
    /// Says where the bytes at and below `path` are to be kept, or with `None` has it inherit. A policy can be
    /// parsed from rules such as `ssd, hdd after 7d, remote after 30d`.
    pub async fn set_tier(&self, path: &str, policy: Option<TierPolicy>) -> Result<()> {
        let request = SetTierRequest {
            request_id: request_id(),
            path: path.into(),
            policy,
        };
        self.call(&Path::parse(path)?, request).await.map(drop)
    }

    /// The policy that `path` has or inherits.
    pub async fn tier(&self, path: &str) -> Result<TierOfPath> {
        self.call(&Path::parse(path)?, GetTierRequest { path: path.into() })
            .await
    }

    /// Counts the bytes below `path` in each tier.
    pub async fn summarize_tiers(&self, path: &str) -> Result<TierSummary> {
        let start = |channel| async move {
            api(channel)
                .summarize_tiers(SummarizeTiersRequest { path: path.into() })
                .await
        };
        self.last_total(&Path::parse(path)?, start).await
    }

    /// Moves the bytes below `path` to their tiers now. The answer says if some could not move.
    pub async fn apply_tiers(&self, path: &str) -> Result<TierProgress> {
        let start = |channel| async move {
            api(channel)
                .apply_tiers(ApplyTiersRequest { path: path.into() })
                .await
        };
        self.last_total(&Path::parse(path)?, start).await
    }

    /// Fetches the remote bytes below `path` into the gateways' caches, as far as those have room.
    pub async fn prefetch(&self, path: &str) -> Result<TierProgress> {
        let start = |channel| async move {
            api(channel)
                .prefetch(PrefetchRequest { path: path.into() })
                .await
        };
        self.last_total(&Path::parse(path)?, start).await
    }
}

impl Admin<'_> {
    /// Adds a storage account to the remote tier, or gives one new settings and credentials. Returns its id.
    pub async fn add_remote(
        &self,
        remote: Remote,
        credentials: BTreeMap<String, String>,
    ) -> Result<u32> {
        Ok(service_call!(
            self.0,
            ClusterClient,
            add_remote,
            AddRemoteRequest {
                remote: Some(remote),
                credentials
            }
        )?
        .id)
    }

    /// The storage accounts, with what they hold and have cost.
    pub async fn remotes(&self) -> Result<Vec<RemoteStatus>> {
        Ok(service_call!(self.0, ClusterClient, list_remotes, ListRemotesRequest {})?.remotes)
    }

    /// Has a storage account take new packs, take none, or give all that it has to the others.
    pub async fn set_remote_state(&self, id: u32, state: RemoteState) -> Result<()> {
        self.change(Change::Remote(RemoteStateChange {
            id,
            state: state.into(),
        }))
        .await
    }

    /// Rebuilds the table of packs from what the storage accounts have.
    pub async fn sweep_remotes(&self) -> Result<Swept> {
        service_call!(self.0, ClusterClient, sweep_remotes, SweepRemotesRequest {})
    }

    /// Writes a checkpoint of all metadata to object storage now, and has the index name it.
    pub async fn publish_index(&self) -> Result<Published> {
        service_call!(self.0, ClusterClient, publish_index, PublishIndexRequest {})
    }
}
