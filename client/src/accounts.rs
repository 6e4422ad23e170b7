//! Accounts, and their tokens, keys and audit logs.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tarn_proto::Result;
use tarn_proto::v1::accounts_client::AccountsClient;
use tarn_proto::v1::change_keys_request::Change;
use tarn_proto::v1::revoke_tokens_request::Which;
use tarn_proto::v1::*;

use crate::calls::service_call;
use crate::{AccountStatus, Client, ToolCredentials, millis, request_id};

/// An account to make.
#[derive(Clone, Debug)]
pub struct NewAccount(CreateAccountRequest);

impl NewAccount {
    /// With a root folder that every member can add to, and a master key that the service keeps.
    pub fn named(name: &str) -> Self {
        Self(CreateAccountRequest {
            name: name.into(),
            ..Default::default()
        })
    }

    /// Gives the root folder to `user`, with mode 755.
    #[must_use]
    pub fn owner(mut self, user: &str) -> Self {
        self.0.owner = user.into();
        self
    }

    /// Has this key of the customer's vault be the master key.
    #[must_use]
    pub fn vault_key(mut self, name: &str) -> Self {
        self.0.vault_key = name.into();
        self
    }
}

/// A token to issue.
#[derive(Clone, Debug)]
pub struct NewToken(CreateTokenRequest);

impl NewToken {
    /// For a member without groups, for 30 days.
    pub fn for_user(user: &str) -> Self {
        Self(CreateTokenRequest {
            user: user.into(),
            ..Default::default()
        })
    }

    /// Sets the user's groups.
    #[must_use]
    pub fn groups(mut self, groups: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.groups = groups.into_iter().map(Into::into).collect();
        self
    }

    /// Sets the user's role.
    #[must_use]
    pub fn role(mut self, role: Role) -> Self {
        self.0.set_role(role);
        self
    }

    /// Sets how long it lasts.
    #[must_use]
    pub fn valid_for(mut self, life: Duration) -> Self {
        self.0.life_ms = millis(life).max(1);
        self
    }
}

/// An item of an audit log.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum AuditLine {
    /// A JSON object.
    Json(String),
    /// The name of a gateway whose lines are missing, as it did not answer.
    Unreachable(String),
}

/// Calls about the client's account. [`Client::in_account`] gives an administrator's client another.
pub struct Accounts<'a>(&'a Client);

impl Client {
    /// The calls that manage accounts.
    pub fn accounts(&self) -> Accounts<'_> {
        Accounts(self)
    }
}

