//! What several crates need to know about the messages that nodes store.

use crate::ids::{NodeId, RingId};
use crate::wire::{
    Account, ClusterMap, DeletedKey, Digest, Entry, Extent, ExtentName, FolderKind, Found, Meant,
    Node, OpenFile, PartialRange, Reference, RemoteSpec, RingSpec, ServiceKind, Standing, Tail,
    meant,
};
use crate::{Error, ErrorKind, Path, Result};

impl ClusterMap {
    /// The node with this id.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes
            .get(self.nodes.binary_search_by_key(&id, |node| node.id).ok()?)
    }

    /// The ring with this id.
    pub fn ring(&self, id: RingId) -> Option<&RingSpec> {
        self.rings.iter().find(|ring| ring.id == id)
    }

    /// The account with this name, if it is ready.
    pub fn account(&self, name: &str) -> Option<&Account> {
        let index = self
            .accounts
            .binary_search_by_key(&name, |account| &account.settings.name)
            .ok()?;
        self.accounts.get(index).filter(|account| account.ready)
    }

    /// The storage account with this id.
    pub fn remote(&self, id: u32) -> Option<&RemoteSpec> {
        self.remotes.iter().find(|spec| spec.remote.id == id)
    }

    /// The gateways that are up.
    pub fn gateways(&self) -> impl Iterator<Item = &Node> {
        self.present()
            .filter(|node| node.up && node.gateway.is_some())
    }

    /// The nodes that vote in a ring.
    pub fn voters(&self, ring: RingId) -> Vec<NodeId> {
        self.ring(ring)
            .map(|ring| ring.voters.clone())
            .unwrap_or_default()
    }

    /// The gateway that is up and whose turn `subject` is. Few subjects change hands when another comes or goes.
    pub fn gateway_for(&self, subject: u64) -> Option<&Node> {
        self.gateways()
            .max_by_key(|node| crate::ids::mix(node.id.0 ^ subject))
    }

    /// The rings of one service, oldest first.
    pub fn rings_of(&self, service: ServiceKind) -> impl Iterator<Item = RingId> {
        self.rings
            .iter()
            .filter(move |ring| ring.service() == service)
            .map(|ring| ring.id)
    }

    /// Refuses a ring that is not one of `service`.
    pub fn require_ring(&self, id: RingId, service: ServiceKind) -> Result<()> {
        match self.ring(id).map(RingSpec::service) {
            Some(actual) if actual == service => Ok(()),
            Some(actual) => Err(Error::invalid(format!(
                "{id} is for {}, not for {}",
                actual.name(),
                service.name()
            ))),
            None => Err(Error::new(ErrorKind::NotFound, format!("there is no {id}"))),
        }
    }

    /// The nodes that have not been removed.
    pub fn present(&self) -> impl Iterator<Item = &Node> {
        self.nodes
            .iter()
            .filter(|node| node.standing() != Standing::Removed)
    }

    /// Whether a node was removed, and its replicas are gone with it.
    pub fn is_removed(&self, id: NodeId) -> bool {
        self.node(id)
            .is_some_and(|node| node.standing() == Standing::Removed)
    }

    /// What people call a node.
    pub fn name_of(&self, id: NodeId) -> String {
        self.node(id)
            .map_or_else(|| format!("node {id}"), |node| node.name.clone())
    }
}

impl Node {
    /// How many of `others` would fail with its rack, and with its host.
    pub fn crowding(&self, others: &[&Self]) -> (usize, usize) {
        let count = |key: fn(&Self) -> &str| {
            others
                .iter()
                .filter(|other| key(other) == key(self))
                .count()
        };
        (count(|node| &node.rack), count(|node| &node.host))
    }

    /// Whether it is meant to keep what it has and to take more.
    pub fn is_active(&self) -> bool {
        self.standing() == Standing::Active
    }

    /// Whether it takes new replicas while it is up.
    pub fn has_room(&self) -> bool {
        self.storage && self.is_active() && !self.writable.is_empty()
    }
}

impl RingSpec {
    /// The nodes that have a vote or are to get one.
    pub fn hosts(&self) -> impl Iterator<Item = NodeId> {
        self.members
            .iter()
            .chain(
                self.voters
                    .iter()
                    .filter(|voter| !self.members.contains(voter)),
            )
            .copied()
    }
}

impl ServiceKind {
    /// What people call the service.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cluster => "cluster",
            Self::Naming => "naming",
            Self::PartialFiles => "partial-files",
            Self::Extents => "extents",
            Self::Secrets => "secrets",
        }
    }
}

impl DeletedKey {
    /// The time in the key of what is past undeleting.
    pub const DOOMED: u64 = 0;
}

impl Entry {
    /// Names the file's content when it is `length` bytes long: between two truncations a file only
    /// grows.
    pub fn version(&self, length: u64) -> String {
        format!("{:x}-{:x}-{length:x}", self.id.0, self.cuts())
    }

    /// What tells it from its successors, and from a folder that has become a key.
    pub fn meant(&self) -> Meant {
        Meant {
            id: self.id,
            kind: self.kind,
            content: None,
        }
    }

