//! The commands that print files' content.

use std::io::Write;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use tarn_client::{Client, ErrorKind, Reader};

use super::globs;
use super::output::Output;
use crate::cli::Tail;

const POLL: Duration = Duration::from_millis(200);
const STEP_BACK: u64 = 64 << 10;

pub async fn cat(
    client: &Client,
    out: &mut Output,
    paths: Vec<String>,
    offset: u64,
    length: Option<u64>,
) -> Result<()> {
    let mut paths = globs::expand(client, paths);
    while let Some(path) = paths.try_next().await? {
        copy(
            &client.open(&path).await?,
            offset..offset.saturating_add(length.unwrap_or(u64::MAX)),
            out,
        )
        .await?;
    }
    Ok(())
}

pub async fn tail(client: &Client, out: &mut Output, options: Tail) -> Result<()> {
    let (several, mut paths) = globs::expand_counted(client, vec![options.path.clone()]).await;
    ensure!(
        !several,
        "{}: matches several files, and tail takes one",
        options.path
    );
    let path = paths.try_next().await?.context("no path")?;
    let mut reader = client.open(&path).await?;
    let mut start = match options.bytes {
        Some(bytes) => reader.entry().length.saturating_sub(bytes),
        None => start_of_last_lines(&reader, options.lines).await?,
    };
    loop {
        copy(&reader, start..u64::MAX, out).await?;
        if !options.follow {
            return Ok(());
        }
        out.flush()?;
        let printed = reader.entry().clone();
        reader = next_version(client, &path, &printed.version).await?;
        start = printed.length;
        if !reader.entry().continues(&printed) {
            crate::tell(&format!(
                "{path}: was replaced or truncated; following it from its start"
            ));
            start = 0;
        }
    }
}

/// Waits until `path` is a file at another version.
async fn next_version(client: &Client, path: &str, version: &str) -> Result<Reader> {
    loop {
        tokio::time::sleep(POLL).await;
        if client
            .try_stat(path)
            .await?
            .is_some_and(|entry| entry.version != version)
        {
            match client.open(path).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                opened => return Ok(opened?),
            }
        }
    }
}

async fn start_of_last_lines(reader: &Reader, mut lines: u64) -> Result<u64> {
    if lines == 0 {
        return Ok(reader.entry().length);
    }
    // A line break that ends the file starts no line.
    let mut end = reader.entry().length.saturating_sub(1);
    while end > 0 {
        let start = end.saturating_sub(STEP_BACK);
        let bytes = reader.read_range(start..end).await?;
        for index in (0..bytes.len())
            .rev()
            .filter(|index| bytes[*index] == b'\n')
        {
            lines -= 1;
            if lines == 0 {
                return Ok(start + index as u64 + 1);
            }
        }
        end = start;
    }
    Ok(0)
}

async fn copy(reader: &Reader, range: Range<u64>, out: &mut Output) -> Result<()> {
    let mut chunks = reader.stream(range);
    while let Some(chunk) = chunks.try_next().await? {
        out.write_all(&chunk)?;
    }
    Ok(())
}
