//! Tenants: who gets in, what they may do, how fast, and what is left on disks.

mod audit;
mod console;
mod encryption;
mod every_call;
mod keys;
#[cfg(target_os = "linux")]
mod linux;
mod oidc;
mod permissions;
mod throttling;
mod tls;
mod tokens;

use bytes::Bytes;
use tarn_client::{Client, CreateOptions};

async fn try_put(client: &Client, path: &str, data: impl Into<Bytes>) -> tarn_client::Result<()> {
    client
        .put(path, data, CreateOptions::new().parents(true))
        .await
        .map(drop)
}
