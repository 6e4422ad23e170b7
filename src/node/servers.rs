//! What a node listens on.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tarn_gateway::Site;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::config::{Config, Role};

/// A node's servers, which stop when this is dropped.
#[derive(Default)]
pub struct Servers {
    pub site: Arc<Site>,
    tasks: JoinSet<Result<()>>,
}

impl Servers {
    /// Starts the servers for clients and monitors, which can tell at once that the node is alive.
    pub async fn start(config: &Config) -> Result<Self> {
        let mut servers = Self::default();
        let site = servers.site.clone();
        if config.has(Role::Gateway) {
            let listener = listen(&config.gateway.listen).await?;
            servers.add(
                "gateway.listen",
                site.clone().serve(listener, config.guard()?),
            );
        }
        if !config.monitor.listen.is_empty() {
            let listener = listen(&config.monitor.listen).await?;
            servers.add(
                "monitor.listen",
                site.serve_monitors(listener, config.guard()?),
            );
        }
        Ok(servers)
    }

    /// Runs the `server` of the address that `key` sets.
    pub fn add(
        &mut self,
        key: &'static str,
        server: impl Future<Output = tarn_proto::Result<()>> + Send + 'static,
    ) {
        self.tasks.spawn(async move { server.await.context(key) });
    }

    pub async fn failure(&mut self) -> anyhow::Error {
        loop {
            match self.tasks.join_next().await {
                Some(Ok(Ok(()))) => {}
                Some(Ok(Err(error))) => return error,
                Some(Err(panic)) => return panic.into(),
                None => std::future::pending().await,
            }
        }
    }
}

pub async fn listen(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .map_err(|error| match error.kind() {
            std::io::ErrorKind::AddrInUse => {
                anyhow!("{address}: the port is in use; stop what uses it, or choose another")
            }
            _ => anyhow!("{address}: cannot listen: {error}"),
        })
}
