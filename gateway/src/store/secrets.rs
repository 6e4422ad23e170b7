//! Users' secrets. They are encrypted here, and the secret service's ring decides who gets them.

use bytes::Bytes;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::v1::{ListSecretsResponse, SecretName};
use tarn_proto::wire::{FetchSecret, RemoveSecret, ScanSecrets, SealedSecret, StoreSecret};
use tarn_proto::{Error, Result, limits, names};

use super::Store;

/// What a value is bound to, so that it opens under no other name.
fn context(SecretName { scope, name }: &SecretName) -> String {
    format!("the secret {scope}\0{name}")
}

impl Store {
    fn secret_name(&self, name: Option<SecretName>) -> Result<SecretName> {
        let name = name.unwrap_or_default();
        names::check_label(&name.scope, "a secret's scope")?;
        names::check_label(&name.name, "a secret's name")?;
        self.detail(format!("{}/{}", name.scope, name.name));
        Ok(name)
    }

    /// Makes or replaces a secret, which the caller and `readers` can read.
    pub async fn put_secret(
        &self,
        request: RequestId,
        name: Option<SecretName>,
        value: &[u8],
        readers: Vec<String>,
    ) -> Result<()> {
        let name = self.secret_name(name)?;
        limits::check(value.len(), limits::SECRET_BYTES, "bytes in a secret")?;
        limits::check(readers.len(), limits::ACL_ENTRIES, "readers of a secret")?;
        readers
            .iter()
            .try_for_each(|reader| names::check_principal(reader))?;
        let keys = self.keys(&self.caller.account).await?;
        let sealed = SealedSecret {
            key: keys.latest(),
            value: keys.get(keys.latest())?.seal(&context(&name), value)?,
        };
        self.rings
            .once(
                RingId::SECRETS,
                request,
                &StoreSecret {
                    name,
                    readers,
                    sealed,
                },
            )
            .await
    }

    /// A secret's value.
    pub async fn secret(&self, name: Option<SecretName>) -> Result<Bytes> {
        let request = FetchSecret {
            name: self.secret_name(name)?,
        };
        let sealed = self.rings.call(RingId::SECRETS, &request).await?;
        let keys = self.keys_with(&self.caller.account, sealed.key).await?;
        let value = keys
            .get(sealed.key)?
            .open(&context(&request.name), &sealed.value);
        value
            .map(Bytes::from_owner)
            .ok_or_else(|| Error::data_loss("the secret is damaged"))
    }

    /// Removes a secret.
    pub async fn delete_secret(&self, request: RequestId, name: Option<SecretName>) -> Result<()> {
        self.rings
            .once(
                RingId::SECRETS,
                request,
                &RemoveSecret {
                    name: self.secret_name(name)?,
                },
            )
            .await
    }

    /// One page of the secrets that the caller can read or delete.
    pub async fn list_secrets(&self, after: SecretName) -> Result<ListSecretsResponse> {
        limits::check(
            after.scope.len().max(after.name.len()),
            limits::LABEL_BYTES,
            "bytes in a secret's name",
        )?;
        self.rings
            .call(RingId::SECRETS, &ScanSecrets { after })
            .await
    }
}
