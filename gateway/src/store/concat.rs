//! Concat and truncate: changes to files' layouts that move no data.
//!
//! Both are intents. The entries are locked first, which needs their tails closed and keeps new ones
//! from opening, so lengths and layouts hold still. Then the partial-file manager prepares the new
//! layout, and one decision makes both halves happen. Until then nothing shows, so an attempt can be cut
//! off anywhere, and a retry after it gets the remembered answer.

use std::collections::{BTreeMap, HashSet};

use tarn_proto::ids::{EntryId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, faults, limits};

use super::intent::Intent;
use super::{Store, Ticket};

/// The most bytes of paths in one command.
const CHUNK_BYTES: usize = 128 << 10;

impl Store {
    /// Moves the content of `sources` onto the end of `target`, and returns its new length.
    /// A missing target is made if the concat `creates`.
    pub async fn concat(
        &self,
        ticket: Ticket,
        target: &Path,
        sources: &[Path],
        creates: bool,
    ) -> Result<u64> {
        limits::check(sources.len(), limits::CONCAT_SOURCES, "sources")
            .map_err(|error| error.about(target))?;
        if sources.is_empty() {
            return Err(Error::invalid("a concat needs at least one source").about(target));
        }
        let mut seen = HashSet::from([target]);
        if let Some(repeated) = sources.iter().find(|source| !seen.insert(source)) {
            return Err(Error::invalid("is named twice in one concat").about(repeated));
        }
        let committed = self
            .change_by_intent(ticket, target, |intent| async move {
                self.prepare_concat(&intent, target, sources, creates).await
            })
            .await?;
        Ok(committed.length)
    }

    async fn prepare_concat(
        &self,
        intent: &Intent<'_>,
        target: &Path,
        sources: &[Path],
        creates: bool,
    ) -> Result<CommitIntent> {
        let contents = self.lock_sources(intent, sources).await?;
        faults::point("concat.sources-locked").await?;
        let added = contents.iter().map(|content| content.end).sum();
        let new_file = self.new_id(ServiceKind::PartialFiles).await?;
        let step = PrepareGrowth {
            intent: intent.id,
            path: target.into(),
            added,
            new_file,
        };
        let entry = self.prepare_at(intent, target, &step).await?;
        if entry.unborn() && !creates {
            return Err(Error::at(target, ErrorKind::NotFound));
        }
        faults::point("concat.target-locked").await?;
        self.prepare_join(intent, entry.id, entry.length(), &contents, false)
            .await?;
        Ok(intent.decision(entry.length() + added))
    }

    /// Locks the entries of `sources`, and returns the content of each, in order.
    pub(super) async fn lock_sources(
        &self,
        intent: &Intent<'_>,
        sources: &[Path],
    ) -> Result<Vec<FileRange>> {
        let mut contents = vec![FileRange::default(); sources.len()];
        let longest = sources
            .iter()
            .map(|path| path.as_str().len())
            .max()
            .unwrap_or(1);
        let size = (CHUNK_BYTES / longest).min(limits::PAGE);
        for (paths, contents) in sources.chunks(size).zip(contents.chunks_mut(size)) {
            // The ring of the first locks all that it holds, and the rest go round again.
            let mut unlocked = Vec::from_iter(0..paths.len());
            while let Some(first) = unlocked.first() {
                let step = PrepareSources {
                    intent: intent.id,
                    paths: unlocked
                        .iter()
                        .map(|index| (&paths[*index]).into())
                        .collect(),
                };
                let locked = self.prepare_at(intent, &paths[*first], &step).await?.locked;
                for (place, index) in (0..).zip(std::mem::take(&mut unlocked)) {
                    match locked.get(&place) {
                        Some(entry) => {
                            contents[index] = FileRange {
                                file: entry.id,
                                cuts: entry.cuts(),
                                start: 0,
                                end: entry.length(),
                            }
                        }
                        None => unlocked.push(index),
                    }
                }
            }
        }
        Ok(contents)
    }

    /// Prepares to pass the references of `sources` to `target`, which is `length` bytes long.
    pub(super) async fn prepare_join(
        &self,
        intent: &Intent<'_>,
        target: EntryId,
        mut length: u64,
        sources: &[FileRange],
        staged: bool,
    ) -> Result<()> {
        let mut by_ring = BTreeMap::<RingId, Vec<EntryId>>::new();
        for source in sources {
            by_ring
                .entry(source.file.ring())
                .or_default()
                .push(source.file);
        }
        for (ring, files) in by_ring {
            for chunk in files.chunks(limits::PAGE) {
                intent
                    .prepare(
                        ring,
                        &PrepareConsume {
                            intent: intent.id,
                            files: chunk.to_vec(),
                            staged,
                        },
                    )
                    .await?;
            }
        }

        faults::point("join.sources-locked").await?;
        let mut unread: Vec<_> = sources
            .iter()
            .rev()
            .filter(|source| source.end > 0)
            .copied()
            .collect();
        while let Some(ring) = unread.last().map(|next| next.file.ring()) {
            let ranges = unread
                .iter()
                .rev()
                .take_while(|source| source.file.ring() == ring)
                .take(limits::PAGE);
            let request = ListReferences {
                ranges: ranges.copied().collect(),
                limit: 0,
            };
            let mut references = self.rings.call(ring, &request).await?.references;
            for reference in &mut references {
                let source = unread
                    .last_mut()
                    .filter(|source| source.start == reference.offset);
                let source =
                    source.ok_or_else(|| Error::internal("a file's references have a gap"))?;
                source.start += reference.length;
                unread.pop_if(|source| source.start >= source.end);
                reference.offset = length;
                length += reference.length;
            }
            intent
                .prepare(
                    target.ring(),
                    &PrepareExtend {
                        intent: intent.id,
                        file: target,
                        references,
                    },
                )
                .await?;
        }
        faults::point("join.prepared").await
    }

    /// Shortens a file to `length` bytes.
    pub async fn truncate(&self, ticket: Ticket, path: &Path, length: u64) -> Result<()> {
        self.change_by_intent(ticket, path, |intent| async move {
            self.prepare_truncation(&intent, path, length).await
        })
        .await?;
        Ok(())
    }

    async fn prepare_truncation(
        &self,
        intent: &Intent<'_>,
        path: &Path,
        length: u64,
    ) -> Result<CommitIntent> {
        let step = PrepareTruncation {
            intent: intent.id,
            path: path.into(),
            length,
        };
        let file = self.prepare_at(intent, path, &step).await?.id;
        intent
            .prepare(
                file.ring(),
                &PrepareCut {
                    intent: intent.id,
                    file,
                    length,
                },
            )
            .await?;
        Ok(intent.decision(length))
    }
}
