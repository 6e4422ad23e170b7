//! What a process counts, for Prometheus. No label holds anything that a user has chosen.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, TextEncoder};

use crate::{Error, Result};

fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let registered =
        metric.and_then(|metric| prometheus::register(Box::new(metric.clone())).map(|()| metric));
    registered.expect("the metrics below have valid, distinct names")
}

macro_rules! counters {
    ($($counter:ident $name:literal $labels:tt $help:literal;)*) => {$(
        #[doc = $help]
        pub static $counter: LazyLock<IntCounterVec> =
            LazyLock::new(|| registered(IntCounterVec::new(Opts::new($name, $help), &$labels)));
    )*};
}

counters! {
    REQUESTS "tarn_requests_total" ["operation", "outcome"] "Clients' requests, as the audit log names them.";
    NODE_CALLS "tarn_node_calls_total" ["operation"] "Calls that this node has made to any node, itself included.";
    RING_CALLS "tarn_ring_calls_total" ["operation"] "Commands and queries that this node has sent to rings.";
    FSYNCS "tarn_fsyncs_total" ["of"] "The fsyncs that acknowledgements rest on: of `rings` or of `extents`.";
}

/// How long clients' requests take.
pub static REQUEST_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let bounds = vec![
        0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0,
    ];
    let options = HistogramOpts::new("tarn_request_seconds", "How long clients' requests take.");
    registered(HistogramVec::new(options.buckets(bounds), &["operation"]))
});

/// All of them, in Prometheus's text format.
pub fn text() -> Result<String> {
    TextEncoder::new()
        .encode_to_string(&prometheus::gather())
        .map_err(Error::internal)
}
