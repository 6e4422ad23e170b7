//! Making folders, and an entry's seal, times and extended attributes. Each change is one command.

use std::collections::BTreeMap;

use bytes::Bytes;
use tarn_proto::access::check_mode;
use tarn_proto::version::Format;
use tarn_proto::wire::{GetAttributes, MakeFolder, SealFile, SetAttribute, SetTimes};
use tarn_proto::{Error, Path, Result, limits};

use super::{Store, Ticket};

impl Store {
    /// Makes a folder; with `parents`, as `mkdir -p` does.
    pub async fn make_folder(
        &self,
        ticket: Ticket,
        path: &Path,
        parents: bool,
        mode: Option<u32>,
    ) -> Result<()> {
        check_mode(mode.unwrap_or(0))?;
        if let Err(error) = self.require_room(0, 1).await
            && self.lookup(path).await.is_err()
        {
            return self
                .conclude::<MakeFolder>(ticket, Err(error.about(path)))
                .await;
        }
        self.change_name(
            ticket,
            path,
            &MakeFolder {
                path: path.into(),
                parents,
                mode,
                is_key: None,
            },
        )
        .await
    }

    /// Makes a file's content immutable.
    pub async fn seal(&self, ticket: Ticket, path: &Path) -> Result<()> {
        self.change_name(ticket, path, &SealFile { path: path.into() })
            .await
    }

    /// Sets the times that are given.
    pub async fn set_times(
        &self,
        ticket: Ticket,
        path: &Path,
        modified: Option<u64>,
        accessed: Option<u64>,
    ) -> Result<()> {
        self.change_name(
            ticket,
            path,
            &SetTimes {
                path: path.into(),
                modified,
                accessed,
            },
        )
        .await
    }

    /// All extended attributes.
    pub async fn attributes(&self, path: &Path) -> Result<BTreeMap<String, Bytes>> {
        Ok(self
            .ask(path, &GetAttributes { path: path.into() })
            .await?
            .values)
    }

    /// Sets an extended attribute, or without a value removes it. From format 2 it fails with `ConditionFailed` if
    /// the attribute is missing and `exists` is true, or the other way round.
    pub async fn set_attribute(
        &self,
        ticket: Ticket,
        path: &Path,
        name: String,
        value: Option<Bytes>,
        exists: Option<bool>,
    ) -> Result<()> {
        if name.is_empty() {
            return Err(Error::invalid("an attribute needs a name").about(path));
        }
        limits::check(
            name.len(),
            limits::NAME_BYTES,
            "bytes in an attribute's name",
        )
        .and(limits::check(
            value.as_ref().map_or(0, Bytes::len),
            limits::ATTRIBUTE_BYTES,
            "bytes of attributes",
        ))
        .map_err(|error| error.about(path))?;
        self.change_name(
            ticket,
            path,
            &SetAttribute {
                path: path.into(),
                name,
                value,
                exists: exists.filter(|_| self.peers.format() >= Format::V2),
            },
        )
        .await
    }
}
