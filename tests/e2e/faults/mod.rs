//! The fault harness: traffic, faults, a model and a checker, on real processes.
//!
//! A run keeps clients busy while it makes and lifts faults. Then it reads everything back, checks the
//! history, requires full health, deletes everything and requires that no replica is left. A failure
//! prints its seed, and keeps the history and the nodes' logs.

mod history;
pub mod image;
mod mishaps;
mod nemesis;
pub mod network;
pub mod rig;
mod signs;
mod tiering;
mod traffic;

use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

use futures::future::OptionFuture;
use rand::prelude::*;
use tarn_client::Usage;
use tokio::time::sleep;

use self::history::Counts;
use self::mishaps::Mishap;
use self::nemesis::{Fault, lift};
use self::rig::Rig;
use self::signs::Signs;
use self::tiering::Tiering;
use self::traffic::Traffic;
use crate::cluster::{eventually, has_root, list, number, ring, until_healthy};
use crate::shuffler::{self, Shuffler};

/// Small and short, so that extents fill, logs are purged, and repair and collection run all the time.
const SETTINGS: &str = "extent.max_size = '64KiB'\nring.snapshot_every = 300\nrepair.dead_after = '2s'\n\
    gc.retention = '2s'\nwriter.tail_idle = '2s'\nwriter.lease_timeout = '8s'\nscrub.every = '60s'\n\
    storage.disks = ['ssd:data', 'hdd:data/hdd']\ntier.every = '2s'\npack.max_wait = '2s'\nremote.delete_after = '9s'\n\
    index.every = '4s'\nindex.max_stale = '8s'\n\
    small.max_size = '8KiB'\nsmall.segment_size = '64KiB'\nsmall.coalesce_after = '3s'";

/// A node notices by itself that it was suspended for this long.
const NOTICED_STALL: Duration = Duration::from_secs(4);

struct Run {
    seed: u64,
    traffic: Traffic,
    shuffler: Option<Shuffler>,
    tiering: Option<Tiering>,
    rig: Rig,
    /// When each fault was made and lifted.
    diary: String,
}

impl Run {
    async fn start(seed: u64, nodes: usize, on_images: bool) -> Self {
        let rig = Rig::start(nodes, on_images, SETTINGS).await;
        let traffic = Traffic::start(&rig, seed).await;
        traffic.advance(100).await;
        Self {
            seed,
            traffic,
            shuffler: None,
            tiering: None,
            rig,
            diary: String::new(),
        }
    }

    /// Goes on with three rings a service, and with custody moving until the verdict.
    async fn shuffled(mut self) -> Self {
        let client = self.rig.client(2).await;
        self.shuffler = Some(shuffler::start(client, self.seed, self.traffic.picker()).await);
        self
    }

    /// Goes on with data moving between tiers, and packs being written again, until the verdict.
    async fn tiered(mut self) -> Self {
        let client = self.rig.client(3).await;
        let folder = self.rig.cluster.dir.path();
        self.tiering = Some(Tiering::start(client, folder, self.seed, self.traffic.picker()).await);
        self
    }

    /// Makes `faults`, a moment apart, and lifts them after `time`. The cluster must name the first, which may hide the others.
    async fn suffer(&mut self, faults: &[Fault], time: Duration) {
        let client = self.rig.client(1).await;
        let mut armed = Vec::new();
        // Three replicas are not meant to outlast damage to several at once.
        let damages = faults
            .iter()
            .any(|fault| matches!(fault, Fault::Damage(..)));
        if damages {
            until_healthy(&client).await;
        }
        let signs = Signs::from_now(&self.rig);
        for (index, fault) in faults.iter().enumerate() {
            self.note(fault);
            armed.extend(fault.inject(&mut self.rig));
            sleep(time / faults.len() as u32).await;
            if index == 0 {
                signs.until_named(&self.rig, fault.signs_meanwhile()).await;
            }
        }
        if matches!(&faults[0], Fault::Suspend(nodes) if nodes.len() > 1) {
            sleep(NOTICED_STALL.saturating_sub(time)).await;
        }
        self.note(&"lifted");
        lift(&mut self.rig, armed).await;
        signs
            .until_named(&self.rig, faults[0].signs_afterwards())
            .await;
        if damages {
            until_healthy(&client).await;
        }
        self.traffic.advance(30).await;
    }

