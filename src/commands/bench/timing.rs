//! Runs calls side by side, and keeps the time of each.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::JoinSet;

/// Calls of one kind.
pub struct Phase {
    pub operation: &'static str,
    /// Calls, or for a listing its entries.
    pub count: u64,
    pub bytes: u64,
    pub time: Duration,
    /// Sorted.
    latencies: Vec<Duration>,
}

impl Phase {
    /// Makes `count` calls, which take turns among the `clients`. A call gets its client and its number, and gives back
    /// the client and the bytes that it has moved.
    pub async fn measure<C: Send + 'static, F: Future<Output = Result<(C, u64)>> + Send>(
        operation: &'static str,
        clients: Vec<C>,
        count: u64,
        call: impl Fn(C, u64) -> F + Clone + Send + 'static,
    ) -> Result<Self> {
        let start = Instant::now();
        let step = clients.len();
        let mut tasks = JoinSet::new();
        for (first, mut client) in (0..).zip(clients) {
            let call = call.clone();
            tasks.spawn(async move {
                let mut latencies = Vec::new();
                let mut bytes = 0;
                for number in (first..count).step_by(step) {
                    let start = Instant::now();
                    let moved;
                    (client, moved) = call(client, number).await?;
                    latencies.push(start.elapsed());
                    bytes += moved;
                }
                anyhow::Ok((latencies, bytes))
            });
        }
        let mut latencies = Vec::new();
        let mut bytes = 0;
        while let Some(outcome) = tasks.join_next().await {
            let (more, moved) = outcome??;
            latencies.extend(more);
            bytes += moved;
        }
        let time = start.elapsed();
        latencies.sort_unstable();
        Ok(Self {
            operation,
            count,
            bytes,
            time,
            latencies,
        })
    }

    /// The least latency that this `share` of the calls has not exceeded.
    pub fn percentile(&self, share: f64) -> Duration {
        let rank = (share * self.latencies.len() as f64).ceil() as usize;
        self.latencies
            .get(rank.saturating_sub(1))
            .copied()
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_number_is_called_once_and_a_percentile_is_of_the_nearest_rank() {
        let call = async |(), number| Ok(((), 1u64 << number));
        let mut phase = Phase::measure("", vec![(); 3], 10, call).await.unwrap();
        assert_eq!((phase.bytes, phase.latencies.len()), (1023, 10));
        phase.latencies = (1..=200).map(Duration::from_secs).collect();
        assert_eq!(
            [0.5, 0.99, 0.999].map(|share| phase.percentile(share).as_secs()),
            [100, 198, 200]
        );
    }
}
