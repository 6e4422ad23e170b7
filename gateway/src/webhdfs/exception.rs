//! Errors as HDFS gives them. Hadoop's client takes any other body for success.

use http::StatusCode;
use serde_json::{Value, json};
use tarn_proto::{Error, ErrorKind};

pub const IO: &str = "java.io.IOException";
pub const NOT_FOUND: &str = "java.io.FileNotFoundException";
pub const EXISTS: &str = "org.apache.hadoop.fs.FileAlreadyExistsException";
pub const BAD_PARENT: &str = "org.apache.hadoop.fs.ParentNotDirectoryException";
pub const NO_ATTRIBUTE: &str = "org.apache.hadoop.hdfs.protocol.XAttrNotFoundException";
pub const ILLEGAL: &str = "java.lang.IllegalArgumentException";
pub const HADOOP_ILLEGAL: &str = "org.apache.hadoop.HadoopIllegalArgumentException";
pub const UNSUPPORTED: &str = "java.lang.UnsupportedOperationException";
pub const ACL: &str = "org.apache.hadoop.hdfs.protocol.AclException";
pub const SECURITY: &str = "java.lang.SecurityException";
const DENIED: &str = "org.apache.hadoop.security.AccessControlException";

pub struct Exception {
    class: &'static str,
    pub cause: Error,
}

pub type Thrown<T> = Result<T, Exception>;

impl Exception {
    pub fn new(class: &'static str, message: impl Into<String>) -> Self {
        Self {
            class,
            cause: Error::invalid(message),
        }
    }

    pub fn status(&self) -> StatusCode {
        match (self.class, self.cause.kind()) {
            (NOT_FOUND, _) => StatusCode::NOT_FOUND,
            (ILLEGAL | HADOOP_ILLEGAL | UNSUPPORTED, _) => StatusCode::BAD_REQUEST,
            (_, ErrorKind::Unauthenticated) => StatusCode::UNAUTHORIZED,
            (_, ErrorKind::Internal) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::FORBIDDEN,
        }
    }

    pub fn json(&self) -> Value {
        // HdfsCLI looks for these words.
        let message = if self.class == NOT_FOUND {
            format!("File does not exist: {}", self.cause)
        } else {
            self.cause.to_string()
        };
        json!({"RemoteException": {"exception": self.class.rsplit('.').next(), "javaClassName": self.class, "message": message}})
    }
}

impl From<Error> for Exception {
    fn from(cause: Error) -> Self {
        use ErrorKind::*;
        let class = match cause.kind() {
            NotFound | NotAFile => NOT_FOUND,
            AlreadyExists => EXISTS,
            NotEmpty => "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException",
            InvalidArgument | LimitExceeded => ILLEGAL,
            Leased => "org.apache.hadoop.hdfs.protocol.AlreadyBeingCreatedException",
            // To HDFS, a file is a folder that cannot be entered.
            PermissionDenied | ReadOnly | NotAFolder => DENIED,
            Unauthenticated => SECURITY,
            QuotaExceeded => "org.apache.hadoop.hdfs.protocol.QuotaExceededException",
            // Only this attempt is sure to have changed nothing.
            Throttled => "org.apache.hadoop.ipc.RetriableException",
            _ => IO,
        };
        Self { class, cause }
    }
}

/// For the operations at which HDFS has another class for some kinds of error.
pub trait Recast<T> {
    fn recast(self, kinds: &[ErrorKind], class: &'static str) -> Thrown<T>;
}

impl<T, E: Into<Exception>> Recast<T> for Result<T, E> {
    fn recast(self, kinds: &[ErrorKind], class: &'static str) -> Thrown<T> {
        self.map_err(Into::into).map_err(|thrown| {
            if kinds.contains(&thrown.cause.kind()) {
                Exception { class, ..thrown }
            } else {
                thrown
            }
        })
    }
}
