//! Rename, delete, and changes to what a folder passes down.
//!
//! One ring does each in one command if it can. Otherwise it is an intent: lock the entry, lock its new
//! name, revoke the grants below both, and commit. One that is cut off before the commit has changed no
//! name, and the grants that it revoked are issued again when they are next needed.

use tarn_proto::ids::IntentId;
use tarn_proto::peer::RingOperation;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Obstacle, Path, Result, faults, wire};

use super::intent::Intent;
use super::{Store, Ticket};

fn spans_rings(result: &Result<()>) -> bool {
    matches!(
        result.as_ref().err().and_then(Error::obstacle),
        Some(Obstacle::SpansRings(_))
    )
}

impl Store {
    /// Moves a file or folder.
    pub async fn rename(
        &self,
        ticket: Ticket,
        source: &Path,
        destination: &Path,
        overwrite: bool,
    ) -> Result<()> {
        let command = Rename {
            source: source.into(),
            destination: destination.into(),
            overwrite,
            intent: None,
        };
        let result = self.change_name(ticket, source, &command).await;
        if !spans_rings(&result) {
            return result;
        }
        Box::pin(self.change_by_intent(ticket, source, |intent| async move {
            self.prepare_move(&intent, source, destination, overwrite)
                .await?;
            Ok(Rename {
                intent: Some(intent.record()),
                ..Rename::default()
            })
        }))
        .await
    }

    async fn prepare_move(
        &self,
        intent: &Intent<'_>,
        source: &Path,
        destination: &Path,
        overwrite: bool,
    ) -> Result<()> {
        if destination.is_below(source) {
            return match self.lookup(destination).await {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => self
                    .lookup(source)
                    .await
                    .and(Err(source.cannot_move_to(destination))),
            };
        }
        let to = Some(self.resolve(destination, None).await?);
        let departure = PrepareDeparture {
            intent: intent.id,
            path: source.into(),
            to,
        };
        let Departure { found, parcel } = self.prepare_at(intent, source, &departure).await?;
        faults::point("move.departing").await?;
        if source.is_below(destination) {
            let kind = match (overwrite, found.entry.folder) {
                (false, _) => ErrorKind::AlreadyExists,
                (true, false) => ErrorKind::NotAFile,
                (true, true) => ErrorKind::NotEmpty,
            };
            return Err(Error::at(destination, kind));
        }
        let arrival = PrepareArrival {
            intent: intent.id,
            path: destination.into(),
            parcel,
            overwrite,
            parents: false,
        };
        if let Some(replaced) = self
            .prepare_at(intent, destination, &arrival)
            .await?
            .replaced
        {
            self.vacate(destination, &replaced, true).await?;
        }
        faults::point("move.arriving").await?;
        self.vacate(source, &found, false).await?;
        faults::point("move.prepared").await
    }

    /// Removes a file or folder.
    pub async fn delete(&self, ticket: Ticket, path: &Path, recursive: bool) -> Result<()> {
        self.delete_only(ticket, path, recursive, None).await
    }

    /// The same, provided that it is the `only` entry that was meant.
    pub(super) async fn delete_only(
        &self,
        ticket: Ticket,
        path: &Path,
        recursive: bool,
        only: Option<Meant>,
    ) -> Result<()> {
        let command = Delete {
            path: path.into(),
            recursive,
            only,
            intent: None,
        };
        let result = self.change_name(ticket, path, &command).await;
        if !spans_rings(&result) {
            return result;
        }
        Box::pin(self.change_by_intent(ticket, path, |intent| async move {
            let departure = PrepareDeparture {
                intent: intent.id,
                path: path.into(),
                to: None,
            };
            let found = self.prepare_at(&intent, path, &departure).await?.found;
            found.entry.require_meant(only, path)?;
            self.vacate(path, &found, !recursive).await?;
            self.require_removable_below(path, found).await?;
            faults::point("delete.prepared").await?;
            Ok(Delete {
                intent: Some(intent.record()),
                ..Delete::default()
            })
        }))
        .await
    }

    /// Changes something of an entry that grants carry to other rings: by `command` alone if there are
    /// none, and otherwise by `step`, their revocation, and `command` as the commit.
    pub(super) async fn change_inherited<
        C: RingOperation<Reply = ()>,
        S: RingOperation<Reply = Found>,
    >(
        &self,
        ticket: Ticket,
        path: &Path,
        command: impl Fn(Option<wire::Intent>) -> C,
        step: impl Fn(IntentId) -> S,
    ) -> Result<()> {
        let result = self.change_name(ticket, path, &command(None)).await;
        if !spans_rings(&result) {
            return result;
        }
        self.change_if(ticket, path, command, step, |_| true).await
    }

    /// Locks an entry by `step` and commits by `command`. Fails with `ConditionFailed` unless the locked entry `holds`.
    pub(super) async fn change_if<C: RingOperation<Reply = ()>, S: RingOperation<Reply = Found>>(
        &self,
        ticket: Ticket,
        path: &Path,
        command: impl Fn(Option<wire::Intent>) -> C,
        step: impl Fn(IntentId) -> S,
        holds: impl Fn(&Found) -> bool,
    ) -> Result<()> {
        let (command, step, holds) = (&command, &step, &holds);
        self.change_by_intent(ticket, path, |intent| async move {
            let found = self.prepare_at(&intent, path, &step(intent.id)).await?;
            if !holds(&found) {
                return Err(Error::at(path, ErrorKind::ConditionFailed));
            }
            self.revoke_below(found.ring, found.entry.id).await?;
            faults::point("access.prepared").await?;
            Ok(command(Some(intent.record())))
        })
        .await
    }

    /// Stops every ring from answering for paths below a locked entry.
    async fn vacate(&self, path: &Path, found: &Found, must_be_empty: bool) -> Result<()> {
        if !found.entry.folder {
            return Ok(());
        }
        let check = || async {
            if must_be_empty && self.has_entries(found).await? {
                Err(Error::at(path, ErrorKind::NotEmpty))
            } else {
                Ok(())
            }
        };
        // Only the second check is binding. The first spares the grants of a folder that will stay.
        check().await?;
        self.revoke_below(found.ring, found.entry.id).await?;
        check().await
    }
}
