//! What a gateway is told at its start. The settings of the whole cluster are in `Peers::settings` instead.

use tarn_proto::keys::Key;

use super::{AdmissionOptions, AuditOptions, RemoteOptions};

/// How a gateway runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// The cluster's name.
    pub cluster: String,
    /// Whether clients reach it by TLS.
    pub is_secure: bool,
    /// The host names by which clients reach it. An S3 request can have its bucket before any of them.
    pub host_names: Vec<String>,
    /// What all nodes share. It signs tokens and handles.
    pub cluster_key: Key,
    /// Who gets in, and how many.
    pub admission: AdmissionOptions,
    /// Where that is recorded.
    pub audit: AuditOptions,
    /// For object storage.
    pub remote: RemoteOptions,
}
