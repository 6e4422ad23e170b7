//! `tarn up`: a cluster on this machine, in the foreground.

mod plan;

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::{join_all, select_all};
use rustix::process::{Pid, Signal, kill_process};
use tarn_client::{Client, ClusterStatus, Error, NodeState};
use tarn_proto::{ErrorKind, token, transport};
use tokio::process::{Child, Command};

use self::plan::{Plan, PlannedNode};
use super::credentials;
use crate::cli::Up;
use crate::config::Config;
use crate::{local, node};

const START_TIMEOUT: Duration = Duration::from_secs(120);
/// On top of the time that a gateway gives its requests.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn up(options: Up, stop: impl Future<Output = ()>) -> Result<()> {
    let dir = options
        .dir
        .clone()
        .or_else(tarn_client::Config::default_folder)
        .context("there is no home folder; use --dir")?;
    let plan = Plan::new(std::path::absolute(dir)?, &options)?;
    // A folder that is in use explains busy ports, but busy ports must not leave a new folder behind.
    if !plan.dir.exists() {
        plan.check_ports().await?;
    }
    let _lock = local::lock(&plan.dir)?;
    plan.check_ports().await?;
    plan.write()?;

    if let [only] = &plan.nodes[..] {
        let config = Config::load(&only.file)?;
        crate::log::start(&config)?;
        let announce = async {
            announce(&plan, vec![only]).await?;
            std::future::pending().await
        };
        return tokio::select! {
            result = node::run(config, || {}, stop) => result,
            result = announce => result,
        };
    }
    let mut nodes = Vec::new();
    let outcome = tokio::select! {
        // A terminal's interrupt reaches the nodes too, whose ends are then no news.
        biased;
        () = stop => Ok(()),
        result = supervise(&plan, &mut nodes) => result,
    };
    join_all(nodes.iter_mut().map(Process::stop)).await;
    outcome
}

/// Starts the nodes, and then tells of those that end.
async fn supervise(plan: &Plan, nodes: &mut Vec<Process>) -> Result<()> {
    for node in &plan.nodes {
        nodes.push(Process::start(node)?);
    }
    loop {
        let running = plan
            .nodes
            .iter()
            .filter(|node| nodes.iter().any(|process| process.file == node.file))
            .collect();
        let ended = tokio::select! {
            ended = next_to_end(nodes) => ended,
            result = announce(plan, running) => break result?,
        };
        // A node that was removed from the cluster says so, and stays out.
        ensure!(
            ended.last_words().contains("was removed"),
            "{} did not start: {}",
            ended.name,
            ended.last_words()
        );
    }
    loop {
        let Process { name, file, .. } = next_to_end(nodes).await;
        crate::tell(&format!(
            "{name} has stopped; restart it with: tarn serve --config {}",
            file.display()
        ));
    }
}

async fn next_to_end(nodes: &mut Vec<Process>) -> Process {
    if nodes.is_empty() {
        return std::future::pending().await;
    }
    let (_, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.child.wait()))).await;
    nodes.remove(index)
}

/// Waits until every gateway sees every node and a leader for every ring, and says so.
async fn announce(plan: &Plan, running: Vec<&PlannedNode>) -> Result<()> {
    let gateways = running
        .iter()
        .filter(|node| node.config.gateway_address().is_some());
    let gateways: Vec<_> = gateways
        .map(|node| Config::load(&node.file))
        .collect::<Result<_>>()?;
    for gateway in &gateways {
        let founder = credentials::founder(gateway)?.retry_for(Duration::ZERO);
        let check = || async {
            let client = Client::connect(founder.clone()).await?;
            require_ready(&client.status().await?, running.len())
        };
        transport::retry(START_TIMEOUT, check)
            .await
            .context("the cluster did not become ready")?;
    }
    if let Some(gateway) = gateways.first() {
        provide_token(plan, gateway).await?;
    }
    let nodes = if running.len() == 1 {
        "1 node".to_owned()
    } else {
        format!("{} nodes", running.len())
    };
    writeln!(
        std::io::stdout(),
        "ready: {nodes} in {}, at {}",
        plan.dir.display(),
        plan.gateways().join(", ")
    )
    .ok();
    if tarn_client::Config::default_folder().as_ref() != Some(&plan.dir) {
        crate::tell(&format!(
            "to use this cluster, set TARN_CONFIG to {}",
            plan.client_file().display()
        ));
    }
    Ok(())
}

fn require_ready(status: &ClusterStatus, running: usize) -> tarn_client::Result<()> {
    let up = status
        .nodes
        .iter()
        .filter(|node| node.state() != NodeState::Down)
        .count();
    let obstacle = if up < running {
        format!("only {up} nodes are up")
    } else if let Some(ring) = status.rings.iter().find(|ring| ring.leader.is_empty()) {
        format!("ring {} has no leader", ring.id)
    } else if !super::status::rings_have_their_members(status) {
        "the rings are changing members".into()
    } else if let Some(node) = status.nodes.iter().find(|node| !node.unready.is_empty()) {
        format!("{}: {}", node.name, node.unready)
    } else {
        return Ok(());
    };
    Err(Error::unavailable(obstacle))
}

/// Gives the client's file an administrator's token, unless the one that it has is good.
async fn provide_token(plan: &Plan, gateway: &Config) -> Result<()> {
    let client = Client::connect(tarn_client::Config::load(plan.client_file())?).await?;
    if client
        .stat("/")
        .await
        .is_err_and(|error| error.kind() == ErrorKind::Unauthenticated)
    {
        let token = credentials::issue(gateway, token::LONGEST_LIFE).await?;
        plan.update_client([("token".into(), token.into())])?;
    }
    Ok(())
}

/// A node that runs as a child of this process.
struct Process {
    name: String,
    file: PathBuf,
    child: Child,
    patience: Duration,
}

impl Process {
    fn start(node: &PlannedNode) -> Result<Self> {
        let log = node.file.with_file_name("log");
        let log = File::options()
            .create(true)
            .append(true)
            .open(&log)
            .with_context(|| log.display().to_string())?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["serve", "--config"])
            .arg(&node.file)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        Ok(Self {
            name: node.config.node.name.clone(),
            file: node.file.clone(),
            patience: node.config.gateway.stop_notice.0
                + node.config.gateway.stop_timeout.0
                + STOP_TIMEOUT,
            child: command.kill_on_drop(true).spawn()?,
        })
    }

    fn last_words(&self) -> String {
        let log = fs::read_to_string(self.file.with_file_name("log")).unwrap_or_default();
        log.lines()
            .last()
            .unwrap_or("its log is empty")
            .trim_start_matches("tarn: ")
            .to_owned()
    }

    async fn stop(&mut self) {
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            // A process that was suspended has to run to notice.
            kill_process(pid, Signal::TERM)
                .and_then(|()| kill_process(pid, Signal::CONT))
                .ok();
        }
        if tokio::time::timeout(self.patience, self.child.wait())
            .await
            .is_err()
        {
            self.child.kill().await.ok();
        }
    }
}
