//! Work that goes on behind a test until the test ends it.

use std::ops::AddAssign;
use std::time::Duration;

use rand::prelude::*;
use tarn_client::ErrorKind;
use tokio::task::JoinHandle;

/// Something that is done again and again to random paths, which need not exist.
pub struct Chore<T> {
    stop: tokio::sync::oneshot::Sender<()>,
    task: JoinHandle<T>,
}

impl<T: Default + AddAssign + Send + 'static> Chore<T> {
    pub fn start<F: Future<Output = tarn_client::Result<T>> + Send>(
        seed: u64,
        longest_pause_ms: u64,
        pick: impl Fn(&mut StdRng) -> String + Send + 'static,
        step: impl Fn(String, StdRng) -> F + Send + 'static,
    ) -> Self {
        let (stop, mut stopped) = tokio::sync::oneshot::channel();
        let task = tokio::spawn(async move {
            use ErrorKind::*;
            let mut rng = StdRng::seed_from_u64(seed);
            let mut total = T::default();
            while stopped.try_recv() == Err(tokio::sync::oneshot::error::TryRecvError::Empty) {
                let next = step(pick(&mut rng), StdRng::from_rng(&mut rng));
                match next.await {
                    Ok(more) => total += more,
                    Err(error) => assert!(
                        matches!(
                            error.kind(),
                            NotFound | NotAFolder | NotAFile | Changed | Unavailable
                        ),
                        "{error:?}"
                    ),
                }
                tokio::time::sleep(Duration::from_millis(rng.random_range(0..longest_pause_ms)))
                    .await;
            }
            total
        });
        Self { stop, task }
    }

    /// The sum of what its steps gave.
    pub async fn finish(self) -> T {
        self.stop.send(()).ok();
        self.task.await.unwrap()
    }
}
