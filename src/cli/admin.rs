//! The commands below `tarn admin` that look after the cluster.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueHint};
use tarn_proto::text::{parse_duration, parse_size};

use super::{RemoteCommand, TenancyCommand};

#[derive(Subcommand)]
pub enum Admin {
    /// Show what each node is doing in the background
    Jobs {
        /// Include the jobs that have had nothing to do
        #[arg(long)]
        all: bool,
    },
    /// Show what has happened to nodes, rings, disks and storage accounts
    Events {
        /// How far back to go
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "7d")]
        since: Duration,
    },
    /// Make the newest format active; nodes then cannot go back to an earlier release
    Upgrade,
    /// Show the settings that hold for the whole cluster, and the nodes whose files disagree
    Settings,
    /// Change settings of the whole cluster, whatever the nodes' files say
    Set {
        /// Such as gc.retention=30d
        #[arg(value_name = "KEY=VALUE", required = true)]
        assignments: Vec<String>,
    },
    /// Let the nodes' files decide settings again
    Unset {
        #[arg(value_name = "KEY", required = true)]
        keys: Vec<String>,
    },
    /// Free what was deleted, for good, without waiting for the retention time
    Purge,
    /// Stop or resume freeing space
    #[command(subcommand)]
    Collector(Collector),
    /// Move replicas until every node's share matches its capacity
    Rebalance {
        /// Stop instead
        #[arg(long)]
        stop: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// Drain and remove nodes
    #[command(subcommand)]
    Node(NodeCommand),
    /// Replace a node's data disk
    #[command(subcommand)]
    Disk(DiskCommand),
    /// Add and list rings, and change their members
    #[command(subcommand)]
    Ring(RingCommand),
    /// Show and change which rings hold what
    #[command(subcommand)]
    Custody(CustodyCommand),
    /// Steer the moving of regions by size and load
    #[command(subcommand)]
    Balancer(Balancer),
    /// Add, list and retire the storage accounts of the remote tier
    #[command(subcommand)]
    Remote(RemoteCommand),
    /// Back the metadata up
    #[command(subcommand)]
    Backup(BackupCommand),
    #[command(flatten)]
    Tenancy(TenancyCommand),
}

#[derive(Subcommand)]
pub enum Collector {
    /// Free nothing until it is resumed
    Pause,
    /// Go on freeing, also after a restore
    Resume,
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Move a node's replicas and its places in rings to other nodes
    Drain {
        node: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Let a draining node take replicas again
    Undrain { node: String },
    /// Forget a node that is drained, or down and never to return with its data
    Remove { node: String },
}

#[derive(Subcommand)]
pub enum DiskCommand {
    /// Accept an empty folder in the place of a disk that the node knew; the node restarts
    Replace {
        node: String,
        /// As `tarn df` shows it, or as storage.disks has it
        folder: String,
    },
}

#[derive(Subcommand)]
pub enum CustodyCommand {
    /// Show the rings that hold a path
    Show { path: String },
    /// Hand a folder's entries, with all below them, to a naming ring; returns when done
    Move {
        folder: String,
        ring: u32,
        /// The first name
        #[arg(
            long,
            value_name = "NAME",
            default_value = "",
            hide_default_value = true
        )]
        from: String,
        /// The first name that stays
        #[arg(
            long,
            value_name = "NAME",
            default_value = "",
            hide_default_value = true
        )]
        to: String,
    },
    /// Hand the metadata of a file's sealed extents to an extent ring; returns when done
    MoveExtents {
        path: String,
        ring: u32,
        /// Start with the extent that holds this byte
        #[arg(long, value_name = "N", value_parser = parse_size, default_value = "0")]
        offset: u64,
        /// [default: to the end]
        #[arg(long, value_name = "N", value_parser = parse_size)]
        length: Option<u64>,
    },
}

#[derive(Subcommand)]
pub enum Balancer {
    /// Let it move regions, as it does at first
    On,
    /// Stop it, within a move too
    Off,
    /// Show what it would move now, and move nothing
    Plan,
}

#[derive(Subcommand)]
pub enum RingCommand {
    /// Start a ring, and print its id
    Add {
        #[arg(value_parser = ["naming", "partial-files", "extents"])]
        service: String,
        /// 1, 3, 5 or 7 [default: 3, or every metadata node if there are fewer]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        members: Option<u32>,
    },
    /// Show each ring's leader, size and load
    List,
    /// Give a node a vote
    AddMember(Member),
    /// Take a node's vote away
    RemoveMember(Member),
}

#[derive(Args)]
pub struct Member {
    pub node: String,
    /// [default: every ring]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub ring: Option<u32>,
    #[command(flatten)]
    pub wait: Wait,
}

#[derive(Subcommand)]
pub enum BackupCommand {
    /// Write a backup into a folder, adding only what its earlier backups lack
    Create {
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Write everything again
        #[arg(long)]
        full: bool,
        /// How long the cluster keeps the data that the backup refers to
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "7d")]
        keep: Duration,
    },
    /// Show the backups whose data the cluster is keeping
    List,
    /// Let the cluster free the data that only this backup needs
    Release { id: u64 },
}

#[derive(Args, Clone, Copy)]
pub struct Wait {
    /// Return when it is done, showing its progress; it goes on either way
    #[arg(long)]
    pub wait: bool,
}
