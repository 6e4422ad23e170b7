//! `tarn serve`: one node, in the foreground.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::process::CommandExt;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use super::tiers;
use crate::config::Config;
use crate::node;

pub async fn run(config: Config, read_only: bool) -> Result<()> {
    let address = config.gateway_address().unwrap_or(config.peer_address());
    let ready = format!("ready: {} serves at {address}", config.node.name);
    let joined = || drop(writeln!(std::io::stdout(), "{ready}"));
    let program = std::env::current_exe();
    crate::log::start(&config)?;
    if read_only {
        let credentials = index_credentials(&config).await?;
        return node::read_only::run(config, credentials, joined, stop_signal()?).await;
    }
    match node::run(config, joined, stop_signal()?).await {
        // A new image of the process keeps its id, and nothing that it had cached or open.
        Err(error) if error.is::<node::Restored>() => {
            tracing::info!("the cluster was restored from a backup; starting again");
            let mut again = std::process::Command::new(program?);
            let failure = again.args(std::env::args_os().skip(1)).exec();
            Err(anyhow::Error::new(failure).context(error))
        }
        outcome => outcome,
    }
}

pub async fn index_credentials(config: &Config) -> Result<BTreeMap<String, String>> {
    match &config.index.credentials_file {
        file if file.as_os_str().is_empty() => Ok(BTreeMap::new()),
        file => tiers::read_credentials(file).await,
    }
}

/// Listens for SIGINT and SIGTERM from now on, and ends at the first.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
