//! Intervals of names, and which ring holds which.

use crate::Path;
use crate::ids::{IntentId, RingId};
use crate::v1::Region;
use crate::wire::custody::Share;
use crate::wire::{Custody, Found, Interval};

impl Interval {
    /// Whether `name` is in it.
    pub fn contains(&self, name: &str) -> bool {
        self.from.as_str() <= name && self.ends_after(name)
    }

    /// Whether it goes on past `name`.
    pub fn ends_after(&self, name: &str) -> bool {
        self.to.is_empty() || name < self.to.as_str()
    }

    /// What is left of it from `name` on, which is the end of another interval.
    pub fn rest(&self, name: &str) -> Option<Self> {
        (!name.is_empty() && self.ends_after(name)).then(|| Self {
            from: name.into(),
            to: self.to.clone(),
        })
    }

    /// These names of `folder`, in `ring`.
    pub fn region(self, folder: &Path, ring: RingId) -> Region {
        Region {
            account: folder.account().into(),
            folder: folder.as_str().into(),
            from: self.from,
            to: self.to,
            ring: ring.0,
        }
    }
}

impl Region {
    /// Its folder's qualified path.
    pub fn qualified(&self) -> String {
        format!("{}{}", self.account, self.folder)
    }

    /// Its names.
    pub fn names(&self) -> Interval {
        Interval {
            from: self.from.clone(),
            to: self.to.clone(),
        }
    }

    /// How many names the path of its folder has.
    pub fn depth(&self) -> usize {
        self.folder
            .split('/')
            .filter(|name| !name.is_empty())
            .count()
    }
}

/// `here` is the ring that keeps the record.
impl Custody {
    /// Every share and its ring, in order.
    pub fn all(&self, here: RingId) -> impl Iterator<Item = (Interval, RingId)> {
        (0..self.shares.len().max(1)).map(move |index| self.share(index, here))
    }

    /// The share that `name` is in, and its ring.
    pub fn at(&self, name: &str, here: RingId) -> (Interval, RingId) {
        let after = self
            .shares
            .partition_point(|share| share.from.as_str() <= name);
        self.share(after.saturating_sub(1), here)
    }

    fn share(&self, index: usize, here: RingId) -> (Interval, RingId) {
        let from = |index| {
            self.shares
                .get(index)
                .map(|share: &Share| share.from.clone())
                .unwrap_or_default()
        };
        let ring = self.shares.get(index).map_or(here, |share| share.ring);
        (
            Interval {
                from: from(index),
                to: from(index + 1),
            },
            ring,
        )
    }

    /// Whether the record has more to say than that its ring holds the folder and all its entries.
    pub fn is_split(&self) -> bool {
        !self.shares.is_empty()
    }

    /// The handover that is moving `name`.
    pub fn lock_on(&self, name: &str) -> Option<IntentId> {
        self.lock.filter(|_| {
            self.moving
                .as_ref()
                .is_some_and(|moving| moving.contains(name))
        })
    }

    /// Whether `ring` has a share.
    pub fn includes(&self, ring: RingId, here: RingId) -> bool {
        self.all(here).any(|(_, holder)| holder == ring)
    }

    /// Gives `names` to `ring`.
    pub fn assign(&mut self, names: &Interval, ring: RingId, here: RingId) {
        let share = |from: &str, ring| Share {
            from: from.into(),
            ring,
        };
        let kept = self.all(here).filter(|(old, _)| !names.contains(&old.from));
        let mut shares: Vec<_> = kept.map(|(old, ring)| share(&old.from, ring)).collect();
        shares.push(share(&names.from, ring));
        if !names.to.is_empty() {
            shares.push(share(&names.to, self.at(&names.to, here).1));
        }
        shares.sort_by(|a, b| a.from.cmp(&b.from));
        self.shares = shares;
        self.tidy(here);
    }

    /// Merges neighbours in one ring, and has a guest forget what is not its own.
    pub fn tidy(&mut self, here: RingId) {
        if self.guest() {
            let others = self.shares.iter_mut().filter(|share| share.ring != here);
            others.for_each(|share| share.ring = RingId::default());
        }
        self.shares.dedup_by_key(|share| share.ring);
        if !self.guest() && self.shares.iter().all(|share| share.ring == here) {
            self.shares.clear();
        }
    }
}

impl Found {
    /// For a folder: the share that `name` is in, and its ring.
    pub fn share_at(&self, name: &str) -> (Interval, RingId) {
        match &self.custody {
            Some(custody) => custody.at(name, self.ring),
            None => (Interval::default(), self.ring),
        }
    }

    /// For a folder: the other rings that hold entries of it, each once.
    pub fn guests(&self) -> std::collections::BTreeSet<RingId> {
        let shares = self.custody.iter().flat_map(|custody| &custody.shares);
        shares
            .map(|share| share.ring)
            .filter(|ring| *ring != self.ring)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn shares_follow_any_assignments_and_never_outnumber_the_changes_of_ring() {
        let here = RingId(1);
        let mut rng = StdRng::seed_from_u64(3);
        let names = ["", "a", "ab", "b", "c", "é"];
        let mut custody = Custody::default();
        let mut rings = [here; 6];
        for _ in 0..5000 {
            let from = rng.random_range(0..6);
            let to = rng.random_range(from + 1..=6);
            let ring = RingId(rng.random_range(1..4));
            let interval = Interval {
                from: names[from].into(),
                to: names[to % 6].into(),
            };
            custody.assign(&interval, ring, here);
            rings[from..to].fill(ring);
            for (name, ring) in names.iter().zip(rings) {
                let (share, holder) = custody.at(name, here);
                assert!(share.contains(name) && holder == ring, "{custody:?}");
            }
            assert_eq!(
                custody.all(here).count(),
                rings.chunk_by(|a, b| a == b).count()
            );
            assert_eq!(custody.is_split(), rings != [here; 6]);
        }
    }
}
