//! Every public struct with all its fields, and every public enum with all its variants.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;

use bytes::Bytes;
use tarn_client::*;

fn plain<T: Clone + Debug + Default + PartialEq + Send + Sync>(value: T) -> T {
    value
}

fn hashable<T: Eq + Hash>(value: T) -> T {
    value
}

fn copyable<T: Copy>(value: T) -> T {
    value
}

pub fn access() -> Access {
    plain(Access {
        owner: String::new(),
        group: String::new(),
        mode: 0_u32,
        acl: Vec::<AclEntry>::new(),
    })
}

pub fn access_progress() -> AccessProgress {
    plain(hashable(AccessProgress {
        entries: 0_u64,
        failed: 0_u64,
        failures: Vec::<String>::new(),
        reached: String::new(),
    }))
}

pub fn account() -> Account {
    plain(Account {
        name: String::new(),
        quota: None::<Quota>,
        roles: BTreeMap::<String, i32>::new(),
    })
}

pub fn acl() -> Acl {
    plain(Acl {
        entries: Vec::<AclEntry>::new(),
    })
}

pub fn acl_entry() -> AclEntry {
    plain(hashable(AclEntry {
        is_default: false,
        kind: 0_i32,
        name: String::new(),
        permissions: 0_u32,
    }))
}

pub fn acl_kind(value: AclKind) -> i32 {
    match plain(copyable(hashable(value))) {
        AclKind::Unspecified => 0,
        AclKind::User => 1,
        AclKind::Group => 2,
        AclKind::Mask => 3,
        AclKind::Other => 4,
    }
}

pub fn backup_header() -> BackupHeader {
    plain(hashable(BackupHeader {
        backup: None::<BackupStatus>,
        cluster_name: String::new(),
        cluster_id: 0_u64,
        epoch: 0_u32,
    }))
}

pub fn backup_rows() -> BackupRows {
    plain(hashable(BackupRows {
        ring: 0_u32,
        rows: Bytes::new(),
    }))
}

pub fn backup_status() -> BackupStatus {
    plain(hashable(copyable(BackupStatus {
        id: 0_u64,
        created: 0_u64,
        expires: 0_u64,
    })))
}

pub fn health() -> Health {
    plain(hashable(Health {
        files: 0_u64,
        extents: 0_u64,
        missing: 0_u64,
        corrupt: 0_u64,
        under_replicated: 0_u64,
        damaged_files: Vec::<String>::new(),
        dangling: 0_u64,
    }))
}

pub fn content_summary() -> ContentSummary {
    plain(hashable(copyable(ContentSummary {
        length: 0_u64,
        files: 0_u64,
        folders: 0_u64,
    })))
}

pub fn custody() -> Custody {
    plain(Custody {
        ring: 0_u32,
        regions: Vec::<Region>::new(),
        layout_ring: 0_u32,
    })
}

pub fn deleted_entry() -> DeletedEntry {
    plain(DeletedEntry {
        entry: None::<Entry>,
        deleted: 0_u64,
    })
}

pub fn disk_status() -> DiskStatus {
    plain(hashable(DiskStatus {
        path: String::new(),
        tier: 0_i32,
        capacity: 0_u64,
        available: 0_u64,
        failed: false,
    }))
}

pub fn entry() -> Entry {
    plain(Entry {
        path: String::new(),
        r#type: 0_i32,
        id: 0_u64,
        length: 0_u64,
        created: 0_u64,
        modified: 0_u64,
        accessed: 0_u64,
        sealed: false,
        leased: false,
        version: String::new(),
        expires: 0_u64,
        access: None::<Access>,
    })
}

pub fn entry_type(value: EntryType) -> i32 {
    match plain(copyable(hashable(value))) {
        EntryType::Unspecified => 0,
        EntryType::File => 1,
        EntryType::Folder => 2,
    }
}

pub fn extent() -> Extent {
    plain(Extent {
        id: 0_u64,
        offset: 0_u64,
        length: 0_u64,
        crc: None::<u32>,
        modified: 0_u64,
        sealed: false,
        replicas: Vec::<Replica>::new(),
    })
}

pub fn extent_counts() -> ExtentCounts {
    plain(hashable(copyable(ExtentCounts {
        missing: 0_u64,
        under_replicated: 0_u64,
        current: false,
    })))
}

pub fn account_status() -> AccountStatus {
    plain(AccountStatus {
        account: None::<Account>,
        user: String::new(),
        groups: Vec::<String>::new(),
        role: 0_i32,
        holdings: None::<Holdings>,
        traffic: None::<Traffic>,
        keys: None::<KeyStatus>,
    })
}

pub fn tier_of_path() -> TierOfPath {
    plain(hashable(copyable(TierOfPath {
        policy: None::<TierPolicy>,
        inherited: false,
    })))
}

