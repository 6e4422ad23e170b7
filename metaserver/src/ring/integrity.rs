//! Whether this node's rings can trust their files.
//!
//! Raft is safe only if no member forgets a vote or an entry that it has acknowledged. All rings of a node share
//! their files, so evidence of such a loss stops all of the node's members. The verdict is stored beside the files,
//! and holds across restarts until the node sets the files aside and takes a new id.
//!
//! A row that fails its checksum is milder: it gives an error and never a wrong answer. The members then go on
//! until the node stops them, which it does once the other nodes are enough.
//!
//! Only evidence counts. A full disk, a missing permission or a lack of file descriptors is no damage.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::watch;

const VERDICT_FILE: &str = "damaged";
/// An operator makes this file in the rings' folder to have the next start run on whatever is left.
pub const ACCEPT_FILE: &str = "accept-damage";

/// What is wrong with the files of a node's rings.
#[derive(Clone, Debug)]
pub struct Damage {
    /// The evidence, for the log and `tarn status`.
    pub reason: String,
    /// Whether the node's members must no longer vote or lead. Otherwise some rows are merely unreadable.
    pub is_fatal: bool,
    /// Whether an operator has told the node to run on these files anyway.
    pub is_accepted: bool,
    /// When the node found it.
    pub since: Instant,
}

/// Collects the evidence of damage. The default stores no verdict, and is for stores that no node runs on.
#[derive(Default)]
pub struct Integrity {
    folder: Option<PathBuf>,
    is_accepted: bool,
    damage: watch::Sender<Option<Damage>>,
}

impl Integrity {
    /// Takes on the verdict of an earlier run in `folder`, unless an operator has overruled that.
    pub fn open(folder: &Path) -> io::Result<Arc<Self>> {
        let integrity = Self {
            folder: Some(folder.to_owned()),
            is_accepted: folder.join(ACCEPT_FILE).try_exists()?,
            damage: watch::Sender::default(),
        };
        let verdict = folder.join(VERDICT_FILE);
        if integrity.is_accepted {
            tracing::warn!(
                "found {ACCEPT_FILE}: until the next start, the rings run on their files even if those are damaged"
            );
            if verdict.try_exists()? {
                fs::remove_file(verdict)?;
            }
            fs::remove_file(folder.join(ACCEPT_FILE))?;
        } else if verdict.try_exists()? {
            integrity.note(String::from_utf8_lossy(&fs::read(verdict)?), true);
        }
        Ok(Arc::new(integrity))
    }

    pub fn is_accepted(&self) -> bool {
        self.is_accepted
    }

    pub fn damage(&self) -> Option<Damage> {
        self.damage.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Option<Damage>> {
        self.damage.subscribe()
    }

    pub fn is_fatal(&self) -> bool {
        self.damage
            .borrow()
            .as_ref()
            .is_some_and(|damage| damage.is_fatal)
    }

    /// Notes what an `error` of a running store says about its files.
    pub fn inspect(&self, error: rocksdb::Error) -> io::Error {
        if shows_damage(&error) {
            self.note(&error, false);
        }
        io::Error::other(error)
    }

    /// Stops the members for this run. For damage that each start finds again, unless someone has mended it.
    pub fn refuse(&self, reason: impl Display) {
        self.note(reason, true);
    }

    /// Stops the members for good, unless an operator has accepted the damage.
    pub fn condemn(&self, reason: impl Display) {
        if self.note(&reason, !self.is_accepted)
            && !self.is_accepted
            && let Some(folder) = &self.folder
            && let Err(error) = store_verdict(folder, &reason.to_string())
        {
            tracing::warn!(%error, "cannot record that the rings' files are damaged");
        }
    }

    /// Returns whether this is news: the first damage, or the first that is fatal.
    fn note(&self, reason: impl Display, is_fatal: bool) -> bool {
        self.damage.send_if_modified(|known| {
            if known
                .as_ref()
                .is_some_and(|known| known.is_fatal || !is_fatal)
            {
                return false;
            }
            if is_fatal {
                tarn_proto::events::warning(format!(
                    "the rings' files are damaged; this node no longer votes or leads: {reason}"
                ));
            } else {
                tarn_proto::events::warning(format!("the rings' files are damaged: {reason}"));
            }
            *known = Some(Damage {
                reason: reason.to_string(),
                is_fatal,
                is_accepted: self.is_accepted,
                since: Instant::now(),
            });
            true
        })
    }
}

fn store_verdict(folder: &Path, reason: &str) -> io::Result<()> {
    let mut file = File::create(folder.join(VERDICT_FILE))?;
    file.write_all(reason.as_bytes())?;
    file.sync_all()?;
    File::open(folder)?.sync_all()
}

/// Whether the files are at fault, and not the machine. RocksDB tells only in words, and also says "Corruption" of
/// a file that it was not allowed to open.
fn shows_damage(error: &rocksdb::Error) -> bool {
    let says = |words| error.as_ref().contains(words);
    says("No such file or directory")
        || says("While pread") && says("Input/output error")
        || error.kind() == rocksdb::ErrorKind::Corruption && !says("IO error")
}

/// Why a store did not open.
#[derive(Debug)]
pub enum OpenError {
    Damaged(String),
    Other(io::Error),
}

impl From<rocksdb::Error> for OpenError {
    fn from(error: rocksdb::Error) -> Self {
        if shows_damage(&error) {
            Self::Damaged(error.into_string())
        } else {
            Self::Other(io::Error::other(error))
        }
    }
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Other(error)
    }
}

impl From<OpenError> for tarn_proto::Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Damaged(reason) => Self::internal(reason),
            OpenError::Other(error) => error.into(),
        }
    }
}
