//! Each ring's leader now and then has all voters read their rows, slice by slice, and compares their digests.
//!
//! Reading finds rot in rows that nobody asks for, on followers too. Comparing finds what no checksum can: a row
//! that was wrong before it was written. A member that differs from a majority of the voters is told so, and rebuilds.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::wire::{DigestRows, ReportDivergence, RowsDigest};
use tarn_proto::{Error, Result, faults, metrics};

use super::{Host, Ring};

/// The pause between two passes over a ring.
const EVERY: Duration = Duration::from_secs(6 * 3600);
/// How long after its start a node begins, so that restarts do not keep putting the first pass off.
const FIRST_AFTER: Duration = Duration::from_secs(600);
/// A node asks for one slice in this time, however many rings it leads.
const SLICE_EVERY: Duration = Duration::from_millis(250);
/// How far past the end of the log each attempt aims. The members of a busy ring pass the end before they are asked.
const MARGINS: [u64; 4] = [0, 16, 256, 4096];

pub struct Comparer {
    host: Arc<Host>,
    started: Instant,
    passes: HashMap<RingId, Pass>,
}

#[derive(Default)]
struct Pass {
    /// The first key of the next slice.
    from: Bytes,
    /// When the pass before this one ended.
    last_ended: Option<Instant>,
}

impl Comparer {
    pub fn new(host: Arc<Host>) -> Self {
        Self {
            host,
            started: Instant::now(),
            passes: HashMap::new(),
        }
    }

    /// Compares the slice that starts at `from`, and returns where the next starts.
    async fn compare(&self, ring: &Ring, from: Bytes) -> Result<Option<Bytes>> {
        let peers = &self.host.peers;
        let voters = ring.voters();
        let mut best = None::<(u64, Vec<(NodeId, RowsDigest)>)>;
        for margin in MARGINS {
            let last = ring.raft.metrics().borrow_watched().last_log_index;
            let request = &DigestRows {
                ring: ring.id(),
                index: last.unwrap_or(0) + margin,
                from: from.clone(),
            };
            // A member that is away, or runs an older release, has no say.
            let asked = voters
                .iter()
                .map(|node| async move { Some((*node, peers.call(*node, request).await.ok()?)) });
            let answers = join_all(asked).await.into_iter().flatten();
            let (digests, late): (Vec<_>, Vec<_>) =
                answers.partition(|(_, answer)| answer.digest.is_some());
            if digests.len() > best.as_ref().map_or(0, |(_, best)| best.len()) {
                best = Some((request.index, digests));
            }
            if late.is_empty() {
                break;
            }
        }
        let (index, digests) = best
            .ok_or_else(|| Error::unavailable("no member has given a digest").about(ring.id()))?;
        let verdict = judge(&digests, voters.len());
        let outcome = match verdict {
            Verdict::Equal => "equal",
            Verdict::Outvoted(_) | Verdict::Undecided => "different",
        };
        metrics::RING_COMPARISONS
            .with_label_values(&[outcome])
            .inc();
        let ring = ring.id();
        match verdict {
            Verdict::Equal => {}
            Verdict::Undecided => {
                tracing::error!(%ring, index, "the members' rows differ, and no majority agrees")
            }
            Verdict::Outvoted(nodes) => {
                for node in nodes {
                    let name = peers.map().name_of(node).to_string();
                    tracing::error!(%ring, index, node = name, "a member's rows differ from the majority's");
                    peers.call(node, &ReportDivergence { ring, index }).await?;
                }
            }
        }
        // The earliest, so that no member's rows are passed over.
        Ok(digests
            .into_iter()
            .filter_map(|(_, digest)| digest.next)
            .min())
    }
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Equal,
    /// These members differ from a majority of the voters.
    Outvoted(Vec<NodeId>),
    Undecided,
}

fn judge(digests: &[(NodeId, RowsDigest)], voters: usize) -> Verdict {
    let others = |digest: Option<u64>| {
        let others = digests.iter().filter(|(_, other)| other.digest != digest);
        Vec::from_iter(others.map(|(node, _)| *node))
    };
    let fewest = digests.iter().map(|(_, answer)| others(answer.digest));
    match fewest.min_by_key(Vec::len).unwrap_or_default() {
        others if others.is_empty() => Verdict::Equal,
        others if 2 * (digests.len() - others.len()) > voters => Verdict::Outvoted(others),
        _ => Verdict::Undecided,
    }
}

impl Job for Comparer {
    const NAME: &'static str = "compare members";

    fn pause(&self) -> Duration {
        SLICE_EVERY
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let is_hurried = faults::is_on("compare-members-now");
        let last_ended = |ring: &Arc<Ring>| self.passes.get(&ring.id())?.last_ended;
        let is_due = |ring: &Arc<Ring>| match last_ended(ring) {
            Some(ended) => ended.elapsed() >= EVERY,
            None => self.started.elapsed() >= FIRST_AFTER,
        };
        let mut due = self.host.rings();
        due.retain(|ring| {
            ring.is_leader() && (is_hurried || is_due(ring)) && ring.report().leading
        });
        progress.set_remaining(due.len());
        let Some(ring) = due.into_iter().min_by_key(last_ended) else {
            return Ok(());
        };
        let from = self.passes.entry(ring.id()).or_default().from.clone();
        let next = self.compare(&ring, from).await?;
        let pass = self.passes.entry(ring.id()).or_default();
        if next.is_none() {
            pass.last_ended = Some(Instant::now());
            progress.advance(1);
        }
        pass.from = next.unwrap_or_default();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_majority_of_all_voters_outvotes_a_member() {
        let judge = |digests: &[u64], voters| {
            let answer = |(node, digest): (u64, &u64)| {
                let digest = Some(*digest);
                (NodeId(node), RowsDigest { digest, next: None })
            };
            judge(&Vec::from_iter((0..).zip(digests).map(answer)), voters)
        };
        assert_eq!(judge(&[7], 3), Verdict::Equal);
        assert_eq!(judge(&[7, 7, 7], 3), Verdict::Equal);
        assert_eq!(judge(&[8, 7, 7], 3), Verdict::Outvoted(vec![NodeId(0)]));
        assert_eq!(judge(&[8, 7], 3), Verdict::Undecided);
        assert_eq!(judge(&[8, 7, 9], 3), Verdict::Undecided);
        assert_eq!(judge(&[8, 7, 7], 5), Verdict::Undecided);
        assert_eq!(judge(&[8, 8, 7, 7], 4), Verdict::Undecided);
    }
}
