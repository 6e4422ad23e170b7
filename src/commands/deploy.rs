//! `tarn deploy`: from a list of hosts to a folder for each, with all that makes it a node.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tarn_proto::settings;
use toml::Table;

use super::certs;
use crate::cli::Deploy;
use crate::config::{Config, Role, assign};
use crate::local;

const CONFIG: &str = "node.toml";
const UNIT: &str = include_str!("../../deploy/systemd/tarn.service");
const INSTALLER: &str = include_str!("../../deploy/systemd/install.sh");
const SCRAPING: &str = include_str!("../../deploy/prometheus/prometheus.yml");
const ALERTS: &str = include_str!("../../deploy/prometheus/alerts.yml");
/// The nodes with the metadata role, and the replicas of an extent.
const COPIES: usize = 3;
const GATEWAY_PORT: u16 = 7700;
const NODE_PORT: u16 = 7701;

/// What the first nodes of a cluster start from.
const FIRST: [&str; 5] = [
    "node.dir=/var/lib/tarn",
    "keys.dir=/var/lib/tarn-keys",
    "tls.ca_file=ca.pem",
    "tls.cert_file=node.pem",
    "tls.key_file=node.key",
];

/// Configurations, by host.
type Nodes = BTreeMap<String, Table>;

struct Host {
    /// The first is its address.
    names: Vec<String>,
    rack: Option<String>,
}

impl Host {
    fn parse(text: &str) -> Result<Self> {
        let (names, rack) = text
            .split_once('/')
            .map_or((text, None), |(names, rack)| (names, Some(rack.into())));
        Ok(Self {
            names: certs::host_names(names)?,
            rack,
        })
    }

    fn name(&self) -> &str {
        &self.names[0]
    }

    /// Where it listens on `port`.
    fn listen(&self, port: u16) -> String {
        match self.name().parse::<Ipv6Addr>() {
            Ok(_) => format!("[::]:{port}"),
            Err(_) => format!("0.0.0.0:{port}"),
        }
    }

    /// Where others find its `port`.
    fn address(&self, port: u16) -> String {
        match self.name().parse::<Ipv6Addr>() {
            Ok(address) => format!("[{address}]:{port}"),
            Err(_) => format!("{}:{port}", self.name()),
        }
    }

    /// What sets it apart from the other nodes.
    fn identity(&self, keeps_metadata: bool) -> Vec<String> {
        let roles = if keeps_metadata {
            "metadata,storage,gateway"
        } else {
            "storage,gateway"
        };
        vec![
            format!("node.name={}", self.name()),
            format!("node.roles={roles}"),
            format!("node.rack={}", self.rack.as_deref().unwrap_or("default")),
            format!("node.listen={}", self.listen(NODE_PORT)),
            format!("node.advertise={}", self.address(NODE_PORT)),
            format!("gateway.listen={}", self.listen(GATEWAY_PORT)),
            format!("gateway.advertise={}", self.address(GATEWAY_PORT)),
        ]
    }
}

fn existing(dir: &Path) -> Result<Nodes> {
    let folders = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let nodes = folders.filter(|folder| folder.path().join(CONFIG).exists());
    let read = |node: std::fs::DirEntry| {
        let file = node.path().join(CONFIG);
        let table = settings::read(&file)?;
        view(&table).with_context(|| file.display().to_string())?;
        Ok((node.file_name().to_string_lossy().into(), table))
    };
    nodes.map(read).collect()
}

/// Unchecked, since the `table` may not be complete yet.
fn view(table: &Table) -> Result<Config> {
    Ok(settings::interpret(table)?)
}

fn metadata_nodes(nodes: &Nodes) -> Result<Vec<Config>> {
    let mut configs = nodes.values().map(view).collect::<Result<Vec<_>>>()?;
    configs.retain(|config| config.has(Role::Metadata));
    Ok(configs)
}

/// Starts from the `nodes` that there are, so that what was set or edited before stays.
fn plan(mut nodes: Nodes, hosts: &[Host], Deploy { remove, set, .. }: &Deploy) -> Result<Nodes> {
    let mut model = nodes.values().next().cloned().unwrap_or_default();
    if nodes.is_empty() {
        assign(&mut model, FIRST)?;
    }
    // A new node's host defaults to its machine's own name.
    if let Some(node) = model.get_mut("node").and_then(toml::Value::as_table_mut) {
        node.remove("host");
    }
    let before = nodes.len();
    let mut seeds = view(&model)?.cluster.seeds;
    // Unless someone has chosen the number of replicas, it grows with the cluster.
    let replicas_follow = before == 0 || before < COPIES && view(&model)?.extent.replicas == before;

    for name in remove {
        let table = nodes
            .remove(name)
            .with_context(|| format!("{name}: there is no such host"))?;
        let gone = view(&table)?;
        seeds.retain(|seed| seed != gone.peer_address());
    }
    for host in hosts {
        let keeps_metadata = metadata_nodes(&nodes)?.len() < COPIES;
        match nodes.get_mut(host.name()) {
            Some(table) => assign(
                table,
                host.rack.iter().map(|rack| format!("node.rack={rack}")),
            )?,
            None => {
                let table = nodes.entry(host.name().into()).or_insert(model.clone());
                assign(table, host.identity(keeps_metadata))?;
                // A lone seed that has lost its folder would found another cluster.
                if keeps_metadata {
                    seeds.push(host.address(NODE_PORT));
                }
            }
        }
    }
    ensure!(
        !seeds.is_empty(),
        "a cluster needs a host with the metadata role"
    );
    let mut shared = vec![format!("cluster.seeds={}", seeds.join(","))];
    if replicas_follow {
        let replicas = nodes.len().clamp(before.min(COPIES), COPIES);
        shared.push(format!("extent.replicas={replicas}"));
    }
    for table in nodes.values_mut() {
        assign(table, shared.iter().chain(set))?;
        // Prometheus finds every node at the same port.
        let config = view(table)?;
        let is_gateway = config.has(Role::Gateway);
        if !is_gateway && config.monitor.listen.is_empty() {
            assign(table, [format!("monitor.listen={}", config.gateway.listen)])?;
        } else if is_gateway && config.monitor.listen == config.gateway.listen {
            assign(table, ["monitor.listen="])?;
        }
    }
    Ok(nodes)
}

