//! The one error vocabulary, and its forms between nodes and in the public API.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::descriptors;
pub use crate::v1::ErrorKind;
use crate::v1::Failure;
use crate::wire::Fault;
pub use crate::wire::fault::Obstacle;

const KIND_TRAILER: &str = "tarn-error";
const LENGTH_TRAILER: &str = "tarn-length";
/// gRPC's own, so that clients in other languages obey it if they retry.
const DELAY_TRAILER: &str = "grpc-retry-pushback-ms";

/// A result whose error is Tarn's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong: a [kind](ErrorKind) for programs and one line for people.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Error(Box<Fault>);

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Fault {
            kind: kind.into(),
            message: message.into(),
            ..Fault::default()
        }
        .into()
    }

    /// An error about `subject`, usually a path, in the words that always go with `kind`.
    pub fn at(subject: impl Display, kind: ErrorKind) -> Self {
        let cause = match kind {
            ErrorKind::NotFound => "no such file or folder",
            ErrorKind::AlreadyExists => "already exists",
            ErrorKind::NotAFolder => "is a file, not a folder",
            ErrorKind::NotAFile => "is a folder, not a file",
            ErrorKind::NotEmpty => "the folder is not empty",
            ErrorKind::Sealed => "the file is sealed, so its content cannot change",
            ErrorKind::Leased => "another writer holds the lease; wait until it closes the file",
            ErrorKind::LeaseLost => "was closed, or expired, or its file was deleted or replaced",
            ErrorKind::ConditionFailed => "is not at the required version",
            ErrorKind::Changed => "was truncated, moved or concatenated meanwhile; open it again",
            other => other.as_str_name(),
        };
        Self::new(kind, format!("{subject}: {cause}"))
    }

    /// The request makes no sense.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    /// Trying again may help.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    /// The caller may not.
    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::PermissionDenied, message)
    }

    /// The caller has not shown who it is.
    pub fn unauthenticated(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unauthenticated, message)
    }

    /// The caller is to try again after `delay`.
    pub fn throttled(cause: impl Display, delay: Duration) -> Self {
        let millis = delay.as_millis() as u64 + 1;
        let mut error = Self::new(
            ErrorKind::Throttled,
            format!("{cause}; try again in {millis} ms"),
        );
        error.0.retry_after_ms = Some(millis);
        error
    }

    /// Stored bytes are damaged or gone.
    pub fn data_loss(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::DataLoss, message)
    }

    /// Something that should not happen did.
    pub fn internal(cause: impl Display) -> Self {
        Self::new(ErrorKind::Internal, cause.to_string())
    }

    /// An append named `offset` in a file of `length` bytes.
    pub fn stale_offset(offset: u64, length: u64) -> Self {
        let message = format!("cannot append at offset {offset}: the file's length is {length}");
        let mut error = Self::new(ErrorKind::StaleOffset, message);
        error.0.length = Some(length);
        error
    }

    /// The request can go ahead once `obstacle` is out of the way.
    #[doc(hidden)]
    pub fn blocked(obstacle: Obstacle) -> Self {
        let mut error = Self::unavailable(match obstacle {
            Obstacle::NotLeader(_) => "it has no leader in reach",
            Obstacle::Locked(_) => "another operation is changing the file",
            Obstacle::LiveTails(_) => "the file is being appended to",
            Obstacle::IdExpired(_) => "an id was used after its lease ended",
            Obstacle::Elsewhere(_) | Obstacle::PassedOn(_) => "it is moving to another ring",
            Obstacle::Pinned(_) => "other operations are changing files in the folder",
            Obstacle::SpansRings(_) => "it involves several rings",
        });
        error.0.obstacle = Some(obstacle);
        error
    }

    /// Someone took the gateway that ran an intent for dead, and aborted that.
    #[doc(hidden)]
    pub fn rolled_back() -> Self {
        Self::unavailable("the operation stalled and was rolled back")
    }

    /// The ring that was asked does not hold it, and does not know which does.
    #[doc(hidden)]
    pub fn elsewhere() -> Self {
        Self::blocked(Obstacle::Elsewhere(Default::default()))
    }

    /// Whether another ring than the one that was asked holds it.
    #[doc(hidden)]
    pub fn is_elsewhere(&self) -> bool {
        matches!(self.obstacle(), Some(Obstacle::Elsewhere(_)))
    }

    /// Puts `subject` in front of the message.
    #[must_use]
    pub fn about(mut self, subject: impl Display) -> Self {
        self.0.message = format!("{subject}: {}", self.0.message);
        self
    }

    /// What kind of error this is, and so what to do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// Whether a path leads to nothing: a name on it is missing, or is a file's where a folder is needed.
    pub fn is_absence(&self) -> bool {
        matches!(self.kind(), ErrorKind::NotFound | ErrorKind::NotAFolder)
    }

    /// With [`ErrorKind::StaleOffset`], the file's real length.
    pub fn length(&self) -> Option<u64> {
        self.0.length
    }

    /// With [`ErrorKind::Throttled`], how long to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after_ms.map(Duration::from_millis)
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unavailable | ErrorKind::Throttled)
    }

    /// What stands in the way, if the node that called can remove it.
    #[doc(hidden)]
    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.0.obstacle.as_ref()
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self(Box::new(fault))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        *error.0
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let Fault {
            kind,
            message,
            length,
            retry_after_ms,
            ..
        } = error.into();
        Self {
            kind,
            message,
            length,
            retry_after_ms,
        }
    }
}

