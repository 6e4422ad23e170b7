//! How busy a ring is, and with what. It is in one member's memory only.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The rate is over between one and two of these.
const WINDOW: Duration = Duration::from_secs(2);
const SAMPLES: usize = 256;
const SAMPLE_ONE_IN: u32 = 8;

#[derive(Default)]
pub struct Load {
    /// The last window and the present one: when each began, and its calls.
    windows: Mutex<VecDeque<(Instant, u64)>>,
    samples: Mutex<VecDeque<String>>,
}

impl Load {
    pub(super) fn count_call(&self) {
        let mut windows = self.windows.lock();
        windows.retain(|(start, _)| start.elapsed() < 2 * WINDOW);
        match windows.back_mut() {
            Some((start, calls)) if start.elapsed() < WINDOW => *calls += 1,
            _ => windows.push_back((Instant::now(), 1)),
        }
    }

    /// Calls in a second.
    pub fn rate(&self) -> u64 {
        let mut windows = self.windows.lock();
        windows.retain(|(start, _)| start.elapsed() < 2 * WINDOW);
        let time = windows
            .front()
            .map_or(WINDOW, |(start, _)| start.elapsed().max(WINDOW));
        (windows.iter().map(|(_, calls)| *calls).sum::<u64>() as f64 / time.as_secs_f64()) as u64
    }

    /// Notes what a call was about.
    pub fn sample(&self, subject: &str) {
        if rand::random_ratio(1, SAMPLE_ONE_IN) {
            let mut samples = self.samples.lock();
            samples.truncate(SAMPLES - 1);
            samples.push_front(subject.to_owned());
        }
    }

    /// What some of the latest calls were about.
    pub fn samples(&self) -> Vec<String> {
        self.samples.lock().iter().cloned().collect()
    }
}
