//! Where master keys are: in this node's key folder, or in a vault that a command reaches.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tarn_proto::keys::Key;
use tarn_proto::wire::MasterKeyName;
use tarn_proto::{Error, ErrorKind, Result, names};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use zeroize::Zeroizing;

const VAULT_TIME: Duration = Duration::from_secs(10);
const LONGEST_ANSWER: usize = 16 << 10;
/// More than a key's file has.
const SHREDDED_BYTES: usize = 64;

pub fn unavailable(account: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::KeyUnavailable,
        format!("account {account}: {cause}"),
    )
}

/// A folder for each account, with a file for each master key that it has had.
pub struct KeyFolder(pub PathBuf);

/// A master key's id is its digest, so a copy that has decayed no longer matches its name.
pub fn id_of(key: &Key) -> u64 {
    u128::from_be_bytes(key.tag("master key id", &[])) as u64
}

impl KeyFolder {
    /// Runs `work` on a key's file. A file that is missing gives `None`.
    async fn with_file<T: Send + 'static>(
        &self,
        name: &MasterKeyName,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        names::check_account(&name.account)?;
        let file = self
            .0
            .join(&name.account)
            .join(format!("{:016x}.key", name.id));
        let run = move || match work(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome
                .map(Some)
                .map_err(|error| Error::unavailable(format!("{}: {error}", file.display()))),
        };
        tokio::task::spawn_blocking(run).await?
    }

    /// A file that is damaged is set aside, where it may yet help someone who has no other copy.
    pub async fn read(&self, name: &MasterKeyName) -> Result<Option<Key>> {
        let id = name.id;
        let read = move |file: &Path| match Key::read(file) {
            Ok(key) if id_of(&key) == id => Ok(Some(key)),
            Err(error) if error.kind() != io::ErrorKind::InvalidData => Err(error),
            _ => fs::rename(file, file.with_extension("damaged")).map(|()| None),
        };
        Ok(self.with_file(name, read).await?.flatten())
    }

    pub async fn write(&self, name: &MasterKeyName, key: Key) -> Result<()> {
        self.with_file(name, move |file| key.write(file))
            .await?
            .ok_or_else(|| Error::unavailable("keys.dir cannot be made"))
    }

    /// Overwrites and removes a key.
    pub async fn shred(&self, name: &MasterKeyName) -> Result<()> {
        for extension in ["key", "damaged"] {
            let shred = move |file: &Path| {
                let file = file.with_extension(extension);
                let mut handle = File::options().write(true).open(&file)?;
                handle.write_all(&[0; SHREDDED_BYTES])?;
                handle.sync_data()?;
                fs::remove_file(file)
            };
            self.with_file(name, shred).await?;
        }
        Ok(())
    }
}

/// Runs `command wrap|unwrap ACCOUNT KEY` with `input` on its standard input, and returns its output.
/// What it says on standard error is dropped, as that could hold anything.
pub async fn ask_vault(
    command: &[String],
    verb: &str,
    account: &str,
    key: &str,
    input: &[u8],
) -> Result<Zeroizing<Vec<u8>>> {
    let (program, arguments) = command.split_first().ok_or_else(|| {
        unavailable(
            account,
            "a vault's key needs keys.vault_command on the metadata nodes",
        )
    })?;
    let run = async {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .args([verb, account, key])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child = command.kill_on_drop(true).spawn()?;
        let (mut stdin, stdout) = child
            .stdin
            .take()
            .zip(child.stdout.take())
            .ok_or(io::ErrorKind::BrokenPipe)?;
        // A command that refuses does not read, and its status says more.
        stdin.write_all(input).await.ok();
        drop(stdin);
        // With room for all, so that growing leaves no copy behind.
        let mut output = Zeroizing::new(Vec::with_capacity(2 * LONGEST_ANSWER));
        stdout
            .take(LONGEST_ANSWER as u64)
            .read_to_end(&mut output)
            .await?;
        match child.wait().await? {
            status if status.success() => Ok(output),
            status => Err(io::Error::other(status.to_string())),
        }
    };
    let outcome = tokio::time::timeout(VAULT_TIME, run)
        .await
        .unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    outcome.map_err(|error| {
        unavailable(
            account,
            format_args!("the vault's command could not {verb} its key ({error})"),
        )
    })
}
