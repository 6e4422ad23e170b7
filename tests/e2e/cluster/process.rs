//! Processes: their ports, their start and their end.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::EVENTUALLY;

/// The binary under test. `TARN_TEST_BINARY` names another build, to show that a test fails before a fix.
pub fn binary_under_test() -> PathBuf {
    let other = std::env::var_os("TARN_TEST_BINARY");
    other.map_or(env!("CARGO_BIN_EXE_tarn").into(), PathBuf::from)
}

/// A command of the binary under test.
pub fn tarn() -> Command {
    tarn_at(&binary_under_test())
}

/// A command of this `binary`, which sees none of the user's own configuration.
pub fn tarn_at(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command
        .env_remove("TARN_CONFIG")
        .env_remove("TARN_TOKEN")
        .env_remove("TARN_ACCOUNT")
        .env("XDG_DATA_HOME", "/nonexistent")
        .stdin(Stdio::null());
    command
}

/// A range of ports that no other test uses while this lives.
pub struct Ports {
    pub first: u16,
    _lock: File,
}

impl Ports {
    /// Below the range from which the kernel picks ports for outgoing connections.
    const ALL: Range<u16> = 12_000..32_000;
    const PER_TEST: usize = 200;
    /// So many of the first are tried, in case another program has them.
    const TRIED: u16 = 50;

    pub fn take() -> Self {
        let ports = Self::ALL.step_by(Self::PER_TEST).find_map(|first| {
            let lock =
                File::create(std::env::temp_dir().join(format!("tarn-test-ports-{first}"))).ok()?;
            let free = lock.try_lock().is_ok() && (first..first + Self::TRIED).all(is_free);
            free.then_some(Self { first, _lock: lock })
        });
        ports.expect("no free ports")
    }

    /// The address on loopback that is `offset` ports after the first.
    pub fn address(&self, offset: u16) -> String {
        format!("127.0.0.1:{}", self.first + offset)
    }
}

pub(super) fn is_free(port: u16) -> bool {
    TcpListener::bind(("127.0.0.1", port)).is_ok()
}

/// A process, killed with all its children when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(
            command
                .process_group(0)
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    /// Waits for the line that starts with `ready`.
    pub fn ready(mut self) -> Self {
        let mut output = BufReader::new(self.0.stdout.take().unwrap());
        let (sender, first_line) = mpsc::channel();
        std::thread::spawn(move || {
            let mut line = String::new();
            output.read_line(&mut line).unwrap();
            sender.send((line, output.into_inner())).ok();
        });
        let (line, output) = first_line
            .recv_timeout(EVENTUALLY)
            .expect("did not start in time");
        self.0.stdout = Some(output);
        assert!(line.starts_with("ready"), "did not start: {line:?}");
        self
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            kill_process_group(Pid::from_child(&self.0), Signal::KILL).ok();
            self.0.wait().ok();
        }
    }
}

pub fn appending(log: &Path) -> File {
    File::options().create(true).append(true).open(log).unwrap()
}

/// The one line that a command prints when it fails.
pub fn failure(output: Output) -> String {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        (output.status.code(), message.lines().count()),
        (Some(1), 1),
        "{message}"
    );
    assert!(output.stdout.is_empty());
    message
}
