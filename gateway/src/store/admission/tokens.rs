//! From a token to who has it. A signature is checked once; expiry and revocation, for every request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::*;
use bytes::Bytes;
use jsonwebtoken::errors::ErrorKind as Flaw;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use quick_cache::sync::Cache;
use serde::Deserialize;
use tarn_proto::peer::Peers;
use tarn_proto::token::{self, Claims};
use tarn_proto::v1::Role;
use tarn_proto::wire::pass::Provided;
use tarn_proto::wire::{Caller, ClusterMap, RevokedToken, SigningKey};
use tarn_proto::{Error, Result, keys, limits, names};

use super::oidc::Provider;
use crate::store::{Options, Store};

/// So that a key which the provider has withdrawn stops counting.
const VERIFY_AGAIN: Duration = Duration::from_secs(60);
/// How long a token that is newer than the map waits for that.
const MAP_DELAY: Duration = Duration::from_secs(2);
/// How long after its start a gateway waits for its map to be confirmed.
const FIRST_MAP_DELAY: Duration = Duration::from_secs(5);
/// How many tokens are remembered as verified.
const VERIFIED_TOKENS: usize = 4096;

/// What a token with a good signature says.
pub struct Identity {
    pub user: String,
    pub groups: Vec<String>,
    /// In milliseconds.
    pub expires: u64,
    pub issuer: Issuer,
    /// The job whose transient data is all that it reaches.
    pub job: Option<u64>,
    /// Of a delegation token that can be cancelled alone.
    pub serial: Option<u64>,
}

pub enum Issuer {
    Cluster {
        account: String,
        role: Role,
        id: u64,
        moment: (u32, u64),
        salt: Bytes,
    },
    Provider(Provided),
    /// Nobody: the gateway takes the name on trust.
    SelfProclaimed,
}

impl Identity {
    /// The account of a request that names none.
    pub fn home(&self) -> &str {
        match &self.issuer {
            Issuer::Cluster { account, .. } => account,
            _ => names::DEFAULT_ACCOUNT,
        }
    }

    pub fn require_unexpired(&self) -> Result<()> {
        if tarn_proto::now() < self.expires {
            Ok(())
        } else {
            Err(Error::unauthenticated("the token has expired"))
        }
    }

    pub fn token_id(&self) -> Option<u64> {
        match self.issuer {
            Issuer::Cluster { id, .. } => Some(id),
            _ => None,
        }
    }

    /// The role in the account `name`. Fails if the token has one there but was revoked.
    pub fn role_in(&self, map: &ClusterMap, name: &str) -> Result<Role> {
        let account = map.account(name);
        let revocation = account.and_then(|account| account.revoked_users.get(&self.user));
        let is_listed =
            |id: &u64| account.is_some_and(|account| account.revoked_tokens.contains_key(id));
        let (role, is_revoked) = match &self.issuer {
            Issuer::Cluster { account, .. } if account != name => (Role::Unspecified, false),
            Issuer::SelfProclaimed if name == names::DEFAULT_ACCOUNT => (Role::Member, false),
            Issuer::SelfProclaimed => (Role::Unspecified, false),
            Issuer::Cluster { role, salt, .. } if salt == token::FOUNDING_SALT => (*role, false),
            Issuer::Cluster {
                role,
                id,
                moment,
                salt,
                ..
            } => {
                let alone = is_listed(id);
                let with_all = revocation
                    .is_some_and(|since| *moment < (since.moment.epoch, since.moment.version));
                (
                    *role,
                    alone || with_all || map.signing_keys.iter().all(|key| key.salt != salt),
                )
            }
            Issuer::Provider(Provided { issued, .. }) => {
                let caller = Caller {
                    user: self.user.clone(),
                    groups: self.groups.clone(),
                    ..Caller::default()
                };
                let roles = account
                    .iter()
                    .flat_map(|account| &account.settings.roles)
                    .filter(|(principal, _)| caller.is(principal));
                let role = roles
                    .filter_map(|(_, role)| Role::try_from(*role).ok())
                    .max();
                (
                    role.unwrap_or_default(),
                    role.is_some() && revocation.is_some_and(|since| *issued <= since.time),
                )
            }
        };
        if is_revoked || self.serial.as_ref().is_some_and(is_listed) {
            Err(Error::unauthenticated("the token was revoked"))
        } else {
            Ok(role)
        }
    }
}

