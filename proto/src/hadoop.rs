//! What Hadoop's clients read: tokens, files of tokens, and Java's trust stores.

use aws_lc_rs::digest;
use base64::prelude::*;
use bytes::BufMut;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::{Error, Result};

/// The password of a [`trust_store`], which holds no secret.
pub const TRUST_STORE_PASSWORD: &str = "changeit";

/// A delegation token. Only its password counts, since clients rewrite the rest.
#[derive(Clone, Default, PartialEq)]
pub struct Token {
    /// Whose it is, for schedulers to read.
    pub identifier: Vec<u8>,
    /// The secret.
    pub password: Vec<u8>,
    /// With `service`, what a client picks it by.
    pub kind: Vec<u8>,
    /// The server's `host:port`.
    pub service: Vec<u8>,
}

/// Hadoop's variable-length integer, for one that is not negative.
fn put_number(out: &mut Vec<u8>, number: u64) {
    if number < 128 {
        return out.put_u8(number as u8);
    }
    let length = 8 - number.leading_zeros() as usize / 8;
    out.put_i8(-112 - length as i8);
    out.put_uint(number, length);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.put_slice(bytes);
}

fn take_bytes(input: &mut &[u8]) -> Option<Vec<u8>> {
    let length = match *input.split_off_first()? as i8 {
        short @ 0.. => short as usize,
        long @ -116..=-113 => input
            .split_off(..(-112 - long) as usize)?
            .iter()
            .fold(0, |length, byte| length << 8 | usize::from(*byte)),
        _ => return None,
    };
    input.split_off(..length).map(Into::into)
}

impl Token {
    /// One of `owner`'s, for WebHDFS over HTTP or HTTPS. Times are in milliseconds.
    pub fn new(
        owner: &str,
        renewer: &str,
        expires: u64,
        password: Vec<u8>,
        is_secure: bool,
    ) -> Self {
        let mut identifier = vec![0];
        for name in [owner, renewer, ""] {
            put_bytes(&mut identifier, name.as_bytes());
        }
        // The times of issue and of expiry, a sequence number and a key's id.
        for number in [crate::now(), expires, 0, 0] {
            put_number(&mut identifier, number);
        }
        let kind = if is_secure {
            "SWEBHDFS delegation"
        } else {
            "WEBHDFS delegation"
        };
        Self {
            identifier,
            password,
            kind: kind.into(),
            service: Vec::new(),
        }
    }

    /// Reads the form that URLs have.
    pub fn parse(text: &str) -> Result<Self> {
        let read = |mut input: &[u8]| {
            let [identifier, password, kind, service] =
                std::array::from_fn(|_| take_bytes(&mut input));
            Some(Self {
                identifier: identifier?,
                password: password?,
                kind: kind?,
                service: service?,
            })
        };
        let bytes = BASE64_URL_SAFE_NO_PAD
            .decode(text.trim_end_matches('='))
            .ok();
        bytes
            .as_deref()
            .and_then(read)
            .ok_or_else(|| Error::unauthenticated("that is not a delegation token"))
    }

    fn write(&self, out: &mut Vec<u8>) {
        for field in [&self.identifier, &self.password, &self.kind, &self.service] {
            put_bytes(out, field);
        }
    }

    /// The form that URLs have.
    pub fn to_url_string(&self) -> String {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// A file for `hadoop.token.files` that has the token for each of `services`.
    pub fn file(&self, services: &[String]) -> Vec<u8> {
        let mut out = b"HDTS\0".to_vec();
        put_number(&mut out, services.len() as u64);
        for service in services {
            put_bytes(&mut out, service.as_bytes());
            Self {
                service: service.as_bytes().into(),
                ..self.clone()
            }
            .write(&mut out);
        }
        // No secret keys follow.
        put_number(&mut out, 0);
        out
    }
}

/// A key store in the format JKS that trusts the certificates in `pem`.
pub fn trust_store(pem: &[u8]) -> Result<Vec<u8>> {
    const MAGIC: u32 = 0xfeed_feed;
    const VERSION: u32 = 2;
    const TRUSTED_CERTIFICATE: u32 = 2;
    let certificates = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| Error::invalid("holds no certificate in PEM"))?;
    let put_text = |out: &mut Vec<u8>, text: &str| {
        out.put_u16(text.len() as u16);
        out.put_slice(text.as_bytes());
    };
    let mut out = Vec::new();
    out.put_u32(MAGIC);
    out.put_u32(VERSION);
    out.put_u32(certificates.len() as u32);
    for (number, certificate) in certificates.iter().enumerate() {
        out.put_u32(TRUSTED_CERTIFICATE);
        put_text(&mut out, &format!("tarn-{number}"));
        out.put_u64(crate::now());
        put_text(&mut out, "X.509");
        out.put_u32(certificate.len() as u32);
        out.put_slice(certificate);
    }
    let password = Vec::from_iter(
        TRUST_STORE_PASSWORD
            .encode_utf16()
            .flat_map(u16::to_be_bytes),
    );
    // The format's own salt.
    let checksum = digest::digest(
        &digest::SHA1_FOR_LEGACY_USE_ONLY,
        &[&password[..], b"Mighty Aphrodite", &out].concat(),
    );
    out.put_slice(checksum.as_ref());
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_of_any_length_reads_back_and_no_part_of_one_does() {
        for length in [0, 127, 128, 255, 256, 70_000] {
            let token = Token::new("ann", "yarn", 1 << 40, vec![7; length], false);
            let text = token.to_url_string();
            assert!(Token::parse(&text).unwrap() == token);
            assert!((0..text.len().min(400) - 1).all(|end| Token::parse(&text[..end]).is_err()));
        }
    }
}
