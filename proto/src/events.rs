//! What has happened to nodes, rings, disks and storage accounts, for the log and for `tarn admin events`.
//!
//! Each node keeps its own events in a file of JSON lines, so recording and reading them needs no quorum. A thread of its
//! own writes that file, because an event may well be about a disk that hangs.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::text::Escaped;
use crate::v1::{Event, Severity};

const FILE: &str = "events.jsonl";
/// How many events a node keeps. Its file has up to twice as many.
const KEPT: usize = 2000;
/// Longer texts are cut, in characters.
const LONGEST_TEXT: usize = 500;
/// How many events may wait for the file. More are kept in memory only.
const QUEUE: usize = 256;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static JOURNAL: OnceLock<Journal> = OnceLock::new();

/// Keeps events in `node_folder` from now on. Until then they only go to the log.
pub fn open(node_folder: &Path) -> io::Result<()> {
    let journal = Journal::open(node_folder.join(FILE))?;
    JOURNAL.get_or_init(|| journal);
    Ok(())
}

/// Records a return or a change. The `text` names its subject, and is the same whichever node records it.
pub fn notice(text: impl AsRef<str>) {
    let line = Line::now(text.as_ref(), false);
    tracing::info!("{}", line.text);
    JOURNAL.get().inspect(|journal| journal.add(line));
}

/// As [`notice`], for a loss.
pub fn warning(text: impl AsRef<str>) {
    let line = Line::now(text.as_ref(), true);
    tracing::warn!("{}", line.text);
    JOURNAL.get().inspect(|journal| journal.add(line));
}

/// This node's events from the time `since` on, oldest first, without the node's name.
pub fn read(since: u64) -> Vec<Event> {
    JOURNAL
        .get()
        .map_or(Vec::new(), |journal| journal.read(since))
}

/// Blocks until the events so far are in the file, or for a moment if its disk hangs.
pub fn flush() {
    JOURNAL.get().inspect(|journal| journal.flush());
}

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    time: u64,
    warning: bool,
    text: String,
}

impl Line {
    fn now(text: &str, warning: bool) -> Self {
        Self {
            time: crate::now(),
            warning,
            text: format!("{:.LONGEST_TEXT$}", Escaped(text).to_string()),
        }
    }
}

enum Order {
    Write(Line),
    Flush(SyncSender<()>),
}

struct Journal {
    recent: Mutex<VecDeque<Line>>,
    orders: SyncSender<Order>,
}

impl Journal {
    fn open(file: PathBuf) -> io::Result<Self> {
        // A crash can leave half a line, and nothing here is worth refusing to start for.
        let stored = [previous(&file), file.clone()].map(|file| fs::read(file).unwrap_or_default());
        let lines = stored
            .iter()
            .flat_map(|bytes| bytes.split(|byte| *byte == b'\n'));
        let mut recent =
            VecDeque::from_iter(lines.filter_map(|line| serde_json::from_slice(line).ok()));
        recent.drain(..recent.len().saturating_sub(KEPT));
        let written = stored[1].iter().filter(|byte| **byte == b'\n').count();
        let is_torn = stored[1].last().is_some_and(|byte| *byte != b'\n');
        let (orders, queue) = sync_channel(QUEUE);
        let writer = Writer {
            file,
            written,
            is_torn,
        };
        std::thread::Builder::new()
            .name("events".into())
            .spawn(move || writer.run(queue))?;
        Ok(Self {
            recent: Mutex::new(recent),
            orders,
        })
    }

    fn add(&self, line: Line) {
        let mut recent = self.recent.lock();
        if recent.len() == KEPT {
            recent.pop_front();
        }
        recent.push_back(line.clone());
        self.orders.try_send(Order::Write(line)).ok();
    }

    fn read(&self, since: u64) -> Vec<Event> {
        let event = |line: &Line| Event {
            time: line.time,
            text: line.text.clone(),
            node: String::new(),
            severity: if line.warning {
                Severity::Warning
            } else {
                Severity::Notice
            }
            .into(),
        };
        let recent = self.recent.lock();
        recent
            .iter()
            .filter(|line| line.time >= since)
            .map(event)
            .collect()
    }

    fn flush(&self) {
        let (done, flushed) = sync_channel(1);
        if self.orders.try_send(Order::Flush(done)).is_ok() {
            flushed.recv_timeout(FLUSH_TIMEOUT).ok();
        }
    }
}

/// Where the file goes when it is full.
fn previous(file: &Path) -> PathBuf {
    file.with_added_extension("old")
}

struct Writer {
    file: PathBuf,
    /// The lines in the file.
    written: usize,
    /// Whether the file may end in half a line.
    is_torn: bool,
}

impl Writer {
    fn run(mut self, orders: Receiver<Order>) {
        for order in orders {
            match order {
                // The event is in the log and in memory even if this fails.
                Order::Write(line) => self.is_torn = self.write(&line).is_err(),
                Order::Flush(done) => drop(done.send(())),
            }
        }
    }

    fn write(&mut self, line: &Line) -> io::Result<()> {
        if self.written >= KEPT {
            self.written = 0;
            fs::rename(&self.file, previous(&self.file))?;
        }
        let start = if self.is_torn { "\n" } else { "" };
        let text = format!("{start}{}\n", serde_json::to_string(line)?);
        let mut file = File::options().create(true).append(true).open(&self.file)?;
        file.write_all(text.as_bytes())?;
        self.written += 1;
        file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(journal: &Journal) -> Vec<String> {
        journal
            .read(0)
            .into_iter()
            .map(|event| event.text)
            .collect()
    }

    #[test]
    fn events_outlast_a_restart_and_a_torn_line_and_stay_one_line_each() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join(FILE);
        let journal = Journal::open(file.clone()).unwrap();
        journal.add(Line::now("two\nlines", true));
        journal.flush();
        let mut torn = File::options().append(true).open(&file).unwrap();
        torn.write_all(b"{\"time\":1,\xff").unwrap();

        let journal = Journal::open(file.clone()).unwrap();
        journal.add(Line::now("later", false));
        journal.flush();
        assert_eq!(
            texts(&Journal::open(file).unwrap()),
            ["two\\nlines", "later"]
        );
    }

    #[test]
    fn only_the_latest_events_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join(FILE);
        let line = |number: usize| serde_json::to_string(&Line::now(&number.to_string(), false));
        fs::write(
            &file,
            String::from_iter((0..KEPT).map(|number| line(number).unwrap() + "\n")),
        )
        .unwrap();
        let journal = Journal::open(file.clone()).unwrap();
        journal.add(Line::now("last", false));
        journal.flush();
        assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 1);
        for kept in [texts(&journal), texts(&Journal::open(file).unwrap())] {
            assert_eq!(
                (kept.len(), &*kept[0], &*kept[KEPT - 1]),
                (KEPT, "1", "last")
            );
        }
    }
}
