//! Backups: every ring's rows at one instant. `metaserver/src/ring/export.rs` explains how.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tarn_proto::ids::{NodeId, RequestId, RingId};
use tarn_proto::v1::backup_response::Part;
use tarn_proto::v1::change_request::Change;
use tarn_proto::v1::{BackupHeader, BackupResponse, BackupRows, ChangeRequest};
use tarn_proto::wire::rows::Row;
use tarn_proto::wire::*;
use tarn_proto::{Error, Result};

use super::Store;

/// Rows are sent in runs. One ends after one key in this many, chosen by the key alone, so that rows
/// which have not changed make the same runs in the next backup.
const ROWS_PER_RUN: u32 = 1024;
const LARGEST_RUN_BYTES: usize = 2 << 20;

impl Store {
    /// A header, then all rows. The data that they refer to is kept for `keep_ms`.
    pub async fn backup(
        self: Arc<Self>,
        keep_ms: u64,
    ) -> Result<impl Stream<Item = Result<BackupResponse>> + use<>> {
        let backup = self
            .rings
            .once(
                RingId::CLUSTER,
                RequestId::random(),
                &RegisterBackup { keep_ms },
            )
            .await?;
        let export = rand::random();
        let sources = match self.start_export(Some(backup.id), export).await {
            Ok(sources) => sources,
            Err(error) => {
                self.change(ChangeRequest {
                    change: Some(Change::ReleaseBackup(backup.id)),
                })
                .await
                .ok();
                return Err(error);
            }
        };

        let cluster = self.peers.cluster();
        let header = BackupHeader {
            backup: Some(backup),
            cluster_name: self.options.cluster.clone(),
            cluster_id: cluster.id,
            epoch: cluster.epoch,
        };
        // In turns, since a ring lets go of an export that nobody reads.
        let rows = stream::select_all(
            sources
                .into_iter()
                .map(|(ring, node)| self.clone().runs(ring, node, export).boxed()),
        );
        let format = self.peers.format().to_field().map(|format| {
            Part::Rows(BackupRows {
                ring: RingId::CLUSTER.0,
                rows: BackupFormat { format }.encode_to_vec().into(),
            })
        });
        let first = [Part::Header(header)].into_iter().chain(format);
        Ok(stream::iter(first.map(Ok))
            .chain(rows)
            .map_ok(|part| BackupResponse { part: Some(part) }))
    }

    /// Pins all rings at one instant, and returns the node that has each. A backup starts an `era` first.
    pub(super) async fn start_export(
        &self,
        era: Option<u64>,
        export: u64,
    ) -> Result<Vec<(RingId, NodeId)>> {
        let attempt = || async {
            self.catch_up().await?;
            let shape = || (self.peers.map().rings.len(), self.peers.format());
            let before = shape();
            if let Some(era) = era {
                for ring in self.rings_of(ServiceKind::PartialFiles) {
                    self.rings.call(ring, &StartEra { era }).await?;
                }
            }
            let sources = self.pin_rings(export).await?;
            // The map that was pinned must have no ring that was not, and no newer format than any ring.
            self.catch_up().await?;
            if shape() == before {
                Ok(sources)
            } else {
                Err(Error::unavailable(
                    "a ring was added, or the cluster upgraded, meanwhile",
                ))
            }
        };
        self.persist(attempt).await
    }

    async fn pin_rings(&self, export: u64) -> Result<Vec<(RingId, NodeId)>> {
        let mut sources = Vec::new();
        let rings = Vec::from_iter(self.peers.map().rings.iter().map(|ring| ring.id));
        for ring in rings {
            sources.push((ring, self.rings.leader(ring).await?));
        }
        let start = |&(ring, node): &(RingId, NodeId)| async move {
            self.peers.call(node, &StartExport { ring, export }).await
        };
        let confirm = |&(ring, node): &(RingId, NodeId)| async move {
            self.peers.call(node, &ConfirmExport { ring, export }).await
        };
        try_join_all(sources.iter().map(start)).await?;
        if try_join_all(sources.iter().map(confirm))
            .await?
            .iter()
            .all(|unchanged| unchanged.value)
        {
            Ok(sources)
        } else {
            Err(Error::unavailable("the rings would not hold still"))
        }
    }

    fn runs(
        self: Arc<Self>,
        ring: RingId,
        node: NodeId,
        export: u64,
    ) -> impl Stream<Item = Result<Part>> {
        let pages = stream::try_unfold(Some(Rows::default()), move |run| {
            let store = self.clone();
            async move {
                let Some(mut run) = run else {
                    return Ok::<_, Error>(None);
                };
                let rows = store
                    .peers
                    .call(node, &ReadExport { ring, export })
                    .await?
                    .rows;
                Ok(Some(if rows.is_empty() {
                    (vec![run], None)
                } else {
                    (cut(&mut run, rows), Some(run))
                }))
            }
        });
        let part = move |run: Rows| {
            Ok(Part::Rows(BackupRows {
                ring: ring.0,
                rows: run.encode_to_vec().into(),
            }))
        };
        pages
            .map_ok(move |runs| stream::iter(runs).map(part))
            .try_flatten()
    }
}

/// Adds `rows` to `run`, and returns the runs that this completes.
fn cut(run: &mut Rows, rows: Vec<Row>) -> Vec<Rows> {
    let mut complete = Vec::new();
    let mut bytes = run.encoded_len();
    for row in rows {
        bytes += row.encoded_len();
        let ends =
            crc32fast::hash(&row.key).is_multiple_of(ROWS_PER_RUN) || bytes >= LARGEST_RUN_BYTES;
        run.rows.push(row);
        if ends {
            complete.push(std::mem::take(run));
            bytes = 0;
        }
    }
    complete
}
