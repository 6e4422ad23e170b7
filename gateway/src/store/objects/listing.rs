//! A bucket's keys, in the order of their bytes.
//!
//! That is not the order of a walk: the folder `a` stands for `a/`, which comes after `a-b` and `a.txt`. So a
//! folder that a listing passes is put aside until a name comes that is past its slash. To go on from a key, the
//! folders that would be aside there are looked up: each is named by a start of that key's name.

use std::collections::VecDeque;

use tarn_proto::access::{EXECUTE, READ};
use tarn_proto::wire::{FolderKind, Found, Listing};
use tarn_proto::{Path, Result, limits};

use super::unless_absent;
use crate::store::{Observed, Store, patiently};

/// The fewest entries that are asked for at once, since not each of them is a key.
const LEAST_PAGE: usize = 100;

/// Which keys to list.
pub struct KeyQuery {
    /// What they start with.
    pub prefix: String,
    /// Those that have it after the prefix are rolled up to there. Empty: none are.
    pub delimiter: String,
    /// Only what is after this.
    pub after: String,
    /// How many.
    pub limit: usize,
}

/// A key, or the common prefix of some.
pub struct Listed {
    /// It is within the bucket.
    pub key: String,
    /// Absent for a prefix.
    pub object: Option<Observed>,
}

/// A folder that is being listed.
struct Level {
    path: Path,
    /// Present if a move has taken the folder past the limits of a path. It is then listed by its id.
    by_id: Option<Found>,
    /// What all its keys start with.
    key: String,
    /// What the names that count start with.
    stem: String,
    page: VecDeque<(String, Found)>,
    next: Option<String>,
    /// The last comes first.
    aside: Vec<(String, Found)>,
}

impl Level {
    /// Up to `limit` entries from a name on.
    async fn fetch(&self, store: &Store, from: &str, limit: usize) -> Result<Listing> {
        let listing = match &self.by_id {
            Some(folder) => patiently(|| store.share_of(folder, from, limit)).await?,
            None => unless_absent(patiently(|| store.page(&self.path, from, limit)).await)?,
        };
        Ok(listing.unwrap_or_default())
    }

    /// The next entry in order of key.
    async fn next(&mut self, store: &Store, page: usize) -> Result<Option<(String, Found)>> {
        loop {
            if self.page.is_empty()
                && let Some(from) = self.next.take()
            {
                let listing = self.fetch(store, &from, page).await?;
                self.page.extend(
                    listing
                        .children
                        .into_iter()
                        .filter(|child| child.name.starts_with(&self.stem))
                        .map(|child| (child.name, child.found)),
                );
                self.next = listing.next.filter(|next| next.starts_with(&self.stem));
                continue;
            }
            let is_due = |(folder, _): &mut (String, Found)| {
                self.page
                    .front()
                    .is_none_or(|(name, _)| format!("{folder}/") < *name)
            };
            if let Some(folder) = self.aside.pop_if(is_due) {
                return Ok(Some(folder));
            }
            match self.page.pop_front() {
                Some((name, found)) if found.entry.folder => self.aside.push((name, found)),
                file => return Ok(file),
            }
        }
    }
}

/// The first entry of `listing`, if that is a folder called `name`.
fn first_folder(listing: Listing, name: &str) -> Option<Found> {
    let first = listing.children.into_iter().next()?;
    (first.name == name && first.found.entry.folder).then_some(first.found)
}

impl KeyQuery {
    fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let at = key
            .get(self.prefix.len()..)?
            .find(&self.delimiter)
            .filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }
}

impl Store {
    /// Starts on the folder that has `key`, as near to `after` as can be.
    async fn enter(
        &self,
        path: Path,
        by_id: Option<Found>,
        key: String,
        stem: &str,
        after: &str,
    ) -> Result<Level> {
        if let Some(folder) = &by_id {
            self.caller.require(&path, &folder.access, READ | EXECUTE)?;
        }
        let rest = after.strip_prefix(&key).unwrap_or_default();
        let (name, is_inside) = rest
            .split_once('/')
            .map_or((rest, false), |(name, _)| (name, true));
        // The character after the slash is 0.
        let from = if is_inside {
            format!("{name}0")
        } else {
            name.to_owned()
        };
        let mut level = Level {
            path,
            by_id,
            key,
            stem: stem.into(),
            page: VecDeque::new(),
            next: Some(from.max(stem.into())),
            aside: Vec::new(),
        };
        let ends = name
            .match_indices(|letter| letter < '/')
            .map(|(end, _)| end)
            .chain(is_inside.then_some(name.len()));
        let names = ends
            .filter(|end| (1..=limits::NAME_BYTES).contains(end))
            .map(|end| &name[..end]);
        for folder in Vec::from_iter(names.filter(|folder| folder.starts_with(stem))) {
            if let Some(found) = first_folder(level.fetch(self, folder, 1).await?, folder) {
                level.aside.push((folder.to_owned(), found));
            }
        }
        Ok(level)
    }

