//! A bucket's keys, in the order of their bytes.
//!
//! That is not the order of a walk: the folder `a` stands for `a/`, which comes after `a-b` and `a.txt`. So a
//! folder that a listing passes is put aside until a name comes that is past its slash. To go on from a key, the
//! folders that would be aside there are looked up: each is named by a start of that key's name.

use std::collections::VecDeque;

use tarn_proto::wire::{FolderKind, Found};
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
    /// The next entry in order of key.
    async fn next(&mut self, store: &Store, page: usize) -> Result<Option<(String, Found)>> {
        loop {
            if self.page.is_empty()
                && let Some(from) = self.next.take()
            {
                let listing =
                    unless_absent(patiently(|| store.page(&self.path, &from, page)).await)?
                        .unwrap_or_default();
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
    async fn enter(&self, path: Path, key: String, stem: &str, after: &str) -> Result<Level> {
        let rest = after.strip_prefix(&key).unwrap_or_default();
        let (name, is_inside) = rest
            .split_once('/')
            .map_or((rest, false), |(name, _)| (name, true));
        let mut aside = Vec::new();
        let ends = name
            .match_indices(|letter| letter < '/')
            .map(|(end, _)| end)
            .chain(is_inside.then_some(name.len()));
        for folder in Vec::from_iter(
            ends.map(|end| &name[..end])
                .filter(|folder| folder.starts_with(stem)),
        ) {
            if let Ok(child) = Path::parse(&format!("{}/{folder}", path.as_str()))
                && let child = child.in_account(path.account())
                && !folder.is_empty()
                && let Some(found) = self.find_folder(&child).await?
            {
                aside.push((folder.to_owned(), found));
            }
        }
        // The character after the slash is 0.
        let from = if is_inside {
            format!("{name}0")
        } else {
            name.to_owned()
        };
        Ok(Level {
            path,
            key,
            stem: stem.into(),
            page: VecDeque::new(),
            next: Some(from.max(stem.into())),
            aside,
        })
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
            limits::PATH_BYTES,
            "bytes in a key",
        )?;
        let (key, stem) = query
            .prefix
            .split_at(query.prefix.rfind('/').map_or(0, |slash| slash + 1));
        let is_path = !key.starts_with('/') && !key.contains("//");
        let is_ahead = query.after.starts_with(key) || *query.after < *key;
        let top = match Path::parse(&format!("{}/{key}", bucket.as_str())) {
            Ok(top) if is_path && is_ahead => top.in_account(bucket.account()),
            _ => return Ok((Vec::new(), false)),
        };
        let mut found = Vec::<(String, Option<(Path, Found)>)>::new();
        if stem.is_empty()
            && *query.after < *key
            && let Some(folder) = self.find_folder(&top).await?
            && self.is_key(&folder).await?
        {
            found.push((key.into(), Some((top.clone(), folder))));
        }
        let mut levels = vec![self.enter(top, key.into(), stem, &query.after).await?];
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
                found.push((key.clone(), Some((path.clone(), entry))));
            }
            if is_folder {
                levels.push(self.enter(path, key, "", &query.after).await?);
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
