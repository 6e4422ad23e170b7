//! Sealing an extent: agreeing on its length for good, whatever has become of its replicas.
//!
//! 1. Fence the replicas in reach. An append needs every replica, so none is acknowledged after this.
//! 2. Take the longest. It holds everything acknowledged if some replica proves that it never
//!    acknowledged more; without such proof, wait until all have answered.
//! 3. Fill the shorter ones from it.
//! 4. Commit the length to the extent manager, with the replicas that are still behind.
//! 5. Tell the replicas. Only now may one be cut; one that is not told asks by itself.
//!
//! Any number of gateways may do this at once, and die at any step. They may choose different lengths,
//! but each covers all that was acknowledged or read, and the first commit stands.

use futures::future::join_all;
use tarn_proto::block::{FRAME_BYTES, Label};
use tarn_proto::ids::NodeId;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, faults};

use super::{Store, compute};

/// An extent is coalesced if it has this many blocks, and they are shorter than a frame on average.
const FEWEST_FRAGMENTS: usize = 8;
/// More labels than this are checked on a thread of their own.
const LABELS_IN_PLACE: usize = 100;

impl Store {
    /// Seals `extent` unless that has happened, and returns the state of its partial file after.
    pub(super) async fn seal_extent(&self, extent: &Extent) -> Result<PartialState> {
        let Extent { partial, id, .. } = *extent;
        let map = &self.peers.map();
        let fence = &FenceReplica { extent: id };
        let ask = |node| async move {
            // A node that was removed can never answer, so its replica counts as lost.
            if map.is_removed(node) {
                Ok(FencedReplica::default())
            } else {
                self.peers.call(node, fence).await
            }
        };
        let mut nodes: Vec<_> = extent.replicas.iter().map(|replica| replica.node).collect();
        let mut reports = join_all(nodes.iter().copied().map(ask)).await;
        // Before giving it up for lost: a replaced node has its old self's disks, and after a restore the
        // replicas may have moved.
        if reports
            .iter()
            .all(|report| report.as_ref().is_ok_and(|report| report.marks.is_none()))
            && self.is_open(extent).await?
        {
            let others = map
                .present()
                .filter(|node| node.storage && extent.replica_on(node.id).is_none());
            let others: Vec<_> = others.map(|node| node.id).collect();
            reports.extend(join_all(others.iter().copied().map(ask)).await);
            nodes.extend(others);
        }
        faults::point("seal.fenced").await?;
        let seal = match choose(&reports) {
            Ok((seal, labels)) => Seal {
                crc: self.checksum(extent, labels).await?,
                ..seal
            },
            // Another gateway may have sealed it meanwhile, and cut or deleted the replicas.
            Err(_) if !self.is_open(extent).await? => return self.partial(partial).await,
            Err(error) => return Err(error.about(format_args!("extent {id}"))),
        };

        let behind = self
            .fill_replicas(map, extent, &seal, &nodes, &reports)
            .await;
        faults::point("seal.filled").await?;
        let state = self
            .rings
            .call(
                partial.ring(),
                &SealExtent {
                    partial,
                    extent: id,
                    seal,
                    behind,
                },
            )
            .await?;
        faults::point("seal.committed").await?;
        self.announce_seal(extent).await;
        Ok(state)
    }

    /// Step 3. The `reports` are from `nodes`, which start with the extent's own. Returns those of its
    /// own that are still behind.
    async fn fill_replicas(
        &self,
        map: &ClusterMap,
        extent: &Extent,
        seal: &Seal,
        nodes: &[NodeId],
        reports: &[Result<FencedReplica>],
    ) -> Vec<NodeId> {
        let is_whole = |report: &Result<FencedReplica>| {
            report
                .as_ref()
                .is_ok_and(|report| report.length == seal.length)
        };
        let sources: Vec<_> = nodes
            .iter()
            .zip(reports)
            .filter(|(_, report)| is_whole(report))
            .map(|(node, _)| *node)
            .collect();
        let mut fills = Vec::new();
        for (replica, report) in extent.replicas.iter().zip(reports) {
            if is_whole(report) {
                continue;
            }
            let node = replica.node;
            let is_in_reach = report.is_ok() && !map.is_removed(node);
            let fill = FillReplica {
                extent: extent.name(),
                tier: replica.tier,
                length: seal.length,
                sources: sources.clone(),
                remote: None,
                coalesced: seal.coalesced(),
            };
            fills.push(async move {
                let is_filled = is_in_reach && self.peers.call(node, &fill).await.is_ok();
                (!is_filled).then_some(node)
            });
        }
        join_all(fills).await.into_iter().flatten().collect()
    }

    /// The CRC of the blocks with these labels. An extent is sealed without one rather than never, so it
    /// is `None` if they are forged or the master key is gone.
    pub(super) async fn checksum(
        &self,
        extent: &Extent,
        labels: Vec<Label>,
    ) -> Result<Option<u32>> {
        if labels.is_empty() {
            return Ok(None);
        }
        let combined = async {
            let keys = self.keys_with(&extent.account, extent.key).await?;
            let extent = extent.clone();
            compute(labels.len() > LABELS_IN_PLACE, move || {
                let key = keys.for_extent(&extent)?;
                let mut crc = crc32fast::Hasher::new();
                let mut offset = 0;
                for label in labels {
                    let part = label.crc(key, offset)?;
                    let length = label.length() as u64;
                    crc.combine(&crc32fast::Hasher::new_with_initial_len(part, length));
                    offset += length;
                }
                Ok(key.mask(offset, crc.finalize()))
            })
            .await
        };
        match combined.await {
            Err(error) if error.is_transient() => Err(error),
            Err(error) => {
                tracing::warn!(extent = %extent.id, %error, "an extent is left without a checksum");
                Ok(None)
            }
            Ok(crc) => Ok(Some(crc)),
        }
    }

