//! The state of the cluster, what is wrong with it, and what has happened to it. None of this needs a quorum.

pub mod diagnosis;
pub mod disks;
pub mod events;
mod status;
pub mod survey;
mod troubles;
mod watch;

pub use self::status::Findings;
pub use self::watch::{Onsets, Watcher};
