//! Tarn's errors as S3's.

use http::{Response, StatusCode};
use s3s::{S3Error, S3ErrorCode, StdError};
use tarn_proto::{Error, ErrorKind};

/// Either kind of error, so that `?` takes both.
pub struct Refusal(pub S3Error);

pub type Answer<T> = Result<T, Refusal>;

pub fn refuse<T>(code: S3ErrorCode, message: &'static str) -> Answer<T> {
    Err(Refusal(S3Error::with_message(code, message)))
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let (code, status) = match error.kind() {
            NotFound => (S3ErrorCode::NoSuchKey, None),
            LeaseLost => (S3ErrorCode::NoSuchUpload, None),
            NotEmpty => (S3ErrorCode::BucketNotEmpty, None),
            ConditionFailed => (S3ErrorCode::PreconditionFailed, None),
            InvalidArgument | LimitExceeded | NotAFolder | NotAFile | AlreadyExists => {
                (S3ErrorCode::InvalidArgument, None)
            }
            Unauthenticated | PermissionDenied | ReadOnly | KeyUnavailable | Sealed => {
                (S3ErrorCode::AccessDenied, None)
            }
            Leased => (S3ErrorCode::OperationAborted, None),
            QuotaExceeded => (
                S3ErrorCode::Custom("QuotaExceeded".into()),
                Some(StatusCode::FORBIDDEN),
            ),
            NoSpace => (
                S3ErrorCode::Custom("InsufficientStorage".into()),
                Some(StatusCode::INSUFFICIENT_STORAGE),
            ),
            Throttled => (S3ErrorCode::SlowDown, None),
            Unavailable | Changed => (S3ErrorCode::ServiceUnavailable, None),
            _ => (S3ErrorCode::InternalError, None),
        };
        let mut refusal = S3Error::with_message(code, error.to_string());
        if let Some(status) = status {
            refusal.set_status_code(status);
        }
        Self(refusal)
    }
}

impl From<S3Error> for Refusal {
    fn from(error: S3Error) -> Self {
        Self(error)
    }
}

impl From<Refusal> for S3Error {
    fn from(refusal: Refusal) -> Self {
        refusal.0
    }
}

/// Why a request's body has ended badly. One of Tarn's own errors keeps its kind on its way through `s3s`.
pub fn of_body(error: StdError) -> Error {
    let mut causes = std::iter::successors(Some(&*error as &dyn std::error::Error), |error| {
        error.source()
    });
    let own = causes.find_map(|cause| cause.downcast_ref::<Error>().cloned());
    own.unwrap_or_else(|| {
        Error::invalid("the body has broken off, or does not match its signature")
    })
}

/// For the audit log.
pub fn kind_of(status: StatusCode) -> Option<ErrorKind> {
    Some(match status.as_u16() {
        ..400 => return None,
        403 => ErrorKind::PermissionDenied,
        404 => ErrorKind::NotFound,
        412 => ErrorKind::ConditionFailed,
        400..500 => ErrorKind::InvalidArgument,
        503 => ErrorKind::Unavailable,
        507 => ErrorKind::NoSpace,
        _ => ErrorKind::Internal,
    })
}

/// For when not even an error can be written.
pub fn unanswerable() -> Response<s3s::Body> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    response
}