/// Where Prometheus finds the node's metrics.
fn target(config: &Config) -> Option<String> {
    let (host, _) = config.peer_address().rsplit_once(':')?;
    let address = config.gateway_address().unwrap_or(&config.monitor.listen);
    Some(format!("{host}:{}", address.rsplit(':').next()?))
}

/// The unit lets the node write to its own folders only.
fn unit(config: &Config) -> Result<String> {
    let mut folders = BTreeSet::from([
        config.node.dir.clone(),
        config.node.dir.join(&config.remote.cache_dir),
    ]);
    folders.extend(config.has(Role::Metadata).then(|| config.keys.dir.clone()));
    folders.extend(config.disks()?.into_iter().map(|disk| disk.folder));
    let urls = config.remote.urls.iter();
    let accounts = BTreeSet::from_iter(
        urls.filter_map(|url| url.strip_prefix("file://"))
            .map(PathBuf::from),
    );
    folders.extend(accounts.iter().cloned());
    let mut lines = String::new();
    let mut mounts = String::new();
    for folder in &folders {
        let shown = folder.to_string_lossy();
        let is_plain = shown
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "/-_.".contains(c))
            && !shown.contains("..");
        let is_hidden = ["/home", "/root", "/tmp", "/var/tmp"]
            .iter()
            .any(|hidden| folder.starts_with(hidden));
        ensure!(
            is_plain && folder.is_absolute() && !is_hidden,
            "{shown}: the unit needs an absolute path of letters, digits and -_. outside /home, /root, /tmp and /var/tmp"
        );
        // Disks may be mounted below the node's folder, so none is left out.
        lines += &format!("ReadWritePaths=-{shown}\n");
        // A bare mount point would pass for a new node, a blank disk or an empty storage account.
        mounts += &format!("RequiresMountsFor={shown}\n");
        if accounts.contains(folder) {
            // For install.sh. systemd ignores keys that start with X-.
            lines += &format!("X-StorageAccount={shown}\n");
        }
    }
    Ok(UNIT
        .replace("ReadWritePaths=-/var/lib/tarn\n", &lines)
        .replace("RequiresMountsFor=/var/lib/tarn\n", &mounts))
}

pub fn run(options: &Deploy) -> Result<()> {
    let Deploy {
        dir,
        hosts,
        remove,
        valid_for,
        ..
    } = options;
    let hosts = hosts
        .iter()
        .map(|host| Host::parse(host))
        .collect::<Result<Vec<_>>>()?;
    let names = hosts
        .iter()
        .map(Host::name)
        .chain(remove.iter().map(String::as_str));
    ensure!(
        BTreeSet::from_iter(names).len() == hosts.len() + remove.len(),
        "a host is named twice"
    );
    certs::check_life(*valid_for)?;
    let mut nodes = Vec::new();
    let mut targets = Vec::new();
    for (name, table) in plan(existing(dir)?, &hosts, options)? {
        let config = Config::from_table(&table).with_context(|| name.clone())?;
        targets.extend(target(&config));
        nodes.push((dir.join(name), unit(&config)?, table));
    }

    let _lock = local::lock(dir)?;
    certs::equip(
        dir,
        hosts.into_iter().map(|host| host.names).collect(),
        *valid_for,
    )?;
    for (node, unit, table) in nodes {
        local::replace(&node.join("tarn.service"), unit.as_bytes())?;
        local::replace(&node.join("install.sh"), INSTALLER.as_bytes())?;
        local::write_settings(&node.join(CONFIG), &table)?;
    }
    for name in remove {
        std::fs::remove_dir_all(dir.join(name)).with_context(|| name.clone())?;
    }
    let scraping = SCRAPING.replace(
        "targets: []",
        &format!("targets: {}", serde_json::json!(targets)),
    );
    local::replace(&dir.join("prometheus.yml"), scraping.as_bytes())?;
    local::replace(&dir.join("alerts.yml"), ALERTS.as_bytes())?;
    crate::tell(&format!(
        "copy each folder in {} to its host, and run its install.sh there as root; keep the rest, and keep it secret",
        dir.display()
    ));
    Ok(())
}
