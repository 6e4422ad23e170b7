//! Managing accounts: making them, and their quotas, roles, tokens and keys.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{try_join_all, try_join3};
use tarn_proto::access::STICKY;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::token::{self, Claims};
use tarn_proto::v1::change_keys_request::Change as KeyChange;
use tarn_proto::v1::revoke_tokens_request::Which;
use tarn_proto::v1::{
    self, Access, ChangeKeysRequest, CreateAccountRequest, CreateTokenRequest, GetAccountResponse,
    Quota, Role, SetRoleRequest,
};
use tarn_proto::wire::change_account::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits, names};

use super::Store;

const USUAL_LIFE: Duration = Duration::from_secs(30 * 86_400);

fn check_vault_key(name: &str) -> Result<()> {
    match name {
        "" => Ok(()),
        // It is an argument of a command.
        _ if name.starts_with('-') => Err(Error::invalid(
            "the name of a vault's key starts with no hyphen",
        )),
        _ => names::check_label(name, "the name of a vault's key"),
    }
}

impl Store {
    async fn change_account(
        &self,
        request: RequestId,
        account: &str,
        change: Change,
    ) -> Result<Count> {
        let command = ChangeAccount {
            account: account.into(),
            by: self.caller.role,
            epoch: self.peers.cluster().epoch,
            change: Some(change),
        };
        self.rings.once(RingId::CLUSTER, request, &command).await
    }

    /// Changes the caller's account, and returns when the gateways in reach know.
    pub(super) async fn change_own(&self, request: RequestId, change: Change) -> Result<()> {
        self.change_account(request, &self.caller.account, change)
            .await?;
        self.spread(None).await
    }

    /// Makes an account. One that is cut off halfway does not exist, and can be made again.
    pub async fn create_account(&self, request: CreateAccountRequest) -> Result<()> {
        let CreateAccountRequest {
            name,
            owner,
            vault_key,
            ..
        } = &request;
        names::check_account(name)?;
        if name == names::SYSTEM_ACCOUNT {
            return Err(Error::invalid("that name is the cluster's own"));
        }
        check_vault_key(vault_key)?;
        let (owner, mode) = if owner.is_empty() {
            (&self.caller.user, STICKY | 0o777)
        } else {
            (owner, 0o755)
        };
        names::check_user(owner)?;
        self.detail(name.clone());
        let attempt = self
            .change_account(
                self.request_id(&request.request_id)?,
                name,
                Change::Reserve(true),
            )
            .await?
            .value;
        self.ask_secret_service(&CreateKeyring {
            account: name.clone(),
            vault_key: vault_key.clone(),
            attempt,
        })
        .await?;
        self.rings
            .call(
                RingId::ROOT,
                &MakeRoot {
                    account: name.clone(),
                    access: Access::new(owner, owner, mode),
                    attempt,
                },
            )
            .await?;
        self.change_account(RequestId::random(), name, Change::MarkReady(attempt))
            .await?;
        self.spread(None).await
    }

    /// All accounts.
    pub async fn list_accounts(&self) -> Result<Vec<v1::Account>> {
        let accounts = self.rings.call(RingId::CLUSTER, &GetMap {}).await?.accounts;
        Ok(accounts
            .into_iter()
            .filter(|account| account.ready)
            .map(|account| account.settings)
            .collect())
    }

    /// Describes up to `limit` accounts whose names come `after` that one.
    pub async fn describe_accounts(
        &self,
        after: &str,
        limit: usize,
    ) -> Result<Vec<GetAccountResponse>> {
        let mut accounts = self.list_accounts().await?;
        accounts.retain(|account| account.name.as_str() > after);
        let describe = |account: v1::Account| async move {
            self.gateway.acting_in(&account.name).account().await
        };
        try_join_all(accounts.into_iter().take(limit).map(describe)).await
    }

