//! Tokens of an OpenID Connect provider, whose keys are found by discovery.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Header};
use parking_lot::Mutex;
use reqwest::{Certificate, Client, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tarn_proto::wire::pass::Provided;
use tarn_proto::{Error, Result, limits, names};
use tokio::time::Instant;

use super::tokens::{Identity, Issuer, refusal, unknown_key, validation};

/// How often the keys are fetched anyway.
const REFRESH: Duration = Duration::from_secs(300);
/// The least time between two fetches for keys that are unknown.
const PAUSE: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_DOCUMENT: usize = 1 << 20;

/// An OpenID Connect provider.
#[derive(Clone, Debug)]
pub struct OidcOptions {
    /// Its URL, exactly as its tokens give it.
    pub issuer: String,
    /// What they must be for.
    pub audience: String,
    /// The claim that names the user.
    pub user_claim: String,
    /// The claim that lists their groups.
    pub groups_claim: String,
    /// Authorities to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
}

pub struct Provider {
    options: OidcOptions,
    http: Client,
    /// The last that it has published, with their ids. They stand while it is out of reach.
    keys: Mutex<Vec<(Option<String>, DecodingKey)>>,
    /// When they were last asked for, and with what outcome.
    fetched: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

/// Each key by itself, since one of an unknown type must not spoil the rest.
#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Value>,
}

fn is_local(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost"
        || host
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whoever could change the keys on their way could be anyone.
fn safe_url(text: &str) -> Result<Url> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| url.scheme() == "https" || url.scheme() == "http" && is_local(url));
    url.ok_or_else(|| Error::invalid("the provider's URLs must be https, or http on loopback"))
}

impl Provider {
    pub fn new(options: OidcOptions) -> Result<Self> {
        let issuer = safe_url(&options.issuer).map_err(|error| error.about("oidc.issuer"))?;
        let mut http = Client::builder()
            .timeout(TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if let Some(file) = &options.ca_file {
            let certificates = std::fs::read(file)
                .ok()
                .and_then(|pem| Certificate::from_pem_bundle(&pem).ok())
                .filter(|all| !all.is_empty());
            http = http.tls_certs_only(
                certificates
                    .ok_or_else(|| Error::invalid("oidc.ca_file: holds no certificate in PEM"))?,
            );
        }
        if is_local(&issuer) {
            http = http.no_proxy();
        }
        let http = http
            .build()
            .map_err(|error| Error::invalid(format!("oidc: {error}")))?;
        Ok(Self {
            options,
            http,
            keys: Mutex::default(),
            fetched: Default::default(),
        })
    }

    pub fn issuer(&self) -> &str {
        &self.options.issuer
    }

    pub async fn verify(&self, token: &str, header: &Header) -> Result<Identity> {
        let OidcOptions {
            issuer,
            audience,
            user_claim,
            groups_claim,
            ..
        } = &self.options;
        let key = self.key(&header.kid).await?;
        let claims: Value =
            jsonwebtoken::decode(token, &key, &validation(header.alg, issuer, audience))
                .map_err(refusal)?
                .claims;
        let user = claims[user_claim]
            .as_str()
            .filter(|user| names::check_user(user).is_ok());
        let user = user.ok_or_else(|| {
            Error::unauthenticated(format!(
                "the token's claim {user_claim} is not a user's name"
            ))
        })?;
        let groups = claims[groups_claim]
            .as_array()
            .map_or(std::slice::from_ref(&claims[groups_claim]), Vec::as_slice);
        // No ACL can name the others.
        let groups = Vec::from_iter(
            groups
                .iter()
                .filter_map(Value::as_str)
                .filter(|group| names::check_user(group).is_ok())
                .map(str::to_owned),
        );
        limits::check(groups.len(), limits::GROUPS, "groups in the token")
            .map_err(|error| Error::unauthenticated(error.to_string()))?;
        let millis = |claim: &str| (claims[claim].as_f64().unwrap_or(0.0) * 1000.0) as u64;
        Ok(Identity {
            user: user.into(),
            job: None,
            serial: None,
            groups,
            expires: millis("exp"),
            issuer: Issuer::Provider(Provided {
                issued: millis("iat"),
                issuer: issuer.clone(),
                key_id: header.kid.clone(),
            }),
        })
    }

    /// The key with that id, which is fetched if it is unknown.
    pub async fn key(&self, wanted: &Option<String>) -> Result<DecodingKey> {
        let arrived = Instant::now();
        let find = || {
            let keys = self.keys.lock();
            keys.iter()
                .find(|(id, _)| id == wanted || wanted.is_none() && keys.len() == 1)
                .map(|(_, key)| key.clone())
        };
        if find().is_none() {
            self.fetch_since(arrived).await?;
        } else if let Ok(mut fetched) = self.fetched.try_lock()
            && fetched
                .as_ref()
                .is_none_or(|(when, _)| when.elapsed() > REFRESH)
        {
            // A known key waits for nobody else's fetch, and stands if this one fails.
            *fetched = Some((arrived, self.fetch().await));
        }
        find().ok_or_else(unknown_key)
    }

    /// The outcome of a fetch that began after the caller `arrived`. Those who wait together share one.
    async fn fetch_since(&self, arrived: Instant) -> Result<()> {
        let mut fetched = self.fetched.lock().await;
        let due = match &*fetched {
            Some((when, outcome)) if *when >= arrived => return outcome.clone(),
            Some((when, _)) => *when + PAUSE,
            None => arrived,
        };
        tokio::time::sleep_until(due).await;
        let when = Instant::now();
        // Noted first, or a caller who hangs up could have the next fetch follow at once.
        let slow = Error::unavailable("the identity provider was slow");
        *fetched = Some((when, Err(slow)));
        let outcome = self.fetch().await;
        *fetched = Some((when, outcome.clone()));
        outcome
    }

    async fn fetch(&self) -> Result<()> {
        let fetch = async {
            let url = format!(
                "{}/.well-known/openid-configuration",
                self.issuer().trim_end_matches('/')
            );
            let discovery: Discovery = self.get(&url).await?;
            if discovery.issuer != self.issuer() {
                return Err(Error::invalid("it calls itself another issuer"));
            }
            self.get::<KeySet>(&discovery.jwks_uri).await
        };
        let set = fetch.await.map_err(|error| {
            Error::unavailable(format!(
                "the identity provider's keys cannot be had: {error}"
            ))
        });
        let usable = |key: Value| {
            let jwk = serde_json::from_value::<Jwk>(key)
                .ok()
                .filter(|jwk| jwk.common.public_key_use != Some(PublicKeyUse::Encryption))?;
            // A shared secret that is published is none.
            let key = DecodingKey::from_jwk(&jwk)
                .ok()
                .filter(|key| key.family() != AlgorithmFamily::Hmac)?;
            Some((jwk.common.key_id, key))
        };
        let set =
            set.inspect_err(|error| tracing::warn!(%error, "cannot fetch the provider's keys"))?;
        *self.keys.lock() = set.keys.into_iter().filter_map(usable).collect();
        Ok(())
    }

    async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<T> {
        let response = self
            .http
            .get(safe_url(url)?)
            .send()
            .await
            .and_then(reqwest::Response::error_for_status);
        let mut response = response.map_err(Error::internal)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(Error::internal)? {
            body.extend_from_slice(&chunk);
            limits::check(body.len(), LONGEST_DOCUMENT, "bytes in its answer")?;
        }
        serde_json::from_slice(&body)
            .map_err(|_| Error::invalid("its answer is not what OpenID Connect describes"))
    }
}
