//! The metrics that say how things are. They are made anew for each scrape, so none outlasts its ring or disk.

use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result};

use crate::v1::{DiskStatus, JobStatus};
use crate::version::{FORMAT, RELEASE};
use crate::wire::{ClusterMap, MemberReport, NodeReport};

struct Readings(Registry);

impl Readings {
    fn family<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result<()> {
        let options = Opts::new(name, help);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            for (labels, value) in series {
                counters.with_label_values(&labels).inc_by(value);
            }
            return self.0.register(Box::new(counters));
        }
        let gauges = GaugeVec::new(options, &labels)?;
        for (labels, value) in series {
            gauges.with_label_values(&labels).set(value);
        }
        self.0.register(Box::new(gauges))
    }

    fn single(&self, name: &str, help: &str, value: Option<f64>) -> Result<()> {
        self.family(name, help, [], value.map(|value| ([], value)))
    }

    fn cluster(&self, map: &ClusterMap, report: &NodeReport) -> Result<()> {
        let nodes = [("up", true), ("down", false)].map(|(state, up)| {
            let count = map.present().filter(|node| node.up == up).count();
            ([state.to_owned()], count as f64)
        });
        self.family(
            "tarn_nodes",
            "The cluster's nodes, as this one knows them.",
            ["state"],
            nodes,
        )?;
        let NodeReport { extents, index, .. } = *report;
        let writable = map
            .present()
            .filter(|node| node.up && node.has_room())
            .count();
        let singles = [
            (
                "tarn_writable_nodes",
                "The nodes that take new replicas.",
                Some(writable as f64),
            ),
            (
                "tarn_min_replicas",
                "With fewer of those, this gateway's writes fail.",
                report.min_replicas.map(f64::from),
            ),
            (
                "tarn_format",
                "The cluster's active format.",
                Some(map.active_format().0.into()),
            ),
            (
                "tarn_upgrade_unfinished",
                "Whether an upgrade of the format has begun and not ended.",
                Some(map.pending_format().is_some().into()),
            ),
            (
                "tarn_collector_paused",
                "Whether no space is being freed.",
                Some(map.collector_paused.into()),
            ),
            (
                "tarn_rings_damaged",
                "Whether the files of this node's rings are damaged.",
                Some(report.ring_damage.is_some().into()),
            ),
            (
                "tarn_rings_set_aside",
                "The folders of rings that this node has set aside, and that nobody has deleted.",
                report.rings_set_aside.map(f64::from),
            ),
            (
                "tarn_extents_missing",
                "Extents that cannot be read.",
                extents.map(|tally| tally.missing as f64),
            ),
            (
                "tarn_extents_under_replicated",
                "Extents that can be read, but lack a replica.",
                extents.map(|tally| tally.under_replicated as f64),
            ),
            (
                "tarn_index_age_seconds",
                "The age of the remote index.",
                index.map(|index| seconds(index.age_ms)),
            ),
            (
                "tarn_index_max_stale_seconds",
                "The age at which it is no longer served.",
                index.map(|index| seconds(index.max_stale_ms)),
            ),
            (
                "tarn_certificate_expiry_timestamp_seconds",
                "When this node's certificate expires.",
                report.certificate_expires.map(seconds),
            ),
            (
                "tarn_clock_timestamp_seconds",
                "This node's wall clock.",
                Some(seconds(report.clock)),
            ),
        ];
        singles
            .into_iter()
            .try_for_each(|(name, help, value)| self.single(name, help, value))
    }

    /// The problems that have an alert, and that no other metric shows.
    fn problems(&self, report: &NodeReport) -> Result<()> {
        let names = [
            "DiskStalled",
            "DescriptorsShort",
            "UpgradePossible",
            "SettingsDiffer",
            "CollectorWaiting",
        ];
        let series = names.map(|name| {
            let is_seen = report.troubles.iter().any(|trouble| trouble.name == name);
            ([name.to_owned()], f64::from(is_seen))
        });
        self.family(
            "tarn_problem",
            "Whether this node sees a problem of `tarn status`.",
            ["name"],
            series,
        )
    }

    fn rings(&self, map: &ClusterMap, members: &[MemberReport]) -> Result<()> {
        let each = |name, help, value: &dyn Fn(&MemberReport) -> u64| {
            let series = members.iter().filter_map(|member| {
                let service = map.ring(member.ring)?.service().name();
                Some((
                    [member.ring.0.to_string(), service.into()],
                    value(member) as f64,
                ))
            });
            self.family(name, help, ["ring", "service"], series)
        };
        each(
            "tarn_ring_leading",
            "Whether this node leads the ring.",
            &|member| member.leading.into(),
        )?;
        each(
            "tarn_ring_term",
            "It rises with each election.",
            &|member| member.term,
        )?;
        each(
            "tarn_ring_applied_index",
            "The last log entry that this member has applied.",
            &|member| member.applied,
        )?;
        each(
            "tarn_ring_lag_entries",
            "On the leader: what the voter that is furthest behind lacks.",
            &|member| member.lag,
        )?;
        each(
            "tarn_ring_voters",
            "The members that have a vote.",
            &|member| {
                map.ring(member.ring)
                    .map_or(0, |ring| ring.voters.len() as u64)
            },
        )?;
        each(
            "tarn_ring_size",
            "The ring's entries, files or extents.",
            &|member| member.size,
        )
    }

    fn disks(&self, disks: &[DiskStatus]) -> Result<()> {
        let each = |name, help, value: fn(&DiskStatus) -> u64| {
            let labels = |disk: &DiskStatus| [disk.path.clone(), disk.tier().name().into()];
            let series = disks.iter().map(|disk| (labels(disk), value(disk) as f64));
            self.family(name, help, ["disk", "tier"], series)
        };
        each(
            "tarn_disk_capacity_bytes",
            "The size of the disk's file system.",
            |disk| disk.capacity,
        )?;
        each(
            "tarn_disk_available_bytes",
            "What is free of that.",
            |disk| disk.available,
        )?;
        each(
            "tarn_disk_failed",
            "Whether the disk is out of use.",
            |disk| disk.failed.into(),
        )
    }

    fn jobs(&self, jobs: &[JobStatus]) -> Result<()> {
        let each = |name, help, value: fn(&JobStatus) -> f64| {
            // Prometheus has its own use for the label "job".
            self.family(
                name,
                help,
                ["name"],
                jobs.iter().map(|job| ([job.name.clone()], value(job))),
            )
        };
        each(
            "tarn_job_done_total",
            "The items that a background job has dealt with.",
            |job| job.done as f64,
        )?;
        each(
            "tarn_job_remaining",
            "Those that it knows to be left.",
            |job| job.remaining as f64,
        )?;
        each(
            "tarn_job_failing_seconds",
            "For how long all its rounds have failed.",
            |job| seconds(job.failing_ms),
        )
    }
}

fn seconds(millis: u64) -> f64 {
    millis as f64 / 1000.0
}

pub fn take(state: Option<(&ClusterMap, &NodeReport)>) -> Result<Vec<MetricFamily>> {
    let readings = Readings(Registry::new());
    let version = [([RELEASE.to_owned(), FORMAT.to_string()], 1.0)];
    readings.family(
        "tarn_build_info",
        "What this node runs.",
        ["version", "format"],
        version,
    )?;
    let is_ready = state.is_some_and(|(_, report)| report.unready.is_none());
    readings.single(
        "tarn_ready",
        "Whether this node should get clients.",
        Some(is_ready.into()),
    )?;
    if let Some((map, report)) = state {
        readings.cluster(map, report)?;
        readings.problems(report)?;
        readings.rings(map, &report.rings)?;
        readings.disks(&report.disks)?;
        readings.jobs(&report.jobs)?;
    }
    Ok(readings.0.gather())
}
