//! The commands that change names and metadata.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tarn_client::{Client, CreateOptions, Error, ErrorKind};
use tarn_proto::{Path, limits};

use super::failures::{add_force, each, needs_recursive, with_remedy};
use super::globs;

pub async fn mkdir(
    client: &Client,
    paths: Vec<String>,
    parents: bool,
    mode: Option<u32>,
) -> Result<()> {
    let make = |path: String| async move {
        let made = match mode {
            Some(mode) => client.make_folder_with_mode(&path, mode, parents).await,
            None if parents => client.make_folders(&path).await,
            None => client.make_folder(&path).await,
        };
        made.map_err(|error| with_remedy(error, ErrorKind::NotFound, "add -p to make it"))
    };
    each(stream::iter(paths).then(make)).await
}

pub async fn mv(
    client: &Client,
    sources: Vec<String>,
    destination: &str,
    force: bool,
) -> Result<()> {
    let into = client
        .try_stat(destination)
        .await?
        .is_some_and(|entry| entry.is_folder());
    let (several, sources) = globs::expand_counted(client, sources).await;
    ensure!(
        into || !several,
        "{destination}: is not a folder, which several sources need"
    );
    let move_one = |source: String| async move {
        let source = Path::parse(&source)?;
        let target = if into {
            globs::child(destination, source.name())
        } else {
            destination.to_owned()
        };
        if !into && destination.ends_with('/') && !client.stat(source.as_str()).await?.is_folder() {
            anyhow::bail!("{destination}: no such folder");
        }
        if force {
            Ok(client.rename_over(source.as_str(), &target).await?)
        } else {
            client
                .rename(source.as_str(), &target)
                .await
                .map_err(add_force)
        }
    };
    each(sources.and_then(move_one)).await
}

pub async fn rm(client: &Client, paths: Vec<String>, recursive: bool, force: bool) -> Result<()> {
    let remove = |path: String| async move {
        if recursive {
            return Ok(client.delete_all(&path).await?);
        }
        ensure!(
            !client.stat(&path).await?.is_folder(),
            needs_recursive(&path)
        );
        Ok(client.delete(&path).await?)
    };
    let is_missing = |error: &anyhow::Error| {
        error
            .downcast_ref()
            .is_some_and(|error: &Error| error.kind() == ErrorKind::NotFound)
    };
    let outcomes = globs::expand(client, paths).and_then(remove);
    each(outcomes.map(|outcome| match outcome {
        Err(error) if force && is_missing(&error) => Ok(()),
        outcome => outcome,
    }))
    .await
}

pub async fn concat(client: &Client, target: &str, sources: Vec<String>) -> Result<()> {
    let sources: Vec<_> = globs::expand(client, sources)
        .take(limits::CONCAT_SOURCES + 1)
        .try_collect()
        .await?;
    ensure!(
        sources.len() <= limits::CONCAT_SOURCES,
        "{target}: too many sources; the limit is {}",
        limits::CONCAT_SOURCES
    );
    Ok(client.concat(target, sources).await.map(drop)?)
}

pub async fn seal(client: &Client, paths: Vec<String>) -> Result<()> {
    each(globs::expand(client, paths).and_then(|path| async move { Ok(client.seal(&path).await?) }))
        .await
}

pub async fn undelete(client: &Client, path: &str, to: Option<String>) -> Result<()> {
    let undeleted = client
        .undelete_to(path, to.as_deref().unwrap_or(path))
        .await;
    undeleted.map_err(|error| {
        with_remedy(
            error,
            ErrorKind::AlreadyExists,
            "choose another name with --to",
        )
    })
}

pub async fn expire(client: &Client, path: String, after: Option<Duration>) -> Result<()> {
    each(
        globs::expand(client, vec![path])
            .and_then(|path| async move { Ok(client.expire(&path, after).await?) }),
    )
    .await
}

pub async fn touch(
    client: &Client,
    paths: Vec<String>,
    date: Option<jiff::Timestamp>,
) -> Result<()> {
    let time = date.map_or(Ok(SystemTime::now()), SystemTime::try_from)?;
    ensure!(
        time >= SystemTime::UNIX_EPOCH,
        "a time cannot be before 1970"
    );
    let touch = |path: String| async move {
        match client.put(&path, "", CreateOptions::new()).await {
            Err(error)
                if !matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotAFile) =>
            {
                Err(error.into())
            }
            _ => Ok(client.set_times(&path, Some(time), Some(time)).await?),
        }
    };
    each(stream::iter(paths).then(touch)).await
}
