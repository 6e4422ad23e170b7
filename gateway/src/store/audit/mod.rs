//! The audit log: a line of JSON for each request, kept by the gateway that took it.
//!
//! Lines wait in memory for a tenth of a second, so a request never waits for the disk. Those that
//! cannot be written are counted, and the count takes their place. A crash loses those that wait, and
//! nothing is synced.

mod files;
mod merge;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::trace::{self, TraceId};
use tarn_proto::wire::{AuditPage, ReadAuditPage};
use tarn_proto::{ErrorKind, Path, Result, metrics};

use self::files::Files;

/// Stands for the account of requests that were refused before they had one.
pub const UNATTRIBUTED: &str = "_refused";
/// For each account.
const WAITING_BYTES: usize = 8 << 20;
/// Of the paths in one line.
const PATH_BYTES: usize = 32 << 10;
const PRUNE_EVERY: Duration = Duration::from_secs(3600);

/// Where a gateway keeps its audit log.
#[derive(Clone, Debug)]
pub struct AuditOptions {
    /// The node's name.
    pub gateway: String,
    /// It gets a folder for each account.
    pub folder: PathBuf,
    /// How long lines are kept.
    pub retention: Duration,
    /// How many bytes of them, for each account.
    pub max_bytes: u64,
}

/// What is said of one request.
#[derive(Default, Serialize)]
pub struct Record {
    user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    operation: &'static str,
    path: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    other_paths: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    paths_left_out: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    outcome: String,
    #[serde(serialize_with = "as_text")]
    request: Option<TraceId>,
    #[serde(skip)]
    path_bytes: usize,
    #[serde(skip)]
    start: Option<Instant>,
}

fn as_text<S: serde::Serializer>(id: &Option<TraceId>, serializer: S) -> Result<S::Ok, S::Error> {
    id.as_ref().map(TraceId::as_str).serialize(serializer)
}

impl Record {
    pub fn new(operation: &'static str) -> Self {
        Self {
            operation,
            outcome: "cancelled".into(),
            start: Some(Instant::now()),
            request: trace::current(),
            ..Self::default()
        }
    }

    pub fn identify(&mut self, user: &str, token: Option<u64>) {
        self.user = Some(user.into());
        self.token = token.map(|id| format!("{id:016x}"));
    }

    pub fn add_path(&mut self, path: &Path) {
        let path = path.as_str();
        self.path_bytes += path.len();
        match &self.path {
            None => self.path = Some(path.into()),
            Some(first) if first == path => {}
            Some(_) if self.path_bytes <= PATH_BYTES => self.other_paths.push(path.into()),
            Some(_) => *self.paths_left_out.get_or_insert(0) += 1,
        }
    }

    pub fn set_detail(&mut self, detail: String) {
        self.detail = Some(detail);
    }

    pub fn end(&mut self, failure: Option<ErrorKind>) {
        self.outcome = failure.map_or("ok".into(), |kind| {
            kind.as_str_name()
                .trim_start_matches("ERROR_KIND_")
                .to_lowercase()
        });
    }

    /// Tells the metrics and the node's log.
    fn observe(&self, account: &str) {
        let operation = self.operation;
        let outcome = self.outcome.as_str();
        let time = self.start.map(|start| start.elapsed()).unwrap_or_default();
        metrics::REQUESTS
            .with_label_values(&[operation, outcome])
            .inc();
        metrics::REQUEST_SECONDS
            .with_label_values(&[operation])
            .observe(time.as_secs_f64());
        let micros = time.as_micros() as u64;
        // The last to let go of the request may be another's task.
        trace::within(self.request, || match outcome {
            "internal" | "data_loss" => {
                tracing::warn!(operation, account, outcome, micros, "a request has failed")
            }
            _ => tracing::debug!(operation, account, outcome, micros, "answered a request"),
        });
    }
}

/// How a line from `millis` starts. Lines sort by this.
fn line_start(millis: u64) -> String {
    let time = i64::try_from(millis)
        .ok()
        .and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    format!(r#"{{"time":"{:.3}""#, time.unwrap_or(jiff::Timestamp::MAX))
}

pub struct AuditLog {
    /// Its name, as JSON.
    gateway: String,
    waiting: Mutex<HashMap<String, Waiting>>,
    files: Mutex<Files>,
}

#[derive(Default)]
struct Waiting {
    lines: Vec<u8>,
    /// The requests that `lines` stand for.
    count: u64,
    lost: u64,
}

impl AuditLog {
    pub fn new(options: AuditOptions) -> Self {
        Self {
            gateway: serde_json::json!(options.gateway).to_string(),
            waiting: Mutex::default(),
            files: Mutex::new(Files::new(options)),
        }
    }

    pub fn add(&self, account: &str, record: &Record) {
        record.observe(account);
        let fields = serde_json::to_string(record).unwrap_or_default();
        let mut all = self.waiting.lock();
        let waiting = all.entry(account.into()).or_default();
        if waiting.lines.len() < WAITING_BYTES {
            self.stamp(&mut waiting.lines, &fields);
            waiting.count += 1;
        } else {
            waiting.lost += 1;
        }
    }

    /// Adds a line with the time, the gateway, and the fields of a JSON object.
    fn stamp(&self, lines: &mut Vec<u8>, object: &str) {
        let start = line_start(tarn_proto::now());
        let fields = object.trim_start_matches('{');
        for part in [&start, ",\"gateway\":", &self.gateway, ",", fields, "\n"] {
            lines.extend_from_slice(part.as_bytes());
        }
    }

    pub async fn flush(self: Arc<Self>) -> Result<()> {
        let write = move || {
            let mut files = self.files.lock();
            let mut outcome = Ok(());
            let all = std::mem::take(&mut *self.waiting.lock());
            for (account, waiting) in all {
                let Waiting {
                    mut lines,
                    count,
                    lost,
                } = waiting;
                if lost > 0 {
                    self.stamp(&mut lines, &format!(r#"{{"lost":{lost}}}"#));
                }
                if let Err(error) = files.append(&account, &lines) {
                    self.waiting.lock().entry(account).or_default().lost += count + lost;
                    outcome = Err(error);
                }
            }
            Ok(outcome?)
        };
        tokio::task::spawn_blocking(write).await?
    }

    pub async fn page(self: Arc<Self>, request: ReadAuditPage) -> Result<AuditPage> {
        tarn_proto::names::check_account(&request.account)?;
        // What there is can be read even if the disk is full.
        self.clone().flush().await.ok();
        Ok(tokio::task::spawn_blocking(move || self.files.lock().page(&request)).await??)
    }
}

/// Writes the lines out, and removes old ones.
pub struct Scribe {
    log: Arc<AuditLog>,
    pruned: Option<Instant>,
}

impl Scribe {
    pub fn new(log: Arc<AuditLog>) -> Self {
        Self { log, pruned: None }
    }
}

impl Job for Scribe {
    const NAME: &'static str = "write audit log";

    fn pause(&self) -> Duration {
        Duration::from_millis(100)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        if self.pruned.is_none_or(|when| when.elapsed() > PRUNE_EVERY) {
            let log = self.log.clone();
            self.pruned = Some(Instant::now());
            tokio::task::spawn_blocking(move || log.files.lock().prune_all()).await??;
        }
        let accounts = self.log.waiting.lock().len();
        if accounts > 0 {
            self.log.clone().flush().await?;
            progress.advance(accounts);
        }
        Ok(())
    }
}
