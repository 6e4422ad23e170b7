//! The secret service: each account's keyring, and its users' secrets.
//!
//! The ring holds nothing that can be read without a master key, and master keys are never in it.
//! `keyrings` does the wrapping and unwrapping, on every metadata node, with the help of `masters`.
//! Gateways encrypt users' secrets with the account's data key.

mod keyrings;
mod masters;

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::v1::{ListSecretsResponse, Secret, SecretName};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

pub use self::keyrings::{KeyCopier, KeyOptions, KeyService};
use crate::ring::{Operations, Table, Transaction, View};

const KEYRINGS: Table<String, Keyring> = Table::new(32);
/// By account, scope and name, with a NUL after the first two.
const SECRETS: Table<String, StoredSecret> = Table::counted(33);
/// How many secrets each account has.
const COUNTS: Table<String, Count> = Table::new(34);

pub fn operations() -> Operations {
    let mut operations = Operations::default();
    operations
        .query(|view, GetKeyring { account }| Ok(view.get(KEYRINGS, &account)?.unwrap_or_default()))
        .command(put_keyring)
        .scan(list_masters)
        .command(store)
        .query(fetch)
        .command(remove)
        .scan(scan);
    operations
}

fn put_keyring(tx: &mut Transaction, PutKeyring { account, keyring }: PutKeyring) -> Result<()> {
    if tx.get(KEYRINGS, &account)?.unwrap_or_default().version + 1 != keyring.version {
        return Err(Error::unavailable("the keys were changed meanwhile"));
    }
    tx.put(KEYRINGS, &account, &keyring);
    Ok(())
}

fn list_masters(view: &View, _: ListMasterKeys) -> Result<MasterKeys> {
    let mut masters = MasterKeys::default();
    for row in view.scan(KEYRINGS, ..) {
        let (account, mut keyring) = row?;
        let named = |id| MasterKeyName {
            account: account.clone(),
            id,
        };
        if keyring.status.vault_key.is_empty() && !keyring.wrapped.is_empty() {
            masters.current.extend(keyring.masters.pop().map(named));
        }
        masters
            .earlier
            .extend(keyring.masters.into_iter().map(named));
        masters
            .retired
            .extend(keyring.retired.into_iter().map(named));
    }
    Ok(masters)
}

fn caller(view: &View) -> Result<Caller> {
    view.caller()
        .cloned()
        .ok_or_else(|| Error::internal("secrets are for users"))
}

fn key(caller: &Caller, SecretName { scope, name }: &SecretName) -> String {
    format!("{}\0{scope}\0{name}", caller.account)
}

fn may_read(caller: &Caller, secret: &Secret) -> bool {
    caller.user == secret.owner || secret.readers.iter().any(|reader| caller.is(reader))
}

fn refusal(kind: ErrorKind, SecretName { scope, name }: &SecretName) -> Error {
    let cause = if kind == ErrorKind::NotFound {
        "no such secret"
    } else {
        "permission denied: the secret is someone else's"
    };
    Error::new(kind, format!("{scope}/{name}: {cause}"))
}

/// The secret, if `allows` the caller.
fn find(
    view: &View,
    name: &SecretName,
    allows: fn(&Caller, &Secret) -> bool,
) -> Result<Option<StoredSecret>> {
    let caller = caller(view)?;
    match view.get(SECRETS, &key(&caller, name))? {
        Some(stored) if !allows(&caller, &stored.secret) => {
            Err(refusal(ErrorKind::PermissionDenied, name))
        }
        stored => Ok(stored),
    }
}

fn store(
    tx: &mut Transaction,
    StoreSecret {
        name,
        readers,
        sealed,
    }: StoreSecret,
) -> Result<()> {
    let caller = caller(tx)?;
    if find(tx, &name, |caller, secret| caller.user == secret.owner)?.is_none() {
        let count = tx.count(COUNTS, &caller.account)?;
        limits::check(count as usize + 1, limits::SECRETS, "secrets in an account")?;
        tx.adjust(COUNTS, &caller.account, 0, 1)?;
    }
    let key = key(&caller, &name);
    tx.put(
        SECRETS,
        &key,
        &StoredSecret {
            secret: Secret {
                name: Some(name),
                owner: caller.user,
                readers,
            },
            sealed,
        },
    );
    Ok(())
}

fn fetch(view: &View, FetchSecret { name }: FetchSecret) -> Result<SealedSecret> {
    Ok(find(view, &name, may_read)?
        .ok_or_else(|| refusal(ErrorKind::NotFound, &name))?
        .sealed)
}

fn remove(tx: &mut Transaction, RemoveSecret { name }: RemoveSecret) -> Result<()> {
    let caller = caller(tx)?;
    find(tx, &name, |caller, secret| {
        caller.is_superuser() || caller.user == secret.owner
    })?
    .ok_or_else(|| refusal(ErrorKind::NotFound, &name))?;
    tx.delete(SECRETS, &key(&caller, &name));
    tx.adjust(COUNTS, &caller.account, 1, 0)
}

fn scan(view: &View, ScanSecrets { after }: ScanSecrets) -> Result<ListSecretsResponse> {
    let caller = caller(view)?;
    let mut page = ListSecretsResponse::default();
    let prefix = format!("{}\0", caller.account);
    for row in view.scan(SECRETS, (Excluded(key(&caller, &after)), Unbounded)) {
        let (key, StoredSecret { secret, .. }) = row?;
        if !key.starts_with(&prefix) {
            break;
        }
        if !caller.is_superuser() && !may_read(&caller, &secret) {
            continue;
        }
        let name = secret.name.clone();
        page.secrets.push(secret);
        // A page ends at a secret that the caller sees, or `next` would give another's name away.
        if page.secrets.len() == limits::PAGE {
            page.next = name;
            break;
        }
    }
    Ok(page)
}