    /// Describes the caller and their account.
    pub async fn account(&self) -> Result<GetAccountResponse> {
        let Caller {
            account,
            user,
            groups,
            role,
        } = Caller::clone(&self.caller);
        let traffic = GetTraffic {
            account: account.clone(),
        };
        let keyring = GetKeyring {
            account: account.clone(),
        };
        let (holdings, traffic, keyring) = try_join3(
            self.holdings(),
            self.rings.call(RingId::CLUSTER, &traffic),
            self.rings.call(RingId::SECRETS, &keyring),
        )
        .await?;
        let account = self
            .peers
            .map()
            .account(&account)
            .map(|account| account.settings.clone());
        Ok(GetAccountResponse {
            account,
            user,
            groups,
            role,
            holdings: Some(holdings),
            traffic: Some(traffic),
            keys: Some(keyring.status),
        })
    }

    /// Sets the limits that `quota` has.
    pub async fn set_quota(&self, request: RequestId, quota: Quota) -> Result<()> {
        let limits = quota.named();
        let given = limits
            .iter()
            .filter_map(|(name, limit)| Some(format!("{name}={}", (*limit)?)));
        self.detail(Vec::from_iter(given).join(","));
        self.change_own(request, Change::Quota(quota)).await
    }

    fn givable(&self, role: i32) -> Result<Role> {
        match Role::try_from(role) {
            Ok(Role::Administrator) if self.caller.account != names::DEFAULT_ACCOUNT => Err(
                Error::invalid("the role admin is given in the account default"),
            ),
            role => role.map_err(|_| Error::invalid("there is no such role")),
        }
    }

    /// Gives a role to those whose tokens are from the provider, or takes it away.
    pub async fn set_role(&self, request: SetRoleRequest) -> Result<()> {
        names::check_principal(&request.principal)?;
        let role = self.givable(request.role)?;
        self.detail(format!("{} as {}", request.principal, role.name()));
        self.change_own(self.request_id(&request.request_id)?, Change::Role(request))
            .await
    }

    /// Issues a token for the caller's account.
    pub async fn create_token(
        &self,
        CreateTokenRequest {
            user,
            groups,
            role,
            life_ms,
        }: CreateTokenRequest,
    ) -> Result<String> {
        limits::check(groups.len(), limits::GROUPS, "groups")?;
        groups
            .iter()
            .chain([&user])
            .try_for_each(|name| names::check_user(name))?;
        let role = match self.givable(role)? {
            Role::Unspecified => Role::Member,
            role => role,
        };
        let life = if life_ms == 0 {
            USUAL_LIFE
        } else {
            Duration::from_millis(life_ms)
        };
        if life > token::LONGEST_LIFE {
            return Err(Error::new(
                ErrorKind::LimitExceeded,
                "a token lasts at most 3650 days",
            ));
        }
        let subject = format!(
            "for {user} as {} in the groups [{}]",
            role.name(),
            groups.join(",")
        );
        self.detail(subject.clone());
        if role > self.caller.role() {
            return Err(Error::denied(
                "permission denied: only an administrator can give that role",
            ));
        }

        let caller = Caller {
            account: self.caller.account.clone(),
            user,
            groups,
            role: role.into(),
        };
        let (id, token) = self.issue_token(caller, life, None).await?;
        self.detail(format!("{id} {subject}"));
        Ok(token)
    }

    /// Signs a token for `caller`, or for a `job` of theirs. Returns the token's id, and the token.
    pub(super) async fn issue_token(
        &self,
        caller: Caller,
        life: Duration,
        job: Option<u64>,
    ) -> Result<(String, String)> {
        let mut map = self.rings.call(RingId::CLUSTER, &GetMap {}).await?;
        let cluster_key = &self.options.cluster_key;
        let latest_own = |map: &ClusterMap| {
            let is_own = |key: &&SigningKey| {
                token::signing_key(cluster_key, &key.salt).is_ok_and(|own| own == **key)
            };
            map.signing_keys
                .last()
                .filter(is_own)
                .map(|key| key.salt.clone())
        };
        // There is none at first, nor after the cluster key was replaced.
        if latest_own(&map).is_none() {
            self.add_signing_key(RequestId::random(), false).await?;
            map = self.rings.call(RingId::CLUSTER, &GetMap {}).await?;
        }
        let salt = latest_own(&map)
            .ok_or_else(|| Error::unavailable("the signing key has changed meanwhile"))?;
        let claims = Claims {
            job: job.map(|id| format!("{id:016x}")),
            ..Claims::new(
                &self.options.cluster,
                caller,
                life,
                (self.peers.cluster().epoch, map.version),
            )
        };
        claims
            .sign(cluster_key, &salt)
            .map(|token| (claims.jti, token))
    }

