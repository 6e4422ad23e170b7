//! From paths to rows.

use std::ops::Bound::{Excluded, Unbounded};

use tarn_proto::ids::{EntryId, IntentId};
use tarn_proto::wire::list_folder::Folder;
use tarn_proto::wire::listing::Child;
use tarn_proto::wire::{Entry, EntryKey, Found, ListFolder, Listing, Lookup};
use tarn_proto::{Error, ErrorKind, Path, Result, limits};

use super::ENTRIES;
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

/// A root folder is the entry of no parent, under its account's name.
const ROOT_NAME: &str = "default";

/// An entry, and where it is.
#[derive(Clone)]
pub struct Row {
    pub key: (EntryId, String),
    pub entry: Entry,
    pub route: u64,
}

impl Row {
    fn root(view: &View) -> Result<Self> {
        let key = (EntryId(0), ROOT_NAME.to_owned());
        let unwritten = || Entry {
            id: EntryId(view.ring().id(0)),
            folder: true,
            ..Entry::default()
        };
        Ok(Self {
            entry: view.get(ENTRIES, &key)?.unwrap_or_else(unwritten),
            key,
            route: 0,
        })
    }

    /// The row for `entry` under this folder. It is not saved yet.
    pub fn child(&self, name: &str, entry: Entry) -> Self {
        Self {
            key: (self.entry.id, name.to_owned()),
            route: route(self.route, &entry),
            entry,
        }
    }

    pub fn save(&self, tx: &mut Transaction) {
        tx.put(ENTRIES, &self.key, &self.entry);
    }

    pub fn stored_key(&self) -> EntryKey {
        EntryKey {
            parent: self.key.0,
            name: self.key.1.clone(),
        }
    }

    pub fn into_found(self) -> Found {
        Found {
            entry: self.entry,
            route: self.route,
        }
    }
}

/// Extends a route by one entry. A path's route changes for good when anything on it moves, even if
/// it moves back, so it tells whether two requests that name the same file came the same way.
fn route(parent: u64, entry: &Entry) -> u64 {
    // The finalizer of SplitMix64. Routes are stored, so this must never change.
    let mix = |mut x: u64| {
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    };
    mix(mix(parent ^ entry.id.0) ^ entry.moves())
}

/// As much of a path as exists.
pub struct Walk {
    pub path: Path,
    /// The rows above `last`, from the root down.
    pub above: Vec<Row>,
    /// The deepest row on the path.
    pub last: Row,
    depth: usize,
}

impl Walk {
    /// For a query, which passes locks.
    pub fn to_read(view: &View, path: &str) -> Result<Self> {
        Self::new(view, path, |entry| {
            view.pass_lock(entry.lock);
            Ok(!entry.unborn())
        })
    }

    /// For a command, which stops at a lock.
    pub fn to_change(view: &View, path: &str) -> Result<Self> {
        Self::new(view, path, |entry| {
            require_unlocked(entry.lock).map(|()| true)
        })
    }

    /// For a step of `intent`, which stops at any lock but its own.
    pub fn to_prepare(view: &View, path: &str, intent: IntentId) -> Result<Self> {
        Self::new(view, path, |entry| {
            require_unlocked(entry.lock.filter(|lock| *lock != intent)).map(|()| true)
        })
    }

    fn new(view: &View, path: &str, exists: impl Fn(&Entry) -> Result<bool>) -> Result<Self> {
        let path = Path::parse(path)?;
        let mut walk = Self {
            path: path.clone(),
            above: Vec::new(),
            last: Row::root(view)?,
            depth: path.names().count(),
        };
        for name in path.names() {
            if !walk.last.entry.folder {
                return Err(Error::at(
                    path.prefix(walk.above.len()),
                    ErrorKind::NotAFolder,
                ));
            }
            match view.get(ENTRIES, &(walk.last.entry.id, name.to_owned()))? {
                Some(entry) if exists(&entry)? => walk.descend(walk.last.child(name, entry)),
                _ => break,
            }
        }
        Ok(walk)
    }

    pub fn descend(&mut self, row: Row) {
        self.above.push(std::mem::replace(&mut self.last, row));
    }

    /// How many names at the end of the path do not exist.
    pub fn missing(&self) -> usize {
        self.depth - self.above.len()
    }

    /// Requires the whole path to exist.
    pub fn existing(self) -> Result<Self> {
        match self.missing() {
            0 => Ok(self),
            _ => Err(Error::at(&self.path, ErrorKind::NotFound)),
        }
    }

    /// Requires the path to name a file.
    pub fn file(self) -> Result<Self> {
        let walk = self.existing()?;
        match walk.last.entry.folder {
            true => Err(Error::at(&walk.path, ErrorKind::NotAFile)),
            false => Ok(walk),
        }
    }

    /// Requires all but the last name to exist.
    pub fn require_parent(&self) -> Result<()> {
        if self.missing() <= 1 {
            return Ok(());
        }
        let parent = self.path.prefix(self.above.len() + 1);
        Err(Error::new(
            ErrorKind::NotFound,
            format!("{}: the folder {parent} does not exist", self.path),
        ))
    }
}

pub fn lookup(view: &View, Lookup { path }: Lookup) -> Result<Found> {
    Ok(Walk::to_read(view, &path)?.existing()?.last.into_found())
}

pub fn list(view: &View, request: ListFolder) -> Result<Listing> {
    let folder = match request.folder {
        Some(Folder::Path(path)) => lookup(view, Lookup { path })?,
        Some(Folder::Found(found)) => found,
        None => return Err(Error::invalid("no folder to list")),
    };
    let mut listing = Listing::default();
    if !folder.entry.folder {
        return Ok(Listing {
            file: Some(folder),
            ..listing
        });
    }
    for row in view.scan_under(
        ENTRIES,
        folder.entry.id,
        (Excluded(request.after), Unbounded),
    ) {
        let (name, entry) = row?;
        view.pass_lock(entry.lock);
        if entry.unborn() {
            continue;
        }
        if listing.children.len() == limits::page(request.limit) {
            listing.next = listing.children.last().map(|child| child.name.clone());
            break;
        }
        listing.children.push(Child {
            name,
            found: Found {
                route: route(folder.route, &entry),
                entry,
            },
        });
    }
    Ok(listing)
}
