//! What other people's tools need to reach the cluster.

use std::io::Write;
use std::net::ToSocketAddrs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tarn_client::{Client, Config};
use tarn_proto::folders::create_durably;
use tarn_proto::hadoop::{self, Token};
use tarn_proto::text::Escaped;
use tokio::net::TcpStream;

use super::output::Output;
use crate::local;

/// A region that no AWS client knows, so that none falls back to the signatures of version 2.
const REGION: &str = "tarn";

/// These tools know one gateway only, so they get the first that answers.
async fn gateway(config: &Config) -> Result<&str> {
    for address in config.gateways() {
        if let Ok(Ok(_)) =
            tokio::time::timeout(tarn_proto::transport::SILENCE, TcpStream::connect(address)).await
        {
            return Ok(address);
        }
    }
    anyhow::bail!("no gateway answers")
}

async fn http_url(config: &Config) -> Result<String> {
    Ok(format!(
        "{}://{}",
        config.authorities().map_or("http", |_| "https"),
        gateway(config).await?
    ))
}

/// The link has a stand-in for the token, since browsers remember links. It is in the part that they do not send.
pub async fn console(
    client: &Client,
    config: &Config,
    out: &mut Output,
    life: Duration,
) -> Result<()> {
    let token = client
        .accounts()
        .tool_credentials_for(life)
        .await?
        .delegation;
    let url = format!("{}/console/#token={token}", http_url(config).await?);
    Ok(out.item(|| json!({"url": url}), || url.clone())?)
}

pub async fn env(client: &Client, config: &Config, out: &mut Output) -> Result<()> {
    let credentials = client.accounts().tool_credentials().await?;
    let url = http_url(config).await?;
    let authorities = config.authorities().map(Path::to_string_lossy);
    let variables = [
        ("TARN_TOKEN", config.expose_token()),
        ("TARN_HTTP_URL", &url),
        ("TARN_WEBHDFS_URL", &url),
        ("TARN_WEBHDFS_DELEGATION", &credentials.delegation),
        ("AWS_ENDPOINT_URL", &url),
        ("AWS_ACCESS_KEY_ID", &credentials.access_key_id),
        ("AWS_SECRET_ACCESS_KEY", &credentials.secret_access_key),
        ("AWS_REGION", REGION),
        ("AWS_DEFAULT_REGION", REGION),
        authorities
            .as_deref()
            .map_or(("AWS_ALLOW_HTTP", "true"), |file| ("AWS_CA_BUNDLE", file)),
    ];
    let export =
        |(name, value): (&str, &str)| format!("export {name}='{}'", value.replace('\'', r"'\''"));
    Ok(out.item(
        || Value::from_iter(variables),
        || variables.map(export).join("\n"),
    )?)
}

fn properties(pairs: &[(&str, &str)]) -> String {
    let property = |(name, value): &(&str, &str)| {
        let value = value
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        format!("  <property><name>{name}</name><value>{value}</value></property>\n")
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<configuration>\n{}</configuration>\n",
        String::from_iter(pairs.iter().map(property))
    )
}

pub async fn hadoop_config(client: &Client, config: &Config, dir: &Path) -> Result<()> {
    let token = Token::parse(&client.accounts().tool_credentials().await?.delegation)?;
    let dir = std::path::absolute(dir)?;
    // Hadoop would read a list, or a variable.
    let shown = dir
        .to_str()
        .filter(|dir| !dir.contains([',', '$']))
        .context("Hadoop cannot be told of a folder with that name")?;
    let url = format!(
        "{}://{}",
        config.authorities().map_or("webhdfs", |_| "swebhdfs"),
        gateway(config).await?
    );
    // Hadoop looks a token up by address or by name, as it is configured.
    let mut services = config.gateways().to_vec();
    let addresses = config
        .gateways()
        .iter()
        .flat_map(|gateway| gateway.to_socket_addrs().into_iter().flatten());
    services.extend(addresses.map(|address| format!("{}:{}", address.ip(), address.port())));
    services.sort();
    services.dedup();

    create_durably(&dir).with_context(|| shown.to_owned())?;
    let site = properties(&[
        ("fs.defaultFS", &url),
        ("hadoop.token.files", &format!("{shown}/tarn.token")),
    ]);
    let mut files = vec![("core-site.xml", site.into_bytes())];
    if let Some(authorities) = config.authorities() {
        let store = hadoop::trust_store(&std::fs::read(authorities)?)
            .with_context(|| authorities.display().to_string())?;
        let ssl = properties(&[
            (
                "ssl.client.truststore.location",
                &format!("{shown}/tarn.jks"),
            ),
            (
                "ssl.client.truststore.password",
                hadoop::TRUST_STORE_PASSWORD,
            ),
        ]);
        files.extend([("tarn.jks", store), ("ssl-client.xml", ssl.into_bytes())]);
    }
    let is_foreign = |name: &str| {
        std::fs::read_to_string(dir.join(name)).is_ok_and(|text| !text.contains("/tarn."))
    };
    if let Some((name, _)) = files
        .iter()
        .find(|(name, _)| name.ends_with(".xml") && is_foreign(name))
    {
        anyhow::bail!(
            "{}: is another cluster's; name a new folder",
            dir.join(name).display()
        );
    }
    local::replace_private(&dir.join("tarn.token"), &token.file(&services))?;
    for (name, content) in &files {
        local::replace(&dir.join(name), content)?;
    }
    Ok(writeln!(std::io::stdout(), "{}", Escaped(shown))?)
}
