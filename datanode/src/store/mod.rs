//! The replicas on all disks of a node: finding, creating, sealing and deleting them.
//! Everything here blocks, but for [`Store::store_whole`].

mod locks;
mod moves;
mod place;

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;
use tarn_proto::peer::Peers;
use tarn_proto::v1::Tier;
use tarn_proto::wire::ExtentName;
use tarn_proto::{Error, ErrorKind, Result, descriptors};

use self::locks::{Lock, Locks};
use self::place::Place;
use crate::Options;
use crate::disk::{self, Disk, Health};
use crate::engine::Stage;
use crate::replica::{Replica, ReplicaHeader};
use crate::threads::Threads;

const CACHE_BYTES: u64 = 64 << 20;
/// A replica is still small if its headers take it this far past `small_bytes`.
const HEADERS_BYTES: u64 = 1024;

#[derive(Clone)]
struct IndexBytes {
    /// What any replica counts for, which bounds the files that the cache keeps open.
    least: u64,
}

impl Weighter<ExtentId, Arc<Replica>> for IndexBytes {
    fn weight(&self, _: &ExtentId, replica: &Arc<Replica>) -> u64 {
        (replica.index_bytes() as u64).max(self.least)
    }
}

/// A live replica, and the disk that it is on.
type Growing = (Arc<Replica>, Arc<Disk>);

pub struct Store {
    disks: Vec<Arc<Disk>>,
    peers: Arc<Peers>,
    /// What live replicas are writing. A second reader of one would miss later blocks.
    growing: Mutex<HashMap<ExtentId, Growing>>,
    cache: Cache<ExtentId, Arc<Replica>, IndexBytes>,
    /// Held while a replica is loaded or changed, except by its live writer.
    locks: Locks,
}

impl Store {
    pub fn open(options: &Options, peers: Arc<Peers>) -> Self {
        let files = descriptors::shares().cached_files;
        let least = CACHE_BYTES / files as u64;
        Self {
            disks: options
                .disks
                .iter()
                .map(|disk| Arc::new(Disk::open(disk.clone(), options.segment_bytes)))
                .collect(),
            peers,
            growing: Mutex::default(),
            cache: Cache::with_weighter(files, CACHE_BYTES, IndexBytes { least }),
            locks: Locks::new(),
        }
    }

    pub fn disks(&self) -> &[Arc<Disk>] {
        &self.disks
    }

    /// Creates an empty replica for a live writer, which has it until [`Self::stop_growing`].
    /// One for `small` appends is in the log, on an SSD if there is one.
    pub fn create(&self, name: ExtentName, tier: Tier, small: bool) -> Result<Growing> {
        let _lock = self.lock(name.id)?;
        let mut disk = self.disk_for_new(name.id, tier)?;
        if small && tier != Tier::Ssd {
            disk = self.disk_with_room(name.id, Tier::Ssd).unwrap_or(disk);
        }
        let place = Place::new(disk, small, Stage::Open, name.id);
        place.put(vec![ReplicaHeader::new(name, tier, 0, 0).encode()])?;
        let replica = Arc::new(Replica::load(place.open()?)?);
        let growing = (replica, disk.clone());
        self.growing.lock().insert(name.id, growing.clone());
        Ok(growing)
    }

    pub fn stop_growing(&self, extent: ExtentId) {
        self.growing.lock().remove(&extent);
    }

    /// Creates a sealed replica of one block.
    pub async fn store_whole(
        self: Arc<Self>,
        threads: &Threads,
        name: ExtentName,
        tier: Tier,
        block: Block,
    ) -> Result<()> {
        let length = block.label().length() as u64;
        let size = (ReplicaHeader::BYTES + block.stored().len()) as u64;
        let parts = vec![
            ReplicaHeader::new(name, tier, length, length).encode(),
            block.stored().clone(),
        ];
        let disks = Vec::from_iter(self.working_disks().filter(|disk| disk.tier() == tier));
        // It needs no lock: nobody knows of the extent before this returns, and no other request has its id.
        if let Some(disk) = choose(name.id, &disks)
            && disk.had_room_just_now()
            && self.home(disk, name.id, size).is_logged
            && let Some(log) = &disk.log
        {
            let stored = log.store(name.id, Stage::Sealed, parts);
            return disk.while_working(stored).await?;
        }
        let write = move || {
            let _lock = self.lock(name.id)?;
            self.home(self.disk_for_new(name.id, tier)?, name.id, size)
                .put(parts)
        };
        threads.run(write).await?
    }

