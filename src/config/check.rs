//! The values that a configuration must not have.

use std::net::ToSocketAddrs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tarn_proto::settings::Span;
use tarn_proto::transport;

use super::{Config, Role, is_set};

impl Config {
    pub(super) fn check(&self) -> Result<()> {
        self.check_node()?;
        self.check_storage()?;
        self.cluster_settings()?.check()?;
        self.connect_from()?;
        self.check_security()?;
        self.check_tuning()?;
        self.log
            .level
            .parse::<tracing::Level>()
            .ok()
            .context("log.level must be error, warn, info, debug or trace")?;
        Ok(())
    }

    fn check_node(&self) -> Result<()> {
        let Self { cluster, node, .. } = self;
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
        let is_label = |label: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            !label.is_empty() && label.bytes().all(is_plain)
        };
        for domain in &self.s3.domains {
            ensure!(
                domain.split('.').all(is_label),
                "s3.domains takes host names such as s3.example.com, without a scheme, port or wildcard, and not {domain:?}"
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
        Ok(())
    }

    fn check_storage(&self) -> Result<()> {
        ensure!(
            !self.disks()?.is_empty() || !self.has(Role::Storage),
            "the storage role needs storage.disks"
        );
        ensure!(
            (64 << 10..=256 << 20).contains(&self.small.segment_size.0),
            "small.segment_size must be from 64KiB to 256MiB"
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
        let mut listeners = vec![("node.listen", &self.node.listen)];
        if self.has(Role::Gateway) {
            listeners.push(("gateway.listen", &self.gateway.listen));
        }
        if !self.monitor.listen.is_empty() {
            listeners.push(("monitor.listen", &self.monitor.listen));
        }
        for (key, address) in listeners {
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
        Ok(())
    }

    fn check_tuning(&self) -> Result<()> {
        let Self { cluster, ring, .. } = self;
        ensure!(
            self.gateway.max_memory.0 >= 80 << 20,
            "gateway.max_memory must be at least 80MiB"
        );
        ensure!(
            self.audit.max_size.0 >= 1 << 20,
            "audit.max_size must be at least 1MiB"
        );
        ensure!(
            self.scrub.rate.0 >= 1024,
            "scrub.rate must be at least 1KiB"
        );
        ensure!(
            self.gateway.stop_notice.0.as_secs() <= 86_400,
            "gateway.stop_notice must be at most 1d"
        );
        let times = [
            ("cluster.down_after", cluster.down_after),
            ("index.refresh_every", self.index.refresh_every),
            ("index.idle_for", self.index.idle_for),
            ("remote.timeout", self.remote.timeout),
            ("gateway.stop_timeout", self.gateway.stop_timeout),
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
        Ok(())
    }
}
