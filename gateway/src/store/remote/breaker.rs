//! Whether a storage account has been failing, so that others are tried first.

use std::time::{Duration, Instant};

/// Failures in a row.
const TRIP_AFTER: u32 = 3;
const TRIPPED_FOR: Duration = Duration::from_secs(30);

/// Trips after a few failures in a row, or one that is grave, and stays so for a while after the last.
#[derive(Default)]
pub struct Breaker {
    failures_in_a_row: u32,
    tripped_until: Option<Instant>,
}

impl Breaker {
    pub fn is_tripped(&self, now: Instant) -> bool {
        self.tripped_until.is_some_and(|until| now < until)
    }

    /// Ends no trip: an account that lists and reads well may still refuse or spoil writes.
    pub fn succeed(&mut self) {
        self.failures_in_a_row = 0;
    }

    pub fn fail(&mut self, now: Instant) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        if self.failures_in_a_row >= TRIP_AFTER {
            self.trip(now);
        }
    }

    pub fn trip(&mut self, now: Instant) {
        self.failures_in_a_row = TRIP_AFTER;
        self.tripped_until = Some(now + TRIPPED_FOR);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_failures_in_a_row_trip_it() {
        let now = Instant::now();
        let mut breaker = Breaker::default();
        breaker.fail(now);
        breaker.succeed();
        for _ in 0..TRIP_AFTER {
            assert!(!breaker.is_tripped(now));
            breaker.fail(now);
        }
        assert!(breaker.is_tripped(now));
    }

    #[test]
    fn time_ends_a_trip_and_a_success_does_not() {
        let now = Instant::now();
        let mut breaker = Breaker::default();
        breaker.trip(now);
        breaker.succeed();
        assert!(breaker.is_tripped(now + TRIPPED_FOR / 2));
        assert!(!breaker.is_tripped(now + TRIPPED_FOR));
    }

    #[test]
    fn the_first_failure_after_a_trip_renews_it() {
        let now = Instant::now();
        let mut breaker = Breaker::default();
        breaker.trip(now);
        breaker.fail(now + TRIPPED_FOR);
        assert!(breaker.is_tripped(now + TRIPPED_FOR));
    }
}
