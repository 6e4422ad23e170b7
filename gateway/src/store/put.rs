//! Whole files: the data is stored first, without a name, and the name is published last.
//!
//! The command that makes the entry also commits the intent under which the data was prepared, so the
//! name and the content appear together or not at all.

use std::collections::HashSet;

use bytes::Bytes;
use futures::future::try_join;
use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::block::Label;
use tarn_proto::ids::{PartialId, RequestId};
use tarn_proto::wire::*;
use tarn_proto::{Error, Path, Result, faults, limits, v1};

use super::admission::Direction;
use super::intent::Intent;
use super::observe::Observed;
use super::writer::new_file;
use super::{Creation, FAN_OUT, Store, Ticket};

/// The command that names a file of `length` bytes, and so commits the `intent` that has prepared them.
fn deciding(intent: &Intent<'_>, create: CreateFile, length: u64) -> CreateFile {
    CreateFile {
        length,
        intent: Some(intent.record()),
        ..create
    }
}

impl Store {
    /// Stores a file of up to one block: one round to the datanodes, then two commits in sequence.
    pub async fn put(
        &self,
        ticket: Ticket,
        path: &Path,
        options: Creation,
        data: Bytes,
    ) -> Result<v1::Entry> {
        limits::check(data.len(), limits::BLOCK_BYTES, "bytes in one put")
            .map_err(|error| error.about(path))?;
        let found = if data.is_empty() {
            self.create_file(ticket, path, options, None).await?
        } else {
            self.charge(Direction::Write, data.len());
            let data = &data;
            let create = |options: Creation| async move {
                let result = match self.require_room(data.len(), 1).await {
                    Ok(()) => {
                        self.persist(|| Box::pin(self.try_put(ticket, path, options.clone(), data)))
                            .await
                    }
                    Err(error) => Err(error.about(path)),
                };
                self.conclude::<CreateFile>(ticket, result).await
            };
            options.run(self, path, create).await?
        };
        Ok(Observed::idle(path.clone(), found).describe())
    }

    async fn try_put(
        &self,
        ticket: Ticket,
        path: &Path,
        options: Creation,
        data: &Bytes,
    ) -> Result<Found> {
        let keeps_policy = options.keeps_policy();
        let file = self.new_id(ServiceKind::PartialFiles).await?;
        let create = new_file(path, options, file, self.peers.format())?;
        let partial = self.new_id(ServiceKind::Extents).await?;
        let intent = self.intent_at(ticket, path).await?;
        let length = data.len() as u64;
        let policy = self.policy_for(path, keeps_policy).await;
        let mut register = PreparePartial {
            intent: intent.id,
            partial,
            extents: Vec::new(),
        };
        let result = intent.keep_alive(async {
            for (index, piece) in data.chunks(self.block_bytes()).enumerate() {
                let stored = self.store_extent(
                    partial,
                    (index * self.block_bytes()) as u64,
                    data.slice_ref(piece),
                    ticket.id,
                    policy,
                );
                register
                    .extents
                    .push(stored.await.map_err(|error| error.about(path))?);
            }
            faults::point("put.stored").await?;
            let references = vec![Reference {
                offset: 0,
                partial,
                partial_offset: 0,
                length,
            }];
            let stage = PrepareExtend {
                intent: intent.id,
                file,
                references,
            };
            try_join(
                intent.prepare(partial.ring(), &register),
                intent.prepare(file.ring(), &stage),
            )
            .await?;
            faults::point("put.prepared").await?;
            self.change_name(ticket, path, &deciding(&intent, create, length))
                .await
        });
        let result = result.await;
        // Readers do not wait for a committed put to be finished, so that is left to the ring.
        let published = result.as_ref().is_ok_and(|found| found.entry.id == file);
        if !published && Box::pin(intent.end()).await == Some(Verdict::Aborted) {
            for extent in &register.extents {
                self.abandon(extent);
            }
        }
        result
    }

    async fn store_extent(
        &self,
        partial: PartialId,
        offset: u64,
        data: Bytes,
        request: RequestId,
        policy: Option<v1::TierPolicy>,
    ) -> Result<Extent> {
        let requests = |extent: Extent| {
            let data = data.clone();
            async move {
                let (block, _) = self.encode(data, request, &extent, Some(0)).await?;
                let store = |replica: &Replica| StoreReplica {
                    extent: extent.name(),
                    tier: replica.tier,
                    block: block.stored().clone(),
                };
                Ok(extent.replicas.iter().map(store).collect())
            }
        };
        let (extent, requests) = self
            .start_replicas(partial, offset, policy, requests)
            .await?;
        let block = requests
            .first()
            .map(|request| request.block.clone())
            .unwrap_or_default();
        let crc = self
            .checksum(&extent, Label::parse(&block).into_iter().collect())
            .await?;
        let seal = Seal {
            length: data.len() as u64,
            crc,
            modified: tarn_proto::now(),
            stored: block.len() as u64,
            ..Seal::default()
        };
        Ok(Extent {
            seal: Some(seal),
            ..extent
        })
    }

    /// Joins staged files and names the result.
    pub async fn publish(
        &self,
        ticket: Ticket,
        path: &Path,
        options: Creation,
        parts: &[Bytes],
    ) -> Result<v1::Entry> {
        limits::check(parts.len(), limits::CONCAT_SOURCES, "parts")
            .map_err(|error| error.about(path))?;
        let parts: Vec<_> = parts
            .iter()
            .map(|part| Ok(self.unpack::<WriteHandle>(part)?.0))
            .collect::<Result<_>>()?;
        let mut seen = HashSet::new();
        if parts.is_empty()
            || !parts
                .iter()
                .all(|part| part.staged && seen.insert(part.file))
        {
            return Err(
                Error::invalid("the parts must be one or more distinct staged files").about(path),
            );
        }
        let create = |options: Creation| async move {
            let result = match self.require_room(0, 1).await {
                Ok(()) => {
                    self.persist(|| self.try_publish(ticket, path, options.clone(), parts.clone()))
                        .await
                }
                Err(error) => Err(error.about(path)),
            };
            self.conclude::<CreateFile>(ticket, result).await
        };
        let found = options.run(self, path, create).await?;
        Ok(Observed::idle(path.clone(), found).describe())
    }

    async fn try_publish(
        &self,
        ticket: Ticket,
        path: &Path,
        options: Creation,
        parts: Vec<WriteHandle>,
    ) -> Result<Found> {
        let file = self.new_id(ServiceKind::PartialFiles).await?;
        let create = new_file(path, options, file, self.peers.format())?;
        let closed = stream::iter(parts)
            .map(|part| self.close_staged(part))
            .buffered(FAN_OUT);
        let contents: Vec<_> = closed
            .try_collect()
            .await
            .map_err(|error| error.about(path))?;
        faults::point("publish.closed").await?;
        let intent = self.intent_at(ticket, path).await?;
        let publish = async {
            self.prepare_join(&intent, create.file, 0, &contents, true)
                .await?;
            let length = contents.iter().map(|content| content.end).sum();
            self.change_name(ticket, path, &deciding(&intent, create, length))
                .await
        };
        intent.run(publish).await
    }

    pub(super) async fn close_staged(
        &self,
        WriteHandle { file, tail, .. }: WriteHandle,
    ) -> Result<FileRange> {
        let length = self.close_partial(tail).await?.length;
        self.rings
            .call(file.ring(), &CloseStaged { file, tail, length })
            .await?;
        Ok(FileRange {
            file,
            cuts: 0,
            start: 0,
            end: length,
        })
    }
}
