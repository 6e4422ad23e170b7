//! What each command does.

mod access;
mod accounts;
mod admin;
mod backup;
mod bench;
mod certs;
mod credentials;
mod custody;
mod download;
mod edit;
mod globs;
mod inspect;
mod jobs;
mod output;
mod print;
mod restore;
mod secrets;
mod status;
mod tiers;
mod tools;
mod up;
mod upload;

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::CommandFactory;
use futures::{Stream, StreamExt};
use tarn_client::Client;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use self::output::Output;
use crate::cli::{Cli, ClientCommand, Command};
use crate::config::Config;
use crate::node;

pub async fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Up(options) => up::up(options, stop_signal()?).await,
        Command::Serve { read_only } => serve(node_config(cli.config)?, read_only).await,
        Command::Restore {
            dir: Some(dir),
            id,
            epoch,
            ..
        } => restore::from_folder(&node_config(cli.config)?, &dir, id, epoch).await,
        Command::Restore { epoch, .. } => {
            restore::from_index(
                &node_config(cli.config)?,
                cli.account,
                epoch,
                Output::new(cli.json),
            )
            .await
        }
        Command::Certs(options) => certs::run(&options),
        Command::Credentials { valid_for } => {
            credentials::print(&node_config(cli.config)?, valid_for).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tarn", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Client(command) => {
            use_cluster(command, cli.config.as_deref(), cli.account, cli.json).await
        }
    }
}

async fn serve(config: Config, read_only: bool) -> Result<()> {
    let address = config.gateway_address().unwrap_or(config.peer_address());
    let ready = format!("ready: {} serves at {address}", config.node.name);
    let joined = || drop(writeln!(std::io::stdout(), "{ready}"));
    let program = std::env::current_exe();
    start_log(&config)?;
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

async fn index_credentials(config: &Config) -> Result<BTreeMap<String, String>> {
    match &config.index.credentials_file {
        file if file.as_os_str().is_empty() => Ok(BTreeMap::new()),
        file => tiers::read_credentials(file).await,
    }
}

fn node_config(file: Option<PathBuf>) -> Result<Config> {
    let missing = || {
        Cli::command().error(
            clap::error::ErrorKind::MissingRequiredArgument,
            "name the node's file with --config FILE",
        )
    };
    Config::load(&file.unwrap_or_else(|| missing().exit()))
}

async fn use_cluster(
    command: ClientCommand,
    config: Option<&Path>,
    account: Option<String>,
    json: bool,
) -> Result<()> {
    use ClientCommand::*;
    let config = config.map_or_else(tarn_client::Config::discover, tarn_client::Config::load)?;
    let config = account
        .into_iter()
        .fold(config.with_environment(), tarn_client::Config::account);
    let client = &Client::connect(config.clone()).await?;
    let mut output = Output::new(json);
    let out = &mut output;
    let result = match command {
        Env => tools::env(client, &config, out).await,
        HadoopConfig { dir } => tools::hadoop_config(client, &config, &dir).await,
        Bench(options) => bench::run(client, out, options).await,
        Status => status::status(client, out).await,
        Df { units } => status::df(client, out, units).await,
        Mkdir {
            parents,
            mode,
            paths,
        } => edit::mkdir(client, paths, parents, mode).await,
        Mv {
            force,
            sources,
            destination,
        } => edit::mv(client, sources, &destination, force).await,
        Rm {
            recursive,
            force,
            paths,
        } => edit::rm(client, paths, recursive, force).await,
        Put {
            copy,
            sources,
            destination,
        } => upload::put(client, sources, &destination, copy).await,
        Get {
            sources,
            destination,
            ..
        } if destination == Path::new("-") => print::cat(client, out, sources, 0, None).await,
        Get {
            copy,
            sources,
            destination,
        } => download::get(client, sources, &destination, copy).await,
        Append {
            path,
            local,
            offset,
        } => upload::append(client, &path, &local, offset).await,
        Concat { target, sources } => edit::concat(client, &target, sources).await,
        Cat {
            paths,
            offset,
            length,
        } => print::cat(client, out, paths, offset, length).await,
        Tail(options) => print::tail(client, out, options).await,
        Ls(options) => inspect::ls(client, out, options).await,
        Stat { path } => inspect::stat(client, out, path).await,
        Du { units, paths } => inspect::du(client, out, paths, units).await,
        Locate { path } => inspect::locate(client, out, path).await,
        Seal { paths } => edit::seal(client, paths).await,
        Truncate { path, length } => Ok(client.truncate(&path, length).await?),
        Undelete {
            path: Some(path),
            to,
            ..
        } => edit::undelete(client, &path, to).await,
        Undelete { path: None, .. } => inspect::deleted(client, out).await,
        Expire { path, duration } => edit::expire(client, path, duration.0).await,
        Fsck {
            path,
            deep,
            all_accounts,
        } => status::fsck(client, out, &path, deep, all_accounts).await,
        Access(command) => access::run(client, out, command).await,
        Tier(command) => tiers::run(client, out, command).await,
        Job(command) => jobs::run(client, out, command).await,
        Whoami => accounts::whoami(client, out).await,
        Secret(command) => secrets::run(client, out, command).await,
        Admin(command) => admin::run(client, out, command).await,
        Touch { date, paths } => edit::touch(client, paths, date).await,
        Xattr {
            delete: true,
            path,
            name: Some(name),
            ..
        } => Ok(client.remove_attribute(&path, &name).await?),
        Xattr {
            path,
            name: Some(name),
            value: Some(value),
            ..
        } => Ok(client.set_attribute(&path, &name, value).await?),
        Xattr { path, name, .. } => inspect::attributes(client, out, &path, name).await,
    };
    result.and(Ok(output.flush()?))
}

/// Goes on after a path that fails, as the shell's tools do, unless the rest would fail too.
async fn each(outcomes: impl Stream<Item = Result<()>>) -> Result<()> {
    let (mut outcomes, mut failed) = (std::pin::pin!(outcomes), false);
    while let Some(outcome) = outcomes.next().await {
        let Err(error) = outcome else { continue };
        if crate::is_closed_pipe(&error)
            || error
                .downcast_ref()
                .is_some_and(tarn_client::Error::is_transient)
        {
            return Err(error);
        }
        crate::report(&error);
        failed = true;
    }
    if failed {
        Err(crate::Reported.into())
    } else {
        Ok(())
    }
}

/// Listens for SIGINT and SIGTERM from now on, and ends at the first.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

fn start_log(config: &Config) -> Result<()> {
    let level: Level = config.log.level.parse()?;
    // Libraries report every refused connection and lost election, which is routine here.
    let libraries = (level == Level::TRACE).then_some(Level::INFO);
    let filter = Targets::new()
        .with_target("tarn", level)
        // It logs every refusal, and presigned URLs with it.
        .with_target("s3s", LevelFilter::OFF)
        .with_default(libraries);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal());
    Ok(tracing_subscriber::registry()
        .with(format.log_internal_errors(false))
        .with(filter)
        .try_init()?)
}
