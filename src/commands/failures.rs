//! Which failures end a command, and what the user is told to do about them.

use anyhow::{Result, anyhow};
use futures::{Stream, StreamExt};
use tarn_client::{Error, ErrorKind, TraceId};

/// Goes on after a path that fails, as the shell's tools do, unless the rest would fail too.
pub async fn each(outcomes: impl Stream<Item = Result<()>>) -> Result<()> {
    let mut outcomes = std::pin::pin!(outcomes);
    let mut failed = false;
    while let Some(outcome) = outcomes.next().await {
        let Err(error) = outcome else { continue };
        if failed && crate::is_closed_pipe(&error) {
            break;
        }
        if crate::is_closed_pipe(&error) || error.downcast_ref().is_some_and(Error::is_transient) {
            return Err(error);
        }
        crate::report(&error);
        failed = true;
    }
    if failed {
        Err(crate::Reported.into())
    } else {
        Ok(())
    }
}

/// Points to the nodes' logs, for a failure that they may explain.
pub fn with_id(error: anyhow::Error, id: TraceId) -> anyhow::Error {
    match error.downcast_ref().map(Error::kind) {
        Some(ErrorKind::Unavailable | ErrorKind::Internal | ErrorKind::DataLoss) => {
            anyhow!("{error:#} (request {id})")
        }
        _ => error,
    }
}

pub fn needs_recursive(path: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{path}: is a folder; add -r to include it")
}

pub fn add_force(error: Error) -> anyhow::Error {
    with_remedy(error, ErrorKind::AlreadyExists, "add -f to replace it")
}

/// Adds the `remedy` to an `error` of this `kind`.
pub fn with_remedy(error: Error, kind: ErrorKind, remedy: &str) -> anyhow::Error {
    if error.kind() == kind {
        Error::new(kind, format!("{error}; {remedy}"))
    } else {
        error
    }
    .into()
}
