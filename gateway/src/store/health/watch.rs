//! Since when each problem has lasted, and a job that looks for problems while nobody asks for the status.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::{Problem, Severity};
use tarn_proto::wire::Trouble;
use tarn_proto::{Result, events};

use super::survey::Survey;
use crate::store::Store;

const WATCH_EVERY: Duration = Duration::from_secs(10);
/// A problem that was last seen longer ago than this may have ended and begun again since.
const REMEMBERED_FOR: Duration = Duration::from_secs(30);
/// Nodes look for these problems far more often than a gateway does, which could miss that one has ended and begun again.
const TIMED_BY_NODES: [&str; 3] = ["NodeDown", "RingWithoutLeader", "RequestsFailing"];
/// The node that meets one of these problems records it at once, and in more detail.
const RECORDED_BY_NODES: [&str; 5] = [
    "NodeDown",
    "RingWithoutLeader",
    "RequestsFailing",
    "DiskFailed",
    "RemoteFailing",
];

/// When the problems began that this gateway found the last time it looked.
#[derive(Default)]
pub struct Onsets(Mutex<Option<(Instant, BTreeMap<String, u64>)>>);

impl Onsets {
    /// Returns when each of the `problems` began, by its name: the earliest time that any node reports for it.
    pub fn update(&self, problems: &[Problem], survey: &Survey) -> BTreeMap<String, u64> {
        let onset = |problem: &Problem| {
            let troubles = survey.reports().flat_map(|(_, report)| &report.troubles);
            let reported = troubles.filter(|trouble| trouble.name == problem.name);
            let since = reported.map(|trouble| trouble.since).min();
            (problem.name.clone(), since.unwrap_or_else(tarn_proto::now))
        };
        let onsets = BTreeMap::from_iter(problems.iter().map(onset));
        let mut remembered = onsets.clone();
        remembered.retain(|name, _| !TIMED_BY_NODES.contains(&name.as_str()));
        *self.0.lock() = Some((Instant::now(), remembered));
        onsets
    }

    /// For this node's report, from which the next look of any gateway takes them.
    pub fn troubles(&self) -> Vec<Trouble> {
        let seen = self.0.lock().clone();
        let seen = seen.filter(|(when, _)| when.elapsed() < REMEMBERED_FOR);
        let onsets = seen.into_iter().flat_map(|(_, onsets)| onsets);
        Vec::from_iter(onsets.map(|(name, since)| Trouble {
            name,
            since,
            text: None,
        }))
    }
}

/// Records an event when a problem of the whole cluster has lasted for two looks, and when it has ended.
pub struct Watcher {
    store: Arc<Store>,
    /// The names of the problems at the last look.
    seen: BTreeSet<String>,
    recorded: BTreeSet<String>,
    is_starting: bool,
}

impl Watcher {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            seen: BTreeSet::new(),
            recorded: BTreeSet::new(),
            is_starting: true,
        }
    }
}

impl Job for Watcher {
    const NAME: &'static str = "watch health";

    fn pause(&self) -> Duration {
        WATCH_EVERY
    }

    async fn round(&mut self, _: &Progress) -> Result<()> {
        // The first round is at the node's start, when other nodes may be starting too.
        if std::mem::take(&mut self.is_starting) {
            return Ok(());
        }
        // A gateway that has recorded a problem also records its end, even if it is off duty by then.
        if !self.store.is_on_duty() && self.recorded.is_empty() {
            self.seen.clear();
            return Ok(());
        }
        let (report, _activity) = self.store.status().await;
        let problems = Vec::from_iter(report.status().problems.iter().filter(|problem| {
            problem.severity() != Severity::Notice
                && !RECORDED_BY_NODES.contains(&problem.name.as_str())
        }));
        for Problem { name, text, .. } in &problems {
            if self.seen.contains(name) && self.recorded.insert(name.clone()) {
                events::warning(format!("{name}: {text}"));
            }
        }
        self.seen = problems
            .iter()
            .map(|problem| problem.name.clone())
            .collect();
        for name in self
            .recorded
            .extract_if(.., |name| !self.seen.contains(name))
        {
            events::notice(format!("the problem {name} has ended"));
        }
        Ok(())
    }
}
