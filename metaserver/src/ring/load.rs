//! How busy a ring is, and with what. It is in one member's memory only.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

/// The rate is over between one and two of these.
const WINDOW: Duration = Duration::from_secs(2);
const SAMPLES: usize = 256;
const SAMPLE_ONE_IN: u32 = 8;

struct Window {
    start: Instant,
    calls: u64,
}

#[derive(Default)]
pub struct Load {
    /// The last window and the present one.
    windows: Mutex<VecDeque<Window>>,
    samples: Mutex<VecDeque<String>>,
}

impl Load {
    fn recent_windows(&self) -> MutexGuard<'_, VecDeque<Window>> {
        let mut windows = self.windows.lock();
        windows.retain(|window| window.start.elapsed() < 2 * WINDOW);
        windows
    }

    pub(super) fn count_call(&self) {
        let mut windows = self.recent_windows();
        match windows.back_mut() {
            Some(window) if window.start.elapsed() < WINDOW => window.calls += 1,
            _ => windows.push_back(Window {
                start: Instant::now(),
                calls: 1,
            }),
        }
    }

    /// Calls in a second.
    pub fn rate(&self) -> u64 {
        let windows = self.recent_windows();
        let time = windows
            .front()
            .map_or(WINDOW, |window| window.start.elapsed().max(WINDOW));
        let calls: u64 = windows.iter().map(|window| window.calls).sum();
        (calls as f64 / time.as_secs_f64()) as u64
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
