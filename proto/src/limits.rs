//! The limits that users can meet.

use std::time::Duration;

use crate::{Error, ErrorKind, Result};

/// Bytes in the name of an entry or of an extended attribute.
pub const NAME_BYTES: usize = 1024;
/// Bytes in the path that an entry is given.
pub const PATH_BYTES: usize = 8192;
/// Levels in the path that an entry is given.
pub const PATH_DEPTH: usize = 1000;
/// Moving a folder can take the entries below it past those two limits. A path reaches them up to so many times as far.
pub const PATH_REACH: usize = 4;
/// Sources of one concat, or parts of one publish.
pub const CONCAT_SOURCES: usize = 100_000;
/// Bytes in the names and values of one entry's extended attributes.
pub const ATTRIBUTE_BYTES: usize = 64 << 10;
/// Entries in an access ACL, and in a default ACL.
pub const ACL_ENTRIES: usize = 32;
/// Bytes in the name of a user, a group or a secret.
pub const LABEL_BYTES: usize = 255;
/// Groups of one caller.
pub const GROUPS: usize = 256;
/// Bytes in a token.
pub const TOKEN_BYTES: usize = 12 << 10;
/// Accounts in a cluster.
pub const ACCOUNTS: usize = 4096;
/// Bytes in a secret.
pub const SECRET_BYTES: usize = 64 << 10;
/// Secrets in an account.
pub const SECRETS: usize = 10_000;
/// Bytes in the roles and revocations of an account. Every node is sent those of all.
pub const ACCOUNT_BYTES: usize = 64 << 10;
/// Data keys of an account.
pub const DATA_KEYS: usize = 4096;
/// Master keys of an account.
pub const MASTER_KEYS: usize = 256;
/// Signing keys that are not retired.
pub const SIGNING_KEYS: usize = 64;
/// Backups that are kept at once.
pub const BACKUPS: usize = 1000;
/// Storage accounts, retired ones included.
pub const REMOTES: usize = 1000;
/// Failures that a recursive change names. The rest are only counted.
pub const FAILURES_NAMED: usize = 100;
/// Replicas of an extent.
pub const REPLICAS: usize = 16;
/// Storage accounts that have one pack.
pub const REMOTE_COPIES: usize = 4;
/// Regions that one folder's names are cut into.
pub const FOLDER_REGIONS: usize = 256;
/// Bytes in a block, the unit of atomic append.
pub const BLOCK_BYTES: usize = 4 << 20;
/// Bytes in a gRPC message.
pub const MESSAGE_BYTES: usize = 32 << 20;
/// Bytes in a gRPC request that has neither a file's data nor a list of files.
pub const PLAIN_REQUEST_BYTES: usize = 256 << 10;
/// Bytes in one of the calls that share a stream.
pub const CALL_BYTES: usize = 96 << 10;
/// Bytes of a file that such a call reads, or that `Get` returns.
pub const SMALL_READ_BYTES: usize = 256 << 10;
/// Items in a page.
pub const PAGE: usize = 1000;
/// Parts of a multipart upload.
pub const UPLOAD_PARTS: usize = 10_000;
/// The life of a delegation token that can be cancelled alone, as in HDFS.
pub const DELEGATION_LIFE: Duration = Duration::from_secs(7 * 86_400);
/// How long a retry is recognized as one.
pub const RETRY_WINDOW: Duration = Duration::from_secs(600);

/// Refuses a `value` past `limit`. `what` is a plural, such as "bytes in a name".
pub fn check(value: usize, limit: usize, what: &str) -> Result<()> {
    if value <= limit {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::LimitExceeded,
        format!("{value} {what}; the limit is {limit}"),
    ))
}

/// The size of a page for which `asked` items were requested, 0 meaning no preference.
pub fn page(asked: u32) -> usize {
    match asked as usize {
        0 => PAGE,
        asked => asked.min(PAGE),
    }
}
