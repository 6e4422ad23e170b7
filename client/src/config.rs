//! Where the cluster is, and how patient to be with it.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tarn_proto::settings::{self, Span};
use tarn_proto::text::Escaped;
use tarn_proto::transport::{Guard, Tls, TlsFiles};
use tarn_proto::{Error, Result, limits, transport};

/// How to reach a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub(crate) gateways: Vec<String>,
    pub(crate) token: Token,
    pub(crate) account: String,
    ca_file: PathBuf,
    allow_plaintext: bool,
    pub(crate) host: String,
    retry_for: Span,
    pub(crate) ping_timeout: Span,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Token(pub String);

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            gateways: Vec::new(),
            token: Token::default(),
            account: String::new(),
            ca_file: PathBuf::new(),
            allow_plaintext: false,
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

    /// The gateways' addresses.
    pub fn gateways(&self) -> &[String] {
        &self.gateways
    }

    /// The token, which is a secret.
    pub fn expose_token(&self) -> &str {
        &self.token.0
    }

    /// The authorities that it trusts, if it uses TLS.
    pub fn authorities(&self) -> Option<&Path> {
        Some(self.ca_file.as_path()).filter(|file| !file.as_os_str().is_empty())
    }

    /// Reads a file such as the `client.toml` that `tarn up` writes.
    pub fn load(file: impl AsRef<Path>) -> Result<Self> {
        let file = file.as_ref();
        let mut config: Self = settings::interpret(&settings::read(file)?)
            .map_err(|error| error.about(Escaped(&file.to_string_lossy())))?;
        settings::resolve(&mut config.ca_file, file)?;
        Ok(config)
    }

    /// Reads the file that `TARN_CONFIG` names, or else the one that a plain `tarn up` wrote, and lets the
    /// [environment](Self::with_environment) override it.
    pub fn discover() -> Result<Self> {
        Self::find().map(Self::with_environment)
    }

    /// Takes the token from `TARN_TOKEN` and the account from `TARN_ACCOUNT`, if they are set.
    #[must_use]
    pub fn with_environment(self) -> Self {
        let variable = |name| {
            env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(|value| value.to_string_lossy().into_owned())
        };
        Self {
            token: variable("TARN_TOKEN").map_or(self.token, Token),
            account: variable("TARN_ACCOUNT").unwrap_or(self.account),
            ..self
        }
    }

    fn find() -> Result<Self> {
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

    /// Sets who calls: a token from the cluster, or from its OpenID Connect provider.
    #[must_use]
    pub fn token(self, token: impl Into<String>) -> Self {
        Self {
            token: Token(token.into()),
            ..self
        }
    }

    /// Sets the account, for a token that does not name it.
    #[must_use]
    pub fn account(self, account: impl Into<String>) -> Self {
        Self {
            account: account.into(),
            ..self
        }
    }

    /// Has it use TLS, and trust the authorities in this PEM file.
    #[must_use]
    pub fn ca_file(self, file: impl Into<PathBuf>) -> Self {
        Self {
            ca_file: file.into(),
            ..self
        }
    }

    /// Sets whether the token and the data may go beyond loopback without TLS.
    #[must_use]
    pub fn allow_plaintext(self, allow_plaintext: bool) -> Self {
        Self {
            allow_plaintext,
            ..self
        }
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

    pub(crate) fn guard(&self) -> Result<Guard> {
        let files = self.authorities().map(|file| TlsFiles {
            ca: file.into(),
            identity: None,
        });
        Ok(Guard {
            tls: files.map(Tls::load).transpose()?,
            allow_plaintext: self.allow_plaintext,
            ..Guard::default()
        })
    }

    /// Well within the time for which the cluster recognizes a retry.
    pub(crate) fn patience(&self) -> Duration {
        self.retry_for.0.min(limits::RETRY_WINDOW / 2)
    }
}
