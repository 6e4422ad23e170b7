//! What each format's first release has stored and sent is in tests/released, and has to work for ever.
//! docs/contributing.md says when to add to it.

mod data;
mod wire;

use std::path::{Path, PathBuf};

use tarn_proto::version::FORMAT;

fn folder_of(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/released/format-{format}"))
}

/// The folder of every format so far. The newest has one only once it is released.
fn folders() -> impl Iterator<Item = PathBuf> {
    let newest = Some(folder_of(FORMAT)).filter(|folder| folder.exists());
    (1..FORMAT).map(folder_of).chain(newest)
}

/// Where to record this format's `part`, if that was asked for and has not been done.
fn to_record(part: &str) -> Option<PathBuf> {
    let path = folder_of(FORMAT).join(part);
    let is_wanted = std::env::var_os("TARN_RECORD_RELEASE").is_some() && !path.exists();
    if !is_wanted {
        return None;
    }
    std::fs::create_dir_all(folder_of(FORMAT)).unwrap();
    Some(path)
}
