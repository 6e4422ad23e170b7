//! A file for each replica. The open ones are in `open/`, so that a restart finds them without looking
//! at the rest. The sealed ones are spread over `sealed/00/` to `sealed/ff/`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use bytes::Bytes;
use tarn_proto::Result;
use tarn_proto::block::Block;
use tarn_proto::ids::ExtentId;

use super::file_io::{open_file, publish, read, sync, unreadable};
use super::{Engine, Medium, Stage, shard_of};
use crate::replica::ReplicaHeader;

pub struct Files {
    root: PathBuf,
    drafts: AtomicU64,
}

/// A file that is no replica yet. It is deleted when this is dropped.
pub struct Draft {
    pub file: File,
    path: PathBuf,
}

impl Drop for Draft {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

impl Files {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.into(),
            drafts: AtomicU64::new(0),
        }
    }

    /// Makes the folders, and removes the drafts that a crash has left.
    pub fn prepare(&self) -> io::Result<()> {
        let shards = (0..=u8::MAX).map(|shard| self.folder(Some(shard)));
        for folder in ["sealed", "open", "drafts"]
            .map(|name| self.root.join(name))
            .into_iter()
            .chain(shards)
        {
            if !folder.is_dir() {
                fs::create_dir(folder)?;
            }
        }
        fs::read_dir(self.root.join("drafts"))?
            .try_for_each(|draft| fs::remove_file(draft?.path()))?;
        File::open(self.root.join("sealed"))?.sync_all()
    }

    /// One shard of `sealed/`, or else `open/`.
    fn folder(&self, shard: Option<u8>) -> PathBuf {
        self.root
            .join(shard.map_or("open".into(), |shard| format!("sealed/{shard:02x}")))
    }

    pub fn path(&self, extent: ExtentId, stage: Stage) -> PathBuf {
        self.folder((stage == Stage::Sealed).then_some(shard_of(extent)))
            .join(extent.to_string())
    }

    pub fn draft(&self) -> io::Result<Draft> {
        let path = self.root.join(format!(
            "drafts/{}",
            self.drafts.fetch_add(1, Ordering::Relaxed)
        ));
        Ok(Draft {
            file: File::create_new(&path)?,
            path,
        })
    }

    /// Makes one of this engine's drafts a replica, durably.
    pub fn adopt(&self, extent: ExtentId, stage: Stage, draft: Draft) -> io::Result<()> {
        sync(&draft.file)?;
        publish(&draft.path, &self.path(extent, stage))
    }
}

impl Engine for Files {
    fn has(&self, extent: ExtentId, stage: Stage) -> io::Result<bool> {
        self.path(extent, stage).try_exists()
    }

    fn list(&self, shard: Option<u8>) -> io::Result<Vec<ExtentId>> {
        let mut extents = Vec::new();
        for file in fs::read_dir(self.folder(shard))? {
            let id = file?
                .file_name()
                .to_str()
                .and_then(|name| u64::from_str_radix(name, 16).ok());
            extents.extend(id.map(ExtentId));
        }
        Ok(extents)
    }

    fn put(&self, extent: ExtentId, stage: Stage, parts: Vec<Bytes>) -> Result<()> {
        let mut draft = self.draft()?;
        parts
            .iter()
            .try_for_each(|part| draft.file.write_all(part))?;
        Ok(self.adopt(extent, stage, draft)?)
    }

    fn open(&self, extent: ExtentId, stage: Stage) -> Result<Box<dyn Medium>> {
        let file = open_file(&self.path(extent, stage)).map_err(unreadable)?;
        Ok(Box::new(file))
    }

    fn delete(&self, extent: ExtentId, stage: Stage) -> io::Result<()> {
        fs::remove_file(self.path(extent, stage))
    }
}

impl Medium for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, position: u64, length: usize) -> Result<Bytes> {
        read(self, position, length)
    }

    fn append(
        &self,
        mut position: u64,
        blocks: &[Block],
        began: ReplicaHeader,
        done: ReplicaHeader,
    ) -> Result<()> {
        for block in blocks {
            self.write_all_at(block.stored(), position)?;
            position += block.stored().len() as u64;
        }
        self.write_all_at(&began.encode(), 0)?;
        sync(self)?;
        Ok(self.write_all_at(&done.encode(), 0)?)
    }

    fn written(&self) -> Result<SystemTime> {
        Ok(self.metadata()?.modified()?)
    }

    fn file(&self) -> Option<&File> {
        Some(self)
    }
}
