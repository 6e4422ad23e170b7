//! The commands that manage accounts, their tokens and their keys.

use std::io::Write;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use serde_json::json;
use tarn_client::{AuditLine, Client, NewAccount, NewToken, Quota};
use tarn_proto::{json, limits};

use super::input::read_secret;
use super::output::{Output, table};
use crate::cli::{AccountCommand, KeyCommand, QuotaArgs, TenancyCommand, TokenCommand};

pub async fn run(client: &Client, out: &mut Output, command: TenancyCommand) -> Result<()> {
    let accounts = client.accounts();
    match command {
        TenancyCommand::Account(command) => account(client, out, command).await?,
        TenancyCommand::Token(TokenCommand::Create {
            user,
            groups,
            role,
            valid_for,
        }) => {
            let token = accounts
                .create_token(
                    NewToken::for_user(&user)
                        .groups(groups)
                        .role(role)
                        .valid_for(valid_for),
                )
                .await?;
            out.item(|| json!({"token": token}), || token.clone())?
        }
        TenancyCommand::Token(TokenCommand::Revoke { user: Some(user) }) => {
            accounts.revoke_user(&user).await?
        }
        TenancyCommand::Token(TokenCommand::Revoke { user: None }) => {
            accounts
                .revoke_token(&String::from_utf8_lossy(
                    &read_secret(limits::TOKEN_BYTES).await?,
                ))
                .await?
        }
        TenancyCommand::Token(TokenCommand::RotateKey { retire_old }) => {
            accounts.rotate_signing_key(retire_old).await?
        }
        TenancyCommand::Key(KeyCommand::RotateData) => accounts.rotate_data_key().await?,
        TenancyCommand::Key(KeyCommand::RotateMaster {
            vault_key,
            retire_old,
        }) => {
            accounts
                .rotate_master_key(vault_key.as_deref(), retire_old)
                .await?
        }
        TenancyCommand::Key(KeyCommand::Destroy { name }) => {
            client
                .in_account(&name)?
                .accounts()
                .destroy_master_key()
                .await?
        }
        TenancyCommand::Audit { since } => audit(client, out, since).await?,
    }
    Ok(())
}

async fn account(client: &Client, out: &mut Output, command: AccountCommand) -> Result<()> {
    let accounts = client.accounts();
    match command {
        AccountCommand::Create {
            name,
            owner,
            vault_key,
        } => {
            accounts
                .create(
                    NewAccount::named(&name)
                        .owner(&owner.unwrap_or_default())
                        .vault_key(&vault_key.unwrap_or_default()),
                )
                .await?
        }
        AccountCommand::List => {
            let all = accounts.list().await?;
            let names = Vec::from_iter(all.iter().map(|account| account.name.as_str()));
            out.item(
                || all.iter().map(json::account).collect(),
                || names.join("\n"),
            )?
        }
        AccountCommand::Show => show(client, out).await?,
        AccountCommand::Quota(QuotaArgs {
            read_bytes,
            write_bytes,
            reads,
            writes,
            space,
            entries,
        }) => {
            accounts
                .set_quota(Quota {
                    read_bytes,
                    write_bytes,
                    reads,
                    writes,
                    space,
                    entries,
                })
                .await?
        }
        AccountCommand::Grant { principal, role } => {
            accounts.set_role(&principal, Some(role)).await?
        }
        AccountCommand::Revoke { principal } => accounts.set_role(&principal, None).await?,
        AccountCommand::EmptyTrash => accounts.empty_trash().await?,
    }
    Ok(())
}

async fn show(client: &Client, out: &mut Output) -> Result<()> {
    let status = client.accounts().status().await?;
    let account = status.account.clone().unwrap_or_default();
    let keys = status.keys.clone().unwrap_or_default();
    let traffic = status.traffic.unwrap_or_default();
    let quota = account.quota.unwrap_or_default().named();
    let used = status.used();
    let text = || {
        let rows = quota
            .iter()
            .zip(used)
            .enumerate()
            .map(|(index, ((name, limit), used))| {
                let unit = if index < Quota::RATES { "/s" } else { "" };
                [
                    name.replace('_', "-"),
                    used.to_string(),
                    limit
                        .filter(|limit| *limit > 0)
                        .map_or("none".into(), |limit| format!("{limit}{unit}")),
                ]
            });
        let rows = rows.chain([[
            "throttled".into(),
            traffic.throttled.to_string(),
            String::new(),
        ]]);
        let master = match keys.vault_key.as_str() {
            _ if keys.destroyed => "was destroyed".into(),
            "" => "is kept by the cluster".into(),
            name => format!("is {name} in a vault"),
        };
        let roles: String = account
            .role_names()
            .map(|(principal, role)| format!("\n{principal} has the role {role}."))
            .collect();
        format!(
            "{}\n\nIt uses data key {}. Master key {} {master}.{roles}",
            table([&account.name, "USED", "QUOTA"], rows),
            keys.data_keys,
            keys.master_keys
        )
    };
    Ok(out.item(|| json::account_status(&status), text)?)
}

pub async fn whoami(client: &Client, out: &mut Output) -> Result<()> {
    let status = client.accounts().status().await?;
    let role = status.role().name();
    let account = status.account.unwrap_or_default().name;
    Ok(out.item(
        || json!({"user": status.user, "groups": status.groups, "role": role, "account": account}),
        || {
            format!(
                "user     {}\ngroups   {}\nrole     {role}\naccount  {account}",
                status.user,
                status.groups.join(",")
            )
        },
    )?)
}

async fn audit(client: &Client, out: &mut Output, since: Option<Duration>) -> Result<()> {
    let since = since
        .and_then(|back| SystemTime::now().checked_sub(back))
        .unwrap_or(SystemTime::UNIX_EPOCH);
    let mut lines = client.accounts().audit(since).await?;
    let mut unreachable = Vec::new();
    out.open_array("")?;
    while let Some(line) = lines.try_next().await? {
        match line {
            AuditLine::Json(line) => out.item(
                || serde_json::from_str(&line).unwrap_or_default(),
                || escape_steering(&line),
            )?,
            AuditLine::Unreachable(gateway) => unreachable.push(gateway),
            _ => {}
        }
    }
    out.close_array("").and_then(|()| out.flush())?;
    ensure!(
        unreachable.is_empty(),
        "the lines of {} are missing, as it does not answer",
        unreachable.join(" and of ")
    );
    Ok(())
}

/// JSON leaves some characters as they are that a terminal would obey.
fn escape_steering(json: &str) -> String {
    let mut safe = String::new();
    for c in json.chars() {
        if tarn_proto::text::is_steering(c) {
            safe += &format!("\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}
