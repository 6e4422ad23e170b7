//! Making, opening and rotating keyrings.
//!
//! The master key wraps the last data key, and each data key the one before. So opening a keyring is one
//! call to a vault, and neither kind of rotation touches data. A master key that the service keeps is on a
//! majority of the ring's members before any keyring names it, and every metadata node soon has a copy.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::keys::Key;
use tarn_proto::peer::{Peers, Rings, Routes};
use tarn_proto::v1::change_keys_request::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, limits};

use super::masters::{KeyFolder, ask_vault, id_of, unavailable};

const CHECK: &str = "keyring check";

/// Where a metadata node finds master keys.
#[derive(Clone, Debug)]
pub struct KeyOptions {
    /// For the master keys that the service keeps.
    pub folder: PathBuf,
    /// The program and first arguments that reach customers' vaults.
    pub vault_command: Vec<String>,
    /// Wraps keys on their way to other nodes.
    pub cluster_key: Key,
}

pub struct KeyService {
    folder: KeyFolder,
    vault_command: Vec<String>,
    cluster_key: Key,
    peers: Arc<Peers>,
    rings: Arc<Rings>,
}

/// The id of the master key that wraps the last data key. `None` if that key is in a vault.
fn master_in_use(keyring: &Keyring) -> Option<u64> {
    keyring
        .masters
        .last()
        .copied()
        .filter(|_| keyring.status.vault_key.is_empty())
}

impl KeyService {
    pub fn new(
        KeyOptions {
            folder,
            vault_command,
            cluster_key,
        }: KeyOptions,
        peers: Arc<Peers>,
        rings: Arc<Rings>,
    ) -> Arc<Self> {
        Arc::new(Self {
            folder: KeyFolder(folder),
            vault_command,
            cluster_key,
            peers,
            rings,
        })
    }

    pub fn add_routes(self: &Arc<Self>, routes: &mut Routes) {
        routes.add(self, Self::open);
        routes.add(self, Self::create);
        routes.add(self, Self::change);
        routes.add(self, Self::store_master);
        routes.add(self, Self::share_master);
    }

    async fn store_master(
        self: Arc<Self>,
        StoreMasterKey { name, wrapped }: StoreMasterKey,
    ) -> Result<()> {
        let key = self.cluster_key.unwrap(&name.account, &wrapped)?;
        self.folder.write(&name, key).await
    }

    async fn share_master(
        self: Arc<Self>,
        FetchMasterKey { name }: FetchMasterKey,
    ) -> Result<FetchedKey> {
        let key = self.folder.read(&name).await?;
        let wrapped = key.map(|key| self.cluster_key.wrap(&name.account, &key));
        Ok(FetchedKey {
            wrapped: wrapped.transpose()?,
        })
    }

    async fn keyring(&self, account: &str) -> Result<Keyring> {
        self.rings
            .call(
                RingId::SECRETS,
                &GetKeyring {
                    account: account.into(),
                },
            )
            .await
    }

    async fn save(&self, request: RequestId, account: String, mut keyring: Keyring) -> Result<()> {
        keyring.version += 1;
        self.rings
            .once(RingId::SECRETS, request, &PutKeyring { account, keyring })
            .await
    }

    async fn open(
        self: Arc<Self>,
        OpenKeyring { account, keyring }: OpenKeyring,
    ) -> Result<DataKeys> {
        let keyring = match keyring {
            Some(keyring) => keyring,
            None => self.keyring(&account).await?,
        };
        let mut key = self.last_key(&account, &keyring).await?;
        let mut wrapped = vec![self.cluster_key.wrap(&account, &key)?];
        for earlier in keyring.earlier.iter().rev() {
            key = key.unwrap(&account, earlier)?;
            wrapped.push(self.cluster_key.wrap(&account, &key)?);
        }
        wrapped.reverse();
        Ok(DataKeys { wrapped })
    }

