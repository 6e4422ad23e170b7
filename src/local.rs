//! Locking local folders, and replacing local files so that a crash leaves the old or the new.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use tarn_proto::folders::create_durably;
use tarn_proto::settings;

/// Takes `folder` for this process, creating it if need be. The lock ends with the process.
pub fn lock(folder: &Path) -> Result<File> {
    let shown = || folder.display().to_string();
    create_durably(folder).with_context(shown)?;
    let handle = File::open(folder).with_context(shown)?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => bail!(
            "{}: is locked, as it is in use already; stop that Tarn or use another folder",
            shown()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(shown),
    }
}

/// Replaces `file` atomically and durably.
pub fn replace(file: &Path, content: &[u8]) -> Result<()> {
    replace_with_mode(file, content, 0o666)
}

/// As [`replace`], for this user's eyes only.
pub fn replace_private(file: &Path, content: &[u8]) -> Result<()> {
    replace_with_mode(file, content, 0o600)
}

fn replace_with_mode(file: &Path, content: &[u8], mode: u32) -> Result<()> {
    let write = || {
        let draft = file.with_added_extension("new");
        fs::remove_file(&draft).ok();
        let mut handle = File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&draft)?;
        handle.write_all(content)?;
        handle.sync_all()?;
        fs::rename(draft, file)?;
        File::open(std::path::absolute(file)?.with_file_name(""))?.sync_all()
    };
    write().with_context(|| file.display().to_string())
}

/// Writes a configuration file, unless it says that already and so can keep its comments.
pub fn write_settings(file: &Path, table: &toml::Table) -> Result<()> {
    match settings::read(file) {
        Ok(current) if current == *table => Ok(()),
        _ => replace_private(file, table.to_string().as_bytes()),
    }
}
