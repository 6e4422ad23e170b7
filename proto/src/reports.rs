//! What several crates need to know about the messages of the public API.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::v1;
use crate::wire::Extent;

impl v1::Role {
    const ALL: [Self; 4] = [Self::Reader, Self::Member, Self::Owner, Self::Administrator];

    /// What people, and tokens, call the role.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "none",
            Self::Reader => "reader",
            Self::Member => "member",
            Self::Owner => "owner",
            Self::Administrator => "admin",
        }
    }
}

impl std::str::FromStr for v1::Role {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        let role = Self::ALL.into_iter().find(|role| role.name() == name);
        role.ok_or_else(|| crate::Error::invalid("a role is reader, member, owner or admin"))
    }
}

impl v1::Quota {
    /// How many rates an account has.
    pub const RATES: usize = 4;

    /// Bytes read, bytes written, reads and writes in a second. 0 is no limit.
    pub fn rates(&self) -> [u64; Self::RATES] {
        [
            self.read_bytes(),
            self.write_bytes(),
            self.reads(),
            self.writes(),
        ]
    }

    /// All limits by name, the rates first.
    pub fn named(&self) -> [(&'static str, Option<u64>); 6] {
        [
            ("read_bytes", self.read_bytes),
            ("write_bytes", self.write_bytes),
            ("reads", self.reads),
            ("writes", self.writes),
            ("space", self.space),
            ("entries", self.entries),
        ]
    }
}

impl std::ops::AddAssign for v1::Traffic {
    fn add_assign(&mut self, more: Self) {
        self.read_bytes += more.read_bytes;
        self.write_bytes += more.write_bytes;
        self.reads += more.reads;
        self.writes += more.writes;
        self.throttled += more.throttled;
    }
}

impl std::ops::AddAssign for v1::CheckResponse {
    fn add_assign(&mut self, part: Self) {
        const FILES_NAMED: usize = 100;
        self.files += part.files;
        self.extents += part.extents;
        self.missing += part.missing;
        self.corrupt += part.corrupt;
        self.dangling += part.dangling;
        self.under_replicated += part.under_replicated;
        self.damaged_files.extend(part.damaged_files);
        self.damaged_files.truncate(FILES_NAMED);
    }
}

impl std::ops::AddAssign for v1::RemoteUse {
    fn add_assign(&mut self, more: Self) {
        self.writes += more.writes;
        self.reads += more.reads;
        self.lists += more.lists;
        self.deletes += more.deletes;
        self.failures += more.failures;
        self.written_bytes += more.written_bytes;
        self.read_bytes += more.read_bytes;
    }
}

impl v1::TierProgress {
    /// For one extent.
    pub fn of(extent: &Extent, outcome: crate::Result<()>) -> Self {
        match outcome {
            Ok(()) => Self {
                extents: 1,
                bytes: extent.seal.unwrap_or_default().length,
                ..Self::default()
            },
            Err(error) => Self::failed(1, &error),
        }
    }

    /// For `count` extents that have failed alike.
    pub fn failed(count: usize, error: &crate::Error) -> Self {
        Self {
            failed: count as u64,
            failure: error.to_string(),
            ..Self::default()
        }
    }

    /// The first failure, if there was any.
    pub fn outcome(&self) -> crate::Result<()> {
        match self.failed {
            0 => Ok(()),
            failed => Err(crate::Error::unavailable(format!(
                "{failed} extents have failed: {}",
                self.failure
            ))),
        }
    }
}

impl std::ops::AddAssign for v1::TierProgress {
    fn add_assign(&mut self, more: Self) {
        self.extents += more.extents;
        self.bytes += more.bytes;
        self.failed += more.failed;
        if self.failure.is_empty() {
            self.failure = more.failure;
        }
    }
}

impl v1::Entry {
    /// The last name of the path; empty for the root.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// Whether this is the file that `earlier` was, with no byte taken away since.
    pub fn continues(&self, earlier: &Self) -> bool {
        // A version is the file's id, the count of its truncations and its length.
        let without_length = |entry: &Self| Some(entry.version.rsplit_once('-')?.0.to_owned());
        without_length(self) == without_length(earlier) && self.length >= earlier.length
    }

