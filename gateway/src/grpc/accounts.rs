//! The `Accounts` and `Secrets` services.

use tarn_proto::v1::accounts_server::Accounts;
use tarn_proto::v1::secrets_server::Secrets;
use tarn_proto::v1::*;
use tonic::Request;

use super::{FrontDoor, Replies, Reply, admitted, replies, reply};

#[tonic::async_trait]
impl Accounts for FrontDoor {
    type ReadAuditStream = Replies<ReadAuditResponse>;

    async fn create_account(
        &self,
        request: Request<CreateAccountRequest>,
    ) -> Reply<CreateAccountResponse> {
        let (store, r) = admitted(request)?;
        store.create_account(r).await?;
        reply(CreateAccountResponse {})
    }

    async fn list_accounts(
        &self,
        request: Request<ListAccountsRequest>,
    ) -> Reply<ListAccountsResponse> {
        let (store, _) = admitted(request)?;
        reply(ListAccountsResponse {
            accounts: store.list_accounts().await?,
        })
    }

    async fn get_account(&self, request: Request<GetAccountRequest>) -> Reply<GetAccountResponse> {
        let (store, _) = admitted(request)?;
        reply(store.account().await?)
    }

    async fn set_quota(&self, request: Request<SetQuotaRequest>) -> Reply<SetQuotaResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.set_quota(id, r.quota.unwrap_or_default()).await?;
        reply(SetQuotaResponse {})
    }

    async fn set_role(&self, request: Request<SetRoleRequest>) -> Reply<SetRoleResponse> {
        let (store, r) = admitted(request)?;
        store.set_role(r).await?;
        reply(SetRoleResponse {})
    }

    async fn get_tool_credentials(
        &self,
        request: Request<GetToolCredentialsRequest>,
    ) -> Reply<GetToolCredentialsResponse> {
        let (store, r) = admitted(request)?;
        reply(store.tool_credentials(r.life_ms)?)
    }

    async fn create_token(
        &self,
        request: Request<CreateTokenRequest>,
    ) -> Reply<CreateTokenResponse> {
        let (store, r) = admitted(request)?;
        reply(CreateTokenResponse {
            token: store.create_token(r).await?,
        })
    }

    async fn revoke_tokens(
        &self,
        request: Request<RevokeTokensRequest>,
    ) -> Reply<RevokeTokensResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.revoke_tokens(id, r.which).await?;
        reply(RevokeTokensResponse {})
    }

    async fn rotate_signing_key(
        &self,
        request: Request<RotateSigningKeyRequest>,
    ) -> Reply<RotateSigningKeyResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.rotate_signing_key(id, r.retire_old).await?;
        reply(RotateSigningKeyResponse {})
    }

    async fn change_keys(&self, request: Request<ChangeKeysRequest>) -> Reply<ChangeKeysResponse> {
        let (store, r) = admitted(request)?;
        store.change_keys(r).await?;
        reply(ChangeKeysResponse {})
    }

    async fn empty_trash(&self, request: Request<EmptyTrashRequest>) -> Reply<EmptyTrashResponse> {
        let (store, _) = admitted(request)?;
        store.empty_trash().await?;
        reply(EmptyTrashResponse {})
    }

    async fn read_audit(&self, request: Request<ReadAuditRequest>) -> Reply<Self::ReadAuditStream> {
        let (store, r) = admitted(request)?;
        replies(store.clone(), store.read_audit(r.since))
    }
}

#[tonic::async_trait]
impl Secrets for FrontDoor {
    async fn put_secret(&self, request: Request<PutSecretRequest>) -> Reply<PutSecretResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.put_secret(id, r.name, &r.value, r.readers).await?;
        reply(PutSecretResponse {})
    }

    async fn get_secret(&self, request: Request<GetSecretRequest>) -> Reply<GetSecretResponse> {
        let (store, r) = admitted(request)?;
        reply(GetSecretResponse {
            value: store.secret(r.name).await?,
        })
    }

    async fn delete_secret(
        &self,
        request: Request<DeleteSecretRequest>,
    ) -> Reply<DeleteSecretResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.delete_secret(id, r.name).await?;
        reply(DeleteSecretResponse {})
    }

    async fn list_secrets(
        &self,
        request: Request<ListSecretsRequest>,
    ) -> Reply<ListSecretsResponse> {
        let (store, r) = admitted(request)?;
        reply(store.list_secrets(r.after.unwrap_or_default()).await?)
    }
}