    /// Has a `mishap` happen on `node`, and waits until all nodes are up and the clients get on again.
    async fn meet(&mut self, mishap: Mishap, node: usize) {
        self.note(&(mishap, node));
        mishap.happen(&mut self.rig, node).await;
        self.note(&"lifted");
        lift(&mut self.rig, Vec::new()).await;
        self.traffic.advance(30).await;
    }

    fn note(&mut self, what: &impl std::fmt::Debug) {
        self.diary += &format!(
            "{} {} {what:?}\n",
            self.traffic.history().now(),
            jiff::Timestamp::now()
        );
    }

    /// Whether the promises held.
    async fn verdict(&mut self) -> Result<(), String> {
        self.traffic.finish(&self.rig.client(1).await).await;
        if let Some(shuffler) = self.shuffler.take() {
            let moved = shuffler.finish().await;
            assert!(moved.entries > 0 && moved.extents > 0, "{moved:?}");
        }
        self.traffic.history().check()
    }

    /// Requires that the promises held, and that deleting everything leaves nothing.
    async fn pass(mut self) -> Counts {
        assert_eq!(self.verdict().await, Ok(()));
        let client = self.rig.client(1).await;
        let remote = OptionFuture::from(self.tiering.take().map(Tiering::finish)).await;
        until_healthy(&client).await;
        for entry in list(&client, "/").await {
            client.delete_all(&entry.path).await.unwrap();
        }
        eventually("no replica to be left", async || {
            let is_empty = |node| self.rig.cluster.replicas(node).is_empty();
            client.admin().purge().await.is_ok()
                && client.usage().await == Ok(Usage::default())
                && self.rig.all().into_iter().all(is_empty)
        })
        .await;
        if let Some(folder) = remote {
            tiering::until_empty(&client, &folder).await;
        }
        self.rig.assert_no_panic();
        self.traffic.history().counts()
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let dir = self.rig.cluster.dir.path();
            fs::write(dir.join("history.txt"), self.traffic.history().text()).ok();
            fs::write(dir.join("faults.txt"), &self.diary).ok();
            eprintln!(
                "TARN_SEED={} failed; see history.txt and faults.txt in {}",
                self.seed,
                dir.display()
            );
        }
    }
}

/// One seed in five keeps to one ring a service, and one in three to one tier.
async fn varied_run(seed: u64, on_images: bool) -> Run {
    let mut run = Run::start(seed, 3 + seed as usize % 2, on_images).await;
    if !seed.is_multiple_of(3) {
        run = run.tiered().await;
    }
    if !seed.is_multiple_of(5) {
        run = run.shuffled().await;
    }
    run
}

/// Every mishap once, in an order and on nodes that `seed` decides. Returns their number, and the counts of calls.
async fn mishap_run(seed: u64, on_images: bool) -> (usize, Counts) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut run = varied_run(seed, on_images).await;
    let mut mishaps = Mishap::ALL;
    mishaps.shuffle(&mut rng);
    for mishap in mishaps {
        run.meet(mishap, rng.random_range(1..=3)).await;
    }
    (mishaps.len(), run.pass().await)
}

