//! Credentials for clients that cannot send a token: S3's access keys and WebHDFS's delegation tokens.
//!
//! Either has a *pass*, which repeats what a token says, so it expires and is revoked with that, and nothing is
//! stored. An access key's id is the pass in the clear, and its secret is derived from that and the cluster key. A
//! delegation token's password is the pass and a tag.

use std::sync::Arc;

use base64::prelude::*;
use prost::Message;
use tarn_proto::hadoop::Token;
use tarn_proto::ids::RequestId;
use tarn_proto::keys::TAG_BYTES;
use tarn_proto::v1::GetToolCredentialsResponse;
use tarn_proto::wire::change_account::Change;
use tarn_proto::wire::pass::Origin;
use tarn_proto::wire::{Caller, Moment, Pass, RevokedToken};
use tarn_proto::{Error, Result, limits, names};

use super::tokens::{self, Identity, Issuer};
use crate::store::{Gateway, Store};

const KEY_PREFIX: &str = "TARN";
/// In base64, these are the 40 characters of an AWS secret.
const SECRET_BYTES: usize = 30;
const DELEGATION: &str = "delegation";

/// How a request says who it is from.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    /// A JWT.
    Bearer(&'a str),
    /// A Hadoop token, as URLs have it.
    Delegation(&'a str),
    /// The id of an access key, whose signature the front door has checked.
    AccessKey(&'a str),
    /// Only a name, which the gateway is configured to believe.
    User(&'a str),
}

fn pass_in_key(id: &str) -> Option<Pass> {
    Pass::decode(
        &BASE64_URL_SAFE_NO_PAD
            .decode(id.strip_prefix(KEY_PREFIX)?)
            .ok()?[..],
    )
    .ok()
}

impl Gateway {
    /// The secret that goes with an access key's id, if that could be one.
    pub fn secret_of(&self, id: &str) -> Option<String> {
        pass_in_key(id)?;
        let secret = self
            .options
            .cluster_key
            .derive("access key", &[id.as_bytes()]);
        Some(BASE64_URL_SAFE_NO_PAD.encode(&secret.expose()[..SECRET_BYTES]))
    }

    /// The pass of a credential that has one.
    fn pass_in(&self, credential: Credential) -> Result<Option<Pass>> {
        let pass = match credential {
            Credential::Bearer(_) | Credential::User(_) => return Ok(None),
            Credential::AccessKey(id) => pass_in_key(id),
            Credential::Delegation(text) => {
                let password = Token::parse(text)?.password;
                let tagged = password
                    .split_last_chunk::<TAG_BYTES>()
                    .filter(|(pass, tag)| {
                        self.options
                            .cluster_key
                            .has_tagged(DELEGATION, &[pass], &tag[..])
                    });
                tagged.and_then(|(pass, _)| Pass::decode(pass).ok())
            }
        };
        pass.map(Some)
            .ok_or_else(|| Error::unauthenticated("the credentials are not from this cluster"))
    }

    /// The account that `credential` is for, should it turn out to be good.
    pub(super) fn home_of(&self, credential: Credential) -> Result<String> {
        Ok(match credential {
            Credential::Bearer(token) => tokens::claimed_home(token),
            other => self
                .pass_in(other)?
                .map_or(names::DEFAULT_ACCOUNT.into(), |pass| pass.caller.account),
        })
    }

    /// Who has `credential`, and the one account that it is for if it is a pass.
    pub(super) async fn identify(
        &self,
        credential: Credential<'_>,
    ) -> Result<(Arc<Identity>, Option<String>)> {
        self.admission.tokens.settle(&self.peers).await;
        let (identity, account) = match (credential, self.pass_in(credential)?) {
            (Credential::Bearer(token), _) => (
                self.admission.tokens.verify(token, &self.peers).await?,
                None,
            ),
            (Credential::User(user), _) if self.options.admission.trusts_user_names => {
                names::check_user(user)?;
                let identity = Identity {
                    user: user.into(),
                    groups: Vec::new(),
                    expires: u64::MAX,
                    issuer: Issuer::SelfProclaimed,
                    job: None,
                    serial: None,
                };
                (Arc::new(identity), None)
            }
            (_, Some(pass)) => (
                Arc::new(Box::pin(self.identity_in(pass.clone())).await?),
                Some(pass.caller.account),
            ),
            _ => {
                return Err(Error::unauthenticated(
                    "the request has only a user's name, and no token; `tarn env` prints one",
                ));
            }
        };
        identity.require_unexpired().map(|()| (identity, account))
    }

    async fn identity_in(
        &self,
        Pass {
            caller,
            expires,
            origin,
            provided,
            serial,
        }: Pass,
    ) -> Result<Identity> {
        let issuer = match origin {
            Some(Origin { id, moment, salt }) => {
                let moment = (moment.epoch, moment.version);
                tokens::catch_up_with(moment, &self.peers).await?;
                Issuer::Cluster {
                    role: caller.role(),
                    account: caller.account,
                    id,
                    moment,
                    salt,
                }
            }
            None => {
                let provided = provided.unwrap_or_default();
                self.admission
                    .tokens
                    .require_still_trusted(&provided)
                    .await?;
                Issuer::Provider(provided)
            }
        };
        Ok(Identity {
            user: caller.user,
            groups: caller.groups,
            expires,
            issuer,
            job: None,
            serial,
        })
    }
}

impl Store {
    /// The caller's pass, unless they have shown no token.
    fn pass(&self) -> Option<Pass> {
        let identity = &self.visit.as_ref()?.identity;
        let mut pass = Pass {
            caller: Caller::clone(&self.caller),
            expires: identity.expires,
            origin: None,
            provided: None,
            serial: identity.serial,
        };
        match &identity.issuer {
            // An administrator looks at other accounts, but their files stay closed.
            Issuer::Cluster { account, .. } if *account != self.caller.account => return None,
            Issuer::Cluster {
                id,
                moment: (epoch, version),
                salt,
                ..
            } => {
                pass.origin = Some(Origin {
                    id: *id,
                    moment: Moment {
                        epoch: *epoch,
                        version: *version,
                    },
                    salt: salt.clone(),
                })
            }
            Issuer::Provider(provided) => pass.provided = Some(provided.clone()),
            Issuer::SelfProclaimed => return None,
        }
        Some(pass)
    }

    fn token_of(&self, pass: &Pass, renewer: &str) -> String {
        let mut password = pass.encode_to_vec();
        password.extend(self.options.cluster_key.tag(DELEGATION, &[&password]));
        Token::new(
            &self.caller.user,
            renewer,
            pass.expires,
            password,
            self.options.is_secure,
        )
        .to_url_string()
    }

    /// A delegation token that is as good as what the caller has shown.
    pub fn delegation(&self) -> Option<String> {
        self.pass().map(|pass| self.token_of(&pass, ""))
    }

    /// One that can be cancelled alone. It cannot be had for another such, which would outlive that.
    pub fn cancellable_delegation(&self, renewer: &str) -> Result<Option<String>> {
        let Some(mut pass) = self.pass() else {
            return Ok(None);
        };
        if pass.serial.is_some() {
            return Err(Error::denied(
                "permission denied: that delegation token cannot be used to get another",
            ));
        }
        pass.serial = Some(rand::random());
        pass.expires = pass
            .expires
            .min(tarn_proto::now() + limits::DELEGATION_LIFE.as_millis() as u64);
        Ok(Some(self.token_of(&pass, renewer)))
    }

    /// Has the caller's delegation token refused from now on.
    pub async fn cancel_delegation(&self) -> Result<()> {
        match self.pass() {
            Some(Pass {
                serial: Some(id),
                expires,
                ..
            }) => {
                self.change_own(
                    RequestId::random(),
                    Change::RevokeToken(RevokedToken { id, expires }),
                )
                .await
            }
            _ => Err(Error::denied(
                "permission denied: that delegation token ends only with the token that it stands for",
            )),
        }
    }

    /// When the caller's credential expires.
    pub fn expiry(&self) -> u64 {
        self.visit
            .as_ref()
            .map_or(0, |visit| visit.identity.expires)
    }

    /// What stands for the caller's token at the other front doors, for at most `life_ms` unless that is 0.
    pub fn tool_credentials(&self, life_ms: u64) -> Result<GetToolCredentialsResponse> {
        let mut pass = self.pass().ok_or_else(|| {
            Error::denied(format!(
                "permission denied: that takes a token for the account {}",
                self.caller.account
            ))
        })?;
        if life_ms > 0 {
            pass.expires = pass.expires.min(tarn_proto::now().saturating_add(life_ms));
        }
        let access_key_id = format!(
            "{KEY_PREFIX}{}",
            BASE64_URL_SAFE_NO_PAD.encode(pass.encode_to_vec())
        );
        Ok(GetToolCredentialsResponse {
            secret_access_key: self.secret_of(&access_key_id).unwrap_or_default(),
            delegation: self.token_of(&pass, ""),
            access_key_id,
        })
    }
}
