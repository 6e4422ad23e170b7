//! From paths to rows.

use tarn_proto::access::EXECUTE;
use tarn_proto::ids::{IntentId, RingId, mix};
use tarn_proto::v1::TierPolicy;
use tarn_proto::version::Format;
use tarn_proto::wire::{Custody, Entry, EntryKey, Found, Grant, Lookup, Resolve};
use tarn_proto::{Error, ErrorKind, Obstacle, Path, Result, hints};

use super::{ENTRIES, GRANTS, Key, NO_PARENT, access, custody, stored_key};
use crate::intents::require_unlocked;
use crate::ring::{Transaction, View};

/// An entry, and where it is.
#[derive(Clone)]
pub struct Row {
    pub key: Key,
    pub entry: Entry,
    pub route: u64,
    /// The entry's own policy, or what it inherits.
    pub policy: Option<TierPolicy>,
    /// The row only stands for a folder whose entry is in another ring.
    pub is_granted: bool,
}

impl Row {
    fn root(view: &View, account: &str) -> Result<Self> {
        let key = (NO_PARENT, account.to_owned());
        let missing = || {
            Error::new(
                ErrorKind::NotFound,
                format!("there is no account {account}"),
            )
        };
        let entry = view.get(ENTRIES, &key)?.ok_or_else(missing)?;
        Ok(Self {
            entry,
            key,
            route: route(0, &entry),
            policy: entry.policy,
            is_granted: false,
        })
    }

    /// The row for `entry` under this folder. It is not saved yet.
    pub fn child(&self, name: &str, entry: Entry) -> Self {
        Self {
            key: (self.entry.id, name.to_owned()),
            route: route(self.route, &entry),
            policy: entry.policy.or(self.policy),
            is_granted: false,
            entry,
        }
    }

    pub fn save(&self, tx: &mut Transaction) {
        tx.put(ENTRIES, &self.key, &self.entry);
    }

    pub fn stored_key(&self) -> EntryKey {
        stored_key(self.key.clone())
    }

    pub fn found(&self, view: &View) -> Result<Found> {
        found(view, self.entry, self.route, self.policy)
    }
}

pub fn found(
    view: &View,
    entry: Entry,
    route: u64,
    inherited: Option<TierPolicy>,
) -> Result<Found> {
    Ok(Found {
        access: access::shared(view, &entry)?.access,
        ..without_access(view, entry, route, inherited)?
    })
}

/// As [`found`], with the access left empty.
pub fn without_access(
    view: &View,
    mut entry: Entry,
    route: u64,
    inherited: Option<TierPolicy>,
) -> Result<Found> {
    let custody = custody::of_entry(view, &entry)?;
    entry.modified = entry
        .modified
        .max(custody.as_ref().map_or(0, Custody::modified));
    Ok(Found {
        policy: entry.policy.or(inherited),
        access: Default::default(),
        entry,
        route,
        ring: view.ring(),
        custody: custody.filter(Custody::is_split),
    })
}

/// Extends a route by one entry. A path's route changes for good when anything on it moves, even if
/// it moves back, so it tells whether two requests that name the same file came the same way.
pub fn route(parent: u64, entry: &Entry) -> u64 {
    mix(mix(parent ^ entry.id.0) ^ entry.moves())
}

/// What a walk does at a lock.
#[derive(Clone, Copy)]
enum AtLock {
    Pass,
    /// Unless the lock is this intent's.
    Stop(Option<IntentId>),
}

impl AtLock {
    fn meet(self, view: &View, lock: Option<IntentId>) -> Result<()> {
        view.pass_lock(lock);
        match self {
            Self::Pass => Ok(()),
            Self::Stop(own) => require_unlocked(lock.filter(|_| lock != own)),
        }
    }
}

/// As much of a path as exists. It fails with a referral if that is for another ring to say, and at a
/// folder that the caller may not pass.
pub struct Walk {
    pub path: Path,
    /// The rows above `last`, from the root or a granted folder down.
    pub above: Vec<Row>,
    /// The deepest row on the path.
    pub last: Row,
    /// The grant by which the walk has started below the root.
    pub grant: Option<Grant>,
    /// How many names the grant has covered.
    skipped: usize,
    depth: usize,
}

impl Walk {
    /// For a query, which passes locks.
    pub fn to_read(view: &View, path: &str) -> Result<Self> {
        Self::new(view, path, None, AtLock::Pass)
    }

    /// For a query about a name `within` a folder. `last` may then be granted.
    pub fn to_read_within(view: &View, path: &str, within: Option<&str>) -> Result<Self> {
        Self::new(view, path, within, AtLock::Pass)
    }

    /// For a command, which stops at a lock.
    pub fn to_change(view: &View, path: &str) -> Result<Self> {
        Self::new(view, path, None, AtLock::Stop(None))
    }

    /// For a step of `intent`, which stops at any lock but its own.
    pub fn to_prepare(view: &View, path: &str, intent: IntentId) -> Result<Self> {
        Self::new(view, path, None, AtLock::Stop(Some(intent)))
    }

