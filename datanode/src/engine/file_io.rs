//! Reading, syncing and naming files. Bytes that are missing or unreadable are a `DataLoss`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use tarn_proto::{Error, Result, events, faults, metrics};

pub fn read(file: &File, position: u64, length: usize) -> Result<Bytes> {
    // Into memory that is not zeroed first, which would be one more pass over it.
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = position + bytes.len() as u64;
        match rustix::io::pread(file, spare_capacity(&mut bytes), at) {
            Ok(0) => return Err(unreadable(io::ErrorKind::UnexpectedEof.into())),
            Ok(_) | Err(Errno::INTR) => {}
            Err(code) => return Err(unreadable(code.into())),
        }
    }
    bytes.truncate(length);
    Ok(bytes.into())
}

pub fn read_into(file: &File, position: u64, bytes: &mut [u8]) -> Result<()> {
    file.read_exact_at(bytes, position).map_err(unreadable)
}

/// Tells the errors that are evidence of damage from those that say nothing about a replica.
pub fn unreadable(error: io::Error) -> Error {
    match Errno::from_io_error(&error) {
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            Error::data_loss("the replica's file is cut short")
        }
        // Writing a bad sector again makes the disk replace it. The other two are how file systems report corruption.
        Some(Errno::IO | Errno::UCLEAN | Errno::BADMSG) => {
            Error::data_loss("the disk cannot read the replica")
        }
        _ => error.into(),
    }
}

/// The fsync on which an acknowledgement rests.
pub fn sync(file: &File) -> io::Result<()> {
    metrics::FSYNCS.with_label_values(&["extents"]).inc();
    let outcome = if faults::is_on("fail-data-sync") {
        Err(Errno::IO.into())
    } else if faults::is_on("skip-data-sync") {
        Ok(())
    } else {
        file.sync_data()
    };
    outcome.inspect_err(record_failed_sync)
}

/// The write goes on with other nodes, so nothing else would tell of it. A bad disk fails many, and one event a minute is enough.
fn record_failed_sync(error: &io::Error) {
    static RECORDED: Mutex<Option<Instant>> = Mutex::new(None);
    let mut recorded = RECORDED.lock();
    if recorded.is_none_or(|when| when.elapsed() > Duration::from_mins(1)) {
        *recorded = Some(Instant::now());
        events::warning(format!("a data disk cannot sync a replica: {error}"));
    }
}

/// Gives a file its name, durably.
pub fn publish(draft: &Path, name: &Path) -> io::Result<()> {
    std::fs::rename(draft, name)?;
    sync_name(name)
}

/// Makes it durable that a file has this name.
pub fn sync_name(name: &Path) -> io::Result<()> {
    File::open(name.parent().unwrap_or(name))?.sync_all()
}

pub fn open_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}