    async fn create(
        self: Arc<Self>,
        CreateKeyring {
            account,
            vault_key,
            attempt,
        }: CreateKeyring,
    ) -> Result<()> {
        let earlier = self.keyring(&account).await?;
        let is_whole = !earlier.wrapped.is_empty() || earlier.status.destroyed;
        if earlier.attempt > attempt || (earlier.attempt == attempt && is_whole) {
            return Ok(());
        }
        // An earlier attempt's keys have encrypted nothing, as the account was never ready.
        let mut keyring = Keyring {
            version: earlier.version,
            attempt,
            retired: [earlier.retired, earlier.masters].concat(),
            ..Keyring::default()
        };
        let master = Key::random()?;
        if vault_key.is_empty() {
            // Named before it is stored, so that the next attempt has it shredded if this one fails.
            let named = Keyring {
                masters: vec![id_of(&master)],
                ..keyring.clone()
            };
            self.save(RequestId::random(), account.clone(), named)
                .await?;
            keyring.version += 1;
        }
        self.new_master(&account, &mut keyring, vault_key, master)
            .await?;
        self.set_last_key(&account, &mut keyring, &Key::random()?)
            .await?;
        self.save(RequestId::random(), account, keyring).await
    }

    async fn change(
        self: Arc<Self>,
        ChangeKeyring {
            account,
            request,
            id,
        }: ChangeKeyring,
    ) -> Result<()> {
        let mut keyring = self.keyring(&account).await?;
        match request
            .change
            .ok_or_else(|| Error::invalid("the request names no change"))?
        {
            Change::RotateDataKey(_) => {
                limits::check(
                    keyring.status.data_keys as usize + 1,
                    limits::DATA_KEYS,
                    "data keys in an account",
                )?;
                let old = self.last_key(&account, &keyring).await?;
                let new = Key::random()?;
                keyring.earlier.push(new.wrap(&account, &old)?);
                self.set_last_key(&account, &mut keyring, &new).await?;
            }
            Change::RotateMasterKey(rotation) => {
                limits::check(
                    keyring.status.master_keys as usize + 1,
                    limits::MASTER_KEYS,
                    "master keys in an account",
                )?;
                let key = self.last_key(&account, &keyring).await?;
                if rotation.retire_old {
                    keyring.retired.append(&mut keyring.masters);
                }
                let vault_key = rotation
                    .vault_key
                    .unwrap_or(keyring.status.vault_key.clone());
                self.new_master(&account, &mut keyring, vault_key, Key::random()?)
                    .await?;
                self.set_last_key(&account, &mut keyring, &key).await?;
            }
            Change::DestroyMasterKey(_) => {
                keyring.retired.append(&mut keyring.masters);
                keyring.wrapped.clear();
                keyring.earlier.clear();
                keyring.status.destroyed = true;
            }
        }
        self.save(id, account, keyring).await
    }

    async fn last_key(&self, account: &str, keyring: &Keyring) -> Result<Key> {
        let key = match master_in_use(keyring) {
            _ if keyring.status.destroyed || keyring.version == 0 => {
                return Err(unavailable(account, "its master key was destroyed"));
            }
            Some(id) => Some(
                self.master(account, id)
                    .await?
                    .unwrap(account, &keyring.wrapped)?,
            ),
            None => Key::from_bytes(
                &self
                    .vault("unwrap", account, keyring, &keyring.wrapped)
                    .await?,
            ),
        };
        let key = key.filter(|key| key.has_tagged(CHECK, &[account.as_bytes()], &keyring.check));
        key.ok_or_else(|| unavailable(account, "the vault has answered with another key"))
    }

    async fn set_last_key(&self, account: &str, keyring: &mut Keyring, key: &Key) -> Result<()> {
        keyring.status.data_keys = keyring.earlier.len() as u32 + 1;
        keyring.check = Bytes::copy_from_slice(&key.tag(CHECK, &[account.as_bytes()]));
        keyring.wrapped = match master_in_use(keyring) {
            Some(id) => self.master(account, id).await?.wrap(account, key)?,
            None => {
                let wrapped = self.vault("wrap", account, keyring, key.expose()).await?;
                if wrapped
                    .windows(key.expose().len())
                    .any(|bytes| bytes == key.expose())
                {
                    return Err(unavailable(account, "the vault's command does not encrypt"));
                }
                // Before any data depends on it.
                if *self.vault("unwrap", account, keyring, &wrapped).await? != key.expose() {
                    return Err(unavailable(
                        account,
                        "the vault's command does not unwrap what it wraps",
                    ));
                }
                Bytes::copy_from_slice(&wrapped)
            }
        };
        Ok(())
    }

