//! The commands that send local bytes to the cluster.

use std::cell::RefCell;
use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, iter};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::future::try_join_all;
use futures::{TryStreamExt, future, stream};
use indicatif::ProgressBar;
use tarn_client::{BLOCK_BYTES, Client, CreateOptions, Error, ErrorKind, StagedFile};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, Take};
use tokio::sync::Semaphore;

use super::failures::{add_force, each, needs_recursive};
use super::input::{is_stdin, open};
use super::local_access::{OWNER, source_mode};
use super::signals::stop_signal;
use super::{globs, output};
use crate::cli::Copy;

const FILES_AT_ONCE: usize = 16;
/// Each holds a few blocks in memory.
const PARTS_AT_ONCE: usize = 4;
const SMALLEST_PART: u64 = 64 << 20;
/// How long the command stays after a failure, to throw away what it has staged.
const DISCARD_PATIENCE: Duration = Duration::from_secs(10);

struct Upload<'a> {
    client: &'a Client,
    options: CreateOptions,
    force: bool,
    bar: ProgressBar,
    parts: Semaphore,
    /// The folder that was last seen to exist.
    last_made: RefCell<String>,
    /// The outermost private folder that the walk has entered last.
    private: RefCell<Option<PathBuf>>,
    /// The last folder at or below that which could not be made.
    refused: RefCell<Option<PathBuf>>,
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
        last_made: RefCell::default(),
        private: RefCell::default(),
        refused: RefCell::default(),
    };
    let uploads = stream::iter(items)
        .and_then(|item| upload.prepare(item))
        .try_filter_map(future::ok)
        .map_ok(|(item, metadata)| upload.item(item, metadata))
        .try_buffer_unordered(FILES_AT_ONCE);
    let outcome = tokio::select! {
        outcome = each(uploads) => outcome,
        () = stop_signal()? => Err(anyhow!("interrupted")),
    };
    // The parts of an upload that has failed would count against the account's quota until they expire.
    tokio::time::timeout(DISCARD_PATIENCE, client.finish_closing())
        .await
        .ok();
    outcome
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
    /// Does what has to be done for a private file or folder before any later item starts, and returns what is left.
    /// A folder that is made on the way to another entry would not get its own mode.
    async fn prepare(&self, (local, path): Item) -> Result<Option<(Item, Option<fs::Metadata>)>> {
        if is_stdin(&local) {
            return Ok(Some(((local, path), None)));
        }
        let is_in = |folder: &RefCell<Option<PathBuf>>| {
            folder
                .borrow()
                .as_ref()
                .is_some_and(|folder| local.starts_with(folder))
        };
        if is_in(&self.refused) {
            return Ok(None);
        }
        let metadata = fs::metadata(&local).with_context(|| local.display().to_string())?;
        let usual = if metadata.is_dir() { 0o755 } else { 0o644 };
        let mode =
            Some(usual & (source_mode(&local, &metadata) | OWNER)).filter(|mode| *mode != usual);
        if metadata.is_dir() && mode.is_some() && !is_in(&self.private) {
            self.private.replace(Some(local.clone()));
        }
        if metadata.is_dir() && is_in(&self.private) {
            let made = self.make_folder(&path, mode).await;
            self.refused.replace(made.is_err().then_some(local));
            return made.map(|()| None);
        }
        if mode.is_some() {
            self.make_parent(&path).await?;
        }
        Ok(Some(((local, path), Some(metadata))))
    }

    async fn make_folder(&self, path: &str, mode: Option<u32>) -> Result<()> {
        self.make_parent(path).await?;
        match mode {
            Some(mode) => self.client.make_folder_with_mode(path, mode, true).await?,
            None => self.client.make_folders(path).await?,
        }
        self.last_made.replace(path.into());
        Ok(())
    }

    async fn make_parent(&self, path: &str) -> Result<()> {
        let parent = tarn_proto::Path::parse(path)?.parent();
        if *self.last_made.borrow() != parent.as_str() {
            self.client.make_folders(parent.as_str()).await?;
            self.last_made.replace(parent.as_str().into());
        }
        Ok(())
    }

    async fn item(&self, (local, path): Item, metadata: Option<fs::Metadata>) -> Result<()> {
        if metadata.as_ref().is_some_and(fs::Metadata::is_dir) {
            return Ok(self.client.make_folders(&path).await?);
        }
        let file = metadata.filter(fs::Metadata::is_file);
        let mut options = self.options.clone();
        if let Some(file) = &file {
            options = options.source_mode(source_mode(&local, file));
        }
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
                self.client.publish(&path, parts, options).await
            }
            None => {
                self.client
                    .put_from(
                        &path,
                        self.bar.wrap_async_read(open(&local).await?),
                        options,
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
