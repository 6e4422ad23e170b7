//! A node's configuration file. docs/configuration.md explains every key.

mod check;
mod roles;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tarn_proto::block::Compression;
use tarn_proto::cluster_settings::{ClusterSettings, Grouping};
use tarn_proto::settings::{self, Size, Span};

/// The defaults of the settings that hold for the whole cluster.
const SHARED: ClusterSettings = ClusterSettings::DEFAULT;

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
        stop_notice: Span = seconds(0),
        stop_timeout: Span = seconds(10),
    }
    monitor: MonitorSection {
        listen: String = String::new(),
    }
    s3: S3Section {
        domains: Vec<String> = Vec::new(),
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
        cache_for: Span = Span(SHARED.keys_cached_for),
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
        max_size: Size = Size(SHARED.extent_bytes),
        replicas: usize = SHARED.replicas,
        min_replicas: usize = SHARED.min_replicas,
        tier: String = SHARED.tier.name().into(),
        compression: Compression = SHARED.compression,
    }
    small: SmallSection {
        max_size: Size = Size(SHARED.small_bytes),
        coalesce_after: Span = Span(SHARED.coalesce_after),
        segment_size: Size = Size(64 << 20),
    }
    tier: TierSection {
        every: Span = Span(SHARED.tier_every),
    }
    remote: RemoteSection {
        urls: Vec<String> = Vec::new(),
        timeout: Span = seconds(60),
        cache_dir: PathBuf = "cache".into(),
        cache_size: Size = Size(1 << 30),
        delete_after: Span = Span(SHARED.delete_after),
    }
    index: IndexSection {
        every: Span = Span(SHARED.index_every),
        max_stale: Span = Span(SHARED.max_stale),
        url: String = String::new(),
        endpoint: String = String::new(),
        region: String = String::new(),
        credentials_file: PathBuf = PathBuf::new(),
        instance_identity: bool = false,
        refresh_every: Span = seconds(60),
        idle_for: Span = seconds(3600),
    }
    pack: PackSection {
        max_size: Size = Size(SHARED.pack_bytes),
        max_wait: Span = Span(SHARED.pack_wait),
        group_by: Grouping = SHARED.grouping,
    }
    transient: TransientSection {
        keep_succeeded: Span = Span(SHARED.keep_succeeded),
        keep_failed: Span = Span(SHARED.keep_failed),
    }
    writer: WriterSection {
        lease_timeout: Span = Span(SHARED.lease_timeout),
        tail_idle: Span = Span(SHARED.tail_idle),
    }
    repair: RepairSection {
        dead_after: Span = Span(SHARED.dead_after),
    }
    scrub: ScrubSection {
        rate: Size = Size(16 << 20),
        every: Span = Span(SHARED.scrub_every),
    }
    gc: GcSection {
        retention: Span = Span(SHARED.retention),
    }
    balancer: BalancerSection {
        every: Span = Span(SHARED.balance_every),
        size_gap: usize = SHARED.size_gap,
        load_gap: usize = SHARED.load_gap,
    }
    ring: RingSection {
        heartbeat: Span = Span(Duration::from_millis(200)),
        election_timeout: Span = seconds(1),
        snapshot_every: u64 = 50_000,
        cache_size: Size = Size(128 << 20),
    }
    log: LogSection {
        level: String = "info".into(),
        format: LogFormat = LogFormat::Text,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Metadata,
    Storage,
    Gateway,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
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

/// Applies `assignments` of the form KEY=VALUE to the `table` of a node's file.
pub fn assign(
    table: &mut toml::Table,
    assignments: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<()> {
    for assignment in assignments {
        settings::assign::<Config>(table, assignment.as_ref())?;
    }
    Ok(())
}

impl Config {
    /// Reads and checks `file`. Relative paths start at the file's folder.
    pub fn load(file: &Path) -> Result<Self> {
        Self::load_with(file, &[])
    }

    /// The same, with `assignments` of the form KEY=VALUE on top.
    pub fn load_with(file: &Path, assignments: &[String]) -> Result<Self> {
        let mut table = settings::read(file)?;
        assign(&mut table, assignments)?;
        let mut config = Self::from_table(&table).with_context(|| file.display().to_string())?;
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

    pub fn has_tls(&self) -> bool {
        is_set(&self.tls.cert_file)
    }

    pub fn has(&self, role: Role) -> bool {
        self.node.roles.contains(&role)
    }

    /// A node that names none is its own.
    pub fn seeds(&self) -> &[String] {
        if self.cluster.seeds.is_empty() {
            std::slice::from_ref(&self.node.listen)
        } else {
            &self.cluster.seeds
        }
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
    use std::collections::BTreeMap;

    use tarn_proto::text;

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
    fn a_gateway_is_known_by_its_domains_its_address_and_its_certificate() {
        let mut config = with("s3.domains=lake.test").unwrap();
        config.gateway.advertise = "node.test:7700".into();
        let certified = rcgen::generate_simple_self_signed(["balancer.test".to_owned()]).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, certified.cert.pem()).unwrap();
        config.tls.cert_file = file.path().into();
        let key = tarn_proto::keys::Key::random().unwrap();
        assert_eq!(
            config.gateway_options(key).host_names,
            ["lake.test", "node.test:7700", "balancer.test"]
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
            ("monitor.listen=192.0.2.1:1", "tls.allow_plaintext"),
            ("s3.domains=https://s3.example.com", "s3.domains"),
            ("s3.domains=*.s3.example.com", "s3.domains"),
            ("log.format=xml", "log.format"),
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
    fn each_setting_of_the_whole_cluster_comes_from_the_key_of_its_name() {
        let values = SHARED.values();
        assert_eq!(Config::default().cluster_settings().unwrap(), SHARED);
        for key in tarn_proto::cluster_settings::KEYS {
            let other = key.value_in(&values).unwrap().checked_sub(1).unwrap_or(1);
            let config = with(&format!("{}={}", key.name, (key.show)(other))).unwrap();
            let mut expected = values.clone();
            expected.values.insert(key.number, other);
            let settings = config.cluster_settings().unwrap();
            assert_eq!(settings.values(), expected, "{}", key.name);
        }
    }

    #[test]
    fn the_manual_has_every_key_with_its_default() {
        let manual = include_str!("../../docs/configuration.md");
        let keys = settings::defaults::<Config>()
            .into_iter()
            .chain(settings::defaults::<tarn_client::Config>());
        let mut rows = BTreeMap::from_iter(manual.lines().filter_map(|line| {
            let (key, rest) = line.strip_prefix("| `")?.split_once("` | ")?;
            Some((key, rest.split(" | ").next()?))
        }));
        let keys = Vec::from_iter(keys);
        for (key, default) in &keys {
            let shown = rows
                .remove(key.as_str())
                .unwrap_or_else(|| panic!("{key} has no row"));
            // Other defaults are given in words, or by the key that stands in.
            let code = shown
                .strip_prefix('`')
                .and_then(|code| code.strip_suffix('`'));
            let Some(code) = code.filter(|code| keys.iter().all(|(other, _)| other != code)) else {
                continue;
            };
            let forms = [
                Some(code.to_owned()),
                text::parse_size(code).ok().map(|bytes| bytes.to_string()),
                text::parse_duration(code)
                    .ok()
                    .map(|time| format!("{}ms", time.as_millis())),
            ];
            let default = default
                .as_str()
                .map_or_else(|| default.to_string(), str::to_owned);
            assert!(
                forms.contains(&Some(default.clone())),
                "{key} is {default}, not {code}"
            );
        }
        assert_eq!(rows, BTreeMap::new(), "these keys are only in the manual");
    }
}
