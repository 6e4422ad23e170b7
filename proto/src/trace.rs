//! The id by which logs know a client's request, on every node that works for it.
//!
//! It belongs to the running task, so no function has to pass it on. Calls between nodes carry it, and a
//! task that is spawned for the request has to [`inherit`] it.

use std::fmt;

use crate::{Error, Result};

/// Where HTTP and gRPC have it.
pub const HEADER: &str = "x-request-id";
/// Room for a UUID.
const LONGEST: usize = 36;

tokio::task_local! {
    static CURRENT: Option<TraceId>;
}

/// What logs call a request. Unlike the ids that make a retry take effect once, it need not be unique.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TraceId {
    length: u8,
    bytes: [u8; LONGEST],
}

impl TraceId {
    /// Sixteen hexadecimal digits.
    pub fn random() -> Self {
        let bits = rand::random::<u64>();
        let mut bytes = [0; LONGEST];
        for (index, byte) in bytes[..16].iter_mut().enumerate() {
            *byte = b"0123456789abcdef"[(bits >> (4 * index)) as usize % 16];
        }
        Self { length: 16, bytes }
    }

    /// Takes only what can stand in a log or a header as it is.
    pub fn from_bytes(text: &[u8]) -> Option<Self> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
        let mut bytes = [0; LONGEST];
        bytes.get_mut(..text.len())?.copy_from_slice(text);
        (!text.is_empty() && text.iter().all(is_plain)).then_some(Self {
            length: text.len() as u8,
            bytes,
        })
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.length.into()]).unwrap_or_default()
    }

    /// Gives this id to all calls that `work` makes.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(Some(self), work)
    }
}

impl std::str::FromStr for TraceId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_bytes(text.as_bytes()).ok_or_else(|| {
            Error::invalid("a request id is 1 to 36 letters, digits, hyphens, underscores and dots")
        })
    }
}

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// That of the request which this task works for.
pub fn current() -> Option<TraceId> {
    CURRENT.try_with(|id| *id).ok().flatten()
}

/// Has `work` go by the present id, wherever it is polled.
pub fn inherit<F: Future>(work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(current(), work)
}

/// Runs one `step` of the work for a request.
pub fn within<T>(id: Option<TraceId>, step: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(id, step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_plain_and_short() {
        for text in ["a", "job_7.task-2", "123e4567-e89b-12d3-a456-426614174000"] {
            assert_eq!(text.parse::<TraceId>().unwrap().as_str(), text);
        }
        for text in ["", "a b", "a\nlevel=ERROR", "é", &"a".repeat(37)] {
            assert!(text.parse::<TraceId>().is_err(), "{text}");
        }
        let random = TraceId::random();
        assert_eq!(random.as_str().parse(), Ok(random));
    }
}
