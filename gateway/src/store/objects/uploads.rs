//! Multipart uploads. Each part is a staged file, and completing one publishes those, which moves no data.
//!
//! The publish is the commit point, and the upload's rows go after it. Whatever a crash or a lost answer
//! leaves behind, rows or parts, expires.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use futures::{StreamExt, stream};
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, limits};

use super::{Condition, ObjectKey};
use crate::store::{Creation, FAN_OUT, Received, Store, patiently};

impl Store {
    /// Starts an upload and returns its id. It lasts as long as a staged file does.
    pub async fn start_upload(
        &self,
        key: &ObjectKey,
        attributes: BTreeMap<String, Bytes>,
    ) -> Result<u64> {
        if key.is_folder {
            return Err(Error::invalid(
                "a key that ends in a slash is a folder, and takes no bytes",
            ));
        }
        self.require_writable_above(&key.path).await?;
        self.require_room(1, 1).await?;
        let started = tarn_proto::now();
        let name = UploadName {
            path: (&key.path).into(),
            id: rand::random(),
        };
        let expires = started + self.staged_life().as_millis() as u64;
        let request = RequestId::random();
        let start = StartUpload {
            upload: Upload {
                name,
                user: self.caller.user.clone(),
                started,
                expires,
                attributes,
            },
        };
        patiently(|| self.rings.once(RingId::UPLOADS, request, &start))
            .await
            .map(|()| start.upload.name.id)
    }

    /// An upload of the caller's and a page of its parts, or `LeaseLost`.
    pub async fn upload_parts(
        &self,
        path: &Path,
        id: u64,
        after: u32,
        limit: u32,
    ) -> Result<UploadParts> {
        let query = GetParts {
            upload: UploadName {
                path: path.into(),
                id,
            },
            after,
            limit,
        };
        let found = patiently(|| self.rings.call(RingId::UPLOADS, &query)).await?;
        if found.upload.user == self.caller.user {
            Ok(found)
        } else {
            Err(Error::denied(format!(
                "permission denied: the upload is {}'s",
                found.upload.user
            )))
        }
    }

    /// The same, with all parts.
    pub async fn whole_upload(&self, path: &Path, id: u64) -> Result<UploadParts> {
        let mut all = self.upload_parts(path, id, 0, limits::PAGE as u32).await?;
        while all.parts.len().is_multiple_of(limits::PAGE)
            && let Some(last) = all.parts.last()
        {
            let more = self
                .upload_parts(path, id, last.number, limits::PAGE as u32)
                .await?;
            if more.parts.is_empty() {
                break;
            }
            all.parts.extend(more.parts);
        }
        Ok(all)
    }

    /// Makes a staged `body` a part of an upload, in place of any with its number.
    pub async fn add_part(
        &self,
        upload: UploadName,
        part: UploadedPart,
        body: Received,
    ) -> Result<()> {
        let Received::Staged(held) = body else {
            return Err(Error::internal("the part is not staged"));
        };
        let handle = held.writer.handle.clone();
        // Only sealed extents are repaired.
        patiently(|| async { self.close_staged(self.unpack(&handle)?.0).await }).await?;
        // If the answer is lost, the upload may have it.
        held.release();
        let request = RequestId::random();
        let add = AddPart {
            upload,
            part: UploadedPart { handle, ..part },
        };
        match patiently(|| self.rings.once(RingId::UPLOADS, request, &add)).await {
            Ok(replaced) => self.discard_parts(replaced.parts).await,
            // The upload has ended while the part was on its way.
            Err(error) if error.kind() == ErrorKind::LeaseLost => {
                self.discard_parts(vec![add.part]).await;
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Joins the parts with these `numbers` into the object.
    pub async fn complete_upload(
        &self,
        path: &Path,
        UploadParts { upload, parts }: UploadParts,
        numbers: &HashSet<u32>,
        digest: Digest,
        succession: Succession,
        condition: &Condition,
    ) -> Result<()> {
        let (used, unused): (Vec<_>, _) = parts
            .into_iter()
            .partition(|part| numbers.contains(&part.number));
        let handles = &Vec::from_iter(used.into_iter().map(|part| part.handle));
        let publish = |creation: Creation| {
            self.once_for_all(path, move |ticket| {
                self.publish(ticket, path, creation.clone(), handles)
            })
        };
        self.commit_object(
            path,
            ObjectLabel {
                digest,
                attributes: upload.attributes,
            },
            succession,
            condition,
            publish,
        )
        .await?;
        // The object is there, and what is left expires.
        self.end_upload(upload.name, unused).await.ok();
        Ok(())
    }

    /// Forgets an upload, and throws `parts` away.
    pub async fn end_upload(&self, upload: UploadName, parts: Vec<UploadedPart>) -> Result<()> {
        let end = EndUpload { upload };
        patiently(|| self.rings.call(RingId::UPLOADS, &end)).await?;
        self.discard_parts(parts).await;
        Ok(())
    }

    /// A part that cannot be discarded expires.
    async fn discard_parts(&self, parts: Vec<UploadedPart>) {
        let discard = |part: UploadedPart| async move {
            drop(self.close_writer(RequestId::random(), &part.handle).await)
        };
        stream::iter(parts)
            .for_each_concurrent(FAN_OUT, discard)
            .await;
    }

    /// Up to `limit` of the caller's uploads whose key starts with `prefix`, from `after` a key and an id.
    pub async fn list_uploads(
        &self,
        bucket: &Path,
        prefix: &str,
        after: (&str, u64),
        limit: usize,
    ) -> Result<Vec<Upload>> {
        let in_bucket = |key: &str| format!("{}/{key}", bucket.qualified());
        let mut query = ListUploads {
            prefix: in_bucket(prefix),
            after: UploadName {
                path: in_bucket(after.0),
                id: after.1,
            },
        };
        let mut uploads = Vec::new();
        while uploads.len() < limit
            && let page = patiently(|| self.rings.call(RingId::UPLOADS, &query))
                .await?
                .uploads
            && let Some(last) = page.last()
        {
            query.after = last.name.clone();
            uploads.extend(
                page.into_iter()
                    .filter(|upload| upload.user == self.caller.user),
            );
        }
        uploads.truncate(limit);
        Ok(uploads)
    }

    pub(in crate::store) async fn sweep_uploads(&self, now: u64) -> Result<()> {
        for upload in self
            .rings
            .call(RingId::UPLOADS, &ListExpiredUploads { now })
            .await?
            .uploads
        {
            self.rings
                .call(
                    RingId::UPLOADS,
                    &EndUpload {
                        upload: upload.name,
                    },
                )
                .await?;
        }
        Ok(())
    }
}
