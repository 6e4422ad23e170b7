//! What a gateway is told at its start.

use std::time::Duration;

use tarn_proto::block::Compression;
use tarn_proto::keys::Key;
use tarn_proto::v1::Tier;

use super::{AdmissionOptions, AuditOptions, RemoteOptions, TransientOptions};

/// How a gateway runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// The cluster's name.
    pub cluster: String,
    /// Whether clients reach it by TLS.
    pub is_secure: bool,
    /// The most bytes in an extent, unless it is a single append.
    pub extent_bytes: u64,
    /// How many replicas an extent should have.
    pub replicas: usize,
    /// With fewer than this, a write fails.
    pub min_replicas: usize,
    /// Where new extents go on a node that has a choice.
    pub tier: Tier,
    /// For new blocks.
    pub compression: Compression,
    /// The longest append that goes to the datanodes' logs. 0: none does.
    pub small_bytes: u64,
    /// How long after its seal an extent of small blocks is coalesced.
    pub coalesce_after: Duration,
    /// How long a writer may go without renewing its lease.
    pub lease_timeout: Duration,
    /// How long appenders may leave a tail unused.
    pub tail_idle: Duration,
    /// How long a node is down before its replicas are made again elsewhere.
    pub dead_after: Duration,
    /// How often every replica is looked for.
    pub census_every: Duration,
    /// How long what was deleted can be brought back.
    pub retention: Duration,
    /// The pause between two looks of the balancer.
    pub balance_every: Duration,
    /// Naming rings are left alone while their entries differ by less than this.
    pub size_gap: u64,
    /// Or their calls in a second.
    pub load_gap: u64,
    /// What all nodes share. It signs tokens and handles.
    pub cluster_key: Key,
    /// How long an account's keys are used without asking its master key again.
    pub keys_cached_for: Duration,
    /// Who gets in, and how many.
    pub admission: AdmissionOptions,
    /// Where that is recorded.
    pub audit: AuditOptions,
    /// The least pause between two looks at what has a tier policy.
    pub tier_every: Duration,
    /// For object storage.
    pub remote: RemoteOptions,
    /// For jobs.
    pub transient: TransientOptions,
}
