//! The commands that send local bytes to the cluster.

use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, iter};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;
use futures::{TryStreamExt, stream};
use indicatif::ProgressBar;
use tarn_client::{BLOCK_BYTES, Client, CreateOptions, Error, ErrorKind, StagedFile};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, Take};
use tokio::sync::Semaphore;

use super::failures::{add_force, each, needs_recursive};
use super::input::{is_stdin, open};
use super::{globs, output};
use crate::cli::Copy;

const FILES_AT_ONCE: usize = 16;
/// Each holds a few blocks in memory.
const PARTS_AT_ONCE: usize = 4;
const SMALLEST_PART: u64 = 64 << 20;

struct Upload<'a> {
    client: &'a Client,
    options: CreateOptions,
    force: bool,
    bar: ProgressBar,
    parts: Semaphore,
}

/// A local file or folder, and the path that it gets.
type Item = (PathBuf, String);

pub async fn put(
    client: &Client,
    sources: Vec<PathBuf>,
    destination: &str,
    copy: Copy,
) -> Result<()> {
    let into = client
        .try_stat(destination)
        .await?
        .map_or(destination.ends_with('/'), |entry| entry.is_folder());
    ensure!(
        into || sources.len() == 1,
        "{destination}: is not a folder, which several sources need"
    );
    let items = sources
        .into_iter()
        .flat_map(|source| -> Box<dyn Iterator<Item = Result<Item>>> {
            match target(&source, destination, into, copy.recursive) {
                Ok(path) => Box::new(walk(source, path)),
                Err(error) => Box::new(iter::once(Err(error))),
            }
        });
    let options = CreateOptions::new().parents(true).overwrite(copy.force);
    let upload = Upload {
        client,
        options,
        force: copy.force,
        bar: output::progress(),
        parts: Semaphore::new(PARTS_AT_ONCE),
    };
    each(
        stream::iter(items)
            .map_ok(|item| upload.item(item))
            .try_buffer_unordered(FILES_AT_ONCE),
    )
    .await
}

fn target(source: &Path, destination: &str, into: bool, recursive: bool) -> Result<String> {
    ensure!(
        !(is_stdin(source) && into),
        "{destination}: is a folder; name the file for standard input"
    );
    ensure!(
        recursive || is_stdin(source) || !source.is_dir(),
        needs_recursive(source.display())
    );
    // As with cp, "folder/." stands for what is in the folder.
    let contents = source.as_os_str().as_encoded_bytes().ends_with(b"/.");
    match source.file_name().filter(|_| into && !contents) {
        Some(name) => Ok(globs::child(destination, utf8(source, name)?)),
        None => Ok(destination.to_owned()),
    }
}

fn utf8<'a>(local: &Path, name: &'a std::ffi::OsStr) -> Result<&'a str> {
    name.to_str()
        .with_context(|| format!("{}: the name is not UTF-8", local.display()))
}

/// `root` and everything below it. It holds one open folder for each level.
fn walk(root: PathBuf, path: String) -> impl Iterator<Item = Result<Item>> {
    let mut levels: Vec<Box<dyn Iterator<Item = Result<Item>>>> =
        vec![Box::new(iter::once(Ok((root, path))))];
    iter::from_fn(move || {
        loop {
            let Some(item) = levels.last_mut()?.next() else {
                levels.pop();
                continue;
            };
            return Some(item.and_then(|(local, path)| {
                if !is_stdin(&local) && local.is_dir() {
                    levels.push(Box::new(children(local.clone(), path.clone())?));
                }
                Ok((local, path))
            }));
        }
    })
}

fn children(folder: PathBuf, path: String) -> Result<impl Iterator<Item = Result<Item>>> {
    let entries = fs::read_dir(&folder).with_context(|| folder.display().to_string())?;
    Ok(entries.map(move |entry| {
        let entry = entry.with_context(|| folder.display().to_string())?;
        let local = entry.path();
        // A link to a folder could lead in a circle, and a pipe or a device may never end.
        ensure!(
            local.is_file() || entry.file_type()?.is_dir(),
            "{}: skipped, as it is no plain file or folder",
            local.display()
        );
        let path = globs::child(&path, utf8(&local, &entry.file_name())?);
        Ok((local, path))
    }))
}

