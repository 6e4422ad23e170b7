//! Moves regions from the busiest or largest naming ring to the least so.
//!
//! It acts only on a gap that is large both in itself and in proportion, and that lasts for several
//! rounds. It then closes half of it, so a move never makes a gap that calls for moving back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::{PlannedMove, Region};
use tarn_proto::wire::{GetUse, Interval, ServiceKind, Use};
use tarn_proto::{Path, Result};

use crate::store::Store;
use crate::store::handover::Handover;

/// For how many rounds in a row a gap has to last.
const ROUNDS: usize = 3;

/// Between the ring with the most of a measure and the one with the least.
struct Gap<'a> {
    source: RingId,
    /// Of the source.
    used: &'a Use,
    target: RingId,
    half: u64,
}

/// The widest gap in a measure, if that is too wide.
fn widest(rings: &[(RingId, Use)], measure: fn(&Use) -> u64, tolerated: u64) -> Option<Gap<'_>> {
    let (source, most) = rings.iter().max_by_key(|(_, used)| measure(used))?;
    let (target, least) = rings.iter().min_by_key(|(_, used)| measure(used))?;
    let gap = measure(most) - measure(least);
    (gap > tolerated && 2 * gap > measure(least)).then_some(Gap {
        source: *source,
        used: most,
        target: *target,
        half: gap / 2,
    })
}

fn plan(rings: &[(RingId, Use)], size_gap: u64, load_gap: u64) -> Option<PlannedMove> {
    let for_load = || {
        let gap = widest(rings, |used| used.load, load_gap)?;
        let paths: Vec<_> = gap
            .used
            .paths
            .iter()
            .filter_map(|path| Path::parse_qualified(path).ok())
            .collect();
        let wanted = paths.len() * gap.half as usize / gap.used.load as usize;
        Some(PlannedMove {
            regions: cut_accounts(&paths, wanted, gap.source),
            source: gap.source.0,
            target: gap.target.0,
            entries: None,
        })
    };
    let for_size = || {
        let gap = widest(rings, |used| used.size, size_gap)?;
        Some(PlannedMove {
            regions: gap.used.regions.clone(),
            source: gap.source.0,
            target: gap.target.0,
            entries: Some(gap.half),
        })
    };
    for_load()
        .or_else(for_size)
        .filter(|planned| !planned.regions.is_empty())
}

/// Regions that together have about the `wanted` number of `paths`, from the busiest accounts.
fn cut_accounts(paths: &[Path], mut wanted: usize, ring: RingId) -> Vec<Region> {
    let mut by_account = BTreeMap::<&str, Vec<&Path>>::new();
    for path in paths {
        by_account.entry(path.account()).or_default().push(path);
    }
    let mut accounts = Vec::from_iter(by_account);
    accounts.sort_by_key(|(_, paths)| std::cmp::Reverse(paths.len()));
    let mut regions = Vec::new();
    for (account, paths) in accounts {
        let share = wanted.min(paths.len());
        if share > 0
            && let Some(region) = cut(Path::root().in_account(account), paths, share, ring)
        {
            wanted -= share;
            regions.push(region);
        }
    }
    regions
}

/// A region that has between half and one and a half times the `wanted` number of `paths`, all of which
/// are at or below `folder`. There is none if the load is on one entry.
fn cut(mut folder: Path, mut paths: Vec<&Path>, wanted: usize, ring: RingId) -> Option<Region> {
    for depth in 0.. {
        let mut by_name = BTreeMap::<&str, Vec<&Path>>::new();
        for path in paths {
            if let Some(name) = path.names().nth(depth) {
                by_name.entry(name).or_default().push(path);
            }
        }
        let mut counts: Vec<_> = by_name
            .iter()
            .map(|(name, paths)| (*name, paths.len()))
            .collect();
        // An interval that ends at the empty name has no end.
        counts.push(("", 0));
        let mut runs = Vec::new();
        for (first, &(from, mut sum)) in counts.iter().enumerate() {
            for &(to, count) in &counts[first + 1..] {
                runs.push((sum, from, to));
                sum += count;
            }
        }
        let (sum, from, to) = runs
            .into_iter()
            .min_by_key(|(sum, ..)| sum.abs_diff(wanted))?;

        // The ring may hold nothing of a folder that all the load only passes through.
        let passes_through = by_name.len() == 1
            && by_name
                .values()
                .flatten()
                .all(|path| path.names().count() > depth + 1);
        if 2 * sum.abs_diff(wanted) <= wanted && !passes_through {
            return Some(
                Interval {
                    from: from.into(),
                    to: to.into(),
                }
                .region(&folder, ring),
            );
        }
        let (name, below) = by_name.into_iter().max_by_key(|(_, paths)| paths.len())?;
        folder = folder.child(name);
        paths = below;
    }
    None
}