    /// As [`Self::meant`], but only while the file has the `length` bytes that it has now.
    pub fn meant_at(&self, length: u64) -> Meant {
        let content = meant::Content {
            cuts: self.cuts(),
            length,
        };
        Meant {
            content: Some(content),
            ..self.meant()
        }
    }

    /// Keeps an implicit folder from vanishing with what has been set on it.
    pub fn make_explicit(&mut self) {
        self.kind
            .take_if(|kind| *kind == i32::from(FolderKind::Implicit));
    }

    /// Requires that this entry, which is at `path`, is the `only` one that was meant.
    pub fn require_meant(&self, only: Option<Meant>, path: &Path) -> Result<()> {
        let is_meant = |only: Meant| match only.content {
            Some(_) => self.tail.is_none() && only == self.meant_at(self.length()),
            None => only == self.meant(),
        };
        if !only.is_none_or(is_meant) {
            Err(Error::at(path, ErrorKind::ConditionFailed))
        } else {
            Ok(())
        }
    }

    /// S3's ETag of a file that is `length` bytes long. Without an MD5 it looks like that of an upload in one
    /// part, so that clients do not take it for an MD5.
    pub fn etag(&self, length: u64) -> String {
        let unknown = || {
            format!(
                "{:032x}-1",
                u128::from_be_bytes(crate::keys::digest(&[self.version(length).as_bytes()]))
            )
        };
        self.valid_digest(length)
            .map_or_else(unknown, |digest| digest.etag())
    }

    /// The digest, unless the file has changed since.
    pub fn valid_digest(&self, length: u64) -> Option<Digest> {
        self.digest
            .filter(|digest| digest.length == length && self.cuts() == 0)
    }

    /// The live tail, with what is needed to close it while `ring` holds the entry.
    pub fn open_file(&self, ring: RingId) -> Option<OpenFile> {
        let tail = self.tail?;
        Some(OpenFile {
            file: self.id,
            tail,
            generation: self.generation(),
            offset: self.length(),
            ring,
        })
    }
}

impl Found {
    /// The live tail, with what is needed to close it.
    pub fn open_file(&self) -> Option<OpenFile> {
        self.entry.open_file(self.ring)
    }
}

impl Tail {
    /// Whether one writer holds this tail, rather than any number of appenders.
    pub fn is_leased(&self) -> bool {
        self.route.is_none()
    }
}

impl Digest {
    /// For `length` bytes in so many `parts`.
    pub fn new(md5: [u8; 16], length: u64, parts: u32) -> Self {
        let md5 = u128::from_be_bytes(md5);
        Self {
            high: (md5 >> 64) as u64,
            low: md5 as u64,
            length,
            parts,
        }
    }

    /// Its bytes.
    pub fn md5(&self) -> [u8; 16] {
        (u128::from(self.high) << 64 | u128::from(self.low)).to_be_bytes()
    }

    /// As S3 writes it.
    pub fn etag(&self) -> String {
        let parts = if self.parts > 0 {
            format!("-{}", self.parts)
        } else {
            String::new()
        };
        format!("{:016x}{:016x}{parts}", self.high, self.low)
    }
}

impl Extent {
    /// How datanodes know the extent.
    pub fn name(&self) -> ExtentName {
        ExtentName {
            id: self.id,
            partial: self.partial,
            offset: self.offset,
        }
    }

    /// The replica on `node`, if it is listed.
    pub fn replica_on(&self, node: NodeId) -> Option<&crate::wire::Replica> {
        self.replicas.iter().find(|replica| replica.node == node)
    }

    /// Whether its row alone shows that it has a bad replica, or too few or too many.
    pub fn is_flawed(&self) -> bool {
        self.replicas.len() != self.wanted as usize || self.holders().count() != self.replicas.len()
    }

    /// Whether it waits to be coalesced. One in a pack stays as it is.
    pub fn is_fragmented(&self) -> bool {
        self.remote.is_none() && self.seal.is_some_and(|seal| seal.fragmented())
    }

    /// Whether it has been coalesced.
    pub fn is_coalesced(&self) -> bool {
        self.seal.is_some_and(|seal| seal.coalesced())
    }

    /// The id of the pack that it is in.
    pub fn pack(&self) -> Option<u64> {
        self.remote.as_ref().map(|copy| copy.pack.id)
    }

    /// The nodes that hold all of the extent.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.replicas
            .iter()
            .filter(|replica| !replica.behind())
            .map(|replica| replica.node)
    }

    /// The offset in the partial file just past the extent, which is unbounded while it is open.
    pub fn end(&self) -> u64 {
        self.seal.map_or(u64::MAX, |seal| self.offset + seal.length)
    }
}

impl Reference {
    /// The part of its partial file that holds `bytes` of the file.
    pub fn clip(&self, bytes: &std::ops::Range<u64>) -> PartialRange {
        let in_partial =
            |at: u64| self.partial_offset + at.saturating_sub(self.offset).min(self.length);
        PartialRange {
            partial: self.partial,
            start: in_partial(bytes.start),
            end: in_partial(bytes.end),
        }
    }
}