    /// Has one token refused, or all that a user has so far.
    pub async fn revoke_tokens(&self, request: RequestId, which: Option<Which>) -> Result<()> {
        let change =
            match which.ok_or_else(|| Error::invalid("the request names no token or user"))? {
                Which::Token(token) => {
                    let revoked = self.revocation_of(&token).await?;
                    self.detail(format!("{:016x}", revoked.id));
                    Change::RevokeToken(revoked)
                }
                Which::User(user) => {
                    names::check_user(&user)?;
                    self.detail(format!("all of {user}"));
                    Change::RevokeUser(user)
                }
            };
        self.change_own(request, change).await
    }

    /// Has a new key sign tokens from now on.
    pub async fn rotate_signing_key(&self, request: RequestId, retire_old: bool) -> Result<()> {
        self.add_signing_key(request, retire_old).await?;
        self.spread(None).await
    }

    async fn add_signing_key(&self, request: RequestId, retire_old: bool) -> Result<()> {
        let key = token::signing_key(&self.options.cluster_key, &rand::random::<[u8; 12]>())?;
        self.rings
            .once(RingId::CLUSTER, request, &AddSigningKey { key, retire_old })
            .await
    }

    /// Rotates or destroys the account's keys.
    pub async fn change_keys(&self, request: ChangeKeysRequest) -> Result<()> {
        let detail = match &request.change {
            Some(KeyChange::RotateDataKey(true)) => "rotate the data key",
            Some(KeyChange::RotateMasterKey(rotation)) => {
                check_vault_key(rotation.vault_key())?;
                "rotate the master key"
            }
            Some(KeyChange::DestroyMasterKey(true)) => "destroy the master key",
            _ => return Err(Error::invalid("the request names no change")),
        };
        self.detail(detail.into());
        let account = self.caller.account.clone();
        let retires = matches!(&request.change, Some(KeyChange::RotateMasterKey(rotation)) if rotation.retire_old);
        let id = self.request_id(&request.request_id)?;
        match self
            .ask_secret_service(&ChangeKeyring {
                account: account.clone(),
                request,
                id,
            })
            .await
        {
            // An earlier attempt, or another node, may have done it, and nobody may do it later.
            Err(error) if !error.is_transient() => {
                self.rings
                    .refuse::<PutKeyring>(RingId::SECRETS, id, error)
                    .await?
            }
            outcome => outcome?,
        }
        if retires {
            self.publish_soon();
        }
        self.spread(Some(account)).await
    }
}

/// Gives a new cluster its first account.
pub struct Founder(pub Arc<Store>);

impl Founder {
    fn is_done(&self) -> bool {
        self.0.peers.map().account(names::DEFAULT_ACCOUNT).is_some()
    }
}

impl Job for Founder {
    const NAME: &'static str = "make the first account";

    fn pause(&self) -> Duration {
        if self.is_done() {
            Duration::from_secs(60)
        } else {
            Duration::from_millis(50)
        }
    }

    async fn round(&mut self, _: &Progress) -> Result<()> {
        if self.is_done() || !self.0.is_on_duty() {
            return Ok(());
        }
        let request = CreateAccountRequest {
            name: names::DEFAULT_ACCOUNT.into(),
            owner: token::FIRST_USER.into(),
            ..Default::default()
        };
        match self.0.create_account(request).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }
}
