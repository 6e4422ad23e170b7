//! Moving a replica between the engines and disks of a node. The new copy is whole and durable before the
//! old one goes.
//!
//! A replica leaves the log for a file to be mended, or when it is sealed and large. A small one that is
//! sealed enters the log as one record.

use std::fs;
use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use tarn_proto::ids::ExtentId;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ExtentName;
use tarn_proto::{Error, Result};

use super::{Lock, Place, Store};
use crate::disk::Disk;
use crate::engine::{Draft, Medium, Stage, rescue};
use crate::replica::{Replica, ReplicaHeader};

const COPY_BYTES: u64 = 1 << 20;

/// A replica that is being written to take another's place.
pub struct Rewrite {
    pub replica: Replica,
    draft: Draft,
    disk: Arc<Disk>,
}

impl Rewrite {
    fn load(draft: Draft, disk: &Arc<Disk>) -> Result<Self> {
        Ok(Self {
            replica: Replica::load(Box::new(draft.file.try_clone()?))?,
            draft,
            disk: disk.clone(),
        })
    }
}

/// How a copy reads. Only one that mends, or that cannot wait, goes on past what is unreadable.
type Reader = fn(&dyn Medium, u64, usize) -> Result<Bytes>;
const STRICTLY: Reader = |medium, position, length| medium.read(position, length);

/// Gives `write` all of `medium`.
fn copy(
    medium: &dyn Medium,
    read: Reader,
    mut write: impl FnMut(Bytes) -> Result<()>,
) -> Result<()> {
    let size = medium.size()?;
    write(match medium.header() {
        Ok(header) => header.encode(),
        Err(_) => read(medium, 0, ReplicaHeader::BYTES)?,
    })?;
    for position in (ReplicaHeader::BYTES as u64..size).step_by(COPY_BYTES as usize) {
        let length = (size - position).min(COPY_BYTES);
        write(read(medium, position, length as usize)?)?;
    }
    Ok(())
}

fn draft_of(medium: &dyn Medium, read: Reader, disk: &Disk) -> Result<Draft> {
    disk.require_room_to_move(medium.size()?)?;
    let mut draft = disk.files.draft()?;
    copy(medium, read, |bytes| Ok(draft.file.write_all(&bytes)?))?;
    // The time of the last write decides whether a backup keeps a replica that no extent lists.
    if let Ok(written) = medium.written() {
        draft.file.set_modified(written)?;
    }
    Ok(draft)
}

impl Store {
    /// Cuts a replica to its final length and files it as sealed.
    pub fn seal(&self, extent: ExtentId, length: u64) -> Result<()> {
        let lock = self.lock(extent)?;
        let mut place = self.require(extent)?;
        let mut replica = self.load(extent, &lock)?;
        let size = replica.size_at(length)?;
        if replica.medium().size()? > size {
            place = self.evict(place, &lock)?;
            replica = self.load(extent, &lock)?;
            replica.cut(length, |position| {
                place.disk.quarantine_path(extent, position)
            })?;
        }
        let mut home = self.home(self.destination(place), extent, size);
        home.is_logged &= place.is_logged || place.disk.has_room();
        match place.stage {
            Stage::Sealed if place.is_logged => home = place,
            // Not synced: a replica that turns up in `open/` again is sealed again.
            _ if !place.is_logged && !home.is_logged => fs::rename(place.path(), home.path())?,
            _ => self.transfer(replica.medium(), STRICTLY, home)?,
        }
        self.keep_only(extent, Some(home), &lock)?;
        if place.is_logged && home != place {
            self.flush_logs();
        }
        Ok(())
    }

    /// Moves a replica of `length` bytes to a disk of `tier`, if all of it reads well there.
    pub fn migrate(&self, extent: ExtentId, tier: Tier, length: u64) -> Result<()> {
        let (disk, source) = {
            let _lock = self.lock(extent)?;
            let place = self.require(extent)?;
            (self.disk_in(tier, place)?, place.open()?)
        };
        let draft = draft_of(&*source, STRICTLY, disk)?;
        self.replace(Rewrite::load(draft, disk)?, extent, length)
    }

    /// Starts an empty replica beside the one that there is.
    pub fn rewrite(&self, name: ExtentName, length: u64) -> Result<Rewrite> {
        let _lock = self.lock(name.id)?;
        let disk = self.destination(self.require(name.id)?);
        disk.require_room_to_move(length)?;
        let mut draft = disk.files.draft()?;
        draft
            .file
            .write_all(&ReplicaHeader::new(name, disk.tier(), 0, length).encode())?;
        Rewrite::load(draft, disk)
    }

    /// Makes a rewrite of `length` bytes the sealed replica, if all of it reads well and there still is one.
    pub fn replace(
        &self,
        Rewrite {
            replica,
            draft,
            disk,
        }: Rewrite,
        extent: ExtentId,
        length: u64,
    ) -> Result<()> {
        let mut start = 0;
        while start < length {
            match replica.verify(start..length)? {
                (end, damaged) if damaged.is_empty() => start = end,
                _ => return Err(Error::data_loss("a block does not match its checksums")),
            }
        }
        let size = replica.size_at(length)?;
        draft.file.set_len(size)?;
        let lock = self.lock(extent)?;
        let home = self.home(&disk, extent, size);
        self.require(extent)?;
        if home.is_logged {
            self.transfer(&draft.file, STRICTLY, home)?
        } else {
            disk.files.adopt(extent, Stage::Sealed, draft)?
        }
        self.keep_only(extent, Some(home), &lock)?;
        self.flush_logs();
        Ok(())
    }

    /// Frees the log of an open replica that no live writer has.
    pub fn take_out_of_log(&self, extent: ExtentId) -> Result<()> {
        let lock = self.lock(extent)?;
        match self.find(extent)? {
            Some(place) if place.stage == Stage::Open && place.is_logged => {
                self.evict(place, &lock).map(drop)
            }
            place => self.keep_only(extent, place, &lock),
        }
    }

    /// Empties the cache, whose replicas would keep deleted segments open.
    pub fn forget_all(&self) {
        self.cache.clear();
    }

    /// Gives the replica in `place` a file of its own, unless it has one.
    pub(super) fn evict<'a>(&'a self, place: Place<'a>, lock: &Lock) -> Result<Place<'a>> {
        if !place.is_logged {
            return Ok(place);
        }
        let file = Place {
            disk: self.destination(place),
            is_logged: false,
            ..place
        };
        self.transfer(&*place.open()?, rescue, file)?;
        self.keep_only(place.extent, Some(file), lock)?;
        // Or a crash could bring back what the file is about to mend.
        if let Some(log) = &place.disk.log {
            log.flush()?;
        }
        Ok(file)
    }

    fn transfer(&self, medium: &dyn Medium, read: Reader, to: Place) -> Result<()> {
        if self.growing.lock().contains_key(&to.extent) {
            return Err(Error::unavailable("the replica is still being written"));
        }
        if !to.is_logged {
            let draft = draft_of(medium, read, to.disk)?;
            return Ok(to.disk.files.adopt(to.extent, to.stage, draft)?);
        }
        to.disk.require_room_to_move(medium.size()?)?;
        let mut parts = Vec::new();
        copy(medium, read, |bytes| {
            parts.push(bytes);
            Ok(())
        })?;
        to.put(parts)
    }

    fn disk_in<'a>(&'a self, tier: Tier, place: Place<'a>) -> Result<&'a Arc<Disk>> {
        if place.disk.tier() == tier {
            Ok(place.disk)
        } else {
            self.disk_with_room(place.extent, tier)
        }
    }
}
