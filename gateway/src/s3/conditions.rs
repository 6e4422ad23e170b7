//! What a request requires of the object that it is about.

use s3s::dto::{ETagCondition, Timestamp};
use s3s::{S3Error, S3ErrorCode};

use super::errors::{Answer, refuse};
use super::objects::etag_of;
use super::{Call, timestamp};
use crate::messages::header;
use crate::store::{Condition, Observed, Store};

/// What a read or a copy requires of its object.
pub struct Preconditions {
    pub matches: Option<ETagCondition>,
    pub differs: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
}

/// What the input of either kind of copy requires of its source.
macro_rules! copy_preconditions {
    ($input:ident) => {
        Preconditions {
            matches: $input.copy_source_if_match,
            differs: $input.copy_source_if_none_match,
            modified_since: $input.copy_source_if_modified_since,
            unmodified_since: $input.copy_source_if_unmodified_since,
        }
    };
}
pub(super) use copy_preconditions;

impl Preconditions {
    /// An object that the client has already is refused with `unchanged`.
    pub fn check(&self, store: &Store, file: &Observed, unchanged: S3ErrorCode) -> Answer<()> {
        let etag = etag_of(store, file);
        // HTTP's dates have whole seconds.
        let modified = timestamp(file.modified - file.modified % 1000);
        let is = |condition: &ETagCondition| {
            condition
                .as_etag()
                .is_none_or(|other| other.value() == etag.value())
        };
        // A condition on the ETag overrides the one on the time.
        let is_wanted = match (&self.matches, &self.unmodified_since) {
            (Some(condition), _) => is(condition),
            (None, Some(since)) => modified <= *since,
            (None, None) => true,
        };
        let is_unchanged = match (&self.differs, &self.modified_since) {
            (Some(condition), _) => is(condition),
            (None, Some(since)) => modified <= *since,
            (None, None) => false,
        };
        if !is_wanted {
            return refuse(
                S3ErrorCode::PreconditionFailed,
                "the object is not the one that was asked for",
            );
        }
        if is_unchanged {
            let mut refusal = S3Error::with_message(unchanged, "the object has not changed");
            refusal.set_headers(
                etag.to_http_header()
                    .into_iter()
                    .map(|etag| (http::header::ETAG, etag))
                    .collect(),
            );
            return Err(refusal.into());
        }
        Ok(())
    }
}

impl Call {
    /// What a write requires.
    pub(super) fn condition(&self) -> Answer<Condition> {
        match (
            header(&self.headers, "if-match").map(str::trim),
            header(&self.headers, "if-none-match").map(str::trim),
        ) {
            (None, None)
                if !self.headers.contains_key("if-match")
                    && !self.headers.contains_key("if-none-match") =>
            {
                Ok(Condition::None)
            }
            (None, Some("*")) => Ok(Condition::Absent),
            (Some(etag), None) => Ok(Condition::Present(
                (etag != "*").then(|| etag.trim_matches('"').into()),
            )),
            _ => refuse(
                S3ErrorCode::NotImplemented,
                "a write takes either If-Match or If-None-Match: *",
            ),
        }
    }
}
