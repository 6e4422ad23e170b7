//! Streaming an object of any length to several storage accounts.

use std::sync::Arc;

use futures::future::join_all;
use object_store::path::Path as ObjectPath;
use object_store::{MultipartUpload, PutPayload, PutPayloadMut};
use tarn_proto::{Error, Result, transport};

use super::bucket::Bucket;

/// Each part is a request that is paid for, and is held in memory.
pub const PART_BYTES: usize = 64 << 20;

/// A storage account, and the upload there if it has more than one part.
type Target = (Arc<Bucket>, Option<Box<dyn MultipartUpload>>);

/// One object on its way to several storage accounts. An error comes with the id of the one at fault.
pub struct Upload {
    name: ObjectPath,
    targets: Vec<Target>,
    part: PutPayloadMut,
    pub length: u64,
    crc: crc32fast::Hasher,
}

pub type Attempt<T> = Result<T, (u32, Error)>;

impl Upload {
    pub fn new(name: ObjectPath, buckets: Vec<Arc<Bucket>>) -> Self {
        let targets = buckets.into_iter().map(|bucket| (bucket, None)).collect();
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
        let name = &self.name;
        let part = &PutPayload::from(std::mem::replace(&mut self.part, Self::new_part()));
        let send = async |bucket: &Bucket, upload: &mut Option<_>| {
            let upload = match upload {
                None if is_last => return bucket.put(name, part.clone()).await,
                None => upload.insert(bucket.start_upload(name).await?),
                Some(upload) => upload,
            };
            bucket.put_part(upload, part.clone()).await?;
            if is_last {
                bucket.complete(upload).await
            } else {
                Ok(())
            }
        };
        let sends = Vec::from_iter(
            self.targets
                .iter_mut()
                .map(|(bucket, upload)| send(bucket, upload)),
        );
        let outcomes = join_all(sends).await;
        self.targets
            .iter()
            .zip(outcomes)
            .try_for_each(|((bucket, _), outcome)| outcome.map_err(|error| (bucket.id(), error)))
    }

    fn new_part() -> PutPayloadMut {
        PutPayloadMut::new().with_block_size(256 << 10)
    }

    /// Sends the rest, and reads all of it back.
    pub async fn finish(&mut self) -> Attempt<()> {
        self.send(true).await?;
        for (bucket, _) in &mut self.targets {
            let read_back = bucket
                .checksum(&self.name, self.length)
                .await
                .map_err(|error| (bucket.id(), error))?;
            if read_back != (self.crc.clone().finalize(), self.length) {
                return Err((
                    bucket.id(),
                    bucket.trip("it returns other bytes than it was given"),
                ));
            }
        }
        Ok(())
    }

    /// An object that was completed stays, since a sweep may have found it already.
    pub async fn abandon(self) {
        for mut upload in self.targets.into_iter().filter_map(|(_, upload)| upload) {
            tokio::time::timeout(5 * transport::SILENCE, upload.abort())
                .await
                .ok();
        }
    }
}
