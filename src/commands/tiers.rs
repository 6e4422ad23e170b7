//! `tarn tier`.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tarn_client::{Client, TierPolicy, TierProgress};

use super::output::{Output, size};
use crate::cli::{TierCommand, Units};

pub async fn run(client: &Client, out: &mut Output, command: TierCommand) -> Result<()> {
    match command {
        TierCommand::Set {
            path,
            policy,
            replicas,
            remote_copies,
            wait,
        } => {
            client
                .set_tier(
                    &path,
                    Some(TierPolicy {
                        replicas: replicas.unwrap_or(0),
                        remote_copies,
                        ..policy
                    }),
                )
                .await?;
            if wait {
                require_all(&path, &client.apply_tiers(&path).await?)
            } else {
                Ok(())
            }
        }
        TierCommand::Unset { path } => Ok(client.set_tier(&path, None).await?),
        TierCommand::Show { path, units } => show(client, out, &path, units).await,
        TierCommand::Apply { path } => {
            report(out, &path, "moved", client.apply_tiers(&path).await?)
        }
        TierCommand::Prefetch { path } => {
            report(out, &path, "fetched", client.prefetch(&path).await?)
        }
    }
}

fn require_all(path: &str, progress: &TierProgress) -> Result<()> {
    progress.outcome().context(path.to_owned())
}

fn report(out: &mut Output, path: &str, verb: &str, progress: TierProgress) -> Result<()> {
    let TierProgress {
        extents,
        bytes,
        failed,
        ..
    } = progress;
    out.item(
        || json!({"extents": extents, "bytes": bytes, "failed": failed}),
        || format!("{verb} {extents} extents of {bytes} bytes"),
    )?;
    require_all(path, &progress)
}

async fn show(client: &Client, out: &mut Output, path: &str, units: Units) -> Result<()> {
    let tier = client.tier(path).await?;
    let summary = client.summarize_tiers(path).await?;
    let bytes = [
        ("ssd", summary.ssd),
        ("hdd", summary.hdd),
        ("remote", summary.remote),
        ("pending", summary.pending),
    ];
    let policy = tier.policy;
    let replicas = policy
        .map(|policy| policy.replicas)
        .filter(|replicas| *replicas > 0);
    let value = || {
        json!({
            "path": path,
            "tier": policy.map(|policy| policy.tier().name()),
            "policy": policy.map(|policy| policy.to_string()),
            "replicas": replicas,
            "remote_copies": policy.map(|policy| policy.copies()),
            "inherited": tier.inherited,
            "bytes": bytes.into_iter().collect::<Value>(),
        })
    };
    let text = || {
        let mut parts = vec![policy.map_or("none".into(), |policy| policy.to_string())];
        parts.extend(replicas.map(|replicas| format!("{replicas} replicas")));
        parts.extend(
            policy
                .filter(|policy| policy.copies() > 1)
                .map(|policy| format!("{} remote copies", policy.copies())),
        );
        parts.extend(tier.inherited.then(|| "inherited".into()));
        let mut text = format!("policy   {}", parts.join("; "));
        for (name, bytes) in bytes {
            text += &format!("\n{name:8} {}", size(bytes, units));
        }
        text
    };
    Ok(out.item(value, text)?)
}
