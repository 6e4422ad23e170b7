//! Taking in a body, and holding it to the length, MD5 and checksums that its request has given.

use std::collections::BTreeMap;

use base64::prelude::*;
use crc_fast::CrcAlgorithm;
use futures::{StreamExt, TryStreamExt};
use s3s::S3ErrorCode;
use s3s::crypto::{Checksum, Crc32, Crc32c, Crc64Nvme, Md5, Sha1, Sha256};
use tarn_proto::Path;
use tarn_proto::wire::{Digest, UploadedPart};

use super::Call;
use super::errors::{Answer, refuse};
use crate::messages::header;
use crate::store::{Body, Received};

const HEADER: &str = "x-amz-checksum-";
const MD5_BYTES: usize = 16;

/// By algorithm, in Base64.
pub type Checksums = BTreeMap<String, String>;

/// Sets the five fields that many of `s3s`'s outputs have.
macro_rules! with_checksums {
    ($output:expr, $checksums:expr) => {{
        let mut output = $output;
        output.checksum_crc32 = $checksums.get("crc32").cloned();
        output.checksum_crc32c = $checksums.get("crc32c").cloned();
        output.checksum_crc64nvme = $checksums.get("crc64nvme").cloned();
        output.checksum_sha1 = $checksums.get("sha1").cloned();
        output.checksum_sha256 = $checksums.get("sha256").cloned();
        output
    }};
}
pub(super) use with_checksums;

trait Hasher: Send {
    fn add(&mut self, bytes: &[u8]);
    fn finish(self: Box<Self>) -> String;
}

impl<C: Checksum + Send> Hasher for C {
    fn add(&mut self, bytes: &[u8]) {
        self.update(bytes);
    }

    fn finish(self: Box<Self>) -> String {
        BASE64_STANDARD.encode(self.finalize())
    }
}

fn hasher(algorithm: &str) -> Answer<Box<dyn Hasher>> {
    Ok(match algorithm {
        "crc32" => Box::new(Crc32::new()),
        "crc32c" => Box::new(Crc32c::new()),
        "crc64nvme" => Box::new(Crc64Nvme::new()),
        "sha1" => Box::new(Sha1::new()),
        "sha256" => Box::new(Sha256::new()),
        _ => {
            return refuse(
                S3ErrorCode::NotImplemented,
                "Tarn checks CRC32, CRC32C, CRC64NVME, SHA1 and SHA256",
            );
        }
    })
}

/// The checksums among some headers.
pub fn given(headers: &http::HeaderMap) -> Checksums {
    let mut checksums = Checksums::new();
    for (name, value) in headers {
        if let Some(algorithm) = name.as_str().strip_prefix(HEADER)
            && !["algorithm", "type", "mode"].contains(&algorithm)
        {
            let value = String::from_utf8_lossy(value.as_bytes());
            checksums.insert(algorithm.into(), value.into());
        }
    }
    checksums
}

/// The algorithms whose checksums are to come after the body.
fn promised(headers: &http::HeaderMap) -> Vec<String> {
    let names = header(headers, "x-amz-trailer").unwrap_or_default();
    names
        .to_ascii_lowercase()
        .split(',')
        .filter_map(|name| name.trim().strip_prefix(HEADER))
        .map(Into::into)
        .collect()
}

fn claimed_md5(headers: &http::HeaderMap) -> Answer<Option<Vec<u8>>> {
    let Some(text) = headers.get("content-md5") else {
        return Ok(None);
    };
    match BASE64_STANDARD.decode(text) {
        Ok(md5) if md5.len() == MD5_BYTES => Ok(Some(md5)),
        _ => refuse(
            S3ErrorCode::InvalidDigest,
            "Content-MD5 is 16 bytes in Base64",
        ),
    }
}

