//! HDFS's two renames. The strict one, with `renameoptions`, throws where the other says `false` or moves the source
//! into a folder that is at the destination.
//!
//! What to do depends on a look at both paths, which another client can outdate. A move that succeeds was right
//! whatever the look said, since the naming ring checks the same things. A refusal counts only if a second look agrees
//! with the first and with the refusal. Otherwise the rename starts again.

use tarn_proto::ids::EntryId;
use tarn_proto::transport::Backoff;
use tarn_proto::{Error, ErrorKind, Path, Result, faults};

use super::exception::{BAD_PARENT, IO, Recast, Thrown};
use super::{Call, RACE_PATIENCE};
use crate::store::Observed;

use ErrorKind::{AlreadyExists, InvalidArgument, NotAFile, NotAFolder, NotEmpty, NotFound};

/// An entry as it was seen. One that was moved away and back is not equal to what it was.
#[derive(Clone, Copy, PartialEq)]
struct Seen {
    id: EntryId,
    moves: u64,
    is_folder: bool,
}

/// What was at a rename's two paths.
#[derive(Clone, Copy, PartialEq)]
struct Look {
    source: Option<Seen>,
    destination: Option<Seen>,
}

struct Rename<'a> {
    call: &'a Call,
    destination: Path,
    is_strict: bool,
}

impl Call {
    pub(super) async fn rename(&self) -> Thrown<bool> {
        let rename = Rename {
            call: self,
            destination: self.store.path(self.query.required("destination")?)?,
            is_strict: self.query.text("renameoptions").is_some(),
        };
        let mut backoff = Backoff::new(RACE_PATIENCE);
        let mut look = rename.look().await?;
        loop {
            faults::point("webhdfs.looked").await?;
            let error = match rename.attempt(look).await {
                Ok(()) => return Ok(true),
                Err(error) if error.is_transient() => return Err(error.into()),
                Err(error) => error,
            };
            let first = std::mem::replace(&mut look, rename.look().await?);
            // What was in the way has gone again, and may have been a folder to move into.
            let is_unexplained =
                !rename.is_strict && error.kind() == AlreadyExists && look.destination.is_none();
            if first == look && !is_unexplained {
                return rename.refuse(look, error).await;
            }
            backoff
                .after(Error::unavailable("keeps changing").about(&rename.destination))
                .await?;
        }
    }
}

impl Rename<'_> {
    async fn look(&self) -> Thrown<Look> {
        let call = self.call;
        let (source, destination) = futures::future::join(
            call.require(&call.path, 0),
            call.require(&self.destination, 0),
        )
        .await;
        let seen = |Observed { entry, .. }| Seen {
            id: entry.id,
            moves: entry.moves(),
            is_folder: entry.folder,
        };
        Ok(Look {
            source: source?.map(seen),
            destination: destination.recast(&[NotAFolder], BAD_PARENT)?.map(seen),
        })
    }

    /// The path that the source is to have.
    fn target(&self, look: Look) -> Path {
        if !self.is_strict && look.destination.is_some_and(|old| old.is_folder) {
            self.destination.child(self.call.path.name())
        } else {
            self.destination.clone()
        }
    }

    async fn attempt(&self, look: Look) -> Result<()> {
        let call = self.call;
        let source = &call.path;
        let target = &self.target(look);
        let overwrite = call.query.lists("renameoptions", "overwrite");
        match (look.source, look.destination) {
            (None, _) => Err(Error::at(source, NotFound)),
            _ if self.is_strict && source == target => Err(Error::at(source, AlreadyExists)),
            (Some(moved), Some(old))
                if self.is_strict && (old.is_folder != moved.is_folder || target.is_root()) =>
            {
                Err(Error::at(target, NotAFile))
            }
            _ if source.is_root() => Err(Error::invalid("/: the root folder cannot be moved")),
            _ if source == target => call.require_writable_parent(source).await,
            _ => {
                call.change(|ticket| call.store.rename(ticket, source, target, overwrite))
                    .await
            }
        }
    }

    /// HDFS's answer to a rename that has failed with `error`.
    async fn refuse(&self, look: Look, error: Error) -> Thrown<bool> {
        let call = self.call;
        call.require_writable_parent(&call.path).await?;
        let target = self.target(look);
        call.store.require_writable_above(&target).await?;
        match error.kind() {
            NotFound | AlreadyExists | InvalidArgument if !self.is_strict => Ok(false),
            _ => Err(error).recast(&[InvalidArgument, NotAFile, NotEmpty], IO),
        }
    }
}
