//! What a request requires of the object that it is about.

use s3s::dto::{ETagCondition, Timestamp};
use s3s::{S3Error, S3ErrorCode};

use super::errors::{Answer, refuse};
use super::objects::etag_of;
use super::{Call, timestamp};
use crate::doors::header;
use crate::store::{Condition, Observed, Store};

/// What a read or a copy requires of its object.
pub struct Preconditions {
    pub matches: Option<ETagCondition>,
    pub differs: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
}

impl Preconditions {
    /// An object that the client has already is refused with `unchanged`.
    pub fn check(&self, store: &Store, file: &Observed, unchanged: S3ErrorCode) -> Answer<()> {
        let etag = etag_of(store, file);
        let modified = timestamp(file.modified - file.modified % 1000);
        let is = |condition: &ETagCondition| {
            condition
                .as_etag()
                .is_none_or(|other| other.value() == etag.value())
        };
        if !self.matches.as_ref().map_or(
            self.unmodified_since
                .as_ref()
                .is_none_or(|since| modified <= *since),
            is,
        ) {
            return refuse(
                S3ErrorCode::PreconditionFailed,
                "the object is not the one that was asked for",
            );
        }
        if self.differs.as_ref().map_or(
            self.modified_since
                .as_ref()
                .is_some_and(|since| modified <= *since),
            is,
        ) {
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