    fn new(view: &View, path: &str, within: Option<&str>, at_lock: AtLock) -> Result<Self> {
        let path = Path::parse_qualified(path)?;
        let excess = path.check_limits().err();
        if let (Some(error), AtLock::Stop(_)) = (&excess, at_lock)
            && view.format()? < Format::V2
        {
            return Err(error.clone());
        }
        let (last, grant) = start(view, &path, within)?;
        at_lock.meet(view, last.entry.lock)?;
        let skipped = grant.as_ref().map_or(0, |grant| {
            grant
                .path
                .split('/')
                .skip(1)
                .filter(|name| !name.is_empty())
                .count()
        });
        if let Some((caller, grant)) = access::checked(view).zip(grant.as_ref())
            && !grant.gates.iter().all(|gate| caller.may(gate, EXECUTE))
        {
            return Err(caller
                .lacks(
                    EXECUTE,
                    format_args!("the folders above {}", path.prefix(skipped)),
                )
                .about(&path));
        }

        let mut walk = Self {
            path: path.clone(),
            above: Vec::new(),
            last,
            grant,
            skipped,
            depth: path.names().count(),
        };
        for name in path.names().skip(skipped) {
            if !walk.last.entry.folder {
                return Err(Error::at(
                    path.prefix(walk.reached()),
                    ErrorKind::NotAFolder,
                ));
            }
            walk.require(view, EXECUTE)?;
            walk.require_held(view, name, at_lock)?;
            let Some(entry) = view.get(ENTRIES, &(walk.last.entry.id, name.to_owned()))? else {
                break;
            };
            at_lock.meet(view, entry.lock)?;
            if entry.unborn() && matches!(at_lock, AtLock::Pass) {
                break;
            }
            walk.descend(walk.last.child(name, entry));
        }
        // Past the limits, there is only what a move has taken there.
        if let Some(error) = excess.filter(|_| walk.missing() > 0) {
            return Err(error);
        }
        if let Some(name) = within.filter(|_| walk.missing() == 0 && walk.last.entry.folder) {
            walk.require_held(view, name, at_lock)?;
        }
        view.load().sample(path.qualified());
        Ok(walk)
    }

    /// Requires this ring to hold `name` in the folder that the walk has reached.
    fn require_held(&self, view: &View, name: &str, at_lock: AtLock) -> Result<()> {
        let custody = custody::find(view, self.last.entry.id)?.unwrap_or_default();
        let (names, ring) = custody.at(name, view.ring());
        if ring != view.ring() {
            view.pass_lock(custody.lock_on(name));
            let region = names.region(&self.path.prefix(self.reached()), ring);
            return Err(Error::blocked(Obstacle::Elsewhere(region)));
        }
        at_lock.meet(view, custody.lock_on(name))
    }

    /// The folder that has the path's last name, if that name exists.
    pub fn parent(&self) -> Option<&Row> {
        self.above.last().filter(|_| self.missing() == 0)
    }

    /// How many names of the path exist.
    pub fn reached(&self) -> usize {
        self.skipped + self.above.len()
    }

    /// The names that do not exist.
    pub fn missing_names(&self) -> impl Iterator<Item = &str> {
        self.path.names().skip(self.reached())
    }

    /// The first name that does not exist.
    pub fn next_name(&self) -> &str {
        self.missing_names().next().unwrap_or_default()
    }

    pub fn descend(&mut self, row: Row) {
        self.above.push(std::mem::replace(&mut self.last, row));
    }

    /// How many names at the end of the path do not exist.
    pub fn missing(&self) -> usize {
        self.depth - self.reached()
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
        if walk.last.entry.folder {
            Err(Error::at(&walk.path, ErrorKind::NotAFile))
        } else {
            Ok(walk)
        }
    }

    /// Requires the path to name a folder.
    pub fn folder(self) -> Result<Self> {
        let walk = self.existing()?;
        if walk.last.entry.folder {
            Ok(walk)
        } else {
            Err(Error::at(&walk.path, ErrorKind::NotAFolder))
        }
    }

    /// Requires all but the last name to exist.
    pub fn require_parent(&self) -> Result<()> {
        if self.missing() <= 1 {
            return Ok(());
        }
        let parent = self.path.prefix(self.reached() + 1);
        Err(Error::new(
            ErrorKind::NotFound,
            format!("{}: the folder {parent} does not exist", self.path),
        ))
    }
}

/// The deepest folder on the way from which this ring can go on, and the grant for it.
fn start(view: &View, path: &Path, within: Option<&str>) -> Result<(Row, Option<Grant>)> {
    let here = view.ring();
    for (folder, name) in hints::steps(path, within) {
        let Some(grant) = view.get(GRANTS, &folder.to_owned())? else {
            continue;
        };
        let Some(custody) = custody::find(view, grant.folder)? else {
            continue;
        };
        let (_, ring) = custody.at(name, here);
        if ring == here {
            let entry = Entry {
                id: grant.folder,
                folder: true,
                ..Entry::default()
            };
            let row = Row {
                key: Key::default(),
                entry,
                route: grant.route,
                policy: grant.policy,
                is_granted: true,
            };
            return Ok((row, Some(grant)));
        }
        view.pass_lock(custody.lock_on(name));
    }
    match here {
        RingId::ROOT => Ok((Row::root(view, path.account())?, None)),
        _ => Err(Error::elsewhere()),
    }
}

pub fn lookup(view: &View, Lookup { path }: Lookup) -> Result<Found> {
    Walk::to_read(view, &path)?.existing()?.last.found(view)
}

pub fn resolve(view: &View, Resolve { path, within }: Resolve) -> Result<()> {
    match Walk::to_read_within(view, &path, within.as_deref()) {
        Err(error) if error.kind() != ErrorKind::NotAFolder => Err(error),
        _ => Ok(()),
    }
}
