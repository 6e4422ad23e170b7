//! A node's configuration file. docs/configuration.md explains every key.

mod roles;

use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tarn_gateway::Grouping;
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
        key_file: PathBuf = "cluster.key".into(),
    }
    node: NodeSection {
        name: String = host_name(),
        dir: PathBuf = ".".into(),
        host: String = host_name(),
        rack: String = "default".into(),
        region: String = String::new(),
        roles: Vec<Role> = vec![Role::Metadata, Role::Storage, Role::Gateway],
        listen: String = "127.0.0.1:7701".into(),
        advertise: String = String::new(),
        connect_from: String = String::new(),
    }
    gateway: GatewaySection {
        listen: String = "127.0.0.1:7700".into(),
        advertise: String = String::new(),
        max_calls: u64 = 0,
        max_bytes: Size = Size(0),
        max_memory: Size = Size(2 << 30),
    }
    webhdfs: WebhdfsSection {
        trust_user_name: bool = false,
    }
    tls: TlsSection {
        ca_file: PathBuf = PathBuf::new(),
        cert_file: PathBuf = PathBuf::new(),
        key_file: PathBuf = PathBuf::new(),
        allow_plaintext: bool = false,
    }
    oidc: OidcSection {
        issuer: String = String::new(),
        audience: String = String::new(),
        user_claim: String = "sub".into(),
        groups_claim: String = "groups".into(),
        ca_file: PathBuf = PathBuf::new(),
    }
    keys: KeysSection {
        dir: PathBuf = "master-keys".into(),
        vault_command: Vec<String> = Vec::new(),
        cache_for: Span = seconds(5 * 60),
    }
    audit: AuditSection {
        retention: Span = seconds(90 * 86_400),
        max_size: Size = Size(256 << 20),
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
    small: SmallSection {
        max_size: Size = Size(128 << 10),
        coalesce_after: Span = Span(tarn_proto::limits::RETRY_WINDOW),
        segment_size: Size = Size(64 << 20),
    }
    tier: TierSection {
        every: Span = seconds(60),
    }
    remote: RemoteSection {
        urls: Vec<String> = Vec::new(),
        timeout: Span = seconds(60),
        cache_dir: PathBuf = "cache".into(),
        cache_size: Size = Size(1 << 30),
        delete_after: Span = seconds(2 * 3600),
    }
    index: IndexSection {
        every: Span = seconds(15 * 60),
        max_stale: Span = seconds(3600),
        url: String = String::new(),
        endpoint: String = String::new(),
        region: String = String::new(),
        credentials_file: PathBuf = PathBuf::new(),
        instance_identity: bool = false,
        refresh_every: Span = seconds(60),
        idle_for: Span = seconds(3600),
    }
    pack: PackSection {
        max_size: Size = Size(1 << 30),
        max_wait: Span = seconds(10 * 60),
        group_by: Grouping = Grouping::Folder,
    }
    transient: TransientSection {
        keep_succeeded: Span = seconds(3 * 3600),
        keep_failed: Span = seconds(3 * 86_400),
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

fn is_set(path: &Path) -> bool {
    !path.as_os_str().is_empty()
}

fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

impl Config {
    /// Reads and checks `file`. Relative paths start at the file's folder.
    pub fn load(file: &Path) -> Result<Self> {
        let mut config =
            Self::from_table(&settings::read(file)?).with_context(|| file.display().to_string())?;
        config.node.dir = std::path::absolute(file.with_file_name("").join(&config.node.dir))?;
        let Self {
            cluster,
            tls,
            oidc,
            keys,
            index,
            ..
        } = &mut config;
        for path in [
            &mut cluster.key_file,
            &mut tls.ca_file,
            &mut tls.cert_file,
            &mut tls.key_file,
            &mut oidc.ca_file,
            &mut keys.dir,
            &mut index.credentials_file,
        ] {
            settings::resolve(path, file)?;
        }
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
            (1..=tarn_proto::limits::REPLICAS).contains(&extent.replicas)
                && extent.min_replicas > 0,
            "an extent must have from 1 to 16 replicas"
        );
        ensure!(
            self.small.max_size.0 <= 1 << 20
                && (64 << 10..=256 << 20).contains(&self.small.segment_size.0),
            "small.max_size must be at most 1MiB, and small.segment_size from 64KiB to 256MiB"
        );
        ensure!(
            (1..=1 << 30).contains(&self.pack.max_size.0),
            "pack.max_size must be from 1 to 1GiB"
        );
        ensure!(
            self.remote
                .urls
                .iter()
                .all(|url| url.starts_with("file:///")),
            "remote.urls takes file:///FOLDER; add others with their credentials by `tarn admin remote add`"
        );
        ensure!(
            self.remote.cache_size.0 <= 1 << 46,
            "remote.cache_size must be at most 64TiB"
        );
        let kept = [
            ("remote.delete_after", self.remote.delete_after),
            ("transient.keep_succeeded", self.transient.keep_succeeded),
            ("transient.keep_failed", self.transient.keep_failed),
        ];
        for (key, Span(time)) in kept {
            ensure!(
                (1..=365 * 86_400).contains(&time.as_secs()),
                "{key} must be from 1s to 365d"
            );
        }
        let (every, max_stale) = (self.index.every.0, self.index.max_stale.0);
        ensure!(
            every.is_zero() || every < max_stale && max_stale < self.remote.delete_after.0,
            "index.every must be 0 or less than index.max_stale, and that less than remote.delete_after"
        );
        self.tier()?;
        self.connect_from()?;
        self.check_security()?;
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
            ("keys.cache_for", self.keys.cache_for),
            ("tier.every", self.tier.every),
            ("index.refresh_every", self.index.refresh_every),
            ("index.idle_for", self.index.idle_for),
            ("small.coalesce_after", self.small.coalesce_after),
            ("remote.timeout", self.remote.timeout),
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

    fn check_security(&self) -> Result<()> {
        let Self {
            cluster,
            tls,
            oidc,
            keys,
            ..
        } = self;
        let files = [&tls.ca_file, &tls.cert_file, &tls.key_file];
        ensure!(
            files.iter().all(|file| is_set(file) == self.has_tls()),
            "tls.ca_file, tls.cert_file and tls.key_file go together"
        );
        let gateway = self
            .has(Role::Gateway)
            .then_some(("gateway.listen", &self.gateway.listen));
        for (key, address) in [("node.listen", &self.node.listen)]
            .into_iter()
            .chain(gateway)
        {
            let is_local = || {
                address
                    .to_socket_addrs()
                    .into_iter()
                    .flatten()
                    .all(transport::is_loopback)
            };
            ensure!(
                self.has_tls() || tls.allow_plaintext || is_local(),
                "{key}: {address} is beyond loopback; set up TLS with `tarn certs`, or set tls.allow_plaintext"
            );
        }
        ensure!(
            is_set(&cluster.key_file) && is_set(&keys.dir),
            "cluster.key_file and keys.dir cannot be empty"
        );
        ensure!(
            oidc.issuer.is_empty() == oidc.audience.is_empty(),
            "oidc.issuer and oidc.audience go together"
        );
        ensure!(
            self.gateway.max_memory.0 >= 80 << 20,
            "gateway.max_memory must be at least 80MiB"
        );
        ensure!(
            self.audit.max_size.0 >= 1 << 20,
            "audit.max_size must be at least 1MiB"
        );
        Ok(())
    }

    pub fn has_tls(&self) -> bool {
        is_set(&self.tls.cert_file)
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
        let GatewaySection {
            listen, advertise, ..
        } = &self.gateway;
        self.has(Role::Gateway).then_some(if advertise.is_empty() {
            listen
        } else {
            advertise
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
            ("storage.disks=remote:/t", "storage.disks"),
            ("remote.urls=s3://keyless", "tarn admin remote add"),
            ("pack.group_by=size", "pack.group_by"),
            ("remote.delete_after=10m", "index.max_stale"),
            ("node.listen=0.0.0.0:1", "advertise"),
            ("node.listen=192.0.2.1:1", "tls.allow_plaintext"),
            ("gateway.listen=192.0.2.1:1", "tls.allow_plaintext"),
            ("tls.cert_file=node.pem", "tls.key_file"),
            ("oidc.issuer=https://id.example", "oidc.audience"),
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
        let manual = include_str!("../../docs/configuration.md");
        let keys = settings::defaults::<Config>()
            .into_iter()
            .chain(settings::defaults::<tarn_client::Config>());
        for (key, _) in keys {
            assert!(manual.contains(&format!("| `{key}` |")), "{key}");
        }
    }
}
