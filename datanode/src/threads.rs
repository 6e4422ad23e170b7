//! The threads that wait for data disks. They are bounded, so that a disk that hangs cannot take all the
//! threads of the process, nor their files all its descriptors.

use std::sync::Arc;
use std::time::Duration;

use tarn_proto::jobs::{Job, Progress};
use tarn_proto::{Error, Result, descriptors};
use tokio::sync::{Semaphore, watch};

pub struct Threads {
    permits: watch::Sender<Arc<Semaphore>>,
}

impl Threads {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            permits: watch::Sender::new(all_permits()),
        })
    }

    /// Runs `work` on a thread that may block. Once begun, it runs to its end even if the caller goes.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let permit = loop {
            let permits = self.permits.borrow().clone();
            if let Ok(permit) = permits.acquire_owned().await {
                break permit;
            }
        };
        let work = move || {
            let _permit = permit;
            work()
        };
        Ok(tokio::task::spawn_blocking(work).await?)
    }

    /// Stops counting the threads that are at work now, since a disk that hangs may never let them go.
    pub fn write_off(&self) {
        self.permits.send_replace(all_permits()).close();
    }

    /// `job`, with each round cut off by a write-off, so that it goes on with the other disks.
    pub fn interrupting<J: Job>(self: &Arc<Self>, job: J) -> impl Job + use<J> {
        Interrupted {
            job,
            threads: self.clone(),
        }
    }
}

fn all_permits() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(descriptors::shares().disk_threads))
}

struct Interrupted<J> {
    job: J,
    threads: Arc<Threads>,
}

impl<J: Job> Job for Interrupted<J> {
    const NAME: &'static str = J::NAME;

    fn pause(&self) -> Duration {
        self.job.pause()
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let mut write_offs = self.threads.permits.subscribe();
        tokio::select! {
            outcome = self.job.round(progress) => outcome,
            _ = write_offs.changed() => Err(Error::unavailable("a disk has stopped answering")),
        }
    }
}