    /// The folder at a path that is past the limits. The names past them are followed by id.
    async fn find_distant_folder(&self, path: &Path) -> Result<Option<Found>> {
        let mut reached = path.prefix(limits::PATH_DEPTH);
        while reached.check_limits().is_err() {
            reached = reached.parent();
        }
        let mut found = self.find_folder(&reached).await?;
        for name in path.names().skip(reached.names().count()) {
            let Some(folder) = &found else { break };
            self.caller.require(&reached, &folder.access, EXECUTE)?;
            let listing = patiently(|| self.share_of(folder, name, 1)).await?;
            found = first_folder(listing.unwrap_or_default(), name);
            reached = reached.child(name);
        }
        Ok(found)
    }

    async fn is_key(&self, folder: &Found) -> Result<bool> {
        match folder.entry.kind() {
            FolderKind::Plain => Ok(!self.has_entries(folder).await?),
            kind => Ok(kind == FolderKind::Marked),
        }
    }

    /// Up to the query's limit of what is in `bucket`, and whether there is more.
    pub async fn list_keys(&self, bucket: &Path, query: &KeyQuery) -> Result<(Vec<Listed>, bool)> {
        limits::check(
            query.prefix.len().max(query.after.len()),
            limits::PATH_REACH * limits::PATH_BYTES,
            "bytes in a key",
        )?;
        let (key, stem) = query
            .prefix
            .split_at(query.prefix.rfind('/').map_or(0, |slash| slash + 1));
        limits::check(
            key.split('/').count(),
            limits::PATH_REACH * limits::PATH_DEPTH,
            "levels in a prefix",
        )?;
        let is_path = !key.starts_with('/') && !key.contains("//");
        let is_ahead = query.after.starts_with(key) || *query.after < *key;
        let top = match Path::parse(&format!("{}/{key}", bucket.as_str())) {
            Ok(top) if is_path && is_ahead => top.in_account(bucket.account()),
            _ => return Ok((Vec::new(), false)),
        };
        let mut by_id = None;
        if top.check_limits().is_err() {
            by_id = self.find_distant_folder(&top).await?;
            if by_id.is_none() {
                return Ok((Vec::new(), false));
            }
        }
        let mut found = Vec::<(String, Option<(Path, Found)>)>::new();
        if stem.is_empty()
            && *query.after < *key
            && let Some(folder) = match &by_id {
                None => self.find_folder(&top).await?,
                folder => folder.clone(),
            }
            && self.is_key(&folder).await?
        {
            found.push((key.into(), Some((top.clone(), folder))));
        }
        let mut levels = vec![
            self.enter(top, by_id, key.into(), stem, &query.after)
                .await?,
        ];
        while found.len() <= query.limit
            && let Some(level) = levels.last_mut()
        {
            let Some((name, entry)) = level
                .next(self, (query.limit + 2).clamp(LEAST_PAGE, limits::PAGE))
                .await?
            else {
                levels.pop();
                continue;
            };
            let path = level.path.child(&name);
            let is_folder = entry.entry.folder;
            let key = format!("{}{name}{}", level.key, if is_folder { "/" } else { "" });
            let last = found.last().map_or(&query.after, |(last, _)| last);
            if let Some(common) = query.common_prefix(&key) {
                if common > last.as_str() {
                    found.push((common.into(), None));
                }
                continue;
            }
            if key > *last && (!is_folder || self.is_key(&entry).await?) {
                found.push((key.clone(), Some((path.clone(), entry.clone()))));
            }
            if is_folder {
                let by_id = path.check_limits().is_err().then_some(entry);
                levels.push(self.enter(path, by_id, key, "", &query.after).await?);
            }
        }
        let has_more = found.len() > query.limit;
        found.truncate(query.limit);
        let entries = Vec::from_iter(found.iter().filter_map(|(_, entry)| entry.clone()));
        let mut observed = patiently(|| self.observe_all(entries.clone()))
            .await?
            .into_iter();
        Ok((
            found
                .into_iter()
                .map(|(key, entry)| Listed {
                    key,
                    object: entry.and_then(|_| observed.next()),
                })
                .collect(),
            has_more,
        ))
    }
}
