//! The extents that open files were last read in.
//!
//! A handle is a file at one moment, and a sealed extent never changes, so what is kept here cannot give wrong
//! bytes. Its list of replicas can be old, and a read that fails looks the extent up again.

use std::ops::Range;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use tarn_proto::wire::ReadHandle;

use super::layout::Span;

const SPANS: usize = 8192;
/// One span is kept for each so many bytes of a file.
const WINDOW_BYTES: u64 = 64 << 20;
const LIFE: Duration = Duration::from_secs(1);

pub struct RecentSpans(Cache<(ReadHandle, u64), (Span, Instant)>);

impl Default for RecentSpans {
    fn default() -> Self {
        Self(Cache::new(SPANS))
    }
}

impl RecentSpans {
    /// The span that holds all of `range`.
    pub fn get(&self, handle: &ReadHandle, range: &Range<u64>) -> Option<Span> {
        let (span, since) = self.0.get(&(*handle, range.start / WINDOW_BYTES))?;
        let holds = span.in_file.contains(&range.start) && range.end <= span.in_file.end;
        (holds && since.elapsed() < LIFE).then_some(span)
    }

    /// Notes the first of the `spans` of `range`.
    pub fn add(&self, handle: &ReadHandle, range: &Range<u64>, spans: &[Span]) {
        if let Some(span) = spans.first().filter(|span| span.extent.seal.is_some()) {
            let mut span = span.clone();
            span.in_file.end = span.in_file.end.min(handle.length);
            self.0.insert(
                (*handle, range.start / WINDOW_BYTES),
                (span, Instant::now()),
            );
        }
    }
}