    async fn vault(
        &self,
        verb: &str,
        account: &str,
        keyring: &Keyring,
        input: &[u8],
    ) -> Result<zeroize::Zeroizing<Vec<u8>>> {
        ask_vault(
            &self.vault_command,
            verb,
            account,
            &keyring.status.vault_key,
            input,
        )
        .await
    }

    /// Has `keyring` name a new master key: `vault_key`, or if that is empty `key`, which the service keeps.
    async fn new_master(
        &self,
        account: &str,
        keyring: &mut Keyring,
        vault_key: String,
        key: Key,
    ) -> Result<()> {
        keyring.status.vault_key = vault_key;
        keyring.status.master_keys += 1;
        if !keyring.status.vault_key.is_empty() {
            return Ok(());
        }
        let id = id_of(&key);
        keyring.masters.push(id);
        let request = StoreMasterKey {
            name: MasterKeyName {
                account: account.into(),
                id,
            },
            wrapped: self.cluster_key.wrap(account, &key)?,
        };
        let voters = self.peers.map().voters(RingId::SECRETS);
        let outcomes = join_all(voters.iter().map(|node| self.peers.call(*node, &request))).await;
        if 2 * outcomes.iter().flatten().count() > voters.len() {
            return Ok(());
        }
        let cause = outcomes
            .into_iter()
            .find_map(Result::err)
            .map_or("the ring has not formed".into(), |error| error.to_string());
        Err(Error::unavailable(format!(
            "too few nodes have stored the master key ({cause})"
        )))
    }

    async fn master(&self, account: &str, id: u64) -> Result<Key> {
        let name = MasterKeyName {
            account: account.into(),
            id,
        };
        match self.folder.read(&name).await {
            Ok(Some(key)) => Ok(key),
            _ => self.fetch(name).await,
        }
    }

    /// Gets a master key from whichever metadata node has it.
    async fn fetch(&self, name: MasterKeyName) -> Result<Key> {
        let mut failure = unavailable(
            &name.account,
            format_args!("no metadata node has its master key {:016x}", name.id),
        );
        let map = self.peers.map();
        let request = FetchMasterKey { name };
        for node in Vec::from_iter(
            map.present()
                .filter(|node| node.metadata)
                .map(|node| node.id),
        ) {
            match self
                .peers
                .call(node, &request)
                .await
                .map(|fetched| fetched.wrapped)
            {
                Ok(Some(wrapped)) => {
                    return self.cluster_key.unwrap(&request.name.account, &wrapped);
                }
                Ok(None) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn copy(&self, name: MasterKeyName) -> Result<()> {
        match self.folder.read(&name).await? {
            Some(_) => Ok(()),
            None => {
                self.folder
                    .write(&name, self.fetch(name.clone()).await?)
                    .await
            }
        }
    }
}

/// Gives this node a copy of each master key, and shreds those that were destroyed.
pub struct KeyCopier(pub Arc<KeyService>);

impl Job for KeyCopier {
    const NAME: &'static str = "copy master keys";

    fn pause(&self) -> Duration {
        Duration::from_secs(2)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let Self(service) = self;
        let MasterKeys {
            current,
            earlier,
            retired,
        } = service
            .rings
            .call(RingId::SECRETS, &ListMasterKeys {})
            .await?;
        let mut failures = Vec::new();
        for name in retired {
            failures.extend(service.folder.shred(&name).await.err());
        }
        for name in current {
            failures.extend(service.copy(name).await.err());
        }
        // One that no node has was deleted by hand.
        for name in earlier {
            failures.extend(service.copy(name).await.err().filter(Error::is_transient));
        }
        progress.set_remaining(failures.len());
        failures.pop().map_or(Ok(()), Err)
    }
}