/// Says what is wrong with a token without repeating any of it.
pub fn refusal(error: jsonwebtoken::errors::Error) -> Error {
    Error::unauthenticated(match error.kind() {
        Flaw::InvalidSignature => "the token's signature is wrong",
        Flaw::InvalidAudience => "the token is for another audience",
        Flaw::ImmatureSignature => "the token is not valid yet",
        Flaw::MissingRequiredClaim(_) => {
            "the token lacks an issuer, an audience or a time of expiry"
        }
        _ => "the token is not a JWT that is signed as its issuer signs",
    })
}

fn unknown_issuer() -> Error {
    Error::unauthenticated("the token is from an unknown issuer")
}

pub fn unknown_key() -> Error {
    Error::unauthenticated("the token is signed with an unknown or retired key")
}

/// The checks that go with a signature.
pub fn validation(algorithm: Algorithm, issuer: &str, audience: &str) -> Validation {
    let mut validation = Validation::new(algorithm);
    validation.set_issuer(&[issuer]);
    validation.set_audience(&[audience]);
    validation.set_required_spec_claims(&["iss", "aud", "exp"]);
    // Expiry is checked for every request instead.
    validation.validate_exp = false;
    validation.validate_nbf = true;
    validation
}

/// Waits for the map of the `moment` at which a token was issued.
pub async fn catch_up_with(moment: (u32, u64), peers: &Peers) -> Result<()> {
    // Another gateway may have issued it just now, for an account or with a key that is as new.
    let mut maps = peers.watch_map();
    let is_new_enough = |map: &Arc<ClusterMap>| (peers.cluster().epoch, map.version) >= moment;
    let is_behind = tokio::time::timeout(MAP_DELAY, maps.wait_for(is_new_enough))
        .await
        .is_err();
    if is_behind
        && peers
            .map_confirmed()
            .is_none_or(|when| when.elapsed() > MAP_DELAY)
    {
        return Err(Error::unavailable(
            "the token is newer than what this gateway knows of the cluster",
        ));
    }

    Ok(())
}

/// What [`Identity::home`] will be if the token turns out to be good.
pub fn claimed_home(token: &str) -> String {
    let claims = jsonwebtoken::dangerous::insecure_decode::<Claims>(token)
        .ok()
        .map(|token| token.claims);
    claims
        .filter(|claims| claims.iss == token::ISSUER)
        .map_or(names::DEFAULT_ACCOUNT.into(), |claims| claims.account)
}

pub struct Tokens {
    cluster: String,
    founding_key: SigningKey,
    provider: Option<Provider>,
    started: Instant,
    /// By the token's digest.
    verified: Cache<[u8; 16], (Arc<Identity>, Instant)>,
}

/// What is read before the signature is checked, to find the key.
#[derive(Deserialize)]
struct Unverified {
    #[serde(default)]
    iss: String,
}

impl Tokens {
    pub fn new(options: &Options) -> Result<Self> {
        Ok(Self {
            cluster: options.cluster.clone(),
            founding_key: token::signing_key(&options.cluster_key, token::FOUNDING_SALT)?,
            provider: options
                .admission
                .oidc
                .clone()
                .map(Provider::new)
                .transpose()?,
            verified: Cache::new(VERIFIED_TOKENS),
            started: Instant::now(),
        })
    }

