//! Reading local files and standard input.

use std::path::Path;

use anyhow::{Context, Result};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt};

pub fn is_stdin(local: &Path) -> bool {
    local == Path::new("-")
}

pub async fn open(local: &Path) -> Result<Box<dyn AsyncRead + Unpin>> {
    if is_stdin(local) {
        return Ok(Box::new(tokio::io::stdin()));
    }
    Ok(Box::new(
        File::open(local)
            .await
            .with_context(|| local.display().to_string())?,
    ))
}

/// Standard input, as far as it takes to tell that it is longer than `limit`. What is secret comes this
/// way, since other users can see a command line.
pub async fn read_secret(limit: usize) -> Result<Vec<u8>> {
    let mut input = Vec::new();
    tokio::io::stdin()
        .take(limit as u64 + 1)
        .read_to_end(&mut input)
        .await?;
    Ok(input)
}
