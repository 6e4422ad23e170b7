//! An account's secrets, which only those whom their maker names can read.

use bytes::Bytes;
use futures::stream::BoxStream;
use tarn_proto::v1::secrets_client::SecretsClient;
use tarn_proto::v1::{
    DeleteSecretRequest, GetSecretRequest, ListSecretsRequest, PutSecretRequest, SecretName,
};
use tarn_proto::{Result, limits};

use crate::calls::service_call;
use crate::{Client, Secret, request_id};

fn named(scope: &str, name: &str) -> Option<SecretName> {
    Some(SecretName {
        scope: scope.into(),
        name: name.into(),
    })
}

impl Client {
    /// Makes or replaces a secret of up to 64 KiB. `readers` are `user:NAME` or `group:NAME`.
    pub async fn put_secret(
        &self,
        scope: &str,
        name: &str,
        value: impl Into<Bytes>,
        readers: &[String],
    ) -> Result<()> {
        let request = PutSecretRequest {
            request_id: request_id(),
            name: named(scope, name),
            value: value.into(),
            readers: readers.into(),
        };
        limits::check(
            request.value.len(),
            limits::SECRET_BYTES,
            "bytes in a secret",
        )?;
        service_call!(self, SecretsClient, put_secret, request).map(drop)
    }

    /// A secret's value.
    pub async fn secret(&self, scope: &str, name: &str) -> Result<Bytes> {
        let request = GetSecretRequest {
            name: named(scope, name),
        };
        Ok(service_call!(self, SecretsClient, get_secret, request)?.value)
    }

    /// Removes a secret.
    pub async fn delete_secret(&self, scope: &str, name: &str) -> Result<()> {
        let request = DeleteSecretRequest {
            request_id: request_id(),
            name: named(scope, name),
        };
        service_call!(self, SecretsClient, delete_secret, request).map(drop)
    }

    /// The secrets that the caller can read or delete, in order.
    pub fn list_secrets(&self) -> BoxStream<'static, Result<Secret>> {
        self.pages(SecretName::default(), |client, after| async move {
            let request = ListSecretsRequest { after: Some(after) };
            let page = service_call!(client, SecretsClient, list_secrets, request)?;
            Ok((page.secrets, page.next))
        })
    }
}