impl Upload<'_> {
    async fn item(&self, (local, path): Item) -> Result<()> {
        let metadata = (!is_stdin(&local))
            .then(|| fs::metadata(&local))
            .transpose()
            .with_context(|| local.display().to_string())?;
        if metadata.as_ref().is_some_and(fs::Metadata::is_dir) {
            return Ok(self.client.make_folders(&path).await?);
        }
        let file = metadata.filter(fs::Metadata::is_file);
        self.bar
            .inc_length(file.as_ref().map_or(0, fs::Metadata::len));
        let is_long = |file: &fs::Metadata| file.len() > BLOCK_BYTES as u64;
        if file.as_ref().is_none_or(is_long) {
            self.refuse_early(&path).await?;
        }
        let stored = match file.filter(is_long) {
            Some(file) => {
                let parts =
                    open_parts(&local, &file).with_context(|| local.display().to_string())?;
                let parts = parts.into_iter().map(|part| self.part(&local, &path, part));
                let parts = try_join_all(parts).await?;
                self.client
                    .publish(&path, parts, self.options.clone())
                    .await
            }
            None => {
                self.client
                    .put_from(
                        &path,
                        self.bar.wrap_async_read(open(&local).await?),
                        self.options.clone(),
                    )
                    .await
            }
        };
        stored.map(drop).map_err(add_force)
    }

    /// Spares a long upload whose name would be refused at its end.
    async fn refuse_early(&self, path: &str) -> Result<()> {
        match self.client.try_stat(path).await? {
            Some(entry) if entry.is_folder() => bail!(Error::at(path, ErrorKind::NotAFile)),
            Some(_) if !self.force => Err(add_force(Error::at(path, ErrorKind::AlreadyExists))),
            _ => Ok(()),
        }
    }

    async fn part(&self, local: &Path, path: &str, part: Take<File>) -> Result<StagedFile> {
        let _turn = self.parts.acquire().await?;
        let length = part.limit();
        let source = self.bar.wrap_async_read(part);
        let mut staged = self.client.stage(path).await?;
        let copied =
            staged
                .write_from(source)
                .await
                .map_err(|error| match error.downcast::<Error>() {
                    Ok(ours) => ours.into(),
                    Err(error) => anyhow::Error::from(error).context(local.display().to_string()),
                })?;
        ensure!(
            copied == length,
            "{}: shrank while it was being read",
            local.display()
        );
        Ok(staged)
    }
}

/// Opens all parts before any is sent, so that they are of one file even if another takes its name.
fn open_parts(local: &Path, seen: &fs::Metadata) -> Result<Vec<Take<File>>> {
    let mut parts = Vec::new();

    for range in split(seen.len()) {
        let mut file = fs::File::open(local)?;
        let opened = file.metadata()?;
        ensure!(
            (opened.dev(), opened.ino()) == (seen.dev(), seen.ino()),
            "was replaced while it was being opened"
        );
        file.seek(SeekFrom::Start(range.start))?;
        parts.push(File::from_std(file).take(range.end - range.start));
    }
    Ok(parts)
}

/// The parts in which a file goes up.
fn split(length: u64) -> impl Iterator<Item = Range<u64>> {
    let size = length
        .div_ceil(PARTS_AT_ONCE as u64)
        .next_multiple_of(SMALLEST_PART);
    (0..length.div_ceil(size)).map(move |index| index * size..length.min((index + 1) * size))
}

pub async fn append(
    client: &Client,
    path: &str,
    local: &Path,
    mut offset: Option<u64>,
) -> Result<()> {
    let bar = output::progress();
    bar.inc_length(fs::metadata(local).map_or(0, |metadata| metadata.len()));
    // A missing file is not made for an append that its length of 0 would refuse.
    let mut appender = client
        .appender(path)?
        .create(offset.is_none_or(|offset| offset == 0));
    let mut source = open(local).await?;
    loop {
        let mut piece = Vec::new();
        let read = (&mut source)
            .take(BLOCK_BYTES as u64)
            .read_to_end(&mut piece)
            .await;
        let length = read.with_context(|| local.display().to_string())?;
        match offset {
            Some(offset) => appender.append_at(offset, piece).await?,
            None => drop(appender.append(piece).await?),
        }
        if length < BLOCK_BYTES {
            return Ok(());
        }
        offset = offset.map(|offset| offset + length as u64);
        bar.inc(length as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_parts_are_of_one_file_even_if_it_is_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let local = dir.path().join("file");
        let mut old = fs::File::create(&local).unwrap();
        old.seek(SeekFrom::Start(SMALLEST_PART)).unwrap();
        std::io::Write::write_all(&mut old, b"old").unwrap();
        let seen = old.metadata().unwrap();
        let mut parts = open_parts(&local, &seen).unwrap();

        fs::write(dir.path().join("new"), "new").unwrap();
        fs::rename(dir.path().join("new"), &local).unwrap();
        let mut end = String::new();
        parts[1].read_to_string(&mut end).await.unwrap();
        assert_eq!(end, "old");
        assert!(open_parts(&local, &seen).is_err());
    }
}