impl Call {
    /// A body for `path`, with its digest and the checksums that were asked for. With `staged`, it is in a staged file.
    pub(super) async fn take_in(
        &self,
        path: &Path,
        body: Body<'_>,
        staged: bool,
    ) -> Answer<(Received, Digest, Checksums)> {
        let mut expected = given(&self.headers);
        let promised = promised(&self.headers);
        let wish = header(&self.headers, "x-amz-checksum-algorithm").map(str::to_ascii_lowercase);
        let mut hashers = BTreeMap::new();
        for algorithm in expected.keys().chain(&promised).chain(&wish) {
            hashers.insert(algorithm.clone(), hasher(algorithm)?);
        }
        let claimed_md5 = claimed_md5(&self.headers)?;

        let mut md5 = Md5::new();
        let mut length = 0;
        let hashed = body.inspect_ok(|bytes| {
            md5.update(bytes);
            hashers.values_mut().for_each(|hasher| hasher.add(bytes));
            length += bytes.len() as u64;
        });
        let received = self
            .store
            .receive(path, hashed.boxed(), staged, true)
            .await?;

        // `s3s` takes a streamed body that stops between two chunks for a whole one.
        if header(&self.headers, "x-amz-decoded-content-length")
            .is_some_and(|declared| declared.parse() != Ok(length))
        {
            return refuse(
                S3ErrorCode::IncompleteBody,
                "the body is not as long as was declared",
            );
        }
        expected.extend(
            self.trailers
                .iter()
                .filter_map(|trailers| trailers.read(given))
                .flatten(),
        );
        if !promised.iter().all(|name| expected.contains_key(name)) {
            return refuse(
                S3ErrorCode::IncompleteBody,
                "the body lacks the trailer that was declared",
            );
        }
        let md5 = md5.finalize();
        let checksums = Checksums::from_iter(
            hashers
                .into_iter()
                .map(|(name, hasher)| (name, hasher.finish())),
        );
        if claimed_md5.is_some_and(|claimed| claimed != md5)
            || expected
                .iter()
                .any(|(name, value)| checksums.get(name) != Some(value))
        {
            return refuse(
                S3ErrorCode::BadDigest,
                "the body does not match its checksum",
            );
        }
        Ok((received, Digest::new(md5, length, 0), checksums))
    }
}

/// The digest of an object of `parts`.
pub fn joined(parts: &[&UploadedPart]) -> Digest {
    let md5 = Md5::checksum(&Vec::from_iter(
        parts.iter().flat_map(|part| part.digest.md5()),
    ));
    Digest::new(
        md5,
        parts.iter().map(|part| part.digest.length).sum(),
        parts.len() as u32,
    )
}

/// The checksum of the bytes of `parts`, from their own `sums`. Only a CRC can be had that way.
fn combined_crc(algorithm: &str, parts: &[&UploadedPart], sums: &[Vec<u8>]) -> Option<String> {
    let (crc, width) = match algorithm {
        "crc32" => (CrcAlgorithm::Crc32IsoHdlc, size_of::<u32>()),
        "crc32c" => (CrcAlgorithm::Crc32Iscsi, size_of::<u32>()),
        "crc64nvme" => (CrcAlgorithm::Crc64Nvme, size_of::<u64>()),
        _ => return None,
    };
    let mut total = 0;
    for (part, sum) in parts.iter().zip(sums) {
        let sum = sum
            .iter()
            .fold(0, |number, byte| number << 8 | u64::from(*byte));
        total = crc_fast::checksum_combine(crc, total, sum, part.digest.length);
    }
    let bytes = total.to_be_bytes();
    Some(BASE64_STANDARD.encode(&bytes[bytes.len() - width..]))
}

/// Requires that `value` is the checksum of an object of `parts`: that of its bytes, or that of the parts' checksums.
pub fn check_joined(parts: &[&UploadedPart], algorithm: &str, value: &str) -> Answer<()> {
    let sums: Option<Vec<_>> = parts
        .iter()
        .map(|part| BASE64_STANDARD.decode(part.checksums.get(algorithm)?).ok())
        .collect();
    let Some(sums) = sums else {
        return refuse(
            S3ErrorCode::InvalidRequest,
            "the object's checksum needs one of the same kind on every part",
        );
    };
    let mut composite = hasher(algorithm)?;
    composite.add(&sums.concat());
    let composite = composite.finish();
    if value == composite
        || value == format!("{composite}-{}", parts.len())
        || combined_crc(algorithm, parts, &sums).is_some_and(|whole| value == whole)
    {
        Ok(())
    } else {
        refuse(
            S3ErrorCode::BadDigest,
            "the parts do not match the object's checksum",
        )
    }
}
