//! The replicas on all disks of a node: finding, creating, sealing and deleting their files.
//! Everything here blocks.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ExtentName;
use tarn_proto::{Error, ErrorKind, Result};

use crate::disk::{self, Disk, DiskOptions};
use crate::replica_file::{self, ReplicaFile};

const CACHE_BYTES: u64 = 64 << 20;
const CACHED_FILES: u64 = 2048;
const LOCKS: usize = 256;

#[derive(Clone)]
struct IndexBytes;

impl Weighter<ExtentId, Arc<ReplicaFile>> for IndexBytes {
    fn weight(&self, _: &ExtentId, replica: &Arc<ReplicaFile>) -> u64 {
        (replica.index_bytes() as u64).max(CACHE_BYTES / CACHED_FILES)
    }
}

pub struct Store {
    disks: Vec<Arc<Disk>>,
    /// The files that live replicas are writing. A second reader of one would miss later blocks.
    growing: Mutex<HashMap<ExtentId, Arc<ReplicaFile>>>,
    cache: Cache<ExtentId, Arc<ReplicaFile>, IndexBytes>,
    /// Held while a replica is loaded or changed, except by its live writer.
    locks: [Mutex<()>; LOCKS],
}

impl Store {
    pub fn open(disks: Vec<DiskOptions>) -> Self {
        Self {
            disks: disks.into_iter().map(Disk::open).map(Arc::new).collect(),
            growing: Mutex::default(),
            cache: Cache::with_weighter(CACHED_FILES as usize, CACHE_BYTES, IndexBytes),
            locks: std::array::from_fn(|_| Mutex::new(())),
        }
    }

    pub fn disks(&self) -> &[Arc<Disk>] {
        &self.disks
    }

    /// Creates an empty replica for a live writer, which has it until [`Self::stop_growing`].
    pub fn create(&self, name: ExtentName, tier: Tier) -> Result<(Arc<ReplicaFile>, Arc<Disk>)> {
        let _lock = self.lock(name.id);
        let disk = self.disk_for_new(name.id, tier)?;
        let replica = Arc::new(ReplicaFile::create(&disk.open_path(name.id), name, 0, &[])?);
        self.growing.lock().insert(name.id, replica.clone());
        Ok((replica, disk.clone()))
    }

    pub fn stop_growing(&self, extent: ExtentId) {
        self.growing.lock().remove(&extent);
    }

    /// Creates a sealed replica of one block.
    pub fn store_whole(&self, name: ExtentName, tier: Tier, block: Block) -> Result<()> {
        let _lock = self.lock(name.id);
        ReplicaFile::create(
            &self.disk_for_new(name.id, tier)?.sealed_path(name.id),
            name,
            0,
            &[block],
        )
        .map(drop)
    }

    pub fn get(&self, extent: ExtentId) -> Result<Arc<ReplicaFile>> {
        match self.in_memory(extent) {
            Some(replica) => Ok(replica),
            None => self.load(extent, &self.lock(extent)),
        }
    }

    /// Reads a replica from its disk again, trusting nothing in memory but what a live writer has.
    pub fn reload(&self, extent: ExtentId) -> Result<Arc<ReplicaFile>> {
        let lock = self.lock(extent);
        self.cache.remove(&extent);
        self.find(extent)?.ok_or_else(|| self.missing())?;
        self.load(extent, &lock)
    }

    /// Which extent a file holds and when it was last written, without loading it.
    pub fn identify(&self, extent: ExtentId) -> Result<(ExtentName, SystemTime)> {
        // Or a file that is being created would look damaged.
        let _lock = self.lock(extent);
        replica_file::read_name(&File::open(
            self.find(extent)?.ok_or_else(|| self.missing())?.1,
        )?)
    }

    /// The tier of the disk that has a file for `extent`, if one has.
    pub fn tier_of(&self, extent: ExtentId) -> Result<Option<Tier>> {
        Ok(self.find(extent)?.map(|(disk, _)| disk.tier()))
    }

    /// Makes sure that there is a replica to fill up to `target`, and loads it.
    pub fn salvage(&self, name: ExtentName, tier: Tier, target: u64) -> Result<Arc<ReplicaFile>> {
        let lock = self.lock(name.id);
        self.cache.remove(&name.id);
        if let Some((disk, path)) = self.find(name.id)? {
            let file = File::options().read(true).write(true).open(&path)?;
            match replica_file::read_name(&file) {
                Ok((found, _)) if found.id != name.id => {
                    fs::rename(path, disk.quarantine_path(name.id, 0))?
                }
                Err(error) if error.kind() == ErrorKind::DataLoss => {
                    ReplicaFile::rewrite_header(&file, name, target)?
                }
                other => drop(other?),
            }
        }
        if self.find(name.id)?.is_none() {
            ReplicaFile::create(
                &self.disk_for_new(name.id, tier)?.open_path(name.id),
                name,
                target,
                &[],
            )?;
        }
        self.load(name.id, &lock)
    }

    /// Writes `blocks` at `offset`, if the replica's good blocks end there, and returns where they end now.
    pub fn fill(&self, extent: ExtentId, offset: u64, blocks: &[Block]) -> Result<u64> {
        let lock = self.lock(extent);
        let replica = self.load(extent, &lock)?;
        if replica.length() == offset {
            if !self.find(extent)?.is_some_and(|(disk, _)| disk.has_room()) {
                return Err(disk::full());
            }
            // Whatever is there is overwritten and not cut, since good blocks may follow a bad one.
            let outcome = replica.append(blocks, 0);
            if outcome.is_err() {
                replica.roll_back().ok();
            }
            if outcome.is_err() || replica.has_remainder()? {
                self.cache.remove(&extent);
            }
            outcome?;
        }
        Ok(self.load(extent, &lock)?.length())
    }

