//! Changing permissions, of one entry or of a tree.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use tarn_proto::ids::RequestId;
use tarn_proto::v1::access_change::Change;
use tarn_proto::v1::{AccessChange, AccessProgress, Acl};
use tarn_proto::wire::{Found, PrepareAccess, SetAccess};
use tarn_proto::{Error, Path, Result, faults, limits};

use super::walk::Page;
use super::work::{Work, report};
use super::{FAN_OUT, Store, Ticket};

/// Few enough for a report to follow soon.
const FILES_AT_ONCE: usize = 8 * FAN_OUT;

/// `change` for the audit log, as the shell command that would ask for it.
fn describe(change: &AccessChange) -> String {
    let setfacl = |flag, acl: &Acl| {
        format!(
            "setfacl {flag} {}",
            Vec::from_iter(acl.entries.iter().map(ToString::to_string)).join(",")
        )
    };
    match &change.change {
        Some(Change::Mode(mode)) => format!("chmod {mode}"),
        Some(Change::Ownership(names)) => format!("chown {}:{}", names.owner, names.group),
        Some(Change::Modify(acl)) => setfacl("-m", acl),
        Some(Change::Remove(acl)) => setfacl("-x", acl),
        Some(Change::Replace(acl)) => setfacl("--set", acl),
        Some(Change::RemoveDefault(_)) => "setfacl -k".into(),
        Some(Change::RemoveAll(_)) | None => "setfacl -b".into(),
    }
}

impl Store {
    /// Changes an entry's owner, group, mode or ACL.
    pub async fn set_access(
        &self,
        ticket: Ticket,
        path: &Path,
        change: &AccessChange,
    ) -> Result<()> {
        change.check()?;
        self.detail(describe(change));
        self.apply_access(ticket, path, change).await
    }

    async fn apply_access(&self, ticket: Ticket, path: &Path, change: &AccessChange) -> Result<()> {
        let command = |intent| SetAccess {
            path: path.into(),
            change: change.clone(),
            intent,
        };
        self.change_inherited(ticket, path, command, |intent| PrepareAccess {
            intent,
            path: path.into(),
            change: change.clone(),
        })
        .await
    }

    /// Makes `change` to all that is at and below `top` and comes after `resume_after`, and reports how
    /// far that is.
    pub async fn set_access_below(
        self: Arc<Self>,
        top: Path,
        change: AccessChange,
        resume_after: Option<Path>,
    ) -> Result<impl Stream<Item = Result<AccessProgress>> + use<>> {
        change.check()?;
        self.detail(describe(&change));
        let found = self.lookup(&top).await?;
        let mut work = TreeChange {
            for_files: change.clone().for_files(),
            change,
            levels: Vec::new(),
            progress: AccessProgress::default(),
        };
        match resume_after {
            None => work.levels.push(Level {
                entries: [(top.clone(), found)].into(),
                folder: top,
                next: None,
            }),
            Some(last) if last == top || last.is_below(&top) => {
                // The rest of each folder on the way to it, and then all that is in it.
                let after = last
                    .names()
                    .map(|name| format!("{name}\0"))
                    .chain([String::new()])
                    .enumerate();
                let levels = after
                    .skip(top.names().count())
                    .map(|(depth, from)| Level::new(last.prefix(depth), from));
                work.levels.extend(levels);
                work.progress.reached = last.as_str().into();
            }
            Some(last) => return Err(Error::invalid(format!("{last}: is not in {top}"))),
        }
        Ok(report(self, work))
    }
}

/// A depth-first walk in order of name, so that one path says how far it is.
struct TreeChange {
    change: AccessChange,
    for_files: AccessChange,
    levels: Vec<Level>,
    progress: AccessProgress,
}

struct Level {
    folder: Path,
    entries: VecDeque<(Path, Found)>,
    /// Where its next page starts.
    next: Option<String>,
}

impl Level {
    fn new(folder: Path, from: String) -> Self {
        Self {
            folder,
            entries: VecDeque::new(),
            next: Some(from),
        }
    }
}

impl TreeChange {
    async fn apply(&self, store: &Store, (path, found): (Path, Found)) -> Result<()> {
        let change = if found.entry.folder {
            &self.change
        } else {
            &self.for_files
        };
        let apply = |access| change.apply(&store.caller, access, found.entry.folder).ok();
        match apply(found.access.clone()) {
            Some(after) if after == found.access => return Ok(()),
            // Resuming can meet an entry again.
            Some(after) if apply(after.clone()).is_some_and(|again| again != after) => {
                return Err(Error::invalid(
                    "doing this twice would differ from doing it once; do it in separate steps",
                )
                .about(path));
            }
            _ => {}
        }
        let ticket = Ticket {
            id: RequestId::random(),
            ring: found.ring,
        };
        store.apply_access(ticket, &path, change).await
    }

    /// Goes on past a refusal, and past what has vanished.
    fn note(&mut self, error: Error) -> Result<()> {
        if error.is_transient() {
            return Err(error);
        }
        if !error.is_absence() {
            self.progress.failed += 1;
            self.progress.failures.push(error.to_string());
            self.progress.failures.truncate(limits::FAILURES_NAMED);
        }
        Ok(())
    }
}

impl Work for TreeChange {
    type Total = AccessProgress;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let Some(level) = self.levels.last_mut() else {
            return Ok(false);
        };
        if level.entries.is_empty() {
            let Some(from) = level.next.take() else {
                return Ok(self.levels.pop().is_some());
            };
            match store.page(&level.folder, &from, limits::PAGE).await {
                Ok(page) => {
                    for child in page.children {
                        level
                            .entries
                            .push_back((level.folder.child(&child.name), child.found));
                    }
                    level.next = page.next;
                }
                Err(error) => self.note(error)?,
            }
            return Ok(true);
        }
        // Up to and with the next folder, whose entries come before the rest.
        let files = level
            .entries
            .iter()
            .take(FILES_AT_ONCE)
            .take_while(|(_, found)| !found.entry.folder)
            .count();
        let batch: Page = level
            .entries
            .drain(..level.entries.len().min(files + 1))
            .collect();
        let last = batch
            .last()
            .map(|(path, found)| (path.clone(), found.entry.folder));
        let outcomes: Vec<_> = stream::iter(batch)
            .map(|entry| self.apply(store, entry))
            .buffered(FAN_OUT)
            .collect()
            .await;
        self.progress.entries += outcomes.len() as u64;
        for error in outcomes.into_iter().filter_map(Result::err) {
            self.note(error)?;
        }
        if let Some((path, is_folder)) = last {
            self.progress.reached = path.as_str().into();
            if is_folder {
                self.levels.push(Level::new(path, String::new()));
            }
        }
        faults::point("access.advanced").await.map(|()| true)
    }

    fn total(&self) -> AccessProgress {
        self.progress.clone()
    }
}
