//! `tarn admin settings` and `tarn admin set`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use tarn_client::Client;
use tarn_proto::json;
use tarn_proto::text::Escaped;

use super::output::{Output, table};

pub async fn list(client: &Client, out: &mut Output) -> Result<()> {
    let settings = client.admin().settings().await?;
    let rows = settings.iter().map(|setting| {
        let differing = setting
            .differing
            .iter()
            .map(|(node, value)| format!("{node}: {value}"));
        let source = if setting.pinned { "admin set" } else { "files" };
        [
            setting.key.clone(),
            setting.value.clone(),
            source.to_owned(),
            Vec::from_iter(differing).join(", "),
        ]
    });
    Ok(out.item(
        || settings.iter().map(json::setting).collect(),
        || table(["KEY", "VALUE", "FROM", "FILES THAT DIFFER"], rows),
    )?)
}

pub async fn set(client: &Client, assignments: &[String]) -> Result<()> {
    let mut values = BTreeMap::new();
    for assignment in assignments {
        let (key, value) = assignment
            .split_once('=')
            .with_context(|| format!("\"{}\" is not KEY=VALUE", Escaped(assignment)))?;
        // A value that is copied from a configuration file has its quotes.
        let earlier = values.insert(key.trim(), value.trim().trim_matches(['"', '\'']));
        ensure!(earlier.is_none(), "{} is set twice", Escaped(key.trim()));
    }
    Ok(client.admin().set(values).await?)
}
