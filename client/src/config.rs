//! Where the cluster is, and how patient to be with it.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tarn_proto::settings::{self, Span};
use tarn_proto::text::Escaped;
use tarn_proto::{Error, Result, limits, transport};

/// How to reach a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub(crate) gateways: Vec<String>,
    pub(crate) host: String,
    retry_for: Span,
    pub(crate) ping_timeout: Span,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            gateways: Vec::new(),
            host: rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned(),
            retry_for: Span(Duration::from_secs(30)),
            ping_timeout: Span(transport::SILENCE),
        }
    }
}

impl Config {
    /// For the cluster that has these gateways, each `host:port`. One that works is enough.
    pub fn new(gateways: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            gateways: gateways.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    /// Reads a file such as the `client.toml` that `tarn up` writes.
    pub fn load(file: impl AsRef<Path>) -> Result<Self> {
        let file = file.as_ref();
        settings::interpret(&settings::read(file)?)
            .map_err(|error| error.about(Escaped(&file.to_string_lossy())))
    }

    /// Reads the file that `TARN_CONFIG` names, or else the one that a plain `tarn up` wrote.
    pub fn discover() -> Result<Self> {
        if let Some(file) = env::var_os("TARN_CONFIG").filter(|file| !file.is_empty()) {
            return Self::load(file);
        }
        match Self::default_folder()
            .map(|folder| folder.join("client.toml"))
            .filter(|file| file.exists())
        {
            Some(file) => Self::load(file),
            None => Err(Error::unavailable(
                "no cluster is configured; start one with `tarn up`, or name its client.toml in TARN_CONFIG",
            )),
        }
    }

    /// Where a plain `tarn up` keeps its cluster: `tarn` in the user's data folder.
    pub fn default_folder() -> Option<PathBuf> {
        let data = env::var_os("XDG_DATA_HOME")
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute());
        Some(
            data.or_else(|| Some(env::home_dir()?.join(".local/share")))?
                .join("tarn"),
        )
    }

    /// Sets this machine's name as the nodes know it, so that reads prefer its replicas. The default
    /// is its host name.
    #[must_use]
    pub fn host(self, host: impl Into<String>) -> Self {
        Self {
            host: host.into(),
            ..self
        }
    }

    /// Sets how long a call is retried: 30 seconds by default, 5 minutes at most.
    #[must_use]
    pub fn retry_for(self, patience: Duration) -> Self {
        Self {
            retry_for: Span(patience),
            ..self
        }
    }

    /// Sets how long a gateway may leave a ping unanswered before another is tried. The default of
    /// one second suits a data centre; raise it on a link that takes longer to carry a few MiB.
    #[must_use]
    pub fn ping_timeout(self, timeout: Duration) -> Self {
        Self {
            ping_timeout: Span(timeout),
            ..self
        }
    }

    /// Well within the time for which the cluster recognizes a retry.
    pub(crate) fn patience(&self) -> Duration {
        self.retry_for.0.min(limits::RETRY_WINDOW / 2)
    }
}
