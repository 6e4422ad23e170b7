//! Faults that tests inject into a running node. Without the `faults` feature, all of this is empty.
//!
//! A test arms a fault by writing a file of its name into the node's `faults` folder.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use crate::{Error, Result};

static FOLDER: OnceLock<PathBuf> = OnceLock::new();

/// Looks for faults in the `faults` folder of `node_folder` from now on.
pub fn watch(node_folder: &Path) {
    FOLDER.get_or_init(|| node_folder.join("faults"));
}

fn armed(name: &str) -> Option<(PathBuf, String)> {
    let file = FOLDER
        .get()
        .filter(|_| cfg!(feature = "faults"))?
        .join(name);
    std::fs::read_to_string(&file)
        .ok()
        .map(|content| (file, content))
}

/// Whether a fault that lasts is armed.
pub fn is_on(name: &str) -> bool {
    armed(name).is_some()
}

/// The number in a fault's file, or 0.
pub fn number(name: &str) -> i64 {
    armed(name)
        .and_then(|(_, content)| content.parse().ok())
        .unwrap_or(0)
}

/// Blocks the thread for as long as the fault is armed, as a stalled disk would. Says so in the file `NAME.hit`.
pub fn stall(name: &str) {
    while let Some((file, _)) = armed(name) {
        std::fs::write(file.with_added_extension("hit"), "").ok();
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A place between two steps of a protocol. The first to come by while it is armed renames the file to
/// `NAME.hit`, and does what it says: `crash` the process, `fail`, or `pause` until that file is gone.
pub async fn point(name: &str) -> Result<()> {
    let Some((file, action)) = armed(name) else {
        return Ok(());
    };
    let hit = file.with_added_extension("hit");
    if std::fs::rename(file, &hit).is_err() {
        return Ok(());
    }
    match action.as_str() {
        #[cfg(feature = "faults")]
        "crash" => {
            rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)
                .map_err(Error::internal)
        }
        "pause" => {
            while hit.exists() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            Ok(())
        }
        _ => Err(Error::unavailable(format!("an injected fault at {name}"))),
    }
}
