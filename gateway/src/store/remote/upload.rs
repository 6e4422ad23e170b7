//! Streaming an object of any length to several storage accounts.

use std::sync::Arc;

use futures::future::join_all;
use object_store::path::Path as ObjectPath;
use object_store::{MultipartUpload, PutPayload, PutPayloadMut};
use tarn_proto::{Error, Result, transport};

use super::bucket::Bucket;

/// Each part is a request that is paid for, and is held in memory.
pub const PART_BYTES: usize = 64 << 20;

struct Target {
    bucket: Arc<Bucket>,
    /// Present once the object has more than one part.
    upload: Option<Box<dyn MultipartUpload>>,
}

impl Target {
    async fn send(&mut self, name: &ObjectPath, part: PutPayload, is_last: bool) -> Result<()> {
        let bucket = &self.bucket;
        let upload = match &mut self.upload {
            None if is_last => return bucket.put(name, part).await,
            None => self.upload.insert(bucket.start_upload(name).await?),
            Some(upload) => upload,
        };
        bucket.put_part(upload, part).await?;
        if is_last {
            bucket.complete(upload).await?;
        }
        Ok(())
    }

    fn blame(&self, error: Error) -> Failure {
        Failure {
            remote: Some(self.bucket.id()),
            error,
        }
    }
}

/// One object on its way to several storage accounts.
pub struct Upload {
    name: ObjectPath,
    targets: Vec<Target>,
    part: PutPayloadMut,
    pub length: u64,
    crc: crc32fast::Hasher,
}

/// Why an upload has ended early.
pub struct Failure {
    /// The storage account at fault, if one is.
    pub remote: Option<u32>,
    pub error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            remote: None,
            error,
        }
    }
}

pub type Attempt<T> = Result<T, Failure>;

impl Upload {
    pub fn new(name: ObjectPath, buckets: Vec<Arc<Bucket>>) -> Self {
        let targets = buckets
            .into_iter()
            .map(|bucket| Target {
                bucket,
                upload: None,
            })
            .collect();
        Self {
            name,
            targets,
            part: Self::new_part(),
            length: 0,
            crc: crc32fast::Hasher::new(),
        }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Attempt<()> {
        self.crc.update(bytes);
        self.length += bytes.len() as u64;
        // Some stores want all parts but the last to be equally long.
        while let Some((fits, rest)) = bytes
            .split_at_checked(PART_BYTES - self.part.content_length())
            .filter(|(_, rest)| !rest.is_empty())
        {
            self.part.extend_from_slice(fits);
            self.send(false).await?;
            bytes = rest;
        }
        self.part.extend_from_slice(bytes);
        Ok(())
    }

    async fn send(&mut self, is_last: bool) -> Attempt<()> {
        let part = PutPayload::from(std::mem::replace(&mut self.part, Self::new_part()));
        let sends = self
            .targets
            .iter_mut()
            .map(|target| target.send(&self.name, part.clone(), is_last));
        let outcomes = join_all(sends).await;
        for (target, outcome) in self.targets.iter().zip(outcomes) {
            outcome.map_err(|error| target.blame(error))?;
        }
        Ok(())
    }

    fn new_part() -> PutPayloadMut {
        PutPayloadMut::new().with_block_size(256 << 10)
    }

    /// Sends the rest, and reads all of it back.
    pub async fn finish(&mut self) -> Attempt<()> {
        self.send(true).await?;
        for target in &mut self.targets {
            let read_back = target.bucket.checksum(&self.name, self.length).await;
            if read_back.map_err(|error| target.blame(error))?
                != (self.crc.clone().finalize(), self.length)
            {
                return Err(target.blame(target.bucket.trip_for_wrong_bytes()));
            }
            // A mount that went away meanwhile has left the object in its mount point.
            let confirmed = target.bucket.confirm().await;
            confirmed.map_err(|error| target.blame(error))?;
        }
        Ok(())
    }

    /// An object that was completed stays, since a sweep may have found it already.
    pub async fn abandon(self) {
        for mut upload in self.targets.into_iter().filter_map(|target| target.upload) {
            tokio::time::timeout(5 * transport::SILENCE, upload.abort())
                .await
                .ok();
        }
    }
}
