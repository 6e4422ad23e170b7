//! The tokens that a cluster issues: JWTs, signed with Ed25519.
//!
//! A signing key is derived from the cluster key and a salt, which is the token's `kid`. The map lists
//! the salts that count. One more always does, [`FOUNDING_SALT`], so that whoever has the cluster key
//! can get the first credentials, and new ones when all are lost.

use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::*;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::keys::Key;
use crate::v1::Role;
use crate::wire::{Caller, SigningKey};
use crate::{Error, Result, limits, names};

/// The `iss` of these tokens.
pub const ISSUER: &str = "tarn";
/// The salt of the key that signs [`founding`] tokens.
pub const FOUNDING_SALT: &[u8] = b"founding";
/// The user whom a cluster's first credentials are for.
pub const FIRST_USER: &str = "admin";
/// The longest life of a token.
pub const LONGEST_LIFE: Duration = Duration::from_secs(3650 * 86_400);
const FOUNDING_LIFE: Duration = Duration::from_secs(300);

/// What a token says. Times are in seconds, as in any JWT.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claims {
    /// [`ISSUER`].
    pub iss: String,
    /// The cluster's name.
    pub aud: String,
    /// The user.
    pub sub: String,
    /// When it was issued.
    pub iat: u64,
    /// When it expires.
    pub exp: u64,
    /// Its id: 64 random bits, in hexadecimal.
    pub jti: String,
    /// The account that it is for.
    pub account: String,
    /// The user's groups.
    pub groups: Vec<String>,
    /// The name of the user's role.
    pub role: String,
    /// The cluster's epoch and its map's version when it was issued, which revocations go by.
    pub moment: (u32, u64),
    /// For a job's token, which reaches nothing but its transient data: the job's id, in hexadecimal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub job: Option<String>,
}

impl Claims {
    /// For a token that is valid from now on.
    pub fn new(cluster: &str, caller: Caller, life: Duration, moment: (u32, u64)) -> Self {
        let now = crate::now();
        Self {
            iss: ISSUER.into(),
            aud: cluster.into(),
            iat: now / 1000,
            exp: (now + life.as_millis() as u64).div_ceil(1000),
            jti: format!("{:016x}", rand::random::<u64>()),
            role: caller.role().name().into(),
            sub: caller.user,
            account: caller.account,
            groups: caller.groups,
            moment,
            job: None,
        }
    }

    /// The token, signed with the key that has this `salt`.
    pub fn sign(&self, cluster_key: &Key, salt: &[u8]) -> Result<String> {
        let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
        let header = format!(r#"{{"typ":"JWT","alg":"EdDSA","kid":"{}"}}"#, encode(salt));
        let signed = format!(
            "{}.{}",
            encode(header.as_bytes()),
            encode(&serde_json::to_vec(self).map_err(Error::internal)?)
        );
        let signature = key_pair(cluster_key, salt)?.sign(signed.as_bytes());
        let token = format!("{signed}.{}", encode(signature.as_ref()));
        limits::check(token.len(), limits::TOKEN_BYTES, "bytes in a token").map(|()| token)
    }
}

fn key_pair(cluster_key: &Key, salt: &[u8]) -> Result<Ed25519KeyPair> {
    Ed25519KeyPair::from_seed_unchecked(cluster_key.derive("signing", &[salt]).expose())
        .map_err(Error::internal)
}

/// The public half of the key that has this `salt`.
pub fn signing_key(cluster_key: &Key, salt: &[u8]) -> Result<SigningKey> {
    let public = Bytes::copy_from_slice(key_pair(cluster_key, salt)?.public_key().as_ref());
    Ok(SigningKey {
        salt: Bytes::copy_from_slice(salt),
        public,
    })
}

/// An administrator's token that takes only the cluster key to make. Nothing can revoke it, so it lasts
/// five minutes.
pub fn founding(cluster: &str, cluster_key: &Key) -> Result<String> {
    let caller = Caller {
        account: names::DEFAULT_ACCOUNT.into(),
        user: FIRST_USER.into(),
        groups: Vec::new(),
        role: Role::Administrator.into(),
    };
    Claims::new(cluster, caller, FOUNDING_LIFE, (0, 0)).sign(cluster_key, FOUNDING_SALT)
}
