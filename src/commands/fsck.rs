//! `tarn fsck`.

use anyhow::{Result, ensure};
use serde_json::json;
use tarn_client::{Client, Health};
use tarn_proto::text::Escaped;

use super::output::Output;

/// Checks every account. The paths of damaged files start with their accounts.
async fn check_all(client: &Client, path: &str, deep: bool) -> Result<Health> {
    let mut total = Health::default();
    for account in client.accounts().list().await? {
        let mut part = client
            .in_account(&account.name)?
            .check(path, deep)
            .await
            .map_err(|error| error.about(&account.name))?;
        for file in &mut part.damaged_files {
            *file = format!("{}:{file}", account.name);
        }
        total += part;
    }
    Ok(total)
}

pub async fn run(
    client: &Client,
    out: &mut Output,
    path: &str,
    deep: bool,
    all_accounts: bool,
) -> Result<()> {
    let health = if all_accounts {
        check_all(client, path, deep).await?
    } else {
        client.check(path, deep).await?
    };
    let counts = [
        ("files", health.files),
        ("extents", health.extents),
        ("missing", health.missing),
        ("corrupt", health.corrupt),
        ("under_replicated", health.under_replicated),
        ("dangling", health.dangling),
    ];
    let value = || {
        counts
            .iter()
            .map(|(key, count)| (*key, json!(count)))
            .chain([("damaged_files", json!(health.damaged_files))])
            .collect()
    };
    let counts_text = counts
        .iter()
        .map(|(key, count)| format!("{:17} {count}", key.replace('_', "-")));
    let files = health
        .damaged_files
        .iter()
        .map(|path| format!("{:17} {}", "damaged file", Escaped(path)));
    // The verdict stands whether or not anyone reads this.
    let printed = out.item(value, || {
        counts_text.chain(files).collect::<Vec<_>>().join("\n")
    });
    ensure!(
        health.missing == 0,
        "{path}: {} extents have no intact replica on a node that is up",
        health.missing
    );
    ensure!(
        health.dangling == 0,
        "{path}: {} files or folders refer to what their rings do not have",
        health.dangling
    );
    Ok(printed?)
}
