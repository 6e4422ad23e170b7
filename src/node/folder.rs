//! A node's folders: who may use them, and whose they are.
//!
//! The node's own folder and each of its disks hold its identity. Rings that cannot be trusted, because they
//! are damaged or from before a restore, are set aside and never deleted.

use std::cmp::Ordering;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use tarn_proto::folders::create_durably;
use tarn_proto::ids::NodeId;
use tarn_proto::version::Format;
use tarn_proto::wire::ClusterMap;
use tarn_proto::{checksum, descriptors, events, settings, version};

use super::format::Formats;
use super::known_disks::KnownDisks;
use crate::config::{Config, Role};
use crate::local::{lock, replace};

const IDENTITY: &str = "identity.toml";
const MAP: &str = "cluster-map";
const PID: &str = "pid";
const RINGS: &str = "rings";
const SET_ASIDE: &str = "rings-until-";

/// Stands in the node's folder, and in each disk's. Ids are 63 bits, as TOML's integers are.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    format: Format,
    /// The active format, while that is older than `format`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upgrading_from: Option<Format>,
    pub cluster_name: String,
    /// Absent until the node has founded or joined a cluster.
    pub cluster_id: Option<u64>,
    /// How often the cluster has been restored.
    pub epoch: u32,
    /// When it was last restored, in milliseconds since the Unix epoch.
    pub restored: u64,
    node_id: u64,
    /// On the node that founded the cluster: the first members of the rings.
    pub founders: Vec<u64>,
    /// Whether the disks are marked as this node's.
    pub has_joined: bool,
    /// Whether the node has had a say in a ring.
    pub has_rings: bool,
}

/// A folder that is sound, but not for this release.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct OtherFormat(tarn_proto::Error);

impl Identity {
    pub fn node(&self) -> NodeId {
        NodeId(self.node_id)
    }

    fn formats(&self) -> Formats {
        Formats {
            marked: self.format,
            active: self.upgrading_from.unwrap_or(self.format),
        }
    }

    fn with_formats(&self, Formats { marked, active }: Formats) -> Self {
        Self {
            format: marked,
            upgrading_from: (active < marked).then_some(active),
            ..self.clone()
        }
    }

    fn read(folder: &Path) -> Result<Option<Self>> {
        let file = folder.join(IDENTITY);
        if !file
            .try_exists()
            .with_context(|| folder.display().to_string())?
        {
            return Ok(None);
        }
        let table = settings::read(&file)?;
        if let Some(format) = table.get("format").and_then(toml::Value::as_integer) {
            version::require_format(&format!("{}: the folder", folder.display()), format)
                .map_err(OtherFormat)?;
        }
        let identity = table
            .try_into()
            .ok()
            .with_context(|| format!("{}: is damaged", file.display()))?;
        Ok(Some(identity))
    }

    /// Whether the node founded its cluster, and stopped before anyone could hear of that.
    pub fn was_founding(&self) -> bool {
        !self.has_joined && !self.founders.is_empty()
    }

    /// Refuses a `disk` whose `owner` is someone else. A node that has lost its own folder takes its disks
    /// back, and learns its cluster from them.
    fn take_disk(&mut self, disk: &Path, owner: &Self) -> Result<()> {
        self.cluster_id = self.cluster_id.or(owner.cluster_id);
        // Marking the folders with a format may have been cut off.
        let formats = self.formats().max(owner.formats());
        let formats = match (owner.epoch, owner.restored).cmp(&(self.epoch, self.restored)) {
            Ordering::Equal => formats,
            Ordering::Less => formats.using(self.formats().active),
            Ordering::Greater => {
                self.epoch = owner.epoch;
                self.restored = owner.restored;
                formats.using(owner.formats().active)
            }
        };
        *self = self.with_formats(formats);
        ensure!(
            owner.cluster_id == self.cluster_id && owner.cluster_name == self.cluster_name,
            "{}: belongs to another cluster; check storage.disks",
            disk.display()
        );
        ensure!(
            owner.node_id == self.node_id || !self.has_joined,
            "{}: belongs to another node; check storage.disks",
            disk.display()
        );
        Ok(())
    }
}

