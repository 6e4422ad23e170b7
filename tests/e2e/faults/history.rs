//! What clients asked and were told, and whether some one order of it all explains the answers.
//!
//! Each folder is a small file system of its own: three names for files, and two for the folder itself.
//! A file is a list of records, each known by its number.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use porcupine_rs::{CheckResult, Model, Operation};
use tarn_client::ErrorKind::{self, *};

#[derive(Clone, Debug)]
pub enum Request {
    MakeFolder,
    /// Gives the folder its other name.
    MoveFolder,
    List,
    Put {
        file: usize,
        records: Vec<u32>,
        overwrite: bool,
        staged: bool,
    },
    Append {
        file: usize,
        record: u32,
        at: Option<usize>,
    },
    Read {
        file: usize,
    },
    Stat {
        file: usize,
    },
    Rename {
        from: usize,
        to: usize,
    },
    Concat {
        source: usize,
        target: usize,
    },
    Truncate {
        file: usize,
        records: usize,
    },
    Delete {
        file: usize,
    },
}

impl Request {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::List | Self::Read { .. } | Self::Stat { .. })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Done,
    /// An offset or a length, in records.
    Number(usize),
    Records(Vec<u32>),
    Names(Vec<usize>),
    Refused(ErrorKind),
}

#[derive(Clone, Debug)]
pub struct Call {
    /// Which of the folder's names it used.
    pub side: bool,
    pub request: Request,
    /// `None` if it may or may not have happened, then or at any later time.
    pub answer: Option<Answer>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Folder {
    side: Option<bool>,
    files: [Option<Vec<u32>>; 3],
}

impl Folder {
    fn apply(&mut self, side: bool, request: &Request) -> Result<Answer, ErrorKind> {
        if self.side != Some(side) && !matches!(request, Request::MakeFolder) {
            return Err(NotFound);
        }
        let files = &mut self.files;
        match *request {
            Request::MakeFolder => self.side = Some(side),
            Request::MoveFolder => self.side = Some(!side),
            Request::List => {
                return Ok(Answer::Names(
                    (0..files.len())
                        .filter(|file| files[*file].is_some())
                        .collect(),
                ));
            }
            Request::Put {
                file,
                overwrite: false,
                ..
            } if files[file].is_some() => return Err(AlreadyExists),
            Request::Put {
                file, ref records, ..
            } => files[file] = Some(records.clone()),
            Request::Append { file, record, at } => {
                let file = files[file].as_mut().ok_or(NotFound)?;
                if at.is_some_and(|at| at != file.len()) {
                    return Err(StaleOffset);
                }
                file.push(record);
                return Ok(Answer::Number(file.len() - 1));
            }
            Request::Read { file } => {
                return files[file].clone().map(Answer::Records).ok_or(NotFound);
            }
            Request::Stat { file } => {
                return Ok(Answer::Number(files[file].as_ref().ok_or(NotFound)?.len()));
            }
            Request::Rename { from, to } => files[to] = Some(files[from].take().ok_or(NotFound)?),
            Request::Concat { source, target } => {
                let source = files[source].take().ok_or(NotFound)?;
                let target = files[target].get_or_insert_default();
                target.extend(source);
                return Ok(Answer::Number(target.len()));
            }
            Request::Truncate { file, records } => {
                let file = files[file].as_mut().ok_or(NotFound)?;
                if records > file.len() {
                    return Err(InvalidArgument);
                }
                file.truncate(records);
            }
            Request::Delete { file } => drop(files[file].take().ok_or(NotFound)?),
        }
        Ok(Answer::Done)
    }
}

impl Model for Folder {
    type State = Self;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(before: &Self, call: &Call) -> (bool, Self) {
        let mut after = before.clone();
        let expected = after
            .apply(call.side, &call.request)
            .unwrap_or_else(Answer::Refused);
        (
            call.answer
                .as_ref()
                .is_none_or(|answer| *answer == expected),
            after,
        )
    }
}

pub struct Counts {
    pub calls: usize,
    /// The calls that have no known end.
    pub unknown: usize,
}

pub struct History {
    start: Instant,
    folders: Mutex<BTreeMap<usize, Vec<Operation<Folder>>>>,
    /// What is wrong whatever the order: wrong bytes, or lost ones.
    violations: Mutex<Vec<String>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            folders: Mutex::default(),
            violations: Mutex::default(),
        }
    }

    /// Microseconds since the start.
    pub fn now(&self) -> i64 {
        self.start.elapsed().as_micros() as i64
    }

    pub fn record(&self, folder: usize, client: usize, call_time: i64, call: Call) {
        let return_time = if call.answer.is_some() {
            self.now()
        } else {
            i64::MAX
        };
        let operation = Operation {
            client_id: Some(client as u32),
            call_time,
            return_time,
            op: call,
            metadata: None,
        };
        self.folders
            .lock()
            .entry(folder)
            .or_default()
            .push(operation);
    }

    pub fn violate(&self, what: String) {
        self.violations
            .lock()
            .push(format!("at {}: {what}", self.now()));
    }

    pub fn folders(&self) -> Vec<usize> {
        self.folders.lock().keys().copied().collect()
    }

    pub fn counts(&self) -> Counts {
        let folders = self.folders.lock();
        let calls = || folders.values().flatten();
        Counts {
            calls: calls().count(),
            unknown: calls().filter(|call| call.op.answer.is_none()).count(),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        if let Some(first) = self.violations.lock().first() {
            return Err(first.clone());
        }
        for (folder, calls) in self.folders.lock().iter() {
            match porcupine_rs::check_operations_timeout(calls, Duration::from_secs(120)) {
                CheckResult::Ok => {}
                CheckResult::Illegal => {
                    return Err(format!(
                        "the history of folder {folder} is not linearizable"
                    ));
                }
                CheckResult::Unknown => panic!("the checker gave up on folder {folder}"),
            }
        }
        Ok(())
    }

    /// One call a line: folder, client, call time, return time, and the call.
    pub fn text(&self) -> String {
        let mut text = String::new();
        for (folder, calls) in self.folders.lock().iter() {
            for call in calls {
                let client = call.client_id.unwrap();
                text += &format!(
                    "{folder} {client} {} {} {:?}\n",
                    call.call_time, call.return_time, call.op
                );
            }
        }
        for violation in self.violations.lock().iter() {
            text += &format!("{violation}\n");
        }
        text
    }
}
