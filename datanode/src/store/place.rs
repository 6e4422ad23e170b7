//! Where on a node a replica can be.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tarn_proto::Result;
use tarn_proto::ids::ExtentId;

use crate::disk::Disk;
use crate::engine::{Engine, Medium, Stage};

#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub disk: &'a Arc<Disk>,
    pub is_logged: bool,
    pub stage: Stage,
    pub extent: ExtentId,
}

impl PartialEq for Place<'_> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.disk, other.disk)
            && (self.is_logged, self.stage, self.extent)
                == (other.is_logged, other.stage, other.extent)
    }
}

impl<'a> Place<'a> {
    pub fn new(disk: &'a Arc<Disk>, is_logged: bool, stage: Stage, extent: ExtentId) -> Self {
        Self {
            disk,
            is_logged,
            stage,
            extent,
        }
    }

    fn engine(self) -> &'a dyn Engine {
        match &self.disk.log {
            Some(log) if self.is_logged => log,
            _ => &self.disk.files,
        }
    }

    pub fn is_taken(self) -> Result<bool> {
        self.disk.require_working()?;
        Ok(self.engine().has(self.extent, self.stage)?)
    }

    pub fn put(self, parts: Vec<Bytes>) -> Result<()> {
        self.engine().put(self.extent, self.stage, parts)
    }

    pub fn open(self) -> Result<Box<dyn Medium>> {
        self.engine().open(self.extent, self.stage)
    }

    pub fn delete(self) -> Result<()> {
        Ok(self.engine().delete(self.extent, self.stage)?)
    }

    /// For one that is not in the log.
    pub fn path(self) -> PathBuf {
        self.disk.files.path(self.extent, self.stage)
    }
}
