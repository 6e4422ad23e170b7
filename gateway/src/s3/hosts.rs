//! Buckets in host names: a request to `logs.DOMAIN` is about the bucket `logs`, and its whole path is the key.
//!
//! Any other host name may be a proxy's, so its requests have their bucket in the path. Such a request is refused only
//! if something shows that its client meant the first part of the name as a bucket.

use std::net::IpAddr;

use s3s::host::{S3Host, VirtualHost};
use s3s::path::S3Path;
use s3s::{S3Error, S3Result, s3_error};
use tarn_proto::transport;

use crate::store::Store;

/// What a request about a bucket may have in its query, and one for the list of buckets never has.
const BUCKET_PARAMETERS: [&str; 9] = [
    "list-type",
    "delimiter",
    "marker",
    "max-keys",
    "encoding-type",
    "location",
    "uploads",
    "versioning",
    "versions",
];

/// What the host of a request says about its bucket.
#[derive(Debug, PartialEq)]
pub enum Host<'a> {
    /// Nothing: it is an address, or a name of the gateway.
    Gateway,
    /// It is this bucket's name, followed by a name of the gateway.
    Bucket(&'a str),
    /// It is a name that the gateway does not know, which starts with this label.
    Unknown(&'a str),
}

/// The gateway's names, in lower case.
#[derive(Clone)]
pub struct Domains(Vec<String>);

impl Domains {
    pub fn new(names: &[String]) -> Self {
        // A certificate's `*.example.com` is as likely to cover a load balancer as buckets.
        let names = names.iter().filter(|name| !name.starts_with('*'));
        let names = names.map(|name| without_port(name).to_ascii_lowercase());
        Self(names.chain(["localhost".into()]).collect())
    }

    pub fn classify<'a>(&self, authority: &'a str) -> Host<'a> {
        let host = without_port(authority);
        let lower = host.to_ascii_lowercase();
        // A resolver's search list lets clients leave out the end of a name.
        let is_own = |name: &String| {
            let rest = name.strip_prefix(&lower);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        if host.starts_with('[') || host.parse::<IpAddr>().is_ok() || self.0.iter().any(is_own) {
            return Host::Gateway;
        }
        let buckets = self
            .0
            .iter()
            .filter_map(|name| lower.strip_suffix(name)?.strip_suffix('.'));
        match (buckets.map(str::len).min(), host.split_once('.')) {
            (Some(length), _) => Host::Bucket(&host[..length]),
            (None, Some((label, _))) => Host::Unknown(label),
            (None, None) => Host::Gateway,
        }
    }
}

fn without_port(authority: &str) -> &str {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    host.strip_suffix('.').unwrap_or(host)
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, authority: &'a str) -> S3Result<VirtualHost<'a>> {
        let host = VirtualHost::new(authority);
        Ok(match self.classify(authority) {
            Host::Bucket(bucket) => host.with_bucket(bucket),
            _ => host,
        })
    }
}

/// Refuses a request to an unknown host name if its first `label` was evidently meant as the bucket.
pub async fn require_path_style(
    store: &Store,
    label: &str,
    path: &S3Path,
    query: &str,
) -> S3Result<()> {
    let mut parameters = form_urlencoded::parse(query.as_bytes());
    let is_misread = match path {
        S3Path::Root => parameters.any(|(name, _)| BUCKET_PARAMETERS.contains(&&*name)),
        // Some SDKs name the operation that they mean.
        S3Path::Bucket { .. }
            if parameters.any(|(name, value)| name == "x-id" && value.ends_with("Object")) =>
        {
            true
        }
        S3Path::Bucket { bucket } | S3Path::Object { bucket, .. } => {
            **bucket != *label && has_entry(store, label, bucket).await
        }
    };
    if is_misread {
        Err(unknown_domain())
    } else {
        Ok(())
    }
}

/// Whether `bucket` is known to have a file or folder called `name`. A ring that is away stops no other request.
async fn has_entry(store: &Store, bucket: &str, name: &str) -> bool {
    let found = transport::within(transport::SILENCE, store.bucket_has(bucket, name)).await;
    found.unwrap_or(false)
}

fn unknown_domain() -> S3Error {
    s3_error!(
        InvalidRequest,
        "the host name seems to start with a bucket, but the rest is not among the gateway's s3.domains; \
         add the rest there, or the whole name if it is a proxy's, or have the client put the bucket in the path"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_what_stands_before_the_longest_name_of_the_gateway() {
        let names = [
            "example.com",
            "S3.example.com",
            "tarn-0.example.com.internal:7700",
            "*.corp.test",
        ];
        let domains = Domains::new(&names.map(Into::into));
        for (authority, expected) in [
            ("logs.localhost:7700", Host::Bucket("logs")),
            ("a.b.s3.Example.com.:443", Host::Bucket("a.b")),
            ("s3.example.com", Host::Gateway),
            ("tarn-0.example.com", Host::Gateway),
            ("10.0.0.1:7700", Host::Gateway),
            ("[::ffff:10.0.0.1]:7700", Host::Gateway),
            ("proxy", Host::Gateway),
            ("", Host::Gateway),
            ("lb.corp.test", Host::Unknown("lb")),
            ("logs.notexample.com", Host::Unknown("logs")),
        ] {
            assert_eq!(domains.classify(authority), expected, "{authority}");
        }
    }
}
