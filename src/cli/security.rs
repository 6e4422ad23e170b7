//! The commands for permissions, secrets, accounts, tokens, keys and certificates.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand, ValueHint};
use tarn_client::{Acl, Role};
use tarn_proto::text::{parse_duration, parse_size};

pub(super) fn parse_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).map_err(|_| "a mode is octal, such as 750")
}

#[derive(Subcommand)]
pub enum AccessCommand {
    /// Change modes
    Chmod {
        /// Such as 750 or u+w,go=rX
        #[arg(allow_hyphen_values = true)]
        mode: String,
        #[command(flatten)]
        targets: Targets,
    },
    /// Change owners and groups
    Chown {
        /// USER, USER:GROUP or :GROUP
        owner: String,
        #[command(flatten)]
        targets: Targets,
    },
    /// Show owners, groups and ACLs
    Getfacl {
        /// And of everything below
        #[arg(short = 'R', long)]
        recursive: bool,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
    },
    /// Change ACLs
    Setfacl(Setfacl),
}

#[derive(Args)]
pub struct Targets {
    /// And everything below
    #[arg(short = 'R', long)]
    pub recursive: bool,
    /// Go on after this path, which a run that was cut off has named
    #[arg(long, value_name = "PATH", requires = "recursive")]
    pub resume: Option<String>,
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<String>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("change").required(true)))]
pub struct Setfacl {
    /// Add or replace entries, such as user:ann:rw-,default:group:staff:rX
    #[arg(short, long, value_name = "SPEC", group = "change")]
    pub modify: Option<Acl>,
    /// Remove entries, such as user:ann
    #[arg(short = 'x', long, value_name = "SPEC", group = "change", value_parser = Acl::without_permissions)]
    pub remove: Option<Acl>,
    /// Replace the ACL
    #[arg(long, value_name = "SPEC", group = "change")]
    pub set: Option<Acl>,
    /// Leave only the mode
    #[arg(short = 'b', long, group = "change")]
    pub remove_all: bool,
    /// Remove the default ACL
    #[arg(short = 'k', long, group = "change")]
    pub remove_default: bool,
    /// The entries are for the default ACL
    #[arg(short, long)]
    pub default: bool,
    #[command(flatten)]
    pub targets: Targets,
}

#[derive(Subcommand)]
pub enum SecretCommand {
    /// Store standard input as a secret
    Put {
        #[command(flatten)]
        secret: SecretName,
        /// Who else may read it: user:NAME or group:NAME
        #[arg(long = "reader", value_name = "PRINCIPAL")]
        readers: Vec<String>,
    },
    /// Print a secret
    Get(SecretName),
    /// Remove a secret
    Rm(SecretName),
    /// List the secrets that you can read or remove
    Ls,
}

#[derive(Args)]
pub struct SecretName {
    pub scope: String,
    pub name: String,
}

#[derive(Subcommand)]
pub enum TenancyCommand {
    /// Make and describe accounts, and set their quotas and roles
    #[command(subcommand)]
    Account(AccountCommand),
    /// Issue and revoke tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Rotate or destroy an account's keys
    #[command(subcommand)]
    Key(KeyCommand),
    /// Print an account's audit log, as JSON lines
    Audit {
        /// Only so far back, such as 1h
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        since: Option<Duration>,
    },
}

#[derive(Subcommand)]
pub enum AccountCommand {
    /// Make an account, with its root folder and keys
    Create {
        name: String,
        /// Who owns the root folder [default: every member can add to it]
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
        /// The master key's name in your vault [default: the cluster keeps one]
        #[arg(long, value_name = "NAME")]
        vault_key: Option<String>,
    },
    /// List the accounts
    List,
    /// Show an account's quotas, use, keys and roles
    Show,
    /// Set an account's quotas; 0 lifts one
    Quota(QuotaArgs),
    /// Give a role to those whose tokens are from the OpenID Connect provider
    Grant {
        /// user:NAME or group:NAME
        principal: String,
        /// reader, member, owner or admin
        role: Role,
    },
    /// Take such a role away
    Revoke { principal: String },
    /// Give up all that could be undeleted, so that it counts towards no quota
    EmptyTrash,
}

#[derive(Args)]
#[group(required = true)]
pub struct QuotaArgs {
    /// Bytes read in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub read_bytes: Option<u64>,
    /// Bytes written in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub write_bytes: Option<u64>,
    /// Calls that read, in a second
    #[arg(long, value_name = "N")]
    pub reads: Option<u64>,
    /// Calls that write, in a second
    #[arg(long, value_name = "N")]
    pub writes: Option<u64>,
    /// Bytes stored, before compression and replication
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub space: Option<u64>,
    /// Files and folders
    #[arg(long, value_name = "N")]
    pub entries: Option<u64>,
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Issue a token, and print it
    Create {
        user: String,
        /// A group that the user is in
        #[arg(long = "group", value_name = "G")]
        groups: Vec<String>,
        /// reader, member, owner or admin
        #[arg(long, default_value = "member")]
        role: Role,
        /// How long it lasts
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30d")]
        valid_for: Duration,
    },
    /// Have the token on standard input refused
    Revoke {
        /// Instead, all that this user has been given so far
        #[arg(long)]
        user: Option<String>,
    },
    /// Sign all accounts' new tokens with a new key
    RotateKey {
        /// Also refuse every token so far, yours too; `tarn credentials` gives a new one
        #[arg(long)]
        retire_old: bool,
    },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Encrypt new extents and secrets with a new data key
    RotateData,
    /// Wrap the data keys with a new master key
    RotateMaster {
        /// Its name in your vault, or "" for one that the cluster keeps [default: as it is]
        #[arg(long, value_name = "NAME")]
        vault_key: Option<String>,
        /// Also destroy the earlier ones that the cluster keeps, which older backups need
        #[arg(long)]
        retire_old: bool,
    },
    /// Destroy the master key: the account's files and secrets are lost for good
    Destroy {
        /// The account, so that there is no mistake
        name: String,
    },
}

#[derive(Args)]
pub struct Certs {
    /// The folder to create, or to add nodes to; a node that it has gets a new certificate
    #[arg(value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
    /// A node's host name or IP address, or several with commas between
    #[arg(required = true, value_name = "HOST")]
    pub nodes: Vec<String>,
    /// How long the nodes' certificates last
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "730d")]
    pub valid_for: Duration,
}