    /// Returns once the map can be gone by.
    pub async fn settle(&self, peers: &Peers) {
        // The map from before a restart lacks the revocations since. Without a quorum it has to do.
        while peers.map_confirmed().is_none() && self.started.elapsed() < FIRST_MAP_DELAY {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub async fn verify(&self, token: &str, peers: &Peers) -> Result<Arc<Identity>> {
        let digest = keys::digest(&[token.as_bytes()]);
        if let Some((identity, when)) = self.verified.get(&digest)
            && when.elapsed() < VERIFY_AGAIN
        {
            return Ok(identity);
        }
        let identity = Arc::new(Box::pin(self.check_signature(token, peers)).await?);
        self.verified
            .insert(digest, (identity.clone(), Instant::now()));
        Ok(identity)
    }

    /// For a pass, which repeats a token without its signature.
    pub async fn require_still_trusted(&self, token: &Provided) -> Result<()> {
        let provider = self
            .provider
            .as_ref()
            .filter(|provider| provider.issuer() == token.issuer);
        provider
            .ok_or_else(unknown_issuer)?
            .key(&token.key_id)
            .await
            .map(drop)
    }

    async fn check_signature(&self, token: &str, peers: &Peers) -> Result<Identity> {
        if token.len() > limits::TOKEN_BYTES {
            return Err(Error::unauthenticated(format!(
                "the token is longer than {} bytes",
                limits::TOKEN_BYTES
            )));
        }
        let unverified =
            jsonwebtoken::dangerous::insecure_decode::<Unverified>(token).map_err(refusal)?;
        match &self.provider {
            _ if unverified.claims.iss == token::ISSUER => {
                self.check_own(token, unverified.header.kid, peers).await
            }
            Some(provider) if unverified.claims.iss == provider.issuer() => {
                provider.verify(token, &unverified.header).await
            }
            _ => Err(unknown_issuer()),
        }
    }

    async fn check_own(&self, token: &str, kid: Option<String>, peers: &Peers) -> Result<Identity> {
        let salt = kid
            .and_then(|kid| BASE64_URL_SAFE_NO_PAD.decode(kid).ok())
            .ok_or_else(unknown_key)?;
        let moment = jsonwebtoken::dangerous::insecure_decode::<Claims>(token)
            .map_err(refusal)?
            .claims
            .moment;
        catch_up_with(moment, peers).await?;
        let map = peers.map();
        let key = map
            .signing_keys
            .iter()
            .chain([&self.founding_key])
            .find(|key| key.salt == salt)
            .ok_or_else(unknown_key)?;
        let validation = validation(Algorithm::EdDSA, token::ISSUER, &self.cluster);
        let claims: Claims =
            jsonwebtoken::decode(token, &DecodingKey::from_ed_der(&key.public), &validation)
                .map_err(refusal)?
                .claims;
        let (role, id) = claims
            .role
            .parse()
            .ok()
            .zip(u64::from_str_radix(&claims.jti, 16).ok())
            .ok_or_else(|| Error::unauthenticated("the token's role or id is not valid"))?;
        let issuer = Issuer::Cluster {
            account: claims.account,
            role,
            id,
            moment,
            salt: key.salt.clone(),
        };
        let job = claims
            .job
            .map(|id| {
                u64::from_str_radix(&id, 16)
                    .map_err(|_| Error::unauthenticated("the token's job is not valid"))
            })
            .transpose()?;
        Ok(Identity {
            user: claims.sub,
            job,
            serial: None,
            groups: claims.groups,
            expires: claims.exp.saturating_mul(1000),
            issuer,
        })
    }
}

impl Store {
    /// How to revoke a token that the cluster has issued for the caller's account.
    pub(in crate::store) async fn revocation_of(&self, token: &str) -> Result<RevokedToken> {
        let identity = self
            .admission
            .tokens
            .check_signature(token, &self.peers)
            .await;
        // The caller's own token is fine, which that kind of error would deny.
        match identity.map_err(|error| Error::invalid(error.to_string()))? {
            Identity {
                issuer:
                    Issuer::Cluster {
                        account,
                        role,
                        id,
                        salt,
                        ..
                    },
                expires,
                ..
            } if salt != token::FOUNDING_SALT => {
                if account == self.caller.account && role <= self.caller.role() {
                    Ok(RevokedToken { id, expires })
                } else {
                    Err(Error::denied(format!(
                        "permission denied: that token is for the role {} in the account {account}",
                        role.name()
                    )))
                }
            }
            _ => Err(Error::invalid(
                "that token cannot be revoked alone; revoke its user's",
            )),
        }
    }
}
