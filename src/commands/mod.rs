//! What each command does.

mod access;
mod accounts;
mod admin;
mod backup;
mod bench;
mod certs;
mod credentials;
mod custody;
mod deploy;
mod download;
mod edit;
mod failures;
mod fsck;
mod globs;
mod input;
mod inspect;
mod jobs;
mod local_access;
mod output;
mod print;
mod remotes;
mod restore;
mod secrets;
mod serve;
mod settings;
mod signals;
mod status;
mod terminal;
mod tiers;
mod tools;
mod up;
mod upload;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use tarn_client::{Client, TraceId};

use self::output::Output;
use crate::cli::{Cli, ClientCommand, Command};
use crate::config::Config;

pub async fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Up(options) => up::up(options, signals::stop_signal()?).await,
        Command::Serve { read_only, set } => {
            serve::run(Config::load_with(&node_file(cli.config), &set)?, read_only).await
        }
        Command::Deploy(options) => deploy::run(&options),
        Command::Restore {
            dir: Some(dir),
            id,
            epoch,
            ..
        } => restore::from_folder(&Config::load(&node_file(cli.config))?, &dir, id, epoch).await,
        Command::Restore { epoch, .. } => {
            restore::from_index(
                &Config::load(&node_file(cli.config))?,
                cli.account,
                epoch,
                Output::new(cli.json),
            )
            .await
        }
        Command::Certs(options) => certs::run(&options),
        Command::Credentials { valid_for } => {
            credentials::print(&Config::load(&node_file(cli.config))?, valid_for).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tarn", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Man { dir } => {
            let pages = std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir));
            pages.with_context(|| dir.display().to_string())
        }
        Command::Client(command) => {
            let mut config = cli
                .config
                .map_or_else(tarn_client::Config::discover, tarn_client::Config::load)?
                .with_environment();
            if let Some(account) = cli.account {
                config = config.account(account);
            }
            let client = Client::connect(config.clone()).await?;
            let id = cli.request_id.unwrap_or_else(TraceId::random);
            let outcome = id
                .scope(Box::pin(use_cluster(command, &client, config, cli.json)))
                .await;
            outcome.map_err(|error| failures::with_id(error, id))
        }
    }
}

fn node_file(file: Option<PathBuf>) -> PathBuf {
    let missing = || {
        Cli::command().error(
            clap::error::ErrorKind::MissingRequiredArgument,
            "name the node's file with --config FILE",
        )
    };
    file.unwrap_or_else(|| missing().exit())
}

async fn use_cluster(
    command: ClientCommand,
    client: &Client,
    config: tarn_client::Config,
    json: bool,
) -> Result<()> {
    use ClientCommand::*;
    let mut output = Output::new(json);
    let out = &mut output;
    let result = match command {
        Env => tools::env(client, &config, out).await,
        HadoopConfig { dir } => tools::hadoop_config(client, &config, &dir).await,
        Bench(options) => bench::run(client, out, options).await,
        Status { wait, timeout } => status::status(client, out, wait.then_some(timeout)).await,
        Console { valid_for } => tools::console(client, &config, out, valid_for).await,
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
        } => fsck::run(client, out, &path, deep, all_accounts).await,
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
    // A closed pipe must not hide the command's own failure.
    let flushed = output.flush();
    result?;
    Ok(flushed?)
}