    pub fn get(&self, extent: ExtentId) -> Result<Arc<Replica>> {
        match self.in_memory(extent)? {
            Some(replica) => Ok(replica),
            None => self.load(extent, &self.lock(extent)?),
        }
    }

    /// Reads a replica from its disk again, trusting nothing in memory but what a live writer has.
    pub fn reload(&self, extent: ExtentId) -> Result<Arc<Replica>> {
        let lock = self.lock(extent)?;
        self.cache.remove(&extent);
        self.require(extent)?;
        self.load(extent, &lock)
    }

    /// Which extent a replica holds and when it was last written, without loading it.
    pub fn identify(&self, extent: ExtentId) -> Result<(ExtentName, SystemTime)> {
        let _lock = self.lock(extent)?;
        let medium = self.require(extent)?.open()?;
        Ok((medium.header()?.name, medium.written()?))
    }

    /// The tier in which the replica of `extent` is or will be once it is sealed, if there is one.
    pub fn tier_of(&self, extent: ExtentId) -> Result<Option<Tier>> {
        let _lock = self.lock(extent)?;
        Ok(self
            .find(extent)?
            .map(|place| self.destination(place).tier()))
    }

    /// Makes sure that there is a replica to fill up to `target`, and loads it.
    pub fn salvage(&self, name: ExtentName, tier: Tier, target: u64) -> Result<Arc<Replica>> {
        let lock = self.lock(name.id)?;
        let header = ReplicaHeader::new(name, tier, 0, target).encode();
        self.cache.remove(&name.id);
        if let Some(place) = self.find(name.id)? {
            match place.open()?.header() {
                Ok(found) if found.name.id != name.id => {
                    let place = self.evict(place, &lock)?;
                    // Its time in quarantine counts from when it was last written.
                    fs::File::open(place.path())?.set_modified(SystemTime::now())?;
                    fs::rename(place.path(), place.disk.quarantine_path(name.id, 0))?
                }
                Err(error) if error.kind() == ErrorKind::DataLoss => {
                    let file = fs::File::options()
                        .write(true)
                        .open(self.evict(place, &lock)?.path())?;
                    file.write_all_at(&header, 0)
                        .and_then(|()| file.sync_data())?
                }
                other => drop(other?),
            }
        }
        if self.find(name.id)?.is_none() {
            let disk = self.disk_for_new(name.id, tier)?;
            Place::new(disk, false, Stage::Open, name.id).put(vec![header])?;
        }
        self.load(name.id, &lock)
    }

    /// Writes `blocks` at `offset`, if the replica's good blocks end there, and returns where they end now.
    pub fn fill(&self, extent: ExtentId, offset: u64, blocks: &[Block]) -> Result<u64> {
        let lock = self.lock(extent)?;
        if self.load(extent, &lock)?.length() == offset {
            let place = self.require(extent)?;
            self.destination(place).require_room()?;
            self.evict(place, &lock)?;
            let replica = self.load(extent, &lock)?;
            if replica.length() != offset {
                return Ok(replica.length());
            }
            blocks
                .iter()
                .try_for_each(|block| replica.require_generation(block.label().is_coalesced()))?;
            let size = replica.medium().size()?;
            // Whatever is there is overwritten and not cut, since good blocks may follow a bad one.
            let outcome = replica.append(blocks, 0);
            if outcome.is_err() {
                replica.roll_back(size).ok();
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
        let lock = self.lock(extent)?;
        self.evict(self.require(extent)?, &lock)?;
        self.load(extent, &lock)?.patch(offset, block)
    }

    pub fn delete(&self, extents: &[ExtentId]) -> Result<()> {
        for extent in extents {
            let lock = self.lock(*extent)?;
            self.stop_growing(*extent);
            self.keep_only(*extent, None, &lock)?;
        }
        self.flush_logs();
        Ok(())
    }

    /// A deletion that cannot be recorded now goes with the log's next group.
    fn flush_logs(&self) {
        self.working_disks()
            .flat_map(|disk| &disk.log)
            .for_each(|log| drop(log.flush()));
    }

    pub fn working_disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.iter().filter(|disk| disk.is_working())
    }

    /// Those whose replicas still count, though they may be out of reach.
    pub fn present_disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.iter().filter(|disk| !disk.has_failed())
    }

