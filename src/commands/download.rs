//! `tarn get`.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use tarn_client::{BLOCK_BYTES, Client, Entry, Reader};
use tokio::fs::File;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use super::access::access_of;
use super::failures::{each, needs_recursive};
use super::local_access::{OWNER, take_over};
use super::signals::stop_signal;
use super::{globs, output};
use crate::cli::Copy;

const FILES_AT_ONCE: usize = 16;
/// Each fetches a few blocks ahead.
const LARGE_FILES_AT_ONCE: usize = 4;

struct Download<'a> {
    client: &'a Client,
    force: bool,
    bar: ProgressBar,
    large_files: Semaphore,
}

/// An entry, and the local path that it gets.
type Item = (Entry, PathBuf);

pub async fn get(
    client: &Client,
    sources: Vec<String>,
    destination: &Path,
    copy: Copy,
) -> Result<()> {
    let into = destination.is_dir() || destination.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (several, sources) = globs::expand_counted(client, sources).await;
    ensure!(
        into || !several,
        "{}: is not a folder, which several sources need",
        destination.display()
    );
    let items = sources.and_then(|source| async move {
        let entry = client.stat(&source).await?;
        ensure!(
            copy.recursive || !entry.is_folder(),
            needs_recursive(&source)
        );
        // Whatever a gateway says, nothing is written outside the destination.
        ensure!(entry.name() != "..", "{}: is no entry's path", entry.path);
        let local = if into {
            destination.join(entry.name())
        } else {
            destination.to_owned()
        };
        Ok(with_contents(client, entry, local))
    });
    let download = Download {
        client,
        force: copy.force,
        bar: output::progress(),
        large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
    };
    tokio::select! {
        result = each(items.try_flatten().map_ok(|item| download.item(item)).try_buffer_unordered(FILES_AT_ONCE)) => result,
        // Dropping the downloads removes their temporary files.
        () = stop_signal()? => bail!("interrupted"),
    }
}

fn with_contents(client: &Client, top: Entry, local: PathBuf) -> BoxStream<'static, Result<Item>> {
    let contents = if top.is_folder() {
        globs::walk(client, &top.path)
    } else {
        stream::empty().boxed()
    };
    let prefix = globs::child(&top.path, "");
    let folder = local.clone();
    let contents = contents.and_then(move |entry| {
        // As for the top, no name may lead outside.
        let below = entry.path.strip_prefix(&prefix).filter(|below| {
            below
                .split('/')
                .all(|name| !["", ".", ".."].contains(&name))
        });
        let local = below
            .map(|below| folder.join(below))
            .with_context(|| format!("{}: is not below {prefix}", entry.path));
        std::future::ready(local.map(|local| (entry, local)))
    });
    stream::iter([Ok((top, local))]).chain(contents).boxed()
}

/// The most that a local copy of `entry` may allow.
fn mode_limit(entry: &Entry) -> u32 {
    access_of(entry).mode_without_acl() | OWNER
}

/// Makes a folder within `limit`, and those above it as usual. One that exists stays as it is.
fn make_folder(local: &Path, limit: u32) -> std::io::Result<()> {
    local.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(limit).create(local)
}

impl Download<'_> {
    async fn item(&self, (entry, local): Item) -> Result<()> {
        let shown = || local.display().to_string();
        if entry.is_folder() {
            return make_folder(&local, mode_limit(&entry)).with_context(shown);
        }
        let _turn = if entry.length > BLOCK_BYTES as u64 {
            Some(self.large_files.acquire().await?)
        } else {
            None
        };
        let existing = fs::metadata(&local).ok();
        match &existing {
            Some(existing) if existing.is_dir() => bail!("{}: is a folder, not a file", shown()),
            // A device or a pipe is written to, never replaced.
            Some(existing) if !existing.is_file() => {
                let mut device = File::options()
                    .write(true)
                    .open(&local)
                    .await
                    .with_context(shown)?;
                let reader = self.client.open(&entry.path).await?;
                return self.copy(reader, &local, &mut device).await;
            }
            Some(_) if !self.force => bail!("{}: already exists; add -f to replace it", shown()),
            _ => {}
        }
        let reader = self.client.open(&entry.path).await?;
        let limit = mode_limit(reader.entry());
        let folder = std::path::absolute(&local)?.with_file_name("");
        fs::create_dir_all(&folder).with_context(shown)?;
        // Whoever opens the draft can read on after its mode has changed.
        let mode = 0o666 & if existing.is_some() { OWNER } else { limit };
        let draft = tempfile::Builder::new()
            .prefix(".tarn-get-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder);
        let (file, draft) = draft.with_context(shown)?.into_parts();
        let mut file = File::from(file);
        self.copy(reader, &local, &mut file).await?;
        let file = file.into_std().await;
        // As the file is now, since the download may have taken long.
        if let Some(old) = fs::metadata(&local).ok().or(existing) {
            take_over(&file, &local, &old, limit).with_context(shown)?;
        }
        let file = File::from(file);
        // Or a crash could leave the name on a file with holes.
        file.sync_data().await.with_context(shown)?;
        let renamed = if self.force {
            draft.persist(&local)
        } else {
            draft.persist_noclobber(&local)
        };
        renamed.map_err(|failure| failure.error).with_context(shown)
    }

    async fn copy(&self, reader: Reader, local: &Path, file: &mut File) -> Result<()> {
        self.bar.inc_length(reader.entry().length);
        let mut chunks = reader.stream(0..u64::MAX);
        while let Some(chunk) = chunks.try_next().await? {
            file.write_all(&chunk)
                .await
                .with_context(|| local.display().to_string())?;
            self.bar.inc(chunk.len() as u64);
        }
        file.flush()
            .await
            .with_context(|| local.display().to_string())
    }
}