impl From<Failure> for Error {
    fn from(
        Failure {
            kind,
            message,
            length,
            retry_after_ms,
        }: Failure,
    ) -> Self {
        Fault {
            kind,
            message,
            length,
            retry_after_ms,
            obstacle: None,
        }
        .into()
    }
}

impl From<prost::DecodeError> for Error {
    fn from(error: prost::DecodeError) -> Self {
        Self::internal(error)
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        if error.is_cancelled() {
            Self::unavailable("shutting down")
        } else {
            Self::internal(error)
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(ours) => ours,
            Err(error) if descriptors::ran_out(&error) => {
                descriptors::note_shortage("it could not open a file");
                Self::unavailable(error.to_string())
            }
            Err(error) => match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    Self::new(ErrorKind::NoSpace, "the disk is full")
                }
                io::ErrorKind::OutOfMemory => Self::unavailable(error.to_string()),
                _ => Self::internal(error),
            },
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::InvalidArgument => io::ErrorKind::InvalidInput,
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::QuotaExceeded => io::ErrorKind::QuotaExceeded,
            ErrorKind::PermissionDenied | ErrorKind::Unauthenticated => {
                io::ErrorKind::PermissionDenied
            }
            ErrorKind::DataLoss => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let code = match error.kind() {
            Internal => Code::Internal,
            NotFound => Code::NotFound,
            AlreadyExists => Code::AlreadyExists,
            NotAFolder | NotAFile | NotEmpty | StaleOffset | Sealed | Leased | ConditionFailed
            | KeyUnavailable | ReadOnly => Code::FailedPrecondition,
            InvalidArgument => Code::InvalidArgument,
            LimitExceeded => Code::OutOfRange,
            LeaseLost | Changed => Code::Aborted,
            Unavailable => Code::Unavailable,
            NoSpace | Throttled | QuotaExceeded => Code::ResourceExhausted,
            Unauthenticated => Code::Unauthenticated,
            PermissionDenied => Code::PermissionDenied,
            DataLoss => Code::DataLoss,
            RetryExpired => Code::DeadlineExceeded,
        };
        let mut status = Status::new(code, error.to_string());
        let trailers = status.metadata_mut();
        trailers.insert(
            KIND_TRAILER,
            MetadataValue::from_static(error.kind().as_str_name()),
        );
        if let Some(length) = error.length() {
            trailers.insert(LENGTH_TRAILER, length.into());
        }
        if let Some(millis) = error.0.retry_after_ms {
            trailers.insert(DELAY_TRAILER, millis.into());
        }
        status
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let trailer = |name| {
            status
                .metadata()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        let kind = match (trailer(KIND_TRAILER), status.code()) {
            (Some(name), _) => ErrorKind::from_str_name(name).unwrap_or(ErrorKind::Internal),
            (None, Code::OutOfRange) => ErrorKind::LimitExceeded,
            (None, Code::Unimplemented) => ErrorKind::Internal,
            (None, _) => return Self::unavailable(root_cause(&status)),
        };
        let mut error = Self::new(kind, status.message());
        error.0.length = trailer(LENGTH_TRAILER).and_then(|length| length.parse().ok());
        error.0.retry_after_ms = trailer(DELAY_TRAILER).and_then(|millis| millis.parse().ok());
        error
    }
}

impl From<tonic::transport::Error> for Error {
    fn from(error: tonic::transport::Error) -> Self {
        // A handshake that was refused will be so again.
        let cause = deepest(&error);
        cause
            .downcast_ref::<Self>()
            .cloned()
            .unwrap_or_else(|| Self::unavailable(cause.to_string()))
    }
}

/// The transport wraps "connection refused" in several layers that say nothing.
fn root_cause(status: &Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => deepest(source).to_string(),
        None => status.message().to_owned(),
    }
}

fn deepest<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    error.source().map_or(error, deepest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kind_message_and_length_survive_grpc_and_io() {
        let error = Error::stale_offset(3, 7).about("/é");
        assert_eq!(Error::from(Status::from(error.clone())), error);
        assert_eq!(Error::from(io::Error::from(error.clone())), error);
        assert_eq!(error.length(), Some(7));
    }

    #[test]
    fn a_status_from_the_transport_is_transient() {
        assert!(Error::from(Status::internal("h2 protocol error")).is_transient());
    }
}
