//! The faults, and how each is made and lifted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rand::prelude::*;
use rustix::process::Signal;

use super::network::Cut;
use super::rig::{RESERVE, Rig};
use crate::cluster::Armed;
use crate::cluster::replicas::Stored;

/// What comes before each record in a datanode's log.
const RECORD_HEADER_BYTES: u64 = 36;

/// The places between two steps of append, seal, put, concat, delete, repair, collection and compaction.
const POINTS: [&str; 30] = [
    "append.resolved",
    "append.routed",
    "append.at-primary",
    "append.committed",
    "append.landed",
    "extent.created",
    "seal.fenced",
    "seal.filled",
    "seal.committed",
    "tail.closed",
    "tail.sealed",
    "tail.attached",
    "put.stored",
    "put.prepared",
    "publish.closed",
    "concat.sources-locked",
    "concat.target-locked",
    "join.sources-locked",
    "join.prepared",
    "intent.decided",
    "name.fenced",
    "name.changed",
    "collect.reaped",
    "collect.dropped",
    "collect.removed",
    "repair.listed",
    "repair.copied",
    "coalesce.written",
    "coalesce.replaced",
    "log.vacated",
];

/// The places within a referral, a move between rings, a handover and the move of an extent range.
const CUSTODY_POINTS: [&str; 14] = [
    "route.referred",
    "request.passed-on",
    "grant.issued",
    "grant.revoked",
    "move.departing",
    "move.arriving",
    "move.prepared",
    "handover.locked",
    "handover.packed",
    "handover.shipped",
    "handover.prepared",
    "range.claimed",
    "range.packed",
    "range.prepared",
];

/// The places within a move between tiers and a pack's deletion.
pub const TIER_POINTS: [&str; 9] = [
    "tier.wished",
    "tier.migrated",
    "pack.stored",
    "pack.registered",
    "pack.attached",
    "tier.recalled",
    "pack.closed",
    "index.checkpointed",
    "pack.deleted",
];

#[derive(Clone, Debug)]
pub enum Fault {
    Kill(Vec<usize>),
    Suspend(Vec<usize>),
    /// SIGTERM.
    Stop(usize),
    CutPower(Vec<usize>),
    Isolate(usize),
    Cut(Cut),
    FillDisk(usize),
    FailSync(usize),
    /// By this many milliseconds.
    JumpClock(usize, i64),
    /// On these nodes, a point and what to do there.
    Point(Vec<usize>, &'static str, &'static str),
    /// The file that has one of the node's replicas, chosen by the number.
    Damage(usize, Damage, u64),
}

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Flip,
    Truncate,
    Delete,
}

impl Fault {
    pub const KINDS: usize = 19;
    /// The first so many kinds damage no replica.
    pub const KINDS_WITHOUT_DAMAGE: usize = 16;

    /// A fault of the given kind, on random nodes.
    pub fn new(kind: usize, rig: &Rig, rng: &mut StdRng) -> Self {
        let [node, other] = rig.all().sample_array(rng).unwrap();
        let has_images = !rig.images.is_empty();
        let point = Self::points().choose(rng).unwrap();
        match kind {
            0 if has_images => Self::CutPower(vec![node]),
            1 if has_images => Self::CutPower(rig.all()),
            0 | 2 => Self::Kill(vec![node]),
            1 | 3 => Self::Kill(rig.all()),
            4 => Self::Suspend(vec![node]),
            5 => Self::Suspend(rig.all()),
            6 => Self::Stop(node),
            7 => Self::Isolate(node),
            8 => Self::Cut(Cut::Bytes(node, other)),
            9 => Self::Cut(Cut::Calls(node, other)),
            10 => Self::FillDisk(node),
            11 => Self::FailSync(node),
            12 => Self::JumpClock(
                node,
                *[-86_400_000, -5000, 5000, 3_600_000, 31_536_000_000]
                    .choose(rng)
                    .unwrap(),
            ),
            13 => Self::Point(vec![node], point, "crash"),
            14 => Self::Point(rig.all(), point, "pause"),
            15 => Self::Point(rig.all(), point, "fail"),
            16 => Self::Damage(node, Damage::Flip, rng.random()),
            17 => Self::Damage(node, Damage::Truncate, rng.random()),
            _ => Self::Damage(node, Damage::Delete, rng.random()),
        }
    }

