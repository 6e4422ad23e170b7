//! Jobs' transient files: one copy, never synced, and in no ring.
//!
//! A file is a header and then a slot of the same size for each block, so blocks arrive in any order and
//! need no index. It is written under a name of its upload's, and renamed when it is whole.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tarn_proto::block::{self, MAX_STORED_BYTES};
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::text::hex;
use tarn_proto::v1::Tier;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

use crate::calls::{check_read_length, received};
use crate::store::Store;
use crate::{Datanode, disk, engine};

const HEADER_BYTES: usize = 64;
const BLOCK: u64 = limits::BLOCK_BYTES as u64;

/// Where in the file the block at `offset` is.
fn slot(offset: u64) -> u64 {
    HEADER_BYTES as u64 + offset / BLOCK * MAX_STORED_BYTES as u64
}

/// The name's disk, a fast one if there is any, and its file there.
fn place<'a>(
    store: &'a Store,
    TransientName { job, tag }: &TransientName,
) -> Result<(&'a disk::Disk, PathBuf)> {
    let usable = store.present_disks();
    let rank = |disk: &&Arc<disk::Disk>| {
        (
            disk.tier() == Tier::Ssd,
            tarn_proto::keys::digest(&[
                tag,
                disk.transient_folder().as_os_str().as_encoded_bytes(),
            ]),
        )
    };
    let disk = usable
        .max_by_key(rank)
        .ok_or_else(|| Error::unavailable("the node has no disk that works"))?;
    disk.require_working()?;
    let name = hex(tag);
    Ok((
        disk,
        disk.transient_folder().join(format!("{job:016x}/{name}")),
    ))
}

fn header_of(file: &File) -> Result<TransientHeader> {
    TransientHeader::decode_length_delimited(engine::read(file, 0, HEADER_BYTES)?)
        .map_err(|_| Error::data_loss("the file's header is damaged"))
}

/// As `block::slice`, for the block at `offset`.
fn slice(
    file: &File,
    offset: u64,
    range: &std::ops::Range<u64>,
) -> Result<(block::Header, Option<frames::Slice>)> {
    let room = file.metadata()?.len().saturating_sub(slot(offset));
    block::slice(
        |at, length| engine::read(file, slot(offset) + at, length),
        room,
        offset,
        range,
    )
}

fn write(store: &Store, request: StoreTransient) -> Result<()> {
    let (disk, whole) = place(store, &request.name)?;
    if File::open(&whole)
        .is_ok_and(|file| header_of(&file).is_ok_and(|header| header.upload == request.upload))
    {
        return Ok(());
    }
    disk.require_room()?;
    let draft = whole.with_extension(format!("{:016x}", request.upload));
    fs::create_dir_all(whole.with_file_name(""))?;
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&draft)?;
    if let Some(block) = request.block {
        file.write_all_at(received(block)?.stored(), slot(request.offset))?;
    }
    let Some(header) = request.header else {
        return Ok(());
    };
    for offset in (0..header.length).step_by(limits::BLOCK_BYTES) {
        if !slice(&file, offset, &(0..0)).is_ok_and(|(block, _)| {
            block.label.length() as u64 == BLOCK.min(header.length - offset)
        }) {
            return Err(Error::data_loss(format!(
                "the block at {offset} is missing, or has another length"
            )));
        }
    }
    let mut bytes = header.encode_length_delimited_to_vec();
    bytes.resize(HEADER_BYTES, 0);
    file.write_all_at(&bytes, 0)?;
    Ok(fs::rename(draft, whole)?)
}

fn read(
    store: &Store,
    FetchTransient { name, start, end }: FetchTransient,
) -> Result<TransientFrames> {
    check_read_length(start, end)?;
    let (_, path) = place(store, &name)?;
    let file = File::open(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::new(ErrorKind::NotFound, "no such transient file"),
        _ => error.into(),
    })?;
    let header = header_of(&file)?;
    let mut frames = Frames::default();
    for offset in (start - start % BLOCK..end.min(header.length)).step_by(limits::BLOCK_BYTES) {
        let (_, covered) = slice(&file, offset, &(start..end))?;
        frames.slices.extend(covered);
    }
    Ok(TransientFrames { header, frames })
}

impl Datanode {
    pub(crate) async fn store_transient(self: Arc<Self>, request: StoreTransient) -> Result<()> {
        self.on_disk(|store| write(store, request)).await
    }

    pub(crate) async fn fetch_transient(
        self: Arc<Self>,
        request: FetchTransient,
    ) -> Result<TransientFrames> {
        self.on_disk(|store| read(store, request)).await
    }
}

/// The jobs' folders that can be listed, each with its job's id.
fn job_folders(store: &Store) -> Vec<(u64, PathBuf)> {
    let mut folders = Vec::new();
    for disk in store.working_disks() {
        let Ok(listing) = fs::read_dir(disk.transient_folder()) else {
            continue;
        };
        for folder in listing.flatten() {
            if let Some(name) = folder.file_name().to_str()
                && let Ok(id) = u64::from_str_radix(name, 16)
            {
                folders.push((id, folder.path()));
            }
        }
    }
    folders
}

/// Deletes the files of the jobs that the cluster has forgotten.
pub struct Cleaner(pub Arc<Datanode>);

impl Job for Cleaner {
    const NAME: &'static str = "clean transient data";

    fn pause(&self) -> Duration {
        let kept = self.0.peers.settings().keep_succeeded;
        kept.min(Duration::from_mins(1))
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let node = &self.0;
        for (id, folder) in node.on_disk(|store| Ok(job_folders(store))).await? {
            let job = node.rings.call(RingId::CLUSTER, &FindJob { id }).await?;
            if job.record.is_none() {
                node.on_disk(|_| Ok(fs::remove_dir_all(folder)?)).await?;
                progress.advance(1);
            }
        }
        Ok(())
    }
}
