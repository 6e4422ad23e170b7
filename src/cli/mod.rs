//! The command line's grammar.

mod admin;
mod bench;
mod security;
mod tiers;

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, Parser, Subcommand, ValueHint};
use tarn_client::TraceId;
use tarn_proto::text::{parse_duration, parse_size};

pub use self::admin::*;
pub use self::bench::*;
use self::security::parse_mode;
pub use self::security::*;
pub use self::tiers::*;

/// A distributed file system for analytics.
///
/// Paths in the cluster are absolute. Source paths take globs, such as '/logs/part-*'; quote them so
/// that the shell leaves them alone.
#[derive(Parser)]
#[command(name = "tarn", version)]
pub struct Cli {
    /// The cluster's client.toml, or for `serve`, `restore` and `credentials` the node's file [default: $TARN_CONFIG, else the one
    /// that a plain `tarn up` wrote]
    #[arg(
        long,
        global = true,
        help_heading = "For any command",
        value_name = "FILE"
    )]
    pub config: Option<PathBuf>,

    /// The account that the command is about [default: $TARN_ACCOUNT, else the token's, else default]
    #[arg(
        long,
        global = true,
        help_heading = "For any command",
        value_name = "NAME"
    )]
    pub account: Option<String>,
    /// Print one JSON value instead of text
    #[arg(long, global = true, help_heading = "For any command")]
    pub json: bool,
    /// What the nodes' logs call the command's requests [default: a random one]
    #[arg(
        long,
        global = true,
        help_heading = "For any command",
        value_name = "ID",
        env = "TARN_REQUEST_ID"
    )]
    pub request_id: Option<TraceId>,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine, in the foreground
    Up(Up),
    /// Run one node, as its --config file describes
    Serve {
        /// Join no cluster, and serve what one has in the object storage at index.url
        #[arg(long)]
        read_only: bool,
        /// Override a key of the file
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<String>,
    },
    /// Replace a stopped cluster's metadata with a backup, on the seed that --config describes
    Restore {
        /// The folder that `tarn admin backup create` wrote to
        #[arg(value_hint = ValueHint::DirPath, required_unless_present = "from_index")]
        dir: Option<PathBuf>,
        /// Take the latest checkpoint at index.url instead, and list the files that had bytes only on the nodes
        #[arg(long, conflicts_with_all = ["dir", "id"])]
        from_index: bool,
        /// Which of its backups [default: the latest]
        #[arg(long)]
        id: Option<u64>,
        /// At least this epoch: for a node that has lost its memory of earlier restores
        #[arg(long, default_value_t = 1)]
        epoch: u32,
    },
    /// Write each host's configuration, certificates and systemd unit
    Deploy(Deploy),
    /// Make a certificate authority, a cluster key, and a folder of what it needs for each node
    Certs(Certs),
    /// Print a client.toml with an administrator's token, from the gateway that --config describes
    Credentials {
        /// How long the token lasts
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "365d")]
        valid_for: Duration,
    },
    #[command(flatten)]
    Client(ClientCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    Man {
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
}

#[derive(Args)]
pub struct Up {
    /// The folder to create or reopen [default: tarn in your data folder]
    #[arg(long, value_name = "D", value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
    /// How many nodes; a cluster can grow [default: 1, or as many as the folder has]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=40))]
    pub nodes: Option<u16>,
    /// The first of the 200 ports that it may use [default: 7700, or the folder's]
    #[arg(long, value_name = "P", value_parser = clap::value_parser!(u16).range(1..=65336))]
    pub port: Option<u16>,
    /// Use TLS, with certificates that it makes; it stays on
    #[arg(long)]
    pub tls: bool,
    /// Set a key of every node's configuration; it stays set
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

#[derive(Args)]
pub struct Deploy {
    /// The folder to create, or to add hosts to; a host that it has gets a new certificate
    #[arg(value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
    /// The name or IP address by which all reach it; then perhaps other names after commas, and /RACK
    #[arg(required_unless_present_any = ["remove", "set"], value_name = "HOST")]
    pub hosts: Vec<String>,
    /// Forget a host that has left the cluster
    #[arg(long, value_name = "HOST")]
    pub remove: Vec<String>,
    /// Set a key of every node's configuration; it stays set
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// How long the nodes' certificates last
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "730d")]
    pub valid_for: Duration,
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Print a link that signs you in to the web console
    Console {
        /// How long the link, and the session, last
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "12h")]
        valid_for: Duration,
    },
    /// Print shell exports for S3 and WebHDFS tools: eval "$(tarn env)"
    Env,
    /// Write the configuration that Hadoop and Spark need, for HADOOP_CONF_DIR
    HadoopConfig {
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
    /// Load the cluster, and print its throughput and latencies
    Bench(Bench),
    /// Show the nodes and rings, what is wrong, and what to do
    Status {
        /// First wait until every node is up and has caught up, and every extent has its replicas
        #[arg(long)]
        wait: bool,
        /// Fail if that takes longer
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "1h", requires = "wait")]
        timeout: Duration,
    },
    /// Show what the stored bytes are for, and each disk's free space
    #[command(disable_help_flag = true)]
    Df {
        #[command(flatten)]
        units: Units,
    },
    /// Make folders
    Mkdir {
        /// Make missing parents, and accept folders that exist
        #[arg(short, long)]
        parents: bool,
        /// In octal [default: 755, or what the parent's default ACL says]
        #[arg(short, long, value_parser = parse_mode)]
        mode: Option<u32>,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Move files and folders
    Mv {
        /// Replace a file that exists
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "SRC")]
        sources: Vec<String>,
        #[arg(value_name = "DST")]
        destination: String,
    },
    /// Remove files and folders
    Rm {
        /// Remove folders, with everything in them
        #[arg(short, short_alias = 'R', long)]
        recursive: bool,
        /// Ignore paths that do not exist
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Copy local files into the cluster; each appears whole or not at all
    Put {
        #[command(flatten)]
        copy: Copy,
        /// Local files or folders, or - for standard input
        #[arg(required = true, value_name = "LOCAL")]
        sources: Vec<PathBuf>,
        #[arg(value_name = "PATH")]
        destination: String,
    },
    /// Copy files out of the cluster; each appears whole or not at all
    Get {
        #[command(flatten)]
        copy: Copy,
        #[arg(required = true, value_name = "PATH")]
        sources: Vec<String>,
        /// A local path, or - for standard output
        #[arg(value_name = "LOCAL")]
        destination: PathBuf,
    },
    /// Add to the end of a file, creating it if need be; up to 4 MiB lands as one piece
    Append {
        path: String,
        /// A local file, or - for standard input
        #[arg(default_value = "-")]
        local: PathBuf,
        /// Refuse unless the file is N bytes long
        #[arg(long, value_name = "N", value_parser = parse_size)]
        offset: Option<u64>,
    },
    /// Move files' content onto the end of another, without copying it
    Concat {
        /// Created if missing
        target: String,
        /// They vanish
        #[arg(required = true, value_name = "SRC")]
        sources: Vec<String>,
    },
    /// Print files
    Cat {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
        /// Start at this byte of each
        #[arg(long, value_name = "N", value_parser = parse_size, default_value = "0")]
        offset: u64,
        /// Print at most this many bytes of each
        #[arg(long, value_name = "N", value_parser = parse_size)]
        length: Option<u64>,
    },
    /// Print the end of a file
    Tail(Tail),
    /// List folders, in byte order of name
    #[command(disable_help_flag = true)]
    Ls(Ls),
    /// Describe a file or folder
    Stat { path: String },
    /// Count the bytes, files and folders below paths
    #[command(disable_help_flag = true)]
    Du {
        #[command(flatten)]
        units: Units,
        #[arg(default_value = "/", value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Show where the extents of a file, or of a folder's files, are
    Locate { path: String },
    /// Make files' content immutable
    Seal {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Shorten a file
    Truncate {
        path: String,
        #[arg(value_parser = parse_size)]
        length: u64,
    },
    /// Bring back what was deleted or replaced, within the retention time
    Undelete {
        #[arg(required_unless_present = "list")]
        path: Option<String>,
        /// Under another name
        #[arg(long, value_name = "PATH")]
        to: Option<String>,
        /// Show what can be brought back
        #[arg(long, conflicts_with_all = ["path", "to"])]
        list: bool,
    },
    /// Have files or folders deleted after a time
    Expire {
        path: String,
        /// Such as 30s or 7d, or "never"
        #[arg(value_parser = parse_expiry)]
        duration: Expiry,
    },
    /// Check that every extent has its replicas; exit with 1 if anything is lost
    Fsck {
        #[arg(default_value = "/")]
        path: String,
        /// Read every replica
        #[arg(long)]
        deep: bool,
        /// In every account, one after another
        #[arg(long)]
        all_accounts: bool,
    },
    #[command(flatten)]
    Access(AccessCommand),
    /// Say where bytes are kept: on SSD, on HDD or in object storage
    #[command(subcommand)]
    Tier(TierCommand),
    /// Pass transient data between the tasks of a job
    #[command(subcommand)]
    Job(JobCommand),
    /// Show your user, groups, role and account
    Whoami,
    /// Keep passwords and the like, for those whom you name
    #[command(subcommand)]
    Secret(SecretCommand),
    /// Look after the cluster, or an account
    #[command(subcommand)]
    Admin(Admin),
    /// Set the times of files and folders, creating files that are missing
    Touch {
        /// Such as 2030-01-31T12:00:00Z [default: now]
        #[arg(short, long, value_name = "TIME")]
        date: Option<jiff::Timestamp>,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Show, set or remove extended attributes
    Xattr {
        /// Remove the attribute
        #[arg(short, long, requires = "name", conflicts_with = "value")]
        delete: bool,
        path: String,
        /// Left out: show all
        name: Option<String>,
        /// Left out: show it
        value: Option<String>,
    },
}

#[derive(Clone)]
pub struct Expiry(pub Option<Duration>);

fn parse_expiry(text: &str) -> tarn_proto::Result<Expiry> {
    if text == "never" {
        return Ok(Expiry(None));
    }
    Ok(Expiry(Some(parse_duration(text)?)))
}

#[derive(Args, Clone, Copy)]
pub struct Copy {
    /// Copy folders, with everything in them
    #[arg(short, short_alias = 'R', long)]
    pub recursive: bool,
    /// Replace files that exist
    #[arg(short, long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Tail {
    /// Keep printing what is appended
    #[arg(short, long)]
    pub follow: bool,
    /// How many lines
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    pub lines: u64,
    /// How many bytes, instead of lines
    #[arg(short = 'c', long, value_name = "N", value_parser = parse_size, conflicts_with = "lines")]
    pub bytes: Option<u64>,
    pub path: String,
}

#[derive(Args)]
pub struct Ls {
    /// Show type, mode, owner, group, length and time
    #[arg(short)]
    pub long: bool,
    /// List everything below, by full path
    #[arg(short = 'R', long)]
    pub recursive: bool,
    #[command(flatten)]
    pub units: Units,
    #[arg(default_value = "/", value_name = "PATH")]
    pub paths: Vec<String>,
}

/// Takes `-h` from the help, as the shell's tools do.
#[derive(Args, Clone, Copy)]
pub struct Units {
    /// Show sizes in KiB, MiB and so on
    #[arg(short, long)]
    pub human_readable: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_grammar_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