    /// Replaces the damaged block at `offset`.
    pub fn patch(&self, extent: ExtentId, offset: u64, block: &Block) -> Result<()> {
        let lock = self.lock(extent);
        self.load(extent, &lock)?.patch(offset, block)
    }

    /// Cuts a replica to its final length and files it as sealed.
    pub fn seal(&self, extent: ExtentId, length: u64) -> Result<()> {
        let lock = self.lock(extent);
        let (disk, path) = self.find(extent)?.ok_or_else(|| self.missing())?;
        self.load(extent, &lock)?
            .cut(length, |position| disk.quarantine_path(extent, position))?;
        // Not synced: a replica that turns up in `open/` again is sealed again.
        Ok(fs::rename(path, disk.sealed_path(extent))?)
    }

    /// Moves a replica of `length` bytes to a disk of `tier`, if all of it reads well there.
    pub fn migrate(&self, extent: ExtentId, tier: Tier, length: u64) -> Result<()> {
        let (from, source) = self.find(extent)?.ok_or_else(|| self.missing())?;
        let to = if from.tier() == tier {
            from
        } else {
            self.disk_with_room(extent, tier)?
        };
        // If the node dies, this is emptied with the rest of the quarantine.
        let draft = to.quarantine_path(extent, u64::MAX);
        let outcome = copy_verified(&source, &draft, length).and_then(|()| {
            let _lock = self.lock(extent);
            self.find(extent)?.ok_or_else(|| self.missing())?;
            let target = to.sealed_path(extent);
            fs::rename(&draft, &target).and_then(|()| disk::sync_name(&target))?;
            self.cache.remove(&extent);
            let copies = self
                .disks
                .iter()
                .filter(|disk| !disk.has_failed())
                .flat_map(|disk| [disk.sealed_path(extent), disk.open_path(extent)]);
            Ok(copies
                .filter(|copy| *copy != target && copy.exists())
                .try_for_each(fs::remove_file)?)
        });
        outcome.inspect_err(|_| drop(fs::remove_file(draft)))
    }

    pub fn delete(&self, extent: ExtentId) -> Result<()> {
        let _lock = self.lock(extent);
        self.forget(extent);
        while let Some((_, path)) = self.find(extent)? {
            fs::remove_file(path)?;
        }
        Ok(())
    }

    fn lock(&self, extent: ExtentId) -> MutexGuard<'_, ()> {
        self.locks[extent.0 as usize % LOCKS].lock()
    }

    fn in_memory(&self, extent: ExtentId) -> Option<Arc<ReplicaFile>> {
        let growing = self.growing.lock().get(&extent).cloned();
        growing.or_else(|| self.cache.get(&extent))
    }

    fn forget(&self, extent: ExtentId) {
        self.stop_growing(extent);
        self.cache.remove(&extent);
    }

    fn load(&self, extent: ExtentId, _lock: &MutexGuard<()>) -> Result<Arc<ReplicaFile>> {
        if let Some(replica) = self.in_memory(extent) {
            return Ok(replica);
        }
        let (_, path) = self.find(extent)?.ok_or_else(|| self.missing())?;
        let replica = Arc::new(ReplicaFile::load(
            File::options().read(true).write(true).open(path)?,
        )?);
        if replica.name().id != extent {
            return Err(Error::data_loss("the replica's file holds another extent"));
        }
        self.cache.insert(extent, replica.clone());
        Ok(replica)
    }

    fn find(&self, extent: ExtentId) -> io::Result<Option<(&Arc<Disk>, PathBuf)>> {
        let mut failure = None;
        for disk in self.disks.iter().filter(|disk| !disk.has_failed()) {
            for path in [disk.sealed_path(extent), disk.open_path(extent)] {
                match path.try_exists() {
                    Ok(true) => return Ok(Some((disk, path))),
                    Ok(false) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Refuses an extent that has a replica here, so that a repeated request cannot revive one that
    /// was fenced.
    fn disk_for_new(&self, extent: ExtentId, tier: Tier) -> Result<&Arc<Disk>> {
        if let Ok(Some(_)) = self.find(extent) {
            return Err(Error::unavailable(
                "the node has a replica of the extent already",
            ));
        }
        self.disk_with_room(extent, tier)
    }

    fn disk_with_room(&self, extent: ExtentId, tier: Tier) -> Result<&Arc<Disk>> {
        let disks: Vec<_> = self
            .disks
            .iter()
            .filter(|disk| disk.tier() == tier && disk.has_room())
            .collect();
        let turn = crc32fast::hash(&extent.0.to_le_bytes()) as usize;
        let disk = turn.checked_rem(disks.len()).map(|index| disks[index]);
        disk.ok_or_else(disk::full)
    }

    fn missing(&self) -> Error {
        match self.disks.iter().any(|disk| disk.has_failed()) {
            // The replica may be whole, and return when the disk does.
            true => Error::internal("the replica is missing, and a disk has failed"),
            false => Error::data_loss("the replica is missing"),
        }
    }
}

fn copy_verified(source: &Path, target: &Path, length: u64) -> Result<()> {
    fs::copy(source, target)?;
    let copy = ReplicaFile::load(File::open(target)?)?;
    copy.make_durable()?;
    let mut start = 0;
    while start < length {
        match copy.verify(start..length)? {
            (end, damaged) if damaged.is_empty() => start = end,
            _ => return Err(Error::data_loss("a block does not match its checksums")),
        }
    }
    Ok(())
}