    /// Another gateway's seal may have won, so this goes by what the extent manager has.
    async fn announce_seal(&self, extent: &Extent) {
        let Ok(fate) = self.rings.fate(extent.name()).await else {
            return;
        };
        let Some(now) = fate.extent else {
            // It was sealed empty, and dropped.
            return self.abandon(extent);
        };
        if let Some(Seal { length, .. }) = now.seal {
            for node in now.holders() {
                self.tell(
                    node,
                    SealReplica {
                        extent: extent.id,
                        length,
                    },
                );
            }
        }
    }
}

/// Step 2, from what each replica answered to the fence. With the labels of all blocks, or of none.
fn choose(reports: &[Result<FencedReplica>]) -> Result<(Seal, Vec<Label>)> {
    let answered = || reports.iter().flatten();
    let marks = || answered().filter_map(|replica| replica.marks);
    let empty = FencedReplica::default();
    let longest = answered()
        .max_by_key(|replica| replica.length)
        .unwrap_or(&empty);
    let held = longest.length;

    let proven = marks().any(|marks| marks.high_water <= held);
    if !proven && let Some(error) = reports.iter().find_map(|report| report.as_ref().err()) {
        return Err(Error::unavailable(format!(
            "no replica in reach is sure to be complete ({error})"
        )));
    }
    // What every replica once had on disk may have been acknowledged. If it is gone from all of them,
    // the extent keeps that length, so that a reader gets an error and not a shorter file. If even
    // the length is lost, one unreadable byte marks the place.
    let synced = marks().map(|marks| marks.synced).min().unwrap_or(1);
    let labels: Option<Vec<_>> = longest
        .labels
        .iter()
        .map(|label| Label::parse(label))
        .collect();
    let labels = labels.filter(|_| held >= synced).unwrap_or_default();
    let is_fragmented =
        labels.len() >= FEWEST_FRAGMENTS && held < (labels.len() * FRAME_BYTES) as u64;
    Ok((
        Seal {
            length: held.max(synced),
            crc: None,
            modified: answered()
                .map(|replica| replica.modified)
                .max()
                .unwrap_or_default(),
            stored: longest.stored,
            fragmented: is_fragmented.then_some(true),
            // After a restore, an extent can be open again that had long been sealed.
            coalesced: labels.iter().any(Label::is_coalesced).then_some(true),
        },
        labels,
    ))
}

#[cfg(test)]
mod tests {
    use tarn_proto::block::{Block, Compression, ExtentKey};
    use tarn_proto::ids::RequestId;
    use tarn_proto::keys::Key;

    use super::*;

    const BLOCKS: [&[u8]; 3] = [b"first ", b"second ", b"third"];

    fn block(data: &[u8]) -> bytes::Bytes {
        let key = ExtentKey {
            id: 1,
            key: &Key::random().unwrap(),
            extent: Default::default(),
        };
        Block::encode(data, RequestId::random(), Compression::None, key, None)
            .unwrap()
            .stored()
            .clone()
    }

    /// The length, and how many blocks the checksum will be of.
    fn chosen(reports: &[Result<FencedReplica>]) -> (u64, usize) {
        choose(reports)
            .map(|(seal, labels)| (seal.length, labels.len()))
            .unwrap()
    }

    /// A replica that has `holds` of the blocks, once had `synced`, and began to write `began`.
    fn replica(holds: usize, synced: usize, began: usize) -> Result<FencedReplica> {
        let bytes = |blocks: usize| BLOCKS[..blocks].concat().len() as u64;
        Ok(FencedReplica {
            labels: BLOCKS[..holds].iter().map(|data| block(data)).collect(),
            length: bytes(holds),
            marks: Some(Marks {
                high_water: bytes(began),
                synced: bytes(synced),
            }),
            ..FencedReplica::default()
        })
    }

    fn away() -> Result<FencedReplica> {
        Err(Error::unavailable("down"))
    }

    fn lost() -> Result<FencedReplica> {
        Ok(FencedReplica::default())
    }

    #[test]
    fn the_longest_replica_gives_the_length_and_checksum() {
        assert_eq!(
            chosen(&[replica(2, 2, 2), away(), replica(3, 3, 3)]),
            (18, 3)
        );
    }

    #[test]
    fn a_replica_cut_at_a_block_boundary_or_lost_is_not_enough() {
        for only in [replica(2, 3, 3), replica(2, 2, 3), lost()] {
            assert!(choose(&[only, away(), away()]).unwrap_err().is_transient());
        }
    }

    #[test]
    fn a_block_torn_on_every_replica_was_never_acknowledged() {
        assert_eq!(chosen(&[replica(2, 2, 3), replica(2, 2, 3)]), (13, 2));
    }

    #[test]
    fn bytes_lost_from_every_replica_do_not_shorten_the_file() {
        assert_eq!(chosen(&[replica(1, 3, 3), lost()]), (18, 0));
        assert_eq!(chosen(&[lost(), lost()]), (1, 0));
    }
}
