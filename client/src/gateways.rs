//! What all clones of a client know of the gateways: how to reach each, and which have failed lately.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::select_ok;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tarn_proto::hints::Hints;
use tarn_proto::transport::{self, Guard};
use tarn_proto::{Error, Result};
use tonic::transport::{Channel, Endpoint};

use crate::Config;
use crate::lines::Lines;

/// How long a gateway that failed is passed over, if a call would merely prefer it.
const SHUN: Duration = Duration::from_secs(10);
/// The least time for the first connection. It is tried at all gateways at once and never again, so a busy machine must not fail it.
const FIRST_CONNECT: Duration = Duration::from_secs(5);

pub struct Gateways {
    pub config: Config,
    guard: Guard,
    pub hints: Hints,
    pub lines: Lines,
    channels: Mutex<HashMap<String, Channel>>,
    failures: Mutex<HashMap<String, Instant>>,
}

impl Gateways {
    pub async fn connect(mut config: Config) -> Result<Self> {
        if config.gateways.is_empty() {
            return Err(Error::invalid("the configuration lists no gateways"));
        }
        let listed = config.gateways.join(", ");
        // Each client keeps to one gateway, and the clients spread over all.
        config.gateways.shuffle(&mut rand::rng());
        let gateways = Self {
            guard: config.guard()?,
            config,
            hints: Hints::default(),
            lines: Lines::default(),
            channels: Mutex::default(),
            failures: Mutex::default(),
        };
        let patience = gateways.config.ping_timeout.0.max(FIRST_CONNECT);
        let endpoints: Vec<_> = gateways
            .config
            .gateways
            .iter()
            .map(|address| Ok(gateways.endpoint(address)?.connect_timeout(patience)))
            .collect::<Result<_>>()?;
        let attempts = endpoints
            .iter()
            .map(|endpoint| gateways.guard.connect(endpoint).boxed());
        match select_ok(attempts).await.map(drop) {
            Ok(()) => Ok(gateways),
            Err(error) if !error.is_transient() => Err(error),
            Err(error) => Err(Error::unavailable(format!(
                "no cluster answers at {listed} ({error}); check that its nodes run and can be reached, or start one with `tarn up`"
            ))),
        }
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let timeout = self.config.ping_timeout.0;
        Ok(transport::endpoint(address)?
            .keep_alive_timeout(timeout)
            .connect_timeout(timeout))
    }

    pub fn note_failure(&self, address: &str) {
        self.failures
            .lock()
            .insert(address.to_owned(), Instant::now());
    }

    pub fn is_shunned(&self, address: &str) -> bool {
        self.failures
            .lock()
            .get(address)
            .is_some_and(|failed| failed.elapsed() < SHUN)
    }

    /// The `preferred` gateway, or else the configured one whose last failure is longest ago.
    pub fn choose<'a>(&'a self, preferred: Option<&'a str>) -> &'a str {
        if let Some(address) = preferred
            && !self.is_shunned(address)
        {
            return address;
        }
        let failures = self.failures.lock();
        self.config
            .gateways
            .iter()
            .min_by_key(|address| failures.get(*address))
            .map_or("", String::as_str)
    }

    pub fn channel(&self, address: &str) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        let endpoint = self
            .endpoint(address)
            .map_err(|error| Error::unavailable(error.to_string()))?;
        let channel = self.guard.connect_lazily(&endpoint);
        channels.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }
}
