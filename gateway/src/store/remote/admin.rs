//! Adding storage accounts, and counting what they cost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::{AddRemoteRequest, Prices, Remote, RemoteStatus, RemoteUse};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits, names};

use super::bucket::Bucket;
use super::connect::folder_of;
use super::{pack, secret_name};
use crate::store::{Gateway, Store};

/// Those of S3's standard class, in US dollars.
const USUAL_PRICES: Prices = Prices {
    thousand_writes: 0.005,
    thousand_reads: 0.0004,
    gib_month: 0.023,
};

impl Store {
    /// Returns its id, once an object could be written, read and deleted there.
    pub async fn add_remote(
        &self,
        AddRemoteRequest {
            remote,
            credentials,
        }: AddRemoteRequest,
    ) -> Result<u32> {
        let mut remote = Remote {
            id: 0,
            ..remote.unwrap_or_default()
        };
        limits::check(
            remote.encoded_len(),
            2 * limits::NAME_BYTES,
            "bytes in a storage account's settings",
        )?;
        if [&remote.url, &remote.endpoint, &remote.region]
            .iter()
            .any(|text| text.contains(char::is_control))
        {
            return Err(Error::invalid(
                "a storage account's settings are plain text",
            ));
        }
        let Prices {
            thousand_writes,
            thousand_reads,
            gib_month,
        } = *remote.prices.get_or_insert(USUAL_PRICES);
        if ![thousand_writes, thousand_reads, gib_month]
            .iter()
            .all(|price| (0.0..1e12).contains(price))
        {
            return Err(Error::invalid("a price is a number from 0"));
        }
        if let Some(folder) = folder_of(&remote) {
            tokio::fs::create_dir_all(&folder)
                .await
                .map_err(|error| Error::invalid(format!("{}: {error}", folder.display())))?;
        }
        let bucket = Bucket::new(
            RemoteSpec {
                remote: remote.clone(),
                secret: String::new(),
            },
            &credentials,
            self.options.remote.timeout,
        )?;
        self.detail(remote.url.clone());
        self.probe(&bucket)
            .await
            .map_err(|error| Error::invalid(error.to_string()))?;

        let secret = if credentials.is_empty() {
            String::new()
        } else {
            format!("{:016x}", rand::random::<u64>())
        };
        let system = self.gateway.acting_in(names::SYSTEM_ACCOUNT);
        if !secret.is_empty() {
            self.make_system_keyring().await?;
            let value = Credentials {
                values: credentials,
            }
            .encode_to_vec();
            system
                .put_secret(
                    RequestId::random(),
                    secret_name(&secret),
                    &value,
                    Vec::new(),
                )
                .await?;
        }
        let before = self.peers.map();
        let id = self
            .rings
            .once(
                RingId::CLUSTER,
                RequestId::random(),
                &PutRemote { remote, secret },
            )
            .await?
            .value;
        self.spread(None).await?;
        if let Some(old) = before
            .remote(id as u32)
            .filter(|old| !old.secret.is_empty())
        {
            system
                .delete_secret(RequestId::random(), secret_name(&old.secret))
                .await
                .ok();
        }
        Ok(id as u32)
    }

    /// It encrypts credentials and the index, and is made when the first of them needs it.
    pub(super) async fn make_system_keyring(&self) -> Result<()> {
        self.ask_secret_service(&CreateKeyring {
            account: names::SYSTEM_ACCOUNT.into(),
            vault_key: String::new(),
            attempt: 1,
        })
        .await
    }

    async fn probe(&self, bucket: &Bucket) -> Result<()> {
        let name = format!(
            "{}/probe-{:016x}",
            pack::prefix(self.peers.cluster().id),
            rand::random::<u64>()
        )
        .into();
        bucket.put(&name, "probe".into()).await?;
        let read = bucket.get(&name, 1..4).await;
        bucket.delete(&name).await?;
        if read? == "rob" {
            Ok(())
        } else {
            Err(bucket.trip("it returns other bytes than it was given"))
        }
    }

    pub(super) async fn add_configured_remotes(&self) -> Result<()> {
        for url in &self.options.remote.urls {
            if self
                .peers
                .map()
                .remotes
                .iter()
                .all(|spec| spec.remote.url != *url)
            {
                let request = AddRemoteRequest {
                    remote: Some(Remote {
                        url: url.clone(),
                        ..Remote::default()
                    }),
                    ..Default::default()
                };
                self.gateway
                    .acting_in("")
                    .add_remote(request)
                    .await
                    .map_err(|error| error.about("remote.urls"))?;
            }
        }
        Ok(())
    }

    /// All storage accounts, with what they hold and have cost.
    pub async fn list_remotes(&self) -> Result<Vec<RemoteStatus>> {
        self.add_configured_remotes().await?;
        let uses = self
            .rings
            .call(RingId::CLUSTER, &GetRemoteUses {})
            .await?
            .by_id;
        let mut held = HashMap::<u32, (u64, u64)>::new();
        let mut after = 0;
        while let packs = self.packs_after(after).await?
            && let Some(last) = packs.last()
        {
            after = last.name.id;
            for (id, pack) in packs
                .iter()
                .flat_map(|pack| pack.remotes.iter().map(move |id| (id, pack)))
            {
                let (count, bytes) = held.entry(*id).or_default();
                (*count, *bytes) = (*count + 1, *bytes + pack.bytes);
            }
        }
        let describe = |RemoteSpec { remote, .. }| {
            let Remote { id, prices, .. } = remote;
            let prices = prices.unwrap_or_default();
            let used = uses.get(&id).copied().unwrap_or_default();
            let (packs, bytes) = held.get(&id).copied().unwrap_or_default();
            RemoteStatus {
                remote: Some(remote),
                packs,
                bytes,
                used: Some(used),
                request_cost: ((used.writes + used.lists) as f64 * prices.thousand_writes
                    + used.reads as f64 * prices.thousand_reads)
                    / 1000.0,
                monthly_cost: bytes as f64 / f64::from(1 << 30) * prices.gib_month,
                tripped: self
                    .remotes
                    .buckets
                    .lock()
                    .get(&id)
                    .is_some_and(|bucket| bucket.is_tripped()),
            }
        };
        Ok(self
            .rings
            .call(RingId::CLUSTER, &GetMap {})
            .await?
            .remotes
            .into_iter()
            .map(describe)
            .collect())
    }
}

/// Adds this gateway's requests to the storage accounts' totals.
pub struct UseReporter {
    gateway: Arc<Gateway>,
    /// A command whose answer has not come.
    pending: Option<(RequestId, AddRemoteUse)>,
}

impl UseReporter {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self {
            gateway,
            pending: None,
        }
    }
}

impl Job for UseReporter {
    const NAME: &'static str = "count remote requests";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let (id, command) = self.pending.get_or_insert_with(|| {
            let buckets = self.gateway.remotes.buckets.lock();
            let uses = buckets
                .iter()
                .map(|(id, bucket)| (*id, std::mem::take(&mut *bucket.unreported.lock())));
            (
                RequestId::random(),
                AddRemoteUse {
                    uses: RemoteUses {
                        by_id: uses
                            .filter(|(_, used)| *used != RemoteUse::default())
                            .collect(),
                    },
                },
            )
        });
        if !command.uses.by_id.is_empty() {
            self.gateway
                .rings
                .once(RingId::CLUSTER, *id, command)
                .await?;
            progress.advance(1);
        }
        self.pending = None;
        Ok(())
    }
}