pub fn tool_credentials() -> ToolCredentials {
    plain(hashable(ToolCredentials {
        access_key_id: String::new(),
        secret_access_key: String::new(),
        delegation: String::new(),
    }))
}

pub fn holdings() -> Holdings {
    plain(hashable(copyable(Holdings {
        space: 0_u64,
        entries: 0_u64,
    })))
}

pub fn index_status() -> IndexStatus {
    plain(hashable(copyable(IndexStatus {
        age_ms: 0_u64,
        max_stale_ms: 0_u64,
    })))
}

pub fn job() -> Job {
    plain(hashable(copyable(Job {
        id: 0_u64,
        state: 0_i32,
        deadline: 0_u64,
        expires: 0_u64,
    })))
}

pub fn job_state(value: JobState) -> i32 {
    match plain(copyable(hashable(value))) {
        JobState::Running => 0,
        JobState::Succeeded => 1,
        JobState::Failed => 2,
    }
}

pub fn job_status() -> JobStatus {
    plain(hashable(JobStatus {
        name: String::new(),
        done: 0_u64,
        remaining: 0_u64,
        error: String::new(),
        failing_ms: 0_u64,
    }))
}

pub fn key_status() -> KeyStatus {
    plain(hashable(KeyStatus {
        data_keys: 0_u32,
        master_keys: 0_u32,
        vault_key: String::new(),
        destroyed: false,
    }))
}

pub fn member_status() -> MemberStatus {
    plain(hashable(MemberStatus {
        node: String::new(),
        applied: 0_u64,
        purged: 0_u64,
        snapshots_installed: 0_u64,
    }))
}

pub fn node_state(value: NodeState) -> i32 {
    match plain(copyable(hashable(value))) {
        NodeState::Unspecified => 0,
        NodeState::Up => 1,
        NodeState::Down => 2,
        NodeState::Draining => 3,
    }
}

pub fn node_status() -> NodeStatus {
    plain(NodeStatus {
        name: String::new(),
        state: 0_i32,
        host: String::new(),
        rack: String::new(),
        roles: Vec::<String>::new(),
        gateway: String::new(),
        disks: Vec::<DiskStatus>::new(),
        drained: false,
        jobs: Vec::<JobStatus>::new(),
        version: String::new(),
        writable: false,
        unready: String::new(),
        certificate_expires: 0_u64,
        clock_offset_ms: 0_i64,
    })
}

pub fn planned_move() -> PlannedMove {
    plain(PlannedMove {
        regions: Vec::<Region>::new(),
        source: 0_u32,
        target: 0_u32,
        entries: None::<u64>,
    })
}

pub fn prices() -> Prices {
    plain(copyable(Prices {
        thousand_writes: 0_f64,
        thousand_reads: 0_f64,
        gib_month: 0_f64,
    }))
}

pub fn problem() -> Problem {
    plain(hashable(Problem {
        name: String::new(),
        severity: 0_i32,
        text: String::new(),
        remedy: String::new(),
    }))
}

pub fn published() -> Published {
    plain(hashable(Published {
        urls: Vec::<String>::new(),
        bytes: 0_u64,
        usable_until: 0_u64,
    }))
}

pub fn quota() -> Quota {
    plain(hashable(copyable(Quota {
        read_bytes: None::<u64>,
        write_bytes: None::<u64>,
        reads: None::<u64>,
        writes: None::<u64>,
        space: None::<u64>,
        entries: None::<u64>,
    })))
}

pub fn region() -> Region {
    plain(hashable(Region {
        folder: String::new(),
        from: String::new(),
        to: String::new(),
        ring: 0_u32,
        account: String::new(),
    }))
}

pub fn remote() -> Remote {
    plain(Remote {
        id: 0_u32,
        url: String::new(),
        endpoint: String::new(),
        region: String::new(),
        state: 0_i32,
        instance_identity: false,
        prices: None::<Prices>,
    })
}

pub fn remote_state(value: RemoteState) -> i32 {
    match plain(copyable(hashable(value))) {
        RemoteState::Open => 0,
        RemoteState::Closed => 1,
        RemoteState::Retired => 2,
    }
}

pub fn remote_status() -> RemoteStatus {
    plain(RemoteStatus {
        remote: None::<Remote>,
        packs: 0_u64,
        bytes: 0_u64,
        used: None::<RemoteUse>,
        request_cost: 0_f64,
        monthly_cost: 0_f64,
        tripped: false,
    })
}

pub fn remote_use() -> RemoteUse {
    plain(hashable(copyable(RemoteUse {
        writes: 0_u64,
        reads: 0_u64,
        lists: 0_u64,
        deletes: 0_u64,
        failures: 0_u64,
        written_bytes: 0_u64,
        read_bytes: 0_u64,
    })))
}

pub fn replica() -> Replica {
    plain(hashable(Replica {
        node: String::new(),
        host: String::new(),
        rack: String::new(),
        tier: 0_i32,
        gateway: String::new(),
    }))
}