/// Makes a disk's folder if need be, and fails if that or its identity cannot be read.
fn check_disk(disk: &Path) -> Result<()> {
    create_durably(disk)
        .and_then(|()| fs::read_dir(disk))
        .with_context(|| disk.display().to_string())?;
    Identity::read(disk).map(drop)
}

fn is_disks_fault(error: &anyhow::Error) -> bool {
    !error.is::<OtherFormat>() && !error.downcast_ref().is_some_and(descriptors::ran_out)
}

pub fn random_id() -> u64 {
    rand::random_range(1..=i64::MAX as u64)
}

/// The node's folder and its disks, locked for as long as this lives.
pub struct Folders {
    root: PathBuf,
    disks: Vec<PathBuf>,
    /// Those that cannot tell whose they are, and that the node goes on without.
    pub failed_disks: Vec<PathBuf>,
    /// The failed disks that the node knew, and whose folders are empty now.
    pub blank_disks: Vec<PathBuf>,
    pub identity: Identity,
    /// These change while the node runs, and replace those in `identity` whenever that is stored.
    formats: Mutex<Formats>,
    /// Held while the identity is being stored.
    storing: Mutex<()>,
    _locks: Vec<File>,
}

impl Folders {
    /// Locks the folders, creating them if need be, and refuses any that is someone else's.
    pub fn claim(config: &Config) -> Result<Self> {
        let root = config.node.dir.clone();
        let mut locks = vec![lock(&root)?];
        let known = Identity::read(&root)?;
        let mut identity = known.clone().unwrap_or_else(|| Identity {
            format: Formats::OLDEST.marked,
            upgrading_from: None,
            cluster_name: config.cluster.name.clone(),
            cluster_id: None,
            epoch: 0,
            restored: 0,
            node_id: random_id(),
            founders: Vec::new(),
            has_joined: false,
            has_rings: false,
        });
        let name = &identity.cluster_name;
        let shown = root.display();
        ensure!(
            *name == config.cluster.name,
            "{shown}: belongs to another cluster, {name:?}; check node.dir and cluster.name"
        );
        ensure!(
            config.has(Role::Metadata) || !identity.has_rings,
            "{shown}: holds rings, so node.roles needs metadata"
        );

        let mut disks = Vec::new();
        let mut failed_disks = Vec::new();
        let known_disks = match known {
            Some(_) => KnownDisks::read(&root)?,
            None => KnownDisks::none(&root),
        };
        // Before any folder is made, since one disk's folder can lie within another's.
        let (blank_disks, present): (Vec<_>, Vec<_>) = (config.disks()?.into_iter())
            .map(|disk| disk.folder)
            .partition(|folder| known_disks.is_missing(folder));
        failed_disks.extend(blank_disks.iter().cloned());
        for disk in present {
            match check_disk(&disk) {
                Err(error) if known.is_some() && is_disks_fault(&error) => {
                    tracing::error!(
                        ?disk,
                        error = format!("{error:#}"),
                        "the disk has failed and is out of use"
                    );
                    failed_disks.push(disk);
                    continue;
                }
                outcome => outcome?,
            }
            locks.push(lock(&disk)?);
            if let Some(owner) = Identity::read(&disk)? {
                identity.take_disk(&disk, &owner)?;
            }
            disks.push(disk);
        }
        let mut folders = Self {
            root,
            disks,
            failed_disks,
            blank_disks,
            formats: Mutex::new(identity.formats()),
            storing: Mutex::default(),
            identity,
            _locks: locks,
        };
        if folders.identity.has_rings && !folders.rings().try_exists()? {
            // A member that has forgotten its votes or its log could undo what it helped to commit.
            tracing::warn!("the rings' folder is gone; starting as a new node");
            folders.identity.node_id = random_id();
            folders.identity.has_joined = false;
            folders.identity.has_rings = false;
            folders.identity.founders.clear();
        }
        if known.is_none_or(|known| known.epoch < folders.identity.epoch) {
            folders.set_rings_aside()?;
        }
        Ok(folders)
    }

