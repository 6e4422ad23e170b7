//! The headers that say who calls, and about which account.

use std::sync::Arc;

use parking_lot::RwLock;
use tarn_proto::{Error, Result, limits, names, trace};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::Config;

/// The way to one gateway, for one caller.
pub type Connection = InterceptedService<Channel, Headers>;

/// What [`Credentials`] say at one moment.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Headers {
    authorization: Option<AsciiMetadataValue>,
    account: Option<AsciiMetadataValue>,
}

/// Clones share the token, so that a new one reaches all of them.
#[derive(Clone, Default)]
pub struct Credentials {
    authorization: Arc<RwLock<Option<AsciiMetadataValue>>>,
    account: Option<AsciiMetadataValue>,
}

impl Credentials {
    pub fn new(config: &Config) -> Result<Self> {
        let credentials = Self::of_token(&config.token.0)?;
        match config.account.as_str() {
            "" => Ok(credentials),
            account => credentials.in_account(account),
        }
    }

    pub fn in_account(&self, account: &str) -> Result<Self> {
        names::check_account(account)?;
        Ok(Self {
            account: account.parse().ok(),
            ..self.clone()
        })
    }

    pub fn headers(&self) -> Headers {
        Headers {
            authorization: self.authorization.read().clone(),
            account: self.account.clone(),
        }
    }

    pub fn of_token(token: &str) -> Result<Self> {
        let credentials = Self::default();
        credentials.set_token(token)?;
        Ok(credentials)
    }

    pub fn set_token(&self, token: &str) -> Result<()> {
        let token = token.trim();
        limits::check(token.len(), limits::TOKEN_BYTES, "bytes in a token")?;
        let mut value: AsciiMetadataValue = format!("Bearer {token}")
            .parse()
            .map_err(|_| Error::invalid("the token is not one line of text"))?;
        value.set_sensitive(true);
        *self.authorization.write() = (!token.is_empty()).then_some(value);
        Ok(())
    }
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (name, value) in [
            ("authorization", &self.authorization),
            (names::ACCOUNT_HEADER, &self.account),
        ] {
            if let Some(value) = value {
                request.metadata_mut().insert(name, value.clone());
            }
        }
        if let Some(id) = trace::current().and_then(|id| id.as_str().parse().ok()) {
            request.metadata_mut().insert(trace::HEADER, id);
        }
        Ok(request)
    }
}