/// The same for every kind of fault; some come in pairs.
async fn random_run(seed: u64, on_images: bool) -> (usize, Counts) {
    let longest_ms = if setting("TARN_SOAK_MINUTES").is_some() {
        6000
    } else {
        2500
    };
    let mut rng = StdRng::seed_from_u64(seed);
    let mut run = varied_run(seed, on_images).await;
    let mut kinds = Vec::from_iter(0..Fault::KINDS);
    let mut count = 0;
    kinds.shuffle(&mut rng);
    for kind in kinds {
        let mut faults = vec![Fault::new(kind, &run.rig, &mut rng)];
        if rng.random_bool(0.3) {
            let second = rng.random_range(0..Fault::KINDS_WITHOUT_DAMAGE);
            faults.push(Fault::new(second, &run.rig, &mut rng));
        }
        run.suffer(
            &faults,
            Duration::from_millis(rng.random_range(200..longest_ms)),
        )
        .await;
        count += faults.len();
    }
    (count, run.pass().await)
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_under_every_kind_of_fault() {
    run_seeds("faults", random_run).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_under_every_kind_of_mishap() {
    run_seeds("mishaps", mishap_run).await;
}

/// `TARN_SEED` picks the run. With `TARN_SOAK_MINUTES`, further seeds follow for that long.
async fn run_seeds(what: &str, run: impl AsyncFn(u64, bool) -> (usize, Counts)) {
    let start = Instant::now();
    let on_images = has_root("power cuts and really full disks");
    let first = setting("TARN_SEED").unwrap_or(1);
    let soak = setting("TARN_SOAK_MINUTES");
    let mut faults = 0;
    let mut calls = 0;
    let mut unknown = 0;
    for seed in first.. {
        let (made, counts) = run(seed, on_images).await;
        let Some(minutes) = soak else { return };
        faults += made;
        calls += counts.calls;
        unknown += counts.unknown;
        let elapsed = start.elapsed().as_secs();
        writeln!(std::io::stderr(), "seeds {first} to {seed}: {elapsed} s, {faults} {what}, {calls} calls, {unknown} with no known end").ok();
        if elapsed >= 60 * minutes {
            return;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_when_a_node_dies_between_any_two_steps() {
    let mut run = Run::start(2, 3, false).await.shuffled().await;
    for point in Fault::points() {
        if point == nemesis::TIER_POINTS[0] {
            run = run.tiered().await;
        }
        let fault = Fault::Point(run.rig.all(), point, "crash");

        // Repair has work only when some replica is missing.
        let full = point
            .starts_with("repair")
            .then(|| run.rig.cluster.arm(3, "disk-full", ""));
        if full.is_some() {
            run.traffic.advance(30).await;
        }
        // Only now, as clients cannot go on once it has brought two nodes down.
        run.note(&fault);
        let armed = fault.inject(&mut run.rig);
        drop(full);
        eventually(point, async || armed.iter().any(|armed| armed.was_hit())).await;
        lift(&mut run.rig, armed).await;
    }
    run.pass().await;
}

/// Runs with a part of the product switched off on every node, and `fault` to bring that out. The
/// harness has to notice, if not in one run then in the next few.
async fn goes_red(switch: &str, on_images: bool, fault: impl AsyncFn(&Rig) -> Vec<Fault>) {
    for seed in 0..5 {
        let mut run = Run::start(seed, 3, on_images).await;
        let _switches: Vec<_> = run
            .rig
            .all()
            .into_iter()
            .map(|node| run.rig.cluster.arm(node, switch, ""))
            .collect();
        run.traffic.advance(100).await;
        for fault in fault(&run.rig).await {
            run.suffer(&[fault], Duration::from_secs(3)).await;
        }
        if let Err(verdict) = run.verdict().await {
            println!("with {switch}, seed {seed}: {verdict}");
            return;
        }
    }
    panic!("the harness stayed green with {switch}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_harness_goes_red_without_an_fsync() {
    if has_root("the_harness_goes_red_without_an_fsync") {
        for switch in ["skip-data-sync", "skip-log-sync"] {
            goes_red(switch, true, async |rig| vec![Fault::CutPower(rig.all())]).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_harness_goes_red_without_deduplication() {
    let lose_answers = async |rig: &Rig| {
        ["append.landed", "name.changed"]
            .map(|point| Fault::Point(rig.all(), point, "fail"))
            .into()
    };
    goes_red("forget-requests", false, lose_answers).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_harness_goes_red_with_reads_from_a_deposed_leader() {
    let depose = async |rig: &Rig| {
        vec![Fault::Isolate(number(
            &ring(&rig.client(1).await, "naming").await.leader,
        ))]
    };
    goes_red("trust-old-leader", false, depose).await;
}