    /// "file" or "folder".
    pub fn kind(&self) -> &'static str {
        if self.is_folder() { "folder" } else { "file" }
    }

    /// Whether this is a folder rather than a file.
    pub fn is_folder(&self) -> bool {
        self.r#type() == v1::EntryType::Folder
    }
}

impl v1::Extent {
    /// The offset in the file just past this extent.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }
}

impl v1::NodeState {
    /// What people call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Draining => "draining",
            Self::Down | Self::Unspecified => "down",
        }
    }
}

impl v1::Severity {
    /// What people call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Critical => "critical",
            Self::Warning => "warning",
            Self::Notice | Self::Unspecified => "notice",
        }
    }
}

/// The bytes of one or more file systems, as `df` counts them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskSpace {
    /// Their size. It includes what they keep for root, which is neither used nor available.
    pub capacity: u64,
    /// By Tarn and by anything else.
    pub used: u64,
    /// Free for Tarn to use.
    pub available: u64,
}

impl v1::ClusterReport {
    /// The nodes, rings and problems. Every gateway sends them.
    pub fn status(&self) -> &v1::StatusResponse {
        static EMPTY: LazyLock<v1::StatusResponse> = LazyLock::new(Default::default);
        self.status.as_ref().unwrap_or(&EMPTY)
    }

    /// The space of the file system that holds one of `node`'s disks.
    pub fn space_of(&self, node: &str, disk: &v1::DiskStatus) -> DiskSpace {
        let reserved = self.disk_details(node, disk).reserved;
        DiskSpace {
            capacity: disk.capacity,
            used: disk.used().saturating_sub(reserved),
            available: disk.available,
        }
    }

    /// The space of all disks of the nodes that are up. A file system that holds several disks counts once.
    pub fn space(&self) -> DiskSpace {
        let mut counted = HashSet::new();
        let mut total = DiskSpace::default();
        for (node, disk) in self.status().disks().filter(|(_, disk)| !disk.failed) {
            let file_system = self.disk_details(node, disk).file_system;
            if file_system == 0 || counted.insert(file_system) {
                let space = self.space_of(node, disk);
                total.capacity += space.capacity;
                total.used += space.used;
                total.available += space.available;
            }
        }
        total
    }

    fn disk_details(&self, node: &str, disk: &v1::DiskStatus) -> v1::DiskDetails {
        let details = self
            .nodes
            .get(node)
            .and_then(|node| node.disks.get(&disk.path));
        details.copied().unwrap_or_default()
    }
}

impl v1::StatusResponse {
    /// Each disk, after its node's name.
    pub fn disks(&self) -> impl Iterator<Item = (&str, &v1::DiskStatus)> {
        self.nodes
            .iter()
            .flat_map(|node| node.disks.iter().map(|disk| (node.name.as_str(), disk)))
    }

    /// Each background job, after its node's name.
    pub fn jobs(&self) -> impl Iterator<Item = (&str, &v1::JobStatus)> {
        self.nodes
            .iter()
            .flat_map(|node| node.jobs.iter().map(|job| (node.name.as_str(), job)))
    }
}

impl v1::DiskStatus {
    /// The bytes that are not available, whoever has them.
    pub fn used(&self) -> u64 {
        self.capacity.saturating_sub(self.available)
    }
}

impl v1::Access {
    /// The mode, as `chmod` takes it.
    pub fn octal(&self) -> String {
        format!("{:03o}", self.mode)
    }
}

impl v1::Account {
    /// Each principal that has a role, and that role's name.
    pub fn role_names(&self) -> impl Iterator<Item = (&String, &'static str)> {
        let name = |role: &i32| v1::Role::try_from(*role).unwrap_or_default().name();
        self.roles
            .iter()
            .map(move |(principal, role)| (principal, name(role)))
    }
}

impl v1::GetAccountResponse {
    /// What the account has used, in the order of [`v1::Quota::named`].
    pub fn used(&self) -> [u64; 6] {
        let traffic = self.traffic.unwrap_or_default();
        let holdings = self.holdings.unwrap_or_default();
        [
            traffic.read_bytes,
            traffic.write_bytes,
            traffic.reads,
            traffic.writes,
            holdings.space,
            holdings.entries,
        ]
    }
}
