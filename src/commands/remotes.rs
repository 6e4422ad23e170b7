//! The storage accounts of the remote tier: `tarn admin remote`, and files of their credentials.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tarn_client::{Client, Prices, Remote, RemoteState, RemoteStatus};
use tarn_proto::{limits, settings};
use tokio::io::AsyncReadExt;

use super::input;
use super::output::{Output, table};
use crate::cli::{NewRemote, RemoteCommand};
use crate::config::Config;

pub async fn run(client: &Client, out: &mut Output, command: RemoteCommand) -> Result<()> {
    let admin = client.admin();
    match command {
        RemoteCommand::Add(NewRemote {
            url,
            credentials,
            instance_identity,
            endpoint,
            region,
            prices,
        }) => {
            let prices = prices.map(|prices| Prices {
                thousand_writes: prices[0],
                thousand_reads: prices[1],
                gib_month: prices[2],
            });
            let remote = Remote {
                url,
                endpoint: endpoint.unwrap_or_default(),
                region: region.unwrap_or_default(),
                instance_identity,
                prices,
                ..Remote::default()
            };
            let credentials = match credentials {
                Some(file) => read_credentials(&file).await?,
                None => BTreeMap::new(),
            };
            let id = admin.add_remote(remote, credentials).await?;
            out.item(|| json!({"id": id}), || id.to_string())?
        }
        RemoteCommand::List => {
            let remotes = admin.remotes().await?;
            let heading = [
                "ID",
                "URL",
                "STATE",
                "PACKS",
                "BYTES",
                "WRITES",
                "READS",
                "FAILURES",
                "REQUESTS' COST",
                "A MONTH'S",
            ];
            out.item(
                || remotes.iter().map(remote_json).collect(),
                || table(heading, remotes.iter().map(remote_row)),
            )?
        }
        RemoteCommand::Close { id } => admin.set_remote_state(id, RemoteState::Closed).await?,
        RemoteCommand::Open { id } => admin.set_remote_state(id, RemoteState::Open).await?,
        RemoteCommand::Retire { id } => admin.set_remote_state(id, RemoteState::Retired).await?,
        RemoteCommand::Publish => {
            let published = admin.publish_index().await?;
            out.item(
                || json!({"urls": published.urls, "bytes": published.bytes, "usable_until": published.usable_until}),
                || published.urls.join("\n"),
            )?
        }
        RemoteCommand::Sweep => {
            let swept = admin.sweep_remotes().await?;
            out.item(
                || json!({"packs": swept.packs, "extents": swept.extents}),
                || {
                    format!(
                        "found {} packs, which gave {} extents a copy",
                        swept.packs, swept.extents
                    )
                },
            )?
        }
    }
    Ok(())
}

/// For the storage account at `index.url`.
pub async fn index_credentials(config: &Config) -> Result<BTreeMap<String, String>> {
    let file = &config.index.credentials_file;
    if file.as_os_str().is_empty() {
        return Ok(BTreeMap::new());
    }
    read_credentials(file).await
}

async fn read_credentials(file: &Path) -> Result<BTreeMap<String, String>> {
    let mut bytes = Vec::new();
    input::open(file)
        .await?
        .take(limits::SECRET_BYTES as u64)
        .read_to_end(&mut bytes)
        .await?;
    let text = settings::decode(&bytes)
        .filter(|_| bytes.len() < limits::SECRET_BYTES)
        .context("is not a short text");
    text.and_then(|text| parse_credentials(&text))
        .with_context(|| file.display().to_string())
}

/// Lines of `NAME=VALUE`, as in a shell script or one profile of AWS's, or else Google's own key file.
fn parse_credentials(text: &str) -> Result<BTreeMap<String, String>> {
    if text.trim_start().starts_with('{') {
        return Ok([("service_account_key".into(), text.into())].into());
    }
    let mut credentials = BTreeMap::new();
    for (number, line) in (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', '[']))
    {
        let (name, value) = line
            .trim_start_matches("export ")
            .split_once('=')
            .with_context(|| format!("line {number} is not NAME=VALUE"))?;
        let name = name.trim().to_lowercase();
        let value = value.trim().trim_matches(['"', '\'']);
        ensure!(
            credentials
                .insert(name.trim_start_matches("aws_").into(), value.into())
                .is_none(),
            "line {number} repeats a name"
        );
    }
    Ok(credentials)
}

fn state(remote: &Remote) -> &'static str {
    match remote.state() {
        RemoteState::Open => "open",
        RemoteState::Closed => "closed",
        RemoteState::Retired => "retired",
    }
}

fn remote_json(status: &RemoteStatus) -> Value {
    let remote = status.remote.clone().unwrap_or_default();
    let used = status.used.unwrap_or_default();
    json!({
        "id": remote.id,
        "url": remote.url,
        "endpoint": remote.endpoint,
        "region": remote.region,
        "state": state(&remote),
        "tripped": status.tripped,
        "packs": status.packs,
        "bytes": status.bytes,
        "writes": used.writes,
        "reads": used.reads,
        "lists": used.lists,
        "deletes": used.deletes,
        "failures": used.failures,
        "written_bytes": used.written_bytes,
        "read_bytes": used.read_bytes,
        "request_cost": status.request_cost,
        "monthly_cost": status.monthly_cost,
    })
}

fn remote_row(status: &RemoteStatus) -> [String; 10] {
    let remote = status.remote.clone().unwrap_or_default();
    let used = status.used.unwrap_or_default();
    let state = format!(
        "{}{}",
        state(&remote),
        if status.tripped { ", failing" } else { "" }
    );
    let [packs, bytes, writes, reads, failures] = [
        status.packs,
        status.bytes,
        used.writes,
        used.reads,
        used.failures,
    ]
    .map(|count| count.to_string());
    [
        remote.id.to_string(),
        remote.url,
        state,
        packs,
        bytes,
        writes,
        reads,
        failures,
        format!("{:.4}", status.request_cost),
        format!("{:.4}", status.monthly_cost),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_read_as_people_keep_them() {
        for text in [
            "access_key_id=a==",
            "# mine\n[default]\naws_access_key_id = a==\n",
            "export AWS_ACCESS_KEY_ID='a=='",
        ] {
            assert_eq!(
                parse_credentials(text).unwrap(),
                [("access_key_id".into(), "a==".into())].into()
            );
        }
        let refusal = |text| parse_credentials(text).unwrap_err().to_string();
        assert_eq!(
            refusal("[one]\nkey=a\n[two]\nkey=b"),
            "line 4 repeats a name"
        );
        assert_eq!(refusal("secret"), "line 1 is not NAME=VALUE");
    }
}