    /// Moves the rings out of the way, in case someone wants to look at them, and forgets the map.
    pub fn set_rings_aside(&mut self) -> Result<()> {
        self.rename_rings()?;
        if self.root.join(MAP).exists() {
            fs::remove_file(self.root.join(MAP))?;
        }
        self.identity.has_rings = false;
        self.identity.founders.clear();
        Ok(File::open(&self.root)?.sync_all()?)
    }

    /// Only moves the rings out of the way. The next start finds them gone, and takes a new id.
    pub fn rename_rings(&self) -> Result<()> {
        if self.rings().exists() {
            let aside = self.root.join(format!("{SET_ASIDE}{}", tarn_proto::now()));
            fs::rename(self.rings(), &aside)
                .with_context(|| format!("{}: cannot be renamed", self.rings().display()))?;
            File::open(&self.root)?.sync_all()?;
            events::warning(format!(
                "set the rings aside; delete {} once the cluster is healthy",
                aside.display()
            ));
        }
        Ok(())
    }

    /// When each of the folders was set aside that are still there, in milliseconds since the Unix epoch.
    pub fn rings_set_aside(&self) -> Vec<u64> {
        let time = |entry: fs::DirEntry| {
            entry
                .file_name()
                .to_str()?
                .strip_prefix(SET_ASIDE)?
                .parse()
                .ok()
        };
        let entries = fs::read_dir(&self.root).into_iter().flatten().flatten();
        entries.filter_map(time).collect()
    }

    /// Stores the identity, and once the node has joined marks the disks with it.
    pub fn save_identity(&self) -> Result<()> {
        self.raise_formats(Formats::OLDEST, &[])
    }

    /// Notes which disks the node uses, once they are marked with its identity.
    pub fn remember_disks(&self) -> Result<()> {
        let known = KnownDisks::read(&self.root).unwrap_or_else(|_| KnownDisks::none(&self.root));
        known.save(&self.disks, &self.failed_disks)
    }

    pub fn formats(&self) -> Formats {
        *self.formats.lock()
    }

    /// For a node that is not running yet. The next [`Self::save_identity`] stores them.
    pub fn set_formats(&mut self, formats: Formats) {
        *self.formats.get_mut() = formats;
    }

    /// Stores the identity with formats at least as new as `wanted`, on all disks but the `failed` ones.
    pub fn raise_formats(&self, wanted: Formats, failed: &[PathBuf]) -> Result<()> {
        let _storing = self.storing.lock();
        let formats = self.formats().max(wanted);
        let identity = self.identity.with_formats(formats);
        let text = toml::to_string(&identity)?;
        // The node's own folder last, since it is what makes the others' marks binding.
        for folder in self
            .disks
            .iter()
            .filter(|disk| identity.has_joined && !failed.contains(disk))
            .chain([&self.root])
        {
            if Identity::read(folder)?.as_ref() != Some(&identity) {
                replace(&folder.join(IDENTITY), text.as_bytes())?;
            }
        }
        *self.formats.lock() = formats;
        Ok(())
    }

    pub fn rings(&self) -> PathBuf {
        self.root.join(RINGS)
    }

    /// The last map that the node saw, with which its rings can start before the cluster ring has.
    pub fn saved_map(&self) -> Option<ClusterMap> {
        let bytes = fs::read(self.root.join(MAP)).ok()?;
        ClusterMap::decode(checksum::intact(&bytes)?).ok()
    }

    pub fn save_map(&self, map: &ClusterMap) -> Result<()> {
        replace(
            &self.root.join(MAP),
            &checksum::checked(map.encode_to_vec()),
        )
    }

    /// Whether the node's last run was killed, crashed or lost power.
    pub fn was_cut_off(&self) -> bool {
        self.root.join(PID).exists()
    }

    pub fn write_pid(&self) -> Result<PidFile> {
        let file = self.root.join(PID);
        replace(&file, format!("{}\n", std::process::id()).as_bytes())?;
        Ok(PidFile(file))
    }
}

/// Names this process until it is dropped.
#[must_use]
pub struct PidFile(PathBuf);

impl Drop for PidFile {
    fn drop(&mut self) {
        fs::remove_file(&self.0).ok();
    }
}