impl Store {
    /// What the balancer would move if things stayed as they are.
    pub async fn plan_balance(&self) -> Result<Option<PlannedMove>> {
        let rings = self.available_rings(ServiceKind::Naming);
        let uses =
            try_join_all(rings.iter().map(|ring| self.rings.call(*ring, &GetUse {}))).await?;
        Ok(plan(
            &Vec::from_iter(rings.into_iter().zip(uses)),
            self.peers.settings().size_gap as u64,
            self.peers.settings().load_gap as u64,
        ))
    }
}

pub struct Balancer {
    store: Arc<Store>,
    /// The ring that the last rounds would have moved from, and how many of them.
    streak: (u32, usize),
}

impl Balancer {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            streak: (0, 0),
        }
    }

    fn is_wanted(&self) -> bool {
        self.store.is_on_duty() && !self.store.peers.map().balancer_paused
    }

    async fn carry_out(&self, planned: PlannedMove, progress: &Progress) -> Result<()> {
        let mut left = planned.entries.unwrap_or(u64::MAX);
        let mut outcome = Ok(());
        progress.set_remaining(planned.entries() as usize);
        for region in &planned.regions {
            let mut handover =
                Handover::new(region, Some(RingId(planned.source)), RingId(planned.target))?;
            while left > 0 && self.is_wanted() {
                match handover.step(&self.store).await {
                    Ok(Some(moved)) => {
                        left = left.saturating_sub(moved);
                        progress.advance(moved as usize);
                    }
                    Err(error) if error.is_transient() => return Err(error),
                    end => {
                        outcome = outcome.and(end.map(drop));
                        break;
                    }
                }
            }
        }
        outcome
    }
}

impl Job for Balancer {
    const NAME: &'static str = "balance names";

    fn pause(&self) -> Duration {
        self.store.peers.settings().balance_every
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let (ring, rounds) = std::mem::take(&mut self.streak);
        progress.set_remaining(0);
        if !self.is_wanted() || self.store.rings_of(ServiceKind::Naming).len() < 2 {
            return Ok(());
        }
        let Some(planned) = self.store.plan_balance().await? else {
            return Ok(());
        };
        let rounds = if planned.source == ring {
            rounds + 1
        } else {
            1
        };
        if rounds < ROUNDS {
            self.streak = (planned.source, rounds);
            return Ok(());
        }
        self.carry_out(planned, progress).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rings(measures: [(u64, u64); 2], paths: Vec<String>) -> Vec<(RingId, Use)> {
        let regions = vec![Interval::default().region(&Path::root(), RingId::ROOT)];
        let used = |(size, load)| Use {
            size,
            load,
            paths: paths.clone(),
            regions: regions.clone(),
        };
        [RingId::ROOT, RingId(5)]
            .into_iter()
            .zip(measures.map(used))
            .collect()
    }

    #[test]
    fn only_a_gap_that_is_large_in_itself_and_in_proportion_is_halved() {
        let entries = |sizes: [u64; 2]| {
            plan(&rings(sizes.map(|size| (size, 0)), Vec::new()), 100, 100)?.entries
        };
        assert_eq!(
            [[90, 0], [1400, 1000], [1600, 1000]].map(entries),
            [None, None, Some(300)]
        );
    }

    #[test]
    fn a_hot_folder_is_cut_in_the_middle_of_its_load() {
        let paths = (0..100)
            .map(|index| format!("/a/b/{index:02}/file"))
            .collect();
        let planned = plan(&rings([(0, 1000), (0, 0)], paths), 100, 100).unwrap();
        let half = Interval {
            from: "00".into(),
            to: "50".into(),
        };
        assert_eq!(
            (planned.regions, planned.target),
            (
                vec![half.region(&Path::parse("/a/b").unwrap(), RingId::ROOT)],
                5
            )
        );
    }

    #[test]
    fn the_load_of_many_small_accounts_moves_account_by_account() {
        let paths = (0..100)
            .map(|index| format!("a{}/d/{index}", index % 10))
            .collect();
        let regions = plan(&rings([(0, 1000), (0, 0)], paths), 100, 100)
            .unwrap()
            .regions;
        assert_eq!(
            Vec::from_iter(regions.iter().map(Region::qualified)),
            ["a0/d", "a1/d", "a2/d", "a3/d", "a4/d"]
        );
    }

    #[test]
    fn one_hot_file_is_not_passed_back_and_forth() {
        assert_eq!(
            plan(
                &rings([(0, 1000), (0, 0)], vec!["/a/b".into(); 100]),
                100,
                100
            ),
            None
        );
    }
}
