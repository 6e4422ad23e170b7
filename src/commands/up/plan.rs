//! The configuration files of a cluster on loopback.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tarn_proto::settings;
use toml::Table;

use crate::cli::Up;
use crate::config::{Config, Role};
use crate::node::{self, folder};

const FIRST_PORT: u16 = 7700;
const PORTS_PER_NODE: u16 = 5;
const RING_MEMBERS: u16 = 3;

/// A cluster's nodes, checked but not yet written.
pub struct Plan {
    pub dir: PathBuf,
    pub nodes: Vec<PlannedNode>,
}

pub struct PlannedNode {
    pub file: PathBuf,
    pub config: Config,
    table: Table,
}

fn config_file(dir: &Path, number: u16) -> PathBuf {
    dir.join(format!("node-{number}/config.toml"))
}

impl Plan {
    /// Starts from the files that `dir` has, so that what was set or edited before stays.
    pub fn new(dir: PathBuf, options: &Up) -> Result<Self> {
        let existing = (1..u16::MAX)
            .take_while(|number| config_file(&dir, *number).exists())
            .count() as u16;
        let count = options.nodes.unwrap_or(existing.max(1));
        ensure!(
            existing == 0 || count == existing,
            "{}: holds a cluster of {existing}; leave out --nodes",
            dir.display()
        );
        let plan_node = |number| {
            let file = config_file(&dir, number);
            let (mut table, mut assignments) = match existing {
                0 => (Table::new(), identity(number, count)),
                _ => (settings::read(&file)?, Vec::new()),
            };
            if existing == 0 || options.port.is_some() {
                assignments.extend(addresses(number, count, options.port.unwrap_or(FIRST_PORT)));
            }
            for assignment in assignments.iter().chain(&options.set) {
                settings::assign::<Config>(&mut table, assignment)?;
            }
            let config = Config::from_table(&table);
            let config = if existing == 0 {
                config?
            } else {
                config.with_context(|| file.display().to_string())?
            };
            Ok(PlannedNode {
                file,
                config,
                table,
            })
        };
        Ok(Self {
            nodes: (1..=count).map(plan_node).collect::<Result<_>>()?,
            dir,
        })
    }

    pub fn gateways(&self) -> Vec<&str> {
        self.nodes
            .iter()
            .filter_map(|node| node.config.gateway_address())
            .collect()
    }

    pub fn client_file(&self) -> PathBuf {
        self.dir.join("client.toml")
    }

    pub async fn check_ports(&self) -> Result<()> {
        for PlannedNode { config, .. } in &self.nodes {
            node::listen(&config.node.listen).await?;
            if config.has(Role::Gateway) {
                node::listen(&config.gateway.listen).await?;
            }
        }
        Ok(())
    }

    pub fn write(&self) -> Result<()> {
        // Last to first, so that a folder whose first file exists is complete.
        for PlannedNode { file, table, .. } in self.nodes.iter().rev() {
            let _unused = folder::lock(&file.with_file_name(""))?;
            write_if_changed(file, table)?;
        }
        let mut client = settings::read(&self.client_file()).unwrap_or_default();
        client.insert("gateways".into(), self.gateways().into());
        write_if_changed(&self.client_file(), &client)
    }
}

/// Leaves a file's comments alone where it can.
fn write_if_changed(file: &Path, table: &Table) -> Result<()> {
    match settings::read(file) {
        Ok(current) if current == *table => Ok(()),
        _ => folder::replace(file, table.to_string().as_bytes()),
    }
}

fn identity(number: u16, count: u16) -> Vec<String> {
    let roles = if number <= RING_MEMBERS {
        "metadata,storage,gateway"
    } else {
        "storage,gateway"
    };
    vec![
        format!("node.name=node-{number}"),
        format!("node.roles={roles}"),
        "node.host=localhost".into(),
        format!("extent.replicas={}", count.min(3)),
    ]
}

fn addresses(number: u16, count: u16, first_port: u16) -> [String; 3] {
    let address = |number: u16, offset: u16| {
        format!(
            "127.0.0.1:{}",
            first_port + (number - 1) * PORTS_PER_NODE + offset
        )
    };
    let seeds: Vec<_> = (1..=count.min(RING_MEMBERS))
        .map(|seed| address(seed, 1))
        .collect();
    [
        format!("gateway.listen={}", address(number, 0)),
        format!("node.listen={}", address(number, 1)),
        format!("cluster.seeds={}", seeds.join(",")),
    ]
}
