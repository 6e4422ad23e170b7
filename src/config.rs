//! A node's configuration file. docs/configuration.md explains every key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tarn_datanode::DiskOptions;
use tarn_proto::block::Compression;
use tarn_proto::settings::{self, Size, Span};
use tarn_proto::transport;

/// Declares the file's sections, each key beside its default.
macro_rules! sections {
    ($($section:ident: $name:ident { $($key:ident: $type:ty = $default:expr,)* })*) => {
        #[derive(Clone, Debug, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Config {
            $(pub $section: $name,)*
        }
        $(
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(default)]
            pub struct $name {
                $(pub $key: $type,)*
            }

            impl Default for $name {
                fn default() -> Self {
                    Self { $($key: $default,)* }
                }
            }
        )*
    };
}

sections! {
    cluster: ClusterSection {
        name: String = "tarn".into(),
        seeds: Vec<String> = Vec::new(),
        down_after: Span = seconds(3),
    }
    node: NodeSection {
        name: String = host_name(),
        dir: PathBuf = ".".into(),
        host: String = host_name(),
        rack: String = "default".into(),
        roles: Vec<Role> = vec![Role::Metadata, Role::Storage, Role::Gateway],
        listen: String = "127.0.0.1:7701".into(),
        advertise: String = String::new(),
        connect_from: String = String::new(),
    }
    gateway: GatewaySection {
        listen: String = "127.0.0.1:7700".into(),
        advertise: String = String::new(),
    }
    storage: StorageSection {
        disks: Vec<String> = vec!["ssd:data".into()],
        reserve: Size = Size(128 << 20),
    }
    extent: ExtentSection {
        max_size: Size = Size(256 << 20),
        replicas: usize = 3,
        min_replicas: usize = 2,
        tier: String = "ssd".into(),
        compression: Compression = Compression::Lz4,
    }
    writer: WriterSection {
        lease_timeout: Span = seconds(20),
        tail_idle: Span = seconds(30),
    }
    repair: RepairSection {
        dead_after: Span = seconds(5 * 60),
    }
    scrub: ScrubSection {
        rate: Size = Size(16 << 20),
        every: Span = seconds(7 * 86_400),
    }
    gc: GcSection {
        retention: Span = seconds(86_400),
    }
    balancer: BalancerSection {
        every: Span = seconds(10),
        size_gap: u64 = 1_000_000,
        load_gap: u64 = 2000,
    }
    ring: RingSection {
        heartbeat: Span = Span(Duration::from_millis(200)),
        election_timeout: Span = seconds(1),
        snapshot_every: u64 = 50_000,
        cache_size: Size = Size(128 << 20),
    }
    log: LogSection {
        level: String = "info".into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Metadata,
    Storage,
    Gateway,
}

fn seconds(seconds: u64) -> Span {
    Span(Duration::from_secs(seconds))
}

fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

impl Config {
    /// Reads and checks `file`. A relative `node.dir` starts at the file's folder.
    pub fn load(file: &Path) -> Result<Self> {
        let mut config =
            Self::from_table(&settings::read(file)?).with_context(|| file.display().to_string())?;
        config.node.dir = std::path::absolute(file.with_file_name("").join(&config.node.dir))?;
        Ok(config)
    }

    pub fn from_table(table: &toml::Table) -> Result<Self> {
        let config: Self = settings::interpret(table)?;
        config.check()?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        let Self {
            cluster,
            node,
            extent,
            writer,
            ring,
            ..
        } = self;
        let names = [
            ("cluster.name", &cluster.name),
            ("node.name", &node.name),
            ("node.host", &node.host),
            ("node.rack", &node.rack),
        ];
        for (key, name) in names {
            ensure!(
                (1..=255).contains(&name.len()) && !name.contains(char::is_control),
                "{key} must be 1 to 255 bytes of plain text"
            );
        }
        ensure!(
            !node.roles.is_empty(),
            "node.roles must name at least one role"
        );
        ensure!(
            self.has(Role::Metadata) || !cluster.seeds.is_empty(),
            "a node without the metadata role needs cluster.seeds"
        );
        for address in cluster
            .seeds
            .iter()
            .map(String::as_str)
            .chain([self.peer_address()])
            .chain(self.gateway_address())
        {
            let host = transport::endpoint(address)?
                .uri()
                .host()
                .unwrap_or_default()
                .to_owned();
            ensure!(
                host != "0.0.0.0" && host != "[::]",
                "others cannot call {address}; set the advertise key beside it"
            );
        }
        ensure!(
            !self.disks()?.is_empty() || !self.has(Role::Storage),
            "the storage role needs storage.disks"
        );
        ensure!(
            (64 << 10..=4 << 30).contains(&extent.max_size.0),
            "extent.max_size must be from 64KiB to 4GiB"
        );
        ensure!(
            (1..=16).contains(&extent.replicas) && extent.min_replicas > 0,
            "an extent must have from 1 to 16 replicas"
        );
        self.gateway_options()?;
        self.connect_from()?;
        ensure!(
            self.scrub.rate.0 >= 1024 && self.scrub.every.0.as_secs() > 0,
            "scrub.rate must be at least 1KiB, and scrub.every at least 1s"
        );
        ensure!(
            self.gc.retention.0.as_secs() <= 3650 * 86_400,
            "gc.retention must be at most 3650d"
        );
        // Below two shipments, a move could overshoot and call for moving back.
        ensure!(
            self.balancer.size_gap >= 1000,
            "balancer.size_gap must be at least 1000"
        );
        ensure!(
            self.balancer.load_gap >= 50,
            "balancer.load_gap must be at least 50"
        );
        let times = [
            ("cluster.down_after", cluster.down_after),
            ("writer.lease_timeout", writer.lease_timeout),
            ("writer.tail_idle", writer.tail_idle),
            ("balancer.every", self.balancer.every),
        ];
        for (key, Span(time)) in times {
            ensure!(
                (1..=86_400).contains(&time.as_secs()),
                "{key} must be from 1s to 1d"
            );
        }
        ensure!(
            (10..=60_000).contains(&ring.heartbeat.0.as_millis()),
            "ring.heartbeat must be from 10ms to 1m"
        );
        ensure!(
            (3 * ring.heartbeat.0..=Duration::from_secs(3600)).contains(&ring.election_timeout.0),
            "ring.election_timeout must be from three times ring.heartbeat to 1h"
        );
        ensure!(
            (1..=1_000_000_000).contains(&ring.snapshot_every),
            "ring.snapshot_every must be from 1 to 1000000000"
        );
        self.log
            .level
            .parse::<tracing::Level>()
            .ok()
            .context("log.level must be error, warn, info, debug or trace")?;
        Ok(())
    }

    pub fn has(&self, role: Role) -> bool {
        self.node.roles.contains(&role)
    }

    /// Where other nodes call this one.
    pub fn peer_address(&self) -> &str {
        if self.node.advertise.is_empty() {
            &self.node.listen
        } else {
            &self.node.advertise
        }
    }

    /// Where clients call this node, if they can.
    pub fn gateway_address(&self) -> Option<&str> {
        let GatewaySection { listen, advertise } = &self.gateway;
        self.has(Role::Gateway).then_some(if advertise.is_empty() {
            listen
        } else {
            advertise
        })
    }

    pub fn disks(&self) -> Result<Vec<DiskOptions>> {
        let disk = |text: &String| {
            let (tier, folder) = text
                .split_once(':')
                .with_context(|| format!("{text:?} is not TIER:FOLDER, such as ssd:/mnt/a"))?;
            Ok(DiskOptions {
                folder: self.node.dir.join(folder),
                tier: tier.parse()?,
                reserve: self.storage.reserve.0,
            })
        };
        let disks = self
            .storage
            .disks
            .iter()
            .filter(|_| self.has(Role::Storage));
        disks
            .map(disk)
            .collect::<Result<_>>()
            .context("storage.disks")
    }

    pub fn connect_from(&self) -> Result<Option<std::net::IpAddr>> {
        let text = Some(&self.node.connect_from).filter(|text| !text.is_empty());
        text.map(|text| text.parse())
            .transpose()
            .context("node.connect_from")
    }

    pub fn datanode_options(&self) -> Result<tarn_datanode::Options> {
        Ok(tarn_datanode::Options {
            disks: self.disks()?,
            scrub_rate: self.scrub.rate.0,
            scrub_every: self.scrub.every.0,
            retention: self.gc.retention.0,
        })
    }

    pub fn metaserver_options(&self) -> tarn_metaserver::Options {
        let ring = tarn_metaserver::RingOptions {
            heartbeat: self.ring.heartbeat.0,
            election_timeout: self.ring.election_timeout.0,
            snapshot_every: self.ring.snapshot_every,
            cache_bytes: self.ring.cache_size.0 as usize,
        };
        tarn_metaserver::Options {
            ring,
            down_after: self.cluster.down_after.0,
        }
    }

    pub fn gateway_options(&self) -> Result<tarn_gateway::Options> {
        Ok(tarn_gateway::Options {
            cluster: self.cluster.name.clone(),
            extent_bytes: self.extent.max_size.0,
            replicas: self.extent.replicas,
            min_replicas: self.extent.min_replicas.min(self.extent.replicas),
            tier: self.extent.tier.parse().context("extent.tier")?,
            compression: self.extent.compression,
            lease_timeout: self.writer.lease_timeout.0,
            tail_idle: self.writer.tail_idle.0,
            dead_after: self.repair.dead_after.0,
            census_every: self.scrub.every.0.min(Duration::from_secs(6 * 3600)),
            balance_every: self.balancer.every.0,
            size_gap: self.balancer.size_gap,
            load_gap: self.balancer.load_gap,
            retention: self.gc.retention.0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(assignment: &str) -> Result<Config> {
        let mut table = toml::Table::new();
        settings::assign::<Config>(&mut table, assignment)?;
        Config::from_table(&table)
    }

    #[test]
    fn an_assignment_takes_the_type_of_its_key() {
        assert_eq!(
            with("extent.max_size=64 mb").unwrap().extent.max_size,
            Size(64 << 20)
        );
        assert_eq!(with("extent.replicas=5").unwrap().extent.replicas, 5);
        assert_eq!(with("node.name=7").unwrap().node.name, "7");
        assert_eq!(
            with("storage.disks=ssd:a, hdd:/b")
                .unwrap()
                .disks()
                .unwrap()[1]
                .folder,
            Path::new("/b")
        );
    }

    #[test]
    fn a_mistake_gets_one_line_that_names_the_key() {
        let mistakes = [
            ("extent.maxsize=1M", "did you mean extent.max_size?"),
            ("replicas=1", "did you mean extent.replicas?"),
            ("extent.max_size=huge", "extent.max_size"),
            ("extent.max_size=1", "extent.max_size"),
            ("extent.replicas=three", "extent.replicas"),
            ("node.roles=cook", "node.roles"),
            ("storage.disks=tape:/t", "storage.disks"),
            ("node.listen=0.0.0.0:1", "advertise"),
        ];
        for (assignment, expected) in mistakes {
            let message = format!("{:#}", with(assignment).unwrap_err());
            assert!(
                message.contains(expected) && !message.contains('\n'),
                "{assignment}: {message}"
            );
        }
    }

    #[test]
    fn the_manual_has_every_key() {
        let manual = include_str!("../docs/configuration.md");
        let keys = settings::defaults::<Config>()
            .into_iter()
            .chain(settings::defaults::<tarn_client::Config>());
        for (key, _) in keys {
            assert!(manual.contains(&format!("| `{key}` |")), "{key}");
        }
    }
}
