//! An administrator's credentials, for whoever has a node's cluster key.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use tarn_client::{Client, NewToken, Role};
use tarn_proto::token;
use toml::Table;

use crate::config::Config;

/// What a client needs, besides a token, to reach `gateways` that are set up as `node` is.
pub fn client_settings(node: &Config, gateways: Vec<&str>) -> Table {
    let mut table = Table::from_iter([("gateways".into(), gateways.into())]);
    table.extend(node.has_tls().then(|| {
        (
            "ca_file".into(),
            node.tls.ca_file.to_string_lossy().as_ref().into(),
        )
    }));
    table.extend(
        node.tls
            .allow_plaintext
            .then(|| ("allow_plaintext".into(), true.into())),
    );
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

pub async fn print(node: &Config, life: Duration) -> Result<()> {
    let mut table = client_settings(node, node.gateway_address().into_iter().collect());
    table.insert("token".into(), issue(node, life).await?.into());
    Ok(write!(std::io::stdout(), "{table}")?)
}
