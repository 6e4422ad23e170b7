//! Rings without members: their rows as a checkpoint has them, and whoever answers calls from those.

use std::sync::Arc;

use futures::future::BoxFuture;

use crate::Result;
use crate::wire::checkpoint_directory::Run;
use crate::wire::{CheckpointDirectory, RingAnswer, RingCall, Rows};

/// All rings' rows at one instant.
pub trait FrozenRows: Send + Sync {
    /// Each ring's runs, in order of key.
    fn directory(&self) -> &CheckpointDirectory;

    /// The rows of one of those runs.
    fn read<'a>(&'a self, run: &'a Run) -> BoxFuture<'a, Result<Arc<Rows>>>;
}

/// Stands in for the leaders of all rings.
pub trait FrozenRings: Send + Sync {
    /// What a command changes stays in this process.
    fn answer(self: Arc<Self>, call: RingCall) -> BoxFuture<'static, Result<RingAnswer>>;
}
