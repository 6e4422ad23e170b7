//! What the configuration means for each part of a node.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use tarn_datanode::DiskOptions;
use tarn_gateway::{AdmissionOptions, AuditOptions, MirrorOptions, OidcOptions, RemoteOptions};
use tarn_metaserver::KeyOptions;
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::keys::Key;
use tarn_proto::transport::{Guard, Tls, TlsFiles};
use tarn_proto::v1::{Remote, Tier};

use super::{Config, Role, is_set};

impl Config {
    /// Makes the file of the cluster key, unless it exists.
    pub fn provide_cluster_key(&self) -> Result<()> {
        let file = &self.cluster.key_file;
        if file.exists() {
            return Ok(());
        }
        Key::random()?
            .write(file)
            .with_context(|| file.display().to_string())
    }

    pub fn cluster_key(&self) -> Result<Key> {
        let file = &self.cluster.key_file;
        Key::read(file).with_context(|| {
            format!(
                "{}: every node needs the same cluster.key_file, which `tarn certs` makes",
                file.display()
            )
        })
    }

    /// Without the cluster key, which only connections between nodes need.
    pub fn guard(&self) -> Result<Guard> {
        let tls = self.tls.clone();
        let files = self.has_tls().then_some(TlsFiles {
            ca: tls.ca_file,
            identity: Some((tls.cert_file, tls.key_file)),
        });
        Ok(Guard {
            tls: files.map(Tls::load).transpose()?,
            cluster_key: None,
            from: self.connect_from()?,
            allow_plaintext: tls.allow_plaintext,
        })
    }

    /// This file's values for the settings of the whole cluster.
    pub fn cluster_settings(&self) -> Result<ClusterSettings> {
        Ok(ClusterSettings {
            extent_bytes: self.extent.max_size.0,
            replicas: self.extent.replicas,
            min_replicas: self.extent.min_replicas,
            tier: Tier::of_disk(&self.extent.tier).context("extent.tier")?,
            compression: self.extent.compression,
            small_bytes: self.small.max_size.0,
            coalesce_after: self.small.coalesce_after.0,
            tier_every: self.tier.every.0,
            delete_after: self.remote.delete_after.0,
            index_every: self.index.every.0,
            max_stale: self.index.max_stale.0,
            pack_bytes: self.pack.max_size.0,
            pack_wait: self.pack.max_wait.0,
            grouping: self.pack.group_by,
            keep_succeeded: self.transient.keep_succeeded.0,
            keep_failed: self.transient.keep_failed.0,
            lease_timeout: self.writer.lease_timeout.0,
            tail_idle: self.writer.tail_idle.0,
            dead_after: self.repair.dead_after.0,
            scrub_every: self.scrub.every.0,
            retention: self.gc.retention.0,
            balance_every: self.balancer.every.0,
            size_gap: self.balancer.size_gap,
            load_gap: self.balancer.load_gap,
            keys_cached_for: self.keys.cache_for.0,
        })
    }

    fn remote_options(&self) -> RemoteOptions {
        let Self { node, remote, .. } = self;
        RemoteOptions {
            urls: remote.urls.clone(),
            region: node.region.clone(),
            timeout: remote.timeout.0,
            cache_folder: node.dir.join(&remote.cache_dir),
            cache_bytes: remote.cache_size.0,
        }
    }

    pub fn mirror_options(&self, credentials: BTreeMap<String, String>) -> MirrorOptions {
        let index = self.index.clone();
        MirrorOptions {
            remote: Remote {
                url: index.url,
                endpoint: index.endpoint,
                region: index.region,
                instance_identity: index.instance_identity,
                ..Remote::default()
            },
            credentials,
            timeout: self.remote.timeout.0,
            refresh_every: index.refresh_every.0,
            idle_for: index.idle_for.0,
            freeze: tarn_metaserver::freeze,
        }
    }

    pub fn key_options(&self, cluster_key: Key) -> KeyOptions {
        KeyOptions {
            folder: self.keys.dir.clone(),
            vault_command: self.keys.vault_command.clone(),
            cluster_key,
        }
    }

    fn admission_options(&self) -> AdmissionOptions {
        let oidc = self.oidc.clone();
        let gateway = &self.gateway;
        let oidc = OidcOptions {
            issuer: oidc.issuer,
            audience: oidc.audience,
            user_claim: oidc.user_claim,
            groups_claim: oidc.groups_claim,
            ca_file: Some(oidc.ca_file).filter(|file| is_set(file)),
        };
        AdmissionOptions {
            oidc: Some(oidc).filter(|oidc| !oidc.issuer.is_empty()),
            max_calls: gateway.max_calls,
            trusts_user_names: self.webhdfs.trust_user_name,
            max_bytes: gateway.max_bytes.0,
            max_memory: gateway.max_memory.0 as usize,
        }
    }

    pub fn disks(&self) -> Result<Vec<DiskOptions>> {
        if !self.has(Role::Storage) {
            return Ok(Vec::new());
        }
        let disk = |text: &String| {
            let (tier, folder) = text
                .split_once(':')
                .with_context(|| format!("{text:?} is not TIER:FOLDER, such as ssd:/mnt/a"))?;
            Ok(DiskOptions {
                folder: self.node.dir.join(folder),
                tier: Tier::of_disk(tier)?,
                reserve: self.storage.reserve.0,
                has_failed: false,
            })
        };
        self.storage
            .disks
            .iter()
            .map(disk)
            .collect::<Result<_>>()
            .context("storage.disks")
    }

    pub(super) fn connect_from(&self) -> Result<Option<std::net::IpAddr>> {
        let text = &self.node.connect_from;
        if text.is_empty() {
            return Ok(None);
        }
        text.parse().map(Some).context("node.connect_from")
    }

    pub fn datanode_options(&self) -> Result<tarn_datanode::Options> {
        Ok(tarn_datanode::Options {
            disks: self.disks()?,
            segment_bytes: self.small.segment_size.0,
            scrub_rate: self.scrub.rate.0,
        })
    }

    pub fn metaserver_options(&self, cluster_key: Key) -> tarn_metaserver::Options {
        let ring = tarn_metaserver::RingOptions {
            heartbeat: self.ring.heartbeat.0,
            election_timeout: self.ring.election_timeout.0,
            snapshot_every: self.ring.snapshot_every,
            cache_bytes: self.ring.cache_size.0 as usize,
        };
        tarn_metaserver::Options {
            ring,
            down_after: self.cluster.down_after.0,
            keys: self.key_options(cluster_key),
        }
    }

    /// The names by which clients reach the gateway.
    fn host_names(&self) -> Vec<String> {
        let mut names = self.s3.domains.clone();
        names.extend(self.gateway_address().map(Into::into));
        names.extend(crate::certificate::names(&self.tls.cert_file).unwrap_or_default());
        names
    }

    pub fn gateway_options(&self, cluster_key: Key) -> tarn_gateway::Options {
        tarn_gateway::Options {
            cluster: self.cluster.name.clone(),
            is_secure: self.has_tls(),
            host_names: self.host_names(),
            cluster_key,
            admission: self.admission_options(),
            remote: self.remote_options(),
            audit: AuditOptions {
                gateway: self.node.name.clone(),
                folder: self.node.dir.join("audit"),
                retention: self.audit.retention.0,
                max_bytes: self.audit.max_size.0,
            },
        }
    }
}
