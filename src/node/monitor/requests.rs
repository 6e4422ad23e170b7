//! Whether a gateway has lately served its clients well. deploy/prometheus/alerts.yml has the same thresholds.

use std::collections::VecDeque;
use std::time::Duration;

use tarn_proto::metrics::RequestCounts;
use tarn_proto::text;

pub const SAMPLE_EVERY: Duration = Duration::from_secs(5);
/// The samples in five minutes, which is what the alerts average over.
const LONG: usize = 60;

/// The counts of the last ten minutes, newest first.
#[derive(Default)]
pub struct History(VecDeque<RequestCounts>);

impl History {
    pub fn add(&mut self, counts: RequestCounts) {
        self.0.push_front(counts);
        self.0.truncate(2 * LONG + 1);
    }

    /// The counts of the last `samples`, if `holds` is true of them and of as many before them.
    fn sustained(
        &self,
        samples: usize,
        holds: impl Fn(&RequestCounts) -> bool,
    ) -> Option<RequestCounts> {
        let at = |age: usize| self.0.get(age).or(self.0.back());
        let latest = at(0)?.since(at(samples)?);
        let before = at(samples)?.since(at(2 * samples)?);
        (holds(&latest) && holds(&before)).then_some(latest)
    }

    /// The name and the text of each problem that lasts.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let is_failing = |counts: &RequestCounts| 20 * counts.failures() > counts.all;
        // The short period shows an outage within seconds, and the long one a few clients that always fail.
        let failing = self
            .sustained(1, is_failing)
            .or_else(|| self.sustained(LONG, is_failing));
        let slow = self.sustained(LONG, |counts| 100 * counts.slow > counts.about_names);
        let seconds = LONG as u64 * SAMPLE_EVERY.as_secs();
        let overloaded = self.sustained(LONG, |counts| counts.shed > seconds);
        let problems = [
            failing.map(|counts| ("RequestsFailing", failures(&counts))),
            slow.map(|counts| {
                let text = format!("{} of {} requests about names took more than a second", counts.slow, counts.about_names);
                ("RequestsSlow", text)
            }),
            overloaded.map(|counts| {
                let text = format!("{} requests were held back in five minutes, although they were within their quotas", counts.shed);
                ("GatewayOverloaded", text)
            }),
        ];
        problems.into_iter().flatten().collect()
    }
}

/// As in "3 of 20 requests have failed (2 unavailable and 1 no_space)".
pub fn failures(counts: &RequestCounts) -> String {
    let outcomes = counts
        .failed
        .iter()
        .map(|(outcome, count)| format!("{count} {outcome}"));
    let outcomes = text::list(outcomes).unwrap_or_default();
    format!(
        "{} of {} requests have failed ({outcomes})",
        counts.failures(),
        counts.all
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The problems after `samples` periods, in each of which `step` adds to the counts.
    fn after(samples: usize, step: impl Fn(usize, &mut RequestCounts)) -> Vec<&'static str> {
        let mut history = History::default();
        let mut counts = RequestCounts::default();
        history.add(counts.clone());
        for sample in 0..samples {
            step(sample, &mut counts);
            history.add(counts.clone());
        }
        history
            .problems()
            .into_iter()
            .map(|(name, _)| name)
            .collect()
    }

    fn serve(counts: &mut RequestCounts, all: u64, failed: u64) {
        counts.all += all;
        *counts.failed.entry("unavailable").or_default() += failed;
    }

    #[test]
    fn failures_are_a_problem_while_they_last() {
        let outage = |sample, counts: &mut _| serve(counts, 100, if sample < 3 { 6 } else { 0 });
        assert_eq!(after(1, outage), [""; 0]);
        assert_eq!(after(2, outage), ["RequestsFailing"]);
        assert_eq!(after(4, outage), [""; 0]);
        assert_eq!(after(200, |_, counts| serve(counts, 100, 5)), [""; 0]);
        let once_a_minute = |sample: usize, counts: &mut _| {
            let requests = sample.is_multiple_of(12).into();
            serve(counts, requests, requests)
        };
        assert_eq!(after(30, once_a_minute), [""; 0]);
        assert_eq!(after(90, once_a_minute), ["RequestsFailing"]);
    }

    #[test]
    fn slowness_and_overload_are_problems_when_they_last_for_minutes() {
        let strained = |_, counts: &mut RequestCounts| {
            counts.about_names += 100;
            counts.slow += 2;
            counts.shed += 6;
        };
        assert_eq!(after(LONG, strained), [""; 0]);
        assert_eq!(
            after(2 * LONG, strained),
            ["RequestsSlow", "GatewayOverloaded"]
        );
    }
}
