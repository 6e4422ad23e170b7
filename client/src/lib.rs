//! The Rust client library for Tarn.
//!
//! ```no_run
//! use tarn_client::{Client, Config, CreateOptions};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(Config::discover()?).await?;
//!
//! let mut writer = client.create("/logs/today", CreateOptions::new().parents(true)).await?;
//! writer.write_all(b"hello\n").await?;
//! writer.flush().await?; // Durable, and visible to every reader.
//! writer.close().await?;
//!
//! let mut text = String::new();
//! client.open("/logs/today").await?.read_to_string(&mut text).await?;
//! # Ok(())
//! # }
//! ```
//!
//! Every call is retried, through other gateways if need be, and takes effect once. An
//! [`ErrorKind::Unavailable`] means that the retries ran out: the change may or may not have happened.
//! A call that is throttled waits as long as it is told to, for up to five minutes in all.
//! The errors of [`Reader`] and [`Writer`] are `std::io::Error`s; `Error::from` gives the typed one back.
//!
//! The nodes' logs know each call by a random id. [`TraceId::scope`] gives all calls of a task one of your choice.
//!
//! Types that are marked `#[non_exhaustive]` may gain fields or variants in a later release. No other type does.

mod access;
mod accounts;
mod admin;
mod append;
mod calls;
mod config;
mod credentials;
mod failures;
mod gateways;
mod jobs;
mod lines;
mod locate;
mod methods;
mod namespace;
mod operator;
mod pages;
mod put;
mod reader;
mod secrets;
mod task;
mod tiers;
mod trash;
mod writer;

use std::sync::Arc;
use std::time::Duration;

pub use tarn_proto::limits::BLOCK_BYTES;
pub use tarn_proto::trace::TraceId;
pub use tarn_proto::v1::{
    Access, AccessProgress, Account, Acl, AclEntry, AclKind, BackupHeader, BackupRows,
    BackupStatus, CheckResponse as Health, ClusterReport, ContentSummary,
    CustodyResponse as Custody, DeletedEntry, DiskDetails, DiskStatus, Entry, EntryType, Event,
    Extent, ExtentCounts, GetAccountResponse as AccountStatus, GetTierResponse as TierOfPath,
    GetToolCredentialsResponse as ToolCredentials, Holdings, IndexStatus, Job, JobState, JobStatus,
    KeyStatus, ListEventsResponse as Events, MemberStatus, NodeDetails, NodeState, NodeStatus,
    PlannedMove, Prices, Problem, ProblemDetails, PublishIndexResponse as Published, Quota, Region,
    Remote, RemoteState, RemoteStatus, RemoteUse, Replica, RingDetails, RingStatus, Role, Secret,
    Setting, Severity, StatusResponse as ClusterStatus, SweepRemotesResponse as Swept, Tier,
    TierPolicy, TierProgress, TierSummary, Traffic, TransientFile, UsageResponse as Usage,
};
pub use tarn_proto::{DiskSpace, Error, ErrorKind, Result};

pub use crate::access::AccessChange;
pub use crate::accounts::{Accounts, AuditLine, NewAccount, NewToken};
pub use crate::admin::Admin;
pub use crate::append::Appender;
pub use crate::config::Config;
use crate::credentials::Credentials;
use crate::gateways::Gateways;
pub use crate::jobs::JobClient;
pub use crate::locate::Located;
pub use crate::put::{CreateOptions, StagedFile};
pub use crate::reader::{ReadStats, Reader};
pub use crate::writer::Writer;

/// A connection to a cluster. Clones are cheap and share it.
#[derive(Clone)]
pub struct Client {
    gateways: Arc<Gateways>,
    /// The gateway to use for everything while it works.
    pinned: Option<Arc<str>>,
    credentials: Credentials,
    /// Each dropped writer holds a receiver until it is closed.
    closing: tokio::sync::watch::Sender<()>,
}

impl Client {
    /// Connects, and fails at once if no gateway accepts a connection.
    pub async fn connect(config: Config) -> Result<Self> {
        Ok(Self {
            credentials: Credentials::new(&config)?,
            gateways: Arc::new(Gateways::connect(config).await?),
            pinned: None,
            closing: Default::default(),
        })
    }

    /// A client for a task that runs on `replica`'s node: it works through that node's gateway.
    pub fn beside(&self, replica: &Replica) -> Self {
        let pinned = (!replica.gateway.is_empty()).then(|| replica.gateway.as_str().into());
        Self {
            pinned,
            ..self.clone()
        }
    }

    /// A client whose calls are about another account than its token's, as an administrator's may be.
    pub fn in_account(&self, account: &str) -> Result<Self> {
        Ok(Self {
            credentials: self.credentials.in_account(account)?,
            ..self.clone()
        })
    }

    /// Uses another token from now on, also in clones and in open readers and writers.
    pub fn set_token(&self, token: &str) -> Result<()> {
        self.credentials.set_token(token)
    }
}

fn request_id() -> bytes::Bytes {
    tarn_proto::ids::RequestId::random()
        .to_bytes()
        .to_vec()
        .into()
}

/// A duration as the API takes it. One that is too long for that is the longest.
fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// A part of an answer that every gateway sends.
fn required<T>(field: Option<T>) -> Result<T> {
    field.ok_or_else(incomplete)
}

fn incomplete() -> Error {
    Error::internal("the gateway's answer is incomplete")
}
