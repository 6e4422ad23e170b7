//! Accounts, and which tokens count. Both are in the map, so a gateway admits a caller without a call.

use prost::Message;
use tarn_proto::v1::{self, Quota, Role, SetRoleRequest};
use tarn_proto::wire::change_account::Change;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits, names};

use super::{TRAFFIC, edit};
use crate::ring::Transaction;

// Every node is sent the whole map.
const MAP_BYTES: usize = limits::MESSAGE_BYTES / 2;
/// The longest that a provider's token is taken to last.
const PROVIDER_TOKEN_MS: u64 = 30 * 86_400_000;
/// The longest that a cancelled delegation token has left, with a day for clocks that differ.
const CANCELLED_MS: u64 = limits::DELEGATION_LIFE.as_millis() as u64 + 86_400_000;

pub fn change(tx: &mut Transaction, request: ChangeAccount) -> Result<Count> {
    let now = tx.now();
    let by = request.by();
    let name = &request.account;
    edit(tx, |map| {
        let moment = Moment {
            epoch: request.epoch,
            version: map.version + 1,
        };
        let change = request
            .change
            .ok_or_else(|| Error::invalid("the request names no change"))?;
        let account = find_or_add(map, name, matches!(change, Change::Reserve(_)))?;
        match change {
            Change::Reserve(_) if account.ready => {
                return Err(Error::at(
                    format_args!("account {name}"),
                    ErrorKind::AlreadyExists,
                ));
            }
            Change::Reserve(_) => account.attempt = moment.version,
            Change::MarkReady(attempt) if attempt == account.attempt => account.ready = true,
            Change::MarkReady(_) => {
                return Err(Error::new(
                    ErrorKind::AlreadyExists,
                    format!("account {name}: someone else is making it"),
                ));
            }
            Change::NotePolicies(_) => account.has_policies = true,
            Change::Quota(quota) => {
                let merged: &mut Quota = account.settings.quota.get_or_insert_default();
                merged.merge(&quota.encode_to_vec()[..])?;
            }
            Change::Role(request) => set_role(&mut account.settings, request, by)?,
            Change::RevokeToken(token) => revoke_token(account, token, by, now)?,
            // That account has the administrators.
            Change::RevokeUser(_) if name == names::DEFAULT_ACCOUNT && by < Role::Administrator => {
                return Err(Error::denied(
                    "permission denied: in this account, only an administrator revokes all of a user's tokens",
                ));
            }
            Change::RevokeUser(user) => {
                let time = account
                    .revoked_users
                    .get(&user)
                    .map_or(now, |earlier| earlier.time.max(now));
                account
                    .revoked_users
                    .insert(user, UserRevocation { moment, time });
            }
        }
        limits::check(
            account.encoded_len(),
            limits::ACCOUNT_BYTES,
            "bytes of roles and revocations in one account",
        )?;
        let value = account.attempt;
        limits::check(map.encoded_len(), MAP_BYTES, "bytes in the cluster's map")?;
        Ok(Count { value })
    })
}

fn find_or_add<'a>(map: &'a mut ClusterMap, name: &str, may_add: bool) -> Result<&'a mut Account> {
    let place = map
        .accounts
        .binary_search_by_key(&name, |account| account.settings.name.as_str());
    let index = match place {
        Ok(index) => index,
        Err(index) if may_add => {
            limits::check(map.accounts.len() + 1, limits::ACCOUNTS, "accounts")?;
            let mut account = Account::default();
            account.settings.name = name.into();
            map.accounts.insert(index, account);
            index
        }
        Err(_) => {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("there is no account {name}"),
            ));
        }
    };
    Ok(&mut map.accounts[index])
}

fn revoke_token(account: &mut Account, token: RevokedToken, by: Role, now: u64) -> Result<()> {
    // Only under pressure, so that one wrong clock seldom brings a token back.
    if account.encoded_len() > limits::ACCOUNT_BYTES / 2 {
        account.revoked_tokens.retain(|_, expires| *expires > now);
    }
    // Anyone can cancel delegation tokens, which must leave room for an owner's revocations.
    if by < Role::Owner && account.encoded_len() > limits::ACCOUNT_BYTES / 2 {
        return Err(Error::new(
            ErrorKind::LimitExceeded,
            "the account has too many cancelled tokens that have not expired",
        ));
    }
    account.revoked_tokens.insert(token.id, token.expires);
    Ok(())
}

fn set_role(account: &mut v1::Account, request: SetRoleRequest, by: Role) -> Result<()> {
    let before = account.get_roles(&request.principal).unwrap_or_default();
    match request.role() {
        role if role.max(before) > by => {
            return Err(Error::denied(
                "only an administrator can give or take that role",
            ));
        }
        Role::Unspecified => account.roles.remove(&request.principal),
        _ => account.roles.insert(request.principal, request.role),
    };
    Ok(())
}

pub fn add_signing_key(
    tx: &mut Transaction,
    AddSigningKey { key, retire_old }: AddSigningKey,
) -> Result<()> {
    let now = tx.now();
    edit(tx, |map| {
        if retire_old {
            map.signing_keys.clear();
            for account in &mut map.accounts {
                // The delegation tokens of a provider's users depend on no signing key.
                account
                    .revoked_tokens
                    .retain(|_, expires| (now..now + CANCELLED_MS).contains(expires));
                account.revoked_users.retain(|_, revocation| {
                    now.saturating_sub(revocation.time) < PROVIDER_TOKEN_MS
                });
            }
        }
        map.signing_keys.push(key);
        limits::check(
            map.signing_keys.len(),
            limits::SIGNING_KEYS,
            "signing keys that are not retired",
        )
    })
}

pub fn add_traffic(tx: &mut Transaction, AddTraffic { accounts }: AddTraffic) -> Result<()> {
    for (account, mut traffic) in accounts {
        traffic += tx.get(TRAFFIC, &account)?.unwrap_or_default();
        tx.put(TRAFFIC, &account, &traffic);
    }
    Ok(())
}
