//! An administrator's credentials, for whoever has a node's cluster key.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use tarn_client::{Client, NewToken, NodeState, Role};
use tarn_proto::{token, transport};
use toml::Table;

use crate::config::Config;

const START_TIMEOUT: Duration = Duration::from_secs(30);
/// The most that a client.toml names, since a client tries them all when it connects.
const GATEWAYS: usize = 16;

/// What a client needs, besides a token, to reach `gateways` that are set up as `node` is.
pub fn client_settings(node: &Config, gateways: Vec<&str>) -> Table {
    let mut table = Table::from_iter([("gateways".into(), gateways.into())]);
    if node.has_tls() {
        let file = node.tls.ca_file.to_string_lossy();
        table.insert("ca_file".into(), file.as_ref().into());
    }
    if node.tls.allow_plaintext {
        table.insert("allow_plaintext".into(), true.into());
    }
    table
}

/// For a client of the node's gateway that is an administrator for a few minutes.
pub fn founder(node: &Config) -> Result<tarn_client::Config> {
    let gateway = node
        .gateway_address()
        .context("use the file of a node that has the gateway role")?;
    let config: tarn_client::Config = client_settings(node, vec![gateway]).try_into()?;
    Ok(config.token(token::founding(&node.cluster.name, &node.cluster_key()?)?))
}

pub async fn issue(node: &Config, life: Duration) -> Result<String> {
    let token = NewToken::for_user(token::FIRST_USER)
        .role(Role::Administrator)
        .valid_for(life);
    Ok(Client::connect(founder(node)?)
        .await?
        .accounts()
        .create_token(token)
        .await?)
}

/// Prints a client.toml. It waits for a cluster that is starting.
pub async fn print(node: &Config, life: Duration) -> Result<()> {
    let config = founder(node)?;
    let client = transport::retry(START_TIMEOUT, || Client::connect(config.clone())).await?;
    let token = issue(node, life).await?;
    let nodes = client.status().await?.nodes;
    // After a restore, the address of a node that is down may be another cluster's.
    let up = nodes.iter().filter(|other| other.state() == NodeState::Up);
    let others = up.map(|other| other.gateway.as_str());
    let others = others.filter(|other| !other.is_empty() && Some(*other) != node.gateway_address());
    let mut table = client_settings(
        node,
        node.gateway_address()
            .into_iter()
            .chain(others)
            .take(GATEWAYS)
            .collect(),
    );
    table.insert("token".into(), token.into());
    Ok(write!(std::io::stdout(), "{table}")?)
}
