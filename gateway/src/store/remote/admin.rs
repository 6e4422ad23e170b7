//! Adding storage accounts, and the system account's keyring that guards their credentials.

use std::collections::BTreeMap;

use prost::Message;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::v1::{AddRemoteRequest, Prices, Remote, RemoteState};
use tarn_proto::wire::{CreateKeyring, Credentials, PutRemote, RemoteSpec};
use tarn_proto::{Error, Result, limits, names};

use super::bucket::Bucket;
use super::connect::folder_of;
use super::health::Health;
use super::{identity, pack, secret_name};
use crate::store::Store;

/// Those of S3's standard class, in US dollars.
const USUAL_PRICES: Prices = Prices {
    thousand_writes: 0.005,
    thousand_reads: 0.0004,
    gib_month: 0.023,
};

fn check_settings(remote: &Remote) -> Result<()> {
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
    } = remote.prices.unwrap_or(USUAL_PRICES);
    if ![thousand_writes, thousand_reads, gib_month]
        .iter()
        .all(|price| (0.0..1e12).contains(price))
    {
        return Err(Error::invalid("a price is a number from 0"));
    }
    Ok(())
}

impl Store {
    /// Adds a storage account and returns its id, once an object could be written, read and deleted there.
    /// It marks the place as that account.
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
        check_settings(&remote)?;
        remote.prices.get_or_insert(USUAL_PRICES);
        let bucket = self.reach_for_adding(&remote, credentials.clone()).await?;
        self.detail(remote.url.clone());
        let mark = async {
            self.probe(&bucket).await?;
            bucket.write_identity().await
        };
        mark.await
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

    /// A client for `remote`. An account is also added again to replace its credentials, which must not mark a
    /// bare mount point, so an open account that has packs needs its identity or one of those there.
    async fn reach_for_adding(
        &self,
        remote: &Remote,
        credentials: BTreeMap<String, String>,
    ) -> Result<Bucket> {
        self.catch_up().await?;
        let map = self.peers.map();
        let mut known = map.remotes.iter().map(|spec| &spec.remote);
        let open = known.find(|known| {
            (&known.url, &known.endpoint) == (&remote.url, &remote.endpoint)
                && known.state() == RemoteState::Open
        });
        let packs = match open {
            Some(open) => self.sample_packs(open.id).await?,
            None => Vec::new(),
        };
        let expecting_packs = open.filter(|_| !packs.is_empty());
        if let Some(folder) = folder_of(remote) {
            match expecting_packs {
                Some(_) if tokio::fs::try_exists(&folder).await? => {}
                Some(known) => return Err(identity::packs_are_missing(known.id)),
                None => tokio::fs::create_dir_all(&folder)
                    .await
                    .map_err(|error| Error::invalid(format!("{}: {error}", folder.display())))?,
            }
        }
        let spec = RemoteSpec {
            remote: remote.clone(),
            secret: String::new(),
        };
        let bucket = self.connect(spec, credentials, &Health::new(0)).await?;
        let invalid = |error: Error| Error::invalid(error.to_string()).about(&remote.url);
        if let Some(known) = expecting_packs
            && !bucket.is_identified().await.map_err(invalid)?
            && identity::count_present(&bucket, &packs)
                .await
                .map_err(invalid)?
                == 0
        {
            return Err(identity::packs_are_missing(known.id));
        }
        Ok(bucket)
    }

    /// The keyring encrypts credentials and the index, and is made when the first of them needs it.
    pub(super) async fn make_system_keyring(&self) -> Result<()> {
        self.ask_secret_service(&CreateKeyring {
            account: names::SYSTEM_ACCOUNT.into(),
            vault_key: String::new(),
            attempt: 1,
        })
        .await
    }

    pub(super) async fn probe(&self, bucket: &Bucket) -> Result<()> {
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
            Err(bucket.trip_for_wrong_bytes())
        }
    }

    pub(super) async fn add_configured_remotes(&self) -> Result<()> {
        for url in &self.options.remote.urls {
            let is_new = || {
                let map = self.peers.map();
                map.remotes.iter().all(|spec| spec.remote.url != *url)
            };
            // Adding marks the place, so an old map must not make a known account look new.
            if is_new() && self.catch_up().await.map(|()| is_new())? {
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
}