    pub fn points() -> impl Iterator<Item = &'static str> {
        POINTS.into_iter().chain(CUSTODY_POINTS).chain(TIER_POINTS)
    }

    /// The words, any of which `tarn status` or a log must have while the fault lasts.
    pub fn signs_meanwhile(&self) -> &'static [&'static str] {
        match self {
            Self::Suspend(nodes) if nodes.len() == 1 => &["is down"],
            Self::Isolate(_) | Self::Cut(_) => &["is down", "are down"],
            Self::Stop(_) => &["begins a clean stop"],
            Self::FillDisk(_) => &["are full"],
            Self::FailSync(_) => &["cannot sync"],
            Self::JumpClock(..) => &["has jumped"],
            // A point is no fault of the machine, and a damaged replica may be deleted before anything reads it.
            _ => &[],
        }
    }

    /// The same for after the fault, when no node was left to tell of it.
    pub fn signs_afterwards(&self) -> &'static [&'static str] {
        match self {
            Self::Kill(_) | Self::CutPower(_) => &["did not stop cleanly"],
            // The second fault of a pair may kill the nodes before they wake.
            Self::Suspend(nodes) if nodes.len() > 1 => &["did not run for", "did not stop cleanly"],
            _ => &[],
        }
    }

    /// Returns what keeps it going until [`lift`].
    pub fn inject(&self, rig: &mut Rig) -> Vec<Armed> {
        match self {
            Self::Kill(nodes) => rig.kill(nodes),
            Self::Suspend(nodes) => rig.signal(nodes, Signal::STOP),
            Self::Stop(node) => rig.signal(&[*node], Signal::TERM),
            Self::CutPower(nodes) => rig.cut_power(nodes),
            Self::Isolate(node) => rig.network.isolate(*node, rig.cluster.nodes),
            Self::Cut(cut) => rig.network.cut([*cut]),
            Self::FillDisk(node) if rig.images.is_empty() => {
                return vec![rig.cluster.arm(*node, "disk-full", "")];
            }
            Self::FillDisk(node) => rig.images[node - 1].fill(RESERVE * 3 / 4),
            Self::FailSync(node) => return vec![rig.cluster.arm(*node, "fail-data-sync", "")],
            Self::JumpClock(node, millis) => {
                return vec![rig.cluster.arm(*node, "clock", &millis.to_string())];
            }
            Self::Point(nodes, point, action) => {
                return nodes
                    .iter()
                    .map(|node| rig.cluster.arm(*node, point, action))
                    .collect();
            }
            Self::Damage(node, damage, seed) => {
                drop(damage.apply(rig, *node, &mut StdRng::seed_from_u64(*seed)))
            }
        }
        Vec::new()
    }
}

impl Damage {
    /// Fails if the file is deleted meanwhile.
    fn apply(self, rig: &Rig, node: usize, rng: &mut StdRng) -> std::io::Result<()> {
        // Often a replica that is being written, although those are few.
        let replicas = rig.cluster.replicas(node);
        let open_only = rng.random_bool(0.4);
        let Some(Stored {
            file: path, logged, ..
        }) = replicas
            .into_iter()
            .filter(|replica| !(open_only && replica.is_sealed))
            .choose(rng)
        else {
            return Ok(());
        };
        let file = File::options().read(true).write(true).open(&path)?;
        // In the log, the record's header is fair game too.
        let at = rng.random_range(logged.map_or(0..file.metadata()?.len().max(1), |record| {
            record.start - RECORD_HEADER_BYTES..record.end
        }));
        match self {
            Self::Flip => {
                let mut byte = [0];
                file.read_exact_at(&mut byte, at)?;
                file.write_all_at(&[byte[0] ^ 1 << rng.random_range(0..8)], at)
            }
            Self::Truncate => file.set_len(at),
            Self::Delete => fs::remove_file(path),
        }
    }
}

pub async fn lift(rig: &mut Rig, armed: Vec<Armed>) {
    drop(armed);
    rig.network.heal();
    rig.images.iter().for_each(|image| image.empty());
    rig.revive();
    tokio::time::sleep(Duration::from_millis(100)).await;
    rig.until_up().await;
}
