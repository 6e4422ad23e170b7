//! Tenants: who gets in, what they may do, how fast, and what is left on disks.

mod audit;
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

use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tarn_client::{Client, CreateOptions};

use crate::cluster::files_below;

async fn put(client: &Client, path: &str, data: impl Into<Bytes>) -> tarn_client::Result<()> {
    client
        .put(path, data, CreateOptions::new().parents(true))
        .await
        .map(drop)
}

/// The files below `folder` that have `needle` in them.
fn files_with(folder: &Path, needle: &[u8]) -> Vec<PathBuf> {
    let has = |file: &PathBuf| {
        fs::read(file).is_ok_and(|bytes| bytes.windows(needle.len()).any(|window| window == needle))
    };
    files_below(folder).into_iter().filter(has).collect()
}
