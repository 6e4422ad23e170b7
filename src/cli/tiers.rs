//! The commands for tiers, storage accounts and transient data.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use tarn_client::TierPolicy;
use tarn_proto::text::parse_duration;

use super::Units;

#[derive(Subcommand)]
pub enum TierCommand {
    /// Give a file, or a folder and all below it, a policy
    Set {
        path: String,
        /// ssd, hdd or remote, or rules such as "ssd, hdd after 7d, remote after 30d"
        #[arg(value_name = "TIER")]
        policy: TierPolicy,
        /// On the cluster's disks [default: as the cluster is configured]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        replicas: Option<u32>,
        /// In different storage accounts, and regions if there are any
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        remote_copies: u32,
        /// Move the data now, and return when it has moved
        #[arg(long)]
        wait: bool,
    },
    /// Have a path inherit its policy; without any, its data stays where it is
    Unset { path: String },
    /// Show a path's policy, and how many of its bytes each tier has
    #[command(disable_help_flag = true)]
    Show {
        path: String,
        #[command(flatten)]
        units: Units,
    },
    /// Move what is not where its policy wants it, now
    Apply { path: String },
    /// Fetch remote data into the gateways' caches
    Prefetch { path: String },
}

#[derive(Subcommand)]
pub enum RemoteCommand {
    /// Add a storage account, or give one new settings and credentials, and print its id
    Add(NewRemote),
    /// Show each one's packs, requests and estimated cost
    List,
    /// Have one take no new packs
    Close { id: u32 },
    /// Have one take packs again
    Open { id: u32 },
    /// Move all of one's packs to the others
    Retire { id: u32 },
    /// Find the packs that the cluster has lost track of, and take them back
    Sweep,
    /// Write a checkpoint and the index now, and print where they are
    Publish,
}

#[derive(Args)]
pub struct NewRemote {
    /// s3://BUCKET/PREFIX, az://ACCOUNT/CONTAINER/PREFIX, gs://BUCKET/PREFIX or file:///FOLDER
    pub url: String,
    /// A file, or - for standard input, with lines such as access_key_id=...
    #[arg(long, value_name = "FILE")]
    pub credentials: Option<PathBuf>,
    /// Have the gateways get credentials from their cloud's instance-metadata service
    #[arg(long, conflicts_with = "credentials")]
    pub instance_identity: bool,
    /// For S3 and Azure: a URL instead of the cloud's own
    #[arg(long, value_name = "URL")]
    pub endpoint: Option<String>,
    /// Gateways prefer those in their own
    #[arg(long)]
    pub region: Option<String>,
    /// Of 1,000 writes, of 1,000 reads and of a GiB for a month [default: 0.005 0.0004 0.023]
    #[arg(long, num_args = 3, value_names = ["WRITES", "READS", "GIB"])]
    pub prices: Option<Vec<f64>>,
}

#[derive(Subcommand)]
pub enum JobCommand {
    /// Start a job, and print the token that the other commands need in TARN_TOKEN
    Start {
        /// After this it counts as failed
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "1d")]
        timeout: Duration,
    },
    /// Store a transient file on this host's node, and print that node's name
    Put {
        /// A local file, or - for standard input
        local: PathBuf,
        name: String,
    },
    /// Print a transient file
    Cat {
        name: String,
        /// Where it is [default: ask all nodes]
        #[arg(long)]
        node: Option<String>,
    },
    /// Show the job's state, and when its files expire
    Show,
    /// End the job
    Finish {
        /// Keep its files for longer
        #[arg(long)]
        failed: bool,
    },
}