pub fn ring_status() -> RingStatus {
    plain(RingStatus {
        id: 0_u32,
        service: String::new(),
        leader: String::new(),
        members: Vec::<MemberStatus>::new(),
        voters: Vec::<String>::new(),
        wanted: Vec::<String>::new(),
        size: 0_u64,
        load: 0_u64,
        lag: 0_u64,
    })
}

pub fn role(value: Role) -> i32 {
    match plain(copyable(hashable(value))) {
        Role::Unspecified => 0,
        Role::Reader => 1,
        Role::Member => 2,
        Role::Owner => 3,
        Role::Administrator => 4,
    }
}

pub fn secret() -> Secret {
    plain(hashable(Secret {
        name: None::<tarn_proto::v1::SecretName>,
        owner: String::new(),
        readers: Vec::<String>::new(),
    }))
}

pub fn severity(value: Severity) -> i32 {
    match plain(copyable(hashable(value))) {
        Severity::Unspecified => 0,
        Severity::Notice => 1,
        Severity::Warning => 2,
        Severity::Critical => 3,
    }
}

pub fn cluster_status() -> ClusterStatus {
    plain(ClusterStatus {
        cluster: String::new(),
        nodes: Vec::<NodeStatus>::new(),
        rings: Vec::<RingStatus>::new(),
        backups: Vec::<BackupStatus>::new(),
        rebalancing: false,
        collector_paused: false,
        balancer_paused: false,
        problems: Vec::<Problem>::new(),
        extents: None::<ExtentCounts>,
        index: None::<IndexStatus>,
    })
}

pub fn swept() -> Swept {
    plain(hashable(copyable(Swept {
        packs: 0_u64,
        extents: 0_u64,
    })))
}

pub fn tier(value: Tier) -> i32 {
    match plain(copyable(hashable(value))) {
        Tier::Unspecified => 0,
        Tier::Ssd => 1,
        Tier::Hdd => 2,
        Tier::Remote => 3,
    }
}

pub fn tier_policy() -> TierPolicy {
    plain(hashable(copyable(TierPolicy {
        tier: 0_i32,
        hdd_after_ms: None::<u64>,
        remote_after_ms: None::<u64>,
        replicas: 0_u32,
        remote_copies: 0_u32,
    })))
}

pub fn tier_progress() -> TierProgress {
    plain(hashable(TierProgress {
        extents: 0_u64,
        bytes: 0_u64,
        failed: 0_u64,
        failure: String::new(),
    }))
}

pub fn tier_summary() -> TierSummary {
    plain(hashable(copyable(TierSummary {
        ssd: 0_u64,
        hdd: 0_u64,
        remote: 0_u64,
        pending: 0_u64,
    })))
}

pub fn traffic() -> Traffic {
    plain(hashable(copyable(Traffic {
        read_bytes: 0_u64,
        write_bytes: 0_u64,
        reads: 0_u64,
        writes: 0_u64,
        throttled: 0_u64,
    })))
}

pub fn transient_file() -> TransientFile {
    plain(hashable(TransientFile {
        node: String::new(),
        gateway: String::new(),
        length: 0_u64,
        upload: 0_u64,
    }))
}

pub fn usage() -> Usage {
    plain(hashable(copyable(Usage {
        live: 0_u64,
        retained: 0_u64,
        pending: 0_u64,
        stored: 0_u64,
    })))
}

pub fn secret_name() -> tarn_proto::v1::SecretName {
    plain(hashable(tarn_proto::v1::SecretName {
        scope: String::new(),
        name: String::new(),
    }))
}

/// This enum was released as non-exhaustive.
pub fn error_kind(value: ErrorKind) -> i32 {
    match plain(copyable(hashable(value))) {
        ErrorKind::Internal => 0,
        ErrorKind::NotFound => 1,
        ErrorKind::AlreadyExists => 2,
        ErrorKind::NotAFolder => 3,
        ErrorKind::NotAFile => 4,
        ErrorKind::NotEmpty => 5,
        ErrorKind::InvalidArgument => 6,
        ErrorKind::LimitExceeded => 7,
        ErrorKind::StaleOffset => 8,
        ErrorKind::Sealed => 9,
        ErrorKind::Leased => 10,
        ErrorKind::LeaseLost => 11,
        ErrorKind::ConditionFailed => 12,
        ErrorKind::Changed => 13,
        ErrorKind::Unavailable => 14,
        ErrorKind::NoSpace => 15,
        ErrorKind::DataLoss => 16,
        ErrorKind::RetryExpired => 17,
        ErrorKind::Unauthenticated => 18,
        ErrorKind::PermissionDenied => 19,
        ErrorKind::Throttled => 20,
        ErrorKind::QuotaExceeded => 21,
        ErrorKind::KeyUnavailable => 22,
        ErrorKind::ReadOnly => 23,
        _ => -1,
    }
}
