//! `tarn serve`: one node, in the foreground.

use std::io::Write;
use std::os::unix::process::CommandExt;

use anyhow::Result;

use super::remotes::index_credentials;
use super::signals::stop_signal;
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
        Err(error) if error.is::<node::Restart>() => {
            let mut again = std::process::Command::new(program?);
            let failure = again.args(std::env::args_os().skip(1)).exec();
            Err(anyhow::Error::new(failure).context(error))
        }
        outcome => outcome,
    }
}
