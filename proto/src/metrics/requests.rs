//! Sums over clients' requests, from which a node tells whether it serves them well.

use std::collections::BTreeMap;

use prometheus::core::Collector;
use prometheus::proto::{Metric, MetricFamily};

use super::{FAILURES, REQUEST_SECONDS, REQUESTS, THROTTLED};

/// The requests that only touch names, and so should be quick. deploy/prometheus/alerts.yml has the same list.
const ABOUT_NAMES: [&str; 13] = [
    "Stat",
    "List",
    "MakeFolder",
    "Create",
    "Rename",
    "Delete",
    "Locate",
    "GETFILESTATUS",
    "MKDIRS",
    "RENAME",
    "DELETE",
    "HeadObject",
    "DeleteObject",
];
const SLOW_SECONDS: f64 = 1.0;

/// Counts of requests since the node started, or between two times.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RequestCounts {
    /// All that were answered.
    pub all: u64,
    /// Those that have failed through no fault of their clients, by outcome.
    pub failed: BTreeMap<&'static str, u64>,
    /// Those that only touch names.
    pub about_names: u64,
    /// The requests about names that took more than a second.
    pub slow: u64,
    /// Those that the gateway has held back at its own limits.
    pub shed: u64,
}

impl RequestCounts {
    /// Since the node started.
    pub fn now() -> Self {
        let mut counts = Self {
            shed: ["gateway", "memory"]
                .iter()
                .map(|cause| THROTTLED.with_label_values(&[cause]).get())
                .sum(),
            ..Self::default()
        };
        for metric in of_clients(REQUESTS.collect()) {
            let count = metric.get_counter().get_value() as u64;
            counts.all += count;
            if let Some(outcome) = FAILURES
                .iter()
                .find(|outcome| has_label(&metric, &[outcome]))
            {
                *counts.failed.entry(outcome).or_default() += count;
            }
        }
        for metric in
            of_clients(REQUEST_SECONDS.collect()).filter(|metric| has_label(metric, &ABOUT_NAMES))
        {
            let histogram = metric.get_histogram();
            let quick = histogram
                .get_bucket()
                .iter()
                .find(|bucket| bucket.upper_bound() >= SLOW_SECONDS);
            counts.about_names += histogram.get_sample_count();
            counts.slow += histogram
                .get_sample_count()
                .saturating_sub(quick.map_or(0, |bucket| bucket.cumulative_count()));
        }
        counts
    }

    /// What was counted after `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let failed = self.failed.iter().map(|(outcome, count)| {
            (
                *outcome,
                count.saturating_sub(earlier.failed.get(outcome).copied().unwrap_or(0)),
            )
        });
        Self {
            all: self.all.saturating_sub(earlier.all),
            failed: failed.filter(|(_, count)| *count > 0).collect(),
            about_names: self.about_names.saturating_sub(earlier.about_names),
            slow: self.slow.saturating_sub(earlier.slow),
            shed: self.shed.saturating_sub(earlier.shed),
        }
    }

    /// Of all outcomes together.
    pub fn failures(&self) -> u64 {
        self.failed.values().sum()
    }
}

fn has_label(metric: &Metric, values: &[&str]) -> bool {
    metric
        .get_label()
        .iter()
        .any(|label| values.contains(&label.value()))
}

/// Leaves out the polling of the console and of `tarn status`.
pub(super) fn of_clients(families: Vec<MetricFamily>) -> impl Iterator<Item = Metric> {
    let all = families
        .into_iter()
        .flat_map(|mut family| family.take_metric());
    all.filter(|metric| !has_label(metric, &["Status", "Report"]))
}
