//! Whether this gateway finds a storage account failing, and why. Each loss and each return is logged.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tarn_proto::{Error, Result, events, metrics, transport};
use tokio::sync::Semaphore;

/// The most threads that the checks of one storage account can lose to a mount that hangs.
const CHECKS_AT_ONCE: usize = 8;

/// It outlives the account's clients, and is there when none can be made.
pub struct Health {
    id: u32,
    causes: Mutex<Causes>,
    checks: Arc<Semaphore>,
}

#[derive(Default)]
struct Causes {
    /// Why the last look for the account's identity has failed.
    absent: Option<String>,
    /// What has tripped its breaker, until it has taken a write again.
    refusing: Option<String>,
}

impl Causes {
    fn first(&self) -> Option<&String> {
        self.absent.as_ref().or(self.refusing.as_ref())
    }
}

impl Health {
    pub fn new(id: u32) -> Arc<Self> {
        Arc::new(Self {
            id,
            causes: Mutex::default(),
            checks: Arc::new(Semaphore::new(CHECKS_AT_ONCE)),
        })
    }

    /// Why the account is failing, if it is.
    pub fn cause(&self) -> Option<String> {
        self.causes.lock().first().cloned()
    }

    pub fn is_absent(&self) -> bool {
        self.causes.lock().absent.is_some()
    }

    pub fn is_refusing(&self) -> bool {
        self.causes.lock().refusing.is_some()
    }

    /// Notes how a look for the account has ended, and passes that on. A failed look counts as a failed read.
    pub fn note_look(&self, outcome: Result<()>) -> Result<()> {
        self.change(|causes| causes.absent = outcome.as_ref().err().map(Error::to_string));
        if outcome.is_err() {
            let id = self.id.to_string();
            let requests = metrics::REMOTE_REQUESTS.with_label_values(&[id.as_str(), "read"]);
            requests.inc();
            metrics::REMOTE_FAILURES.with_label_values(&[&id]).inc();
        }
        outcome
    }

    pub fn note_trip(&self, cause: &str) {
        self.change(|causes| causes.refusing = Some(cause.into()));
    }

    pub fn clear(&self) {
        self.change(|causes| *causes = Causes::default());
    }

    fn change(&self, change: impl FnOnce(&mut Causes)) {
        let mut causes = self.causes.lock();
        let was_failing = causes.first().is_some();
        change(&mut causes);
        let remote = self.id;
        match causes.first() {
            Some(cause) if !was_failing => {
                events::warning(format!(
                    "a storage account is failing: number {remote}: {cause}"
                ));
            }
            None if was_failing => {
                events::notice(format!("a storage account works again: number {remote}"))
            }
            _ => {}
        }
    }

    /// Waits up to `timeout` for a `check`, which keeps its place among the others until it has really ended.
    pub async fn bounded<T: Send + 'static>(
        &self,
        timeout: Duration,
        check: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let run = async {
            let place = self.checks.clone().acquire_owned().await;
            let task = tokio::spawn(async move {
                let _place = place;
                check.await
            });
            task.await?
        };
        transport::within(timeout, run).await
    }
}