    /// Gives up while a disk does not answer, since the lock's holder may be waiting for that disk.
    fn lock(&self, extent: ExtentId) -> Result<Lock<'_>> {
        let is_silent = |disk: &Arc<Disk>| matches!(disk.health(), Health::Stalled | Health::Hung);
        self.locks.take(extent, || {
            if self.disks.iter().any(is_silent) {
                Err(disk::silent())
            } else {
                Ok(())
            }
        })
    }

    fn in_memory(&self, extent: ExtentId) -> Result<Option<Arc<Replica>>> {
        let growing = self.growing.lock().get(&extent).cloned();
        match growing {
            Some((replica, disk)) => disk.require_working().map(|()| Some(replica)),
            None => Ok(self.cache.get(&extent)),
        }
    }

    fn load(&self, extent: ExtentId, _lock: &Lock) -> Result<Arc<Replica>> {
        if let Some(replica) = self.in_memory(extent)? {
            return Ok(replica);
        }
        let replica = Arc::new(Replica::load(self.require(extent)?.open()?)?);
        if replica.name().id != extent {
            return Err(Error::data_loss("the replica holds another extent"));
        }
        self.cache.insert(extent, replica.clone());
        Ok(replica)
    }

    /// Everywhere that a replica of `extent` can be. A crash can leave several, of which the first counts.
    fn places(&self, extent: ExtentId) -> impl Iterator<Item = Place<'_>> {
        let order = [
            (true, Stage::Sealed),
            (false, Stage::Sealed),
            (false, Stage::Open),
            (true, Stage::Open),
        ];
        order.into_iter().flat_map(move |(is_logged, stage)| {
            self.present_disks()
                .map(move |disk| Place::new(disk, is_logged, stage, extent))
        })
    }

    fn find(&self, extent: ExtentId) -> Result<Option<Place<'_>>> {
        let mut failure = None;
        for place in self.places(extent) {
            match place.is_taken() {
                Ok(true) => return Ok(Some(place)),
                Ok(false) => {}
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    fn require(&self, extent: ExtentId) -> Result<Place<'_>> {
        self.find(extent)?.ok_or_else(|| self.missing())
    }

    /// Deletes the replicas of `extent` in all other places.
    fn keep_only(&self, extent: ExtentId, kept: Option<Place>, _lock: &Lock) -> Result<()> {
        self.cache.remove(&extent);
        let mut outcome = Ok(());
        for place in self.places(extent).filter(|place| Some(*place) != kept) {
            outcome = outcome.and(
                place
                    .is_taken()
                    .and_then(|is_taken| if is_taken { place.delete() } else { Ok(()) }),
            );
        }
        outcome
    }

    /// Where on `disk` a sealed replica of `size` bytes belongs.
    fn home<'a>(&self, disk: &'a Arc<Disk>, extent: ExtentId, size: u64) -> Place<'a> {
        let small_bytes = self.peers.settings().small_bytes;
        Place::new(
            disk,
            small_bytes > 0 && size <= small_bytes + HEADERS_BYTES,
            Stage::Sealed,
            extent,
        )
    }

    /// The disk for a replica once it leaves `place`. The log of an SSD has open replicas for any tier.
    fn destination<'a>(&'a self, place: Place<'a>) -> &'a Arc<Disk> {
        if place.is_logged
            && place.stage == Stage::Open
            && let Ok(header) = place.open().and_then(|medium| medium.header())
            && header.tier != place.disk.tier()
            && let Ok(disk) = self.disk_with_room(place.extent, header.tier)
        {
            disk
        } else {
            place.disk
        }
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
        let of_tier = || self.present_disks().filter(|disk| disk.tier() == tier);
        let disks = Vec::from_iter(of_tier().filter(|disk| disk.has_room()));
        choose(extent, &disks).ok_or_else(|| {
            if of_tier().all(|disk| disk.is_working()) {
                disk::full()
            } else {
                disk::silent()
            }
        })
    }

    fn missing(&self) -> Error {
        if self.disks.iter().any(|disk| disk.has_failed()) {
            Error::internal("the replica is missing, and a disk has failed")
        } else {
            Error::data_loss("the replica is missing")
        }
    }
}

/// Spreads extents evenly over `disks`.
fn choose<'a>(extent: ExtentId, disks: &[&'a Arc<Disk>]) -> Option<&'a Arc<Disk>> {
    let turn = crc32fast::hash(&extent.0.to_le_bytes()) as usize;
    Some(disks[turn.checked_rem(disks.len())?])
}
