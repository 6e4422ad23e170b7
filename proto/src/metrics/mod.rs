//! What a process counts, for Prometheus. No label holds anything that a user has chosen.

mod readings;
mod requests;

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::proto::Bucket;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, TextEncoder};

pub use self::requests::RequestCounts;
use crate::wire::{Activity, ClusterMap, NodeReport};
use crate::{Error, Result};

/// A counter for each set of labels.
pub type Counters = IntCounterVec;

fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let registered =
        metric.and_then(|metric| prometheus::register(Box::new(metric.clone())).map(|()| metric));
    registered.expect("the metrics below have valid, distinct names")
}

macro_rules! counters {
    ($($counter:ident $name:literal $labels:tt $help:literal;)*) => {$(
        #[doc = $help]
        pub static $counter: LazyLock<Counters> =
            LazyLock::new(|| registered(IntCounterVec::new(Opts::new($name, $help), &$labels)));
    )*};
}

counters! {
    REQUESTS "tarn_requests_total" ["operation", "outcome"] "Clients' requests, as the audit log names them.";
    BYTES "tarn_bytes_total" ["direction"] "Bytes of files that clients have `read` and `written`.";
    THROTTLED "tarn_throttled_total" ["cause"] "Requests that were held back: by their `account`'s rates, the `gateway`'s, or its `memory`.";
    REMOTE_REQUESTS "tarn_remote_requests_total" ["remote", "kind"] "Requests to storage accounts: `read`, `write`, `list` and `delete`.";
    REMOTE_FAILURES "tarn_remote_failures_total" ["remote"] "Requests to storage accounts that have failed.";
    REMOTE_BYTES "tarn_remote_bytes_total" ["remote", "direction"] "Bytes that were `read` from storage accounts and `written` to them.";
    NODE_CALLS "tarn_node_calls_total" ["operation"] "Calls that this node has made to any node, itself included.";
    RING_CALLS "tarn_ring_calls_total" ["operation"] "Commands and queries that this node has sent to rings.";
    RING_COMPARISONS "tarn_ring_comparisons_total" ["outcome"] "Slices of rows that this leader has compared among the members: `equal` or `different`.";
    TORN_WRITES "tarn_torn_writes_total" ["of"] "Unacknowledged writes that a power cut had torn, and that the start dropped: of `rings`.";
    FSYNCS "tarn_fsyncs_total" ["of"] "The fsyncs that acknowledgements rest on: of `rings` or of `extents`.";
}

/// Where the buckets of [`REQUEST_SECONDS`] end.
pub const LATENCY_BOUNDS: [f64; 14] = [
    0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

/// The outcomes of requests that are the cluster's fault.
const FAILURES: [&str; 4] = ["unavailable", "internal", "data_loss", "no_space"];

/// How long clients' requests take.
pub static REQUEST_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let options = HistogramOpts::new("tarn_request_seconds", "How long clients' requests take.");
    registered(HistogramVec::new(
        options.buckets(LATENCY_BOUNDS.into()),
        &["operation"],
    ))
});

/// The sums that the console draws. They leave out its own polling.
pub fn activity() -> Activity {
    let mut requests = vec![0; LATENCY_BOUNDS.len() + 1];
    for metric in requests::of_clients(REQUEST_SECONDS.collect()) {
        let histogram = metric.get_histogram();
        let mut below = 0;
        let counts = histogram.get_bucket().iter().map(Bucket::cumulative_count);
        for (sum, count) in requests
            .iter_mut()
            .zip(counts.chain([histogram.get_sample_count()]))
        {
            *sum += count - below;
            below = count;
        }
    }
    Activity {
        requests,
        failures: RequestCounts::now().failures(),
        read_bytes: BYTES.with_label_values(&["read"]).get(),
        written_bytes: BYTES.with_label_values(&["written"]).get(),
    }
}

/// All of them in Prometheus's text format, with what a node that has joined knows of its `state`.
pub fn text(state: Option<(&ClusterMap, &NodeReport)>) -> Result<String> {
    // A rate misses the first rise of a counter that was not there before.
    for cause in ["account", "gateway", "memory"] {
        THROTTLED.with_label_values(&[cause]);
    }
    RING_COMPARISONS.with_label_values(&["different"]);
    let mut families = prometheus::gather();
    families.extend(readings::take(state).map_err(Error::internal)?);
    TextEncoder::new()
        .encode_to_string(&families)
        .map_err(Error::internal)
}
