//! The configuration files of a cluster on loopback.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tarn_proto::settings;
use toml::Table;

use crate::cli::Up;
use crate::commands::{certs, credentials};
use crate::config::{Config, Role, assign};
use crate::{local, node};

const FIRST_PORT: u16 = 7700;
const PORTS_PER_NODE: u16 = 5;
/// How many ports a cluster may use, from its first.
const PORTS: u16 = 200;
const RING_MEMBERS: u16 = 3;
const REPLICAS: u16 = 3;

/// A cluster's nodes, checked but not yet written.
pub struct Plan {
    pub dir: PathBuf,
    pub nodes: Vec<PlannedNode>,
    tls: bool,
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
            count >= existing,
            "{}: holds {existing} nodes; drain and remove one to shrink it",
            dir.display()
        );
        let first = (existing > 0)
            .then(|| Config::load(&config_file(&dir, 1)))
            .transpose()?;
        let old_port = first
            .as_ref()
            .and_then(|first| first.gateway.listen.rsplit(':').next()?.parse().ok())
            .filter(|port| *port <= u16::MAX - (PORTS - 1));
        let default_replicas =
            first.is_none_or(|first| first.extent.replicas == usize::from(existing.min(REPLICAS)));
        let plan_node = |number: u16| {
            let file = config_file(&dir, number);
            let is_new = number > existing;
            let mut table = if existing == 0 {
                Table::new()
            } else if is_new {
                // A node that joins starts from the settings of the first.
                settings::read(&config_file(&dir, 1))?
            } else {
                settings::read(&file)?
            };
            let mut assignments = if is_new { identity(number) } else { Vec::new() };
            if count > existing && default_replicas {
                assignments.push(format!("extent.replicas={}", count.min(REPLICAS)));
            }
            if count > existing || options.port.is_some() {
                assignments.extend(addresses(
                    number,
                    count,
                    options.port.or(old_port).unwrap_or(FIRST_PORT),
                ));
            }
            if options.tls {
                assignments.extend(
                    [
                        "ca_file=../tls/ca.pem",
                        "cert_file=../tls/nodes/node.pem",
                        "key_file=../tls/nodes/node.key",
                    ]
                    .map(|key| format!("tls.{key}")),
                );
            }
            assign(&mut table, assignments.iter().chain(&options.set))?;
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
            tls: options.tls,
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
            let _lock = local::lock(&file.with_file_name(""))?;
            local::write_settings(file, table)?;
        }
        let first = Config::load(&self.nodes[0].file)?;
        first.provide_cluster_key()?;
        let tls = self.dir.join("tls");
        if self.tls && !first.tls.cert_file.exists() {
            tarn_proto::folders::create_durably(&tls)?;
            certs::issue(
                &tls,
                &tls.join("nodes"),
                vec!["127.0.0.1".into(), "localhost".into()],
                certs::LONGEST_LIFE,
            )?;
        }
        self.update_client(credentials::client_settings(&first, self.gateways()))
    }

    pub fn update_client(
        &self,
        settings: impl IntoIterator<Item = (String, toml::Value)>,
    ) -> Result<()> {
        let file = self.client_file();
        let mut client = if file.exists() {
            settings::read(&file)?
        } else {
            toml::Table::new()
        };
        client.extend(settings);
        local::write_settings(&file, &client)
    }
}

fn identity(number: u16) -> Vec<String> {
    let roles = if number <= RING_MEMBERS {
        "metadata,storage,gateway"
    } else {
        "storage,gateway"
    };
    vec![
        format!("node.name=node-{number}"),
        format!("node.roles={roles}"),
        "node.host=localhost".into(),
        // One disk plays both parts, so that tiers can be tried.
        "storage.disks=ssd:data,hdd:data/hdd".into(),
        // Outside every node's folder.
        "cluster.key_file=../keys/cluster.key".into(),
        "keys.dir=../keys/accounts".into(),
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