impl Accounts<'_> {
    /// Makes another account.
    pub async fn create(&self, account: NewAccount) -> Result<()> {
        service_call!(
            self.0,
            AccountsClient,
            create_account,
            CreateAccountRequest {
                request_id: request_id(),
                ..account.0
            }
        )
        .map(drop)
    }

    /// All accounts, in order of name.
    pub async fn list(&self) -> Result<Vec<Account>> {
        Ok(service_call!(
            self.0,
            AccountsClient,
            list_accounts,
            ListAccountsRequest {}
        )?
        .accounts)
    }

    /// Describes the caller, the account and what it has used.
    pub async fn status(&self) -> Result<AccountStatus> {
        service_call!(self.0, AccountsClient, get_account, GetAccountRequest {})
    }

    /// Sets the limits that `quota` has. 0 lifts one.
    pub async fn set_quota(&self, quota: Quota) -> Result<()> {
        let request = SetQuotaRequest {
            request_id: request_id(),
            quota: Some(quota),
        };
        service_call!(self.0, AccountsClient, set_quota, request).map(drop)
    }

    /// Gives `user:NAME` or `group:NAME` of the OpenID Connect provider a role, or with `None` takes it away.
    pub async fn set_role(&self, principal: &str, role: Option<Role>) -> Result<()> {
        let request = SetRoleRequest {
            request_id: request_id(),
            principal: principal.into(),
            role: role.unwrap_or_default().into(),
        };
        service_call!(self.0, AccountsClient, set_role, request).map(drop)
    }

    /// Issues a token.
    pub async fn create_token(&self, token: NewToken) -> Result<String> {
        Ok(service_call!(self.0, AccountsClient, create_token, token.0)?.token)
    }

    /// Credentials for S3 and WebHDFS that stand for the client's token.
    pub async fn tool_credentials(&self) -> Result<ToolCredentials> {
        self.tool_credentials_for(Duration::MAX).await
    }

    /// Like [`Self::tool_credentials`], but they expire after `life` if the token has not by then.
    pub async fn tool_credentials_for(&self, life: Duration) -> Result<ToolCredentials> {
        let request = GetToolCredentialsRequest {
            life_ms: millis(life).max(1),
        };
        service_call!(self.0, AccountsClient, get_tool_credentials, request)
    }

    /// Has a token refused from now on.
    pub async fn revoke_token(&self, token: &str) -> Result<()> {
        self.revoke(Which::Token(token.trim().into())).await
    }

    /// Has all tokens refused that `user` has been given so far.
    pub async fn revoke_user(&self, user: &str) -> Result<()> {
        self.revoke(Which::User(user.into())).await
    }

    async fn revoke(&self, which: Which) -> Result<()> {
        let request = RevokeTokensRequest {
            request_id: request_id(),
            which: Some(which),
        };
        service_call!(self.0, AccountsClient, revoke_tokens, request).map(drop)
    }

    /// Has a new key sign all accounts' tokens. With `retire_old`, every token so far is refused.
    pub async fn rotate_signing_key(&self, retire_old: bool) -> Result<()> {
        let request = RotateSigningKeyRequest {
            request_id: request_id(),
            retire_old,
        };
        service_call!(self.0, AccountsClient, rotate_signing_key, request).map(drop)
    }

    /// Has a new key encrypt new extents and secrets.
    pub async fn rotate_data_key(&self) -> Result<()> {
        self.change_keys(Change::RotateDataKey(true)).await
    }

    /// Wraps the data keys with a new master key: that `vault_key`, or if it is empty one that the service
    /// keeps. `None` stays with the present kind and name. `retire_old` destroys the earlier ones that the service
    /// keeps, which older backups need.
    pub async fn rotate_master_key(&self, vault_key: Option<&str>, retire_old: bool) -> Result<()> {
        self.change_keys(Change::RotateMasterKey(MasterKeyRotation {
            vault_key: vault_key.map(str::to_owned),
            retire_old,
        }))
        .await
    }

    /// Makes the account's files and secrets unreadable, for good.
    pub async fn destroy_master_key(&self) -> Result<()> {
        self.change_keys(Change::DestroyMasterKey(true)).await
    }

    async fn change_keys(&self, change: Change) -> Result<()> {
        service_call!(
            self.0,
            AccountsClient,
            change_keys,
            ChangeKeysRequest {
                request_id: request_id(),
                change: Some(change)
            }
        )
        .map(drop)
    }

    /// Gives up all that could be undeleted.
    pub async fn empty_trash(&self) -> Result<()> {
        service_call!(self.0, AccountsClient, empty_trash, EmptyTrashRequest {}).map(drop)
    }

    /// The audit log from a time on, oldest first.
    pub async fn audit(&self, since: SystemTime) -> Result<BoxStream<'static, Result<AuditLine>>> {
        let since = millis(since.duration_since(UNIX_EPOCH).unwrap_or_default());
        let messages = service_call!(
            self.0,
            AccountsClient,
            read_audit,
            ReadAuditRequest { since }
        )?;
        let items = |message: ReadAuditResponse| {
            let unreachable = message.unreachable.into_iter().map(AuditLine::Unreachable);
            stream::iter(
                message
                    .lines
                    .into_iter()
                    .map(AuditLine::Json)
                    .chain(unreachable)
                    .map(Ok),
            )
        };
        Ok(messages
            .err_into::<tarn_proto::Error>()
            .map_ok(items)
            .try_flatten()
            .boxed())
    }
}
