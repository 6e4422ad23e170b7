//! The traits, errors and helper methods of the public types.

use std::fmt::{Debug, Display};
use std::io;
use std::ops::AddAssign;
use std::str::FromStr;
use std::time::Duration;

use tarn_client::*;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite};

pub const BLOCK: usize = BLOCK_BYTES;

pub fn traits() {
    fn shared<T: Clone + Send + Sync + 'static>() {}
    fn value<T: Clone + Debug + Send + Sync + 'static>() {}
    fn text<T: FromStr<Err = Error> + Display>() {}
    fn parsed<T: FromStr<Err = Error>>() {}
    fn summed<T: AddAssign>() {}
    fn readable<T: AsyncRead + AsyncBufRead + AsyncSeek + Unpin + Send + 'static>() {}
    fn writable<T: AsyncWrite + Unpin + Send + 'static>() {}
    fn stored<T: Default + serde::Serialize + serde::de::DeserializeOwned>() {}
    fn error<T: std::error::Error + Clone + PartialEq + Send + Sync + From<io::Error>>() {}

    shared::<(Client, JobClient, Located)>();
    value::<(AccessChange, NewAccount, NewToken, AuditLine)>();
    value::<(Config, CreateOptions, ReadStats, TraceId)>();
    text::<TraceId>();
    text::<TierPolicy>();
    parsed::<Tier>();
    parsed::<Role>();
    parsed::<Acl>();
    summed::<Traffic>();
    summed::<Health>();
    summed::<RemoteUse>();
    summed::<TierProgress>();
    readable::<Reader>();
    writable::<Writer>();
    writable::<StagedFile>();
    stored::<Config>();
    error::<Error>();
}

pub fn make_errors(delay: Duration) -> [Error; 10] {
    [
        Error::new(ErrorKind::Internal, "text"),
        Error::at("/path", ErrorKind::NotFound),
        Error::invalid("text"),
        Error::unavailable("text"),
        Error::denied("text"),
        Error::unauthenticated("text"),
        Error::throttled("text", delay),
        Error::data_loss("text"),
        Error::internal("text").about("/path"),
        Error::stale_offset(0_u64, 1_u64),
    ]
}

pub fn read_error(
    error: Error,
) -> (
    ErrorKind,
    [bool; 2],
    Option<u64>,
    Option<Duration>,
    io::Error,
) {
    (
        error.kind(),
        [error.is_absence(), error.is_transient()],
        error.length(),
        error.retry_after(),
        error.into(),
    )
}

pub async fn trace(client: &Client) -> Result<(String, Option<TraceId>)> {
    let id = TraceId::random();
    id.scope(client.make_folder("/traced")).await?;
    Ok((id.as_str().to_owned(), TraceId::from_bytes(b"id")))
}

pub fn read_stats(
    ReadStats {
        bytes, local_bytes, ..
    }: ReadStats,
) -> [u64; 2] {
    [bytes, local_bytes]
}

pub fn audit_line(line: AuditLine) -> Option<String> {
    match line {
        AuditLine::Json(text) | AuditLine::Unreachable(text) => Some(text),
        _ => None,
    }
}

pub fn entry(entry: &Entry) -> (EntryType, [&str; 2], [bool; 2]) {
    (
        entry.r#type(),
        [entry.name(), entry.kind()],
        [entry.is_folder(), entry.continues(entry)],
    )
}

pub fn place(extent: &Extent, replica: &Replica, region: &Region) -> (u64, Tier, String, usize) {
    (
        extent.end(),
        replica.tier(),
        region.qualified(),
        region.depth(),
    )
}

pub fn access(access: &Access) -> ([String; 2], bool, Vec<AclEntry>, [Access; 3]) {
    let derived = [
        Access::new("ann", "staff", 0o644_u32),
        access.for_child("ann", true, Some(0o755_u32)),
        access.for_missing_parent("ann", true, None),
    ];
    let texts = [access.octal(), access.mode_text()];
    (texts, access.lets_all_pass(), access.whole_acl(), derived)
}

pub fn acl(entry: &AclEntry) -> Result<(AclKind, Acl)> {
    Ok((entry.kind(), Acl::without_permissions(&entry.to_string())?))
}

pub fn policy(policy: &TierPolicy, progress: &TierProgress) -> Result<([Tier; 3], bool, usize)> {
    policy.check()?;
    progress.outcome()?;
    TierProgress::failed(1_usize, &Error::invalid("text")).outcome()?;
    let tiers = [policy.tier(), policy.tier_at(0_u64), Tier::of_disk("ssd")?];
    Ok((tiers, policy.goes_remote(), policy.copies()))
}

pub fn names(node: &NodeStatus, problem: &Problem, disk: &DiskStatus) -> [&'static str; 4] {
    [
        node.state().name(),
        problem.severity().name(),
        disk.tier().name(),
        Role::Owner.name(),
    ]
}

pub fn states(job: &Job, remote: &Remote) -> (JobState, RemoteState) {
    (job.state(), remote.state())
}

pub fn status(status: &ClusterStatus) -> (Vec<u64>, Vec<(&str, &JobStatus)>) {
    let used = status
        .disks()
        .map(|(_, disk): (&str, &DiskStatus)| disk.used());
    (used.collect(), status.jobs().collect())
}

pub fn quota(quota: &Quota) -> ([u64; Quota::RATES], [(&'static str, Option<u64>); 6]) {
    (quota.rates(), quota.named())
}

pub fn account<'a>(
    account: &'a Account,
    status: &AccountStatus,
) -> (Vec<(&'a String, &'static str)>, [u64; 6]) {
    (account.role_names().collect(), status.used())
}
