//! Tarn's errors as S3's.

use http::{Response, StatusCode};
use s3s::{S3Error, S3ErrorCode, StdError};
use tarn_proto::{Error, ErrorKind};

/// Either kind of error, so that `?` takes both.
pub struct Refusal {
    pub error: S3Error,
    /// That of one of Tarn's own, which says more than a status can.
    pub kind: Option<ErrorKind>,
}

pub type Answer<T> = Result<T, Refusal>;

pub fn refuse<T>(code: S3ErrorCode, message: &'static str) -> Answer<T> {
    Err(S3Error::with_message(code, message).into())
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
        Self {
            error: refusal,
            kind: Some(error.kind()),
        }
    }
}

impl From<S3Error> for Refusal {
    fn from(error: S3Error) -> Self {
        Self { error, kind: None }
    }
}

impl From<Refusal> for S3Error {
    fn from(refusal: Refusal) -> Self {
        refusal.error
    }
}

/// Why a request's body has ended badly. One of Tarn's own errors keeps its kind on its way through `s3s`.
pub fn of_body(error: StdError) -> Error {
    let mut causes = std::iter::successors(Some(&*error as &dyn std::error::Error), |error| {
        error.source()
    });
    let own = causes.find_map(|cause| cause.downcast_ref::<Error>().cloned());
    own.unwrap_or_else(broken_body)
}

pub fn broken_body() -> Error {
    Error::invalid("the body has broken off, or does not match its signature")
}

/// For the audit log, if a refusal has no kind of its own.
pub fn kind_of(status: StatusCode) -> Option<ErrorKind> {
    Some(match status.as_u16() {
        ..400 => return None,
        403 => ErrorKind::PermissionDenied,
        404 => ErrorKind::NotFound,
        412 => ErrorKind::ConditionFailed,
        400..=499 | 501 => ErrorKind::InvalidArgument,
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
