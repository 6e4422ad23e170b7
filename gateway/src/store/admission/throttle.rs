//! Holds accounts to this gateway's share of their rates, and the gateway to its own.
//! `metaserver/src/throttle.rs` explains the shares. Without that service, the last ones stand.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::v1::{Quota, Traffic};
use tarn_proto::wire::{AccountReport, ClusterMap, ReportTraffic};
use tarn_proto::{Error, Result, metrics, transport};
use tokio::time::Instant;

use super::Need;
use crate::store::Gateway;

/// How far ahead of its rate a caller may get, in seconds.
const BURST: f64 = 0.25;
/// How long those who were refused are lined up for, in seconds or in turns, whichever is longer.
const QUEUE_SECONDS: f64 = 2.0;
const QUEUE_TURNS: f64 = 16.0;
const LONGEST_DELAY: f64 = 86_400.0;

// The order of `Quota::rates`.
const READS: usize = 2;
const WRITES: usize = 3;
const RATE_NAMES: [&str; Quota::RATES] = ["bytes read", "bytes written", "reads", "writes"];

// The order of the gateway's own rates.
const CALLS: usize = 0;
const BYTES: usize = 1;

/// Which of an account's rates of bytes.
#[derive(Clone, Copy)]
pub enum Direction {
    Read = 0,
    Write = 1,
}

/// A debt that is paid off at a rate. A request of any size passes while the debt is small.
#[derive(Clone, Copy, Default)]
struct Bucket {
    /// In a second. 0 is no limit.
    rate: f64,
    debt: f64,
    last_cost: f64,
    /// In seconds from now: the first turn that nobody has been told to come back for.
    free_turn: f64,
}

impl Bucket {
    fn pass(&mut self, seconds: f64) {
        self.debt = if self.rate > 0.0 {
            (self.debt - self.rate * seconds).max(0.0)
        } else {
            0.0
        };
        self.free_turn = if self.debt > 0.0 {
            self.free_turn - seconds
        } else {
            0.0
        };
    }

    fn seconds(&self, amount: f64) -> f64 {
        if self.rate > 0.0 {
            (amount / self.rate).min(LONGEST_DELAY)
        } else {
            0.0
        }
    }

    /// The delay for a request that has to wait. Each gets a turn of its own, so that they do not all
    /// return at once.
    fn refusal(&mut self) -> Option<Duration> {
        let wait = Some(self.seconds(self.debt) - BURST).filter(|wait| *wait > 0.0)?;
        let turn = self.seconds(self.last_cost);
        let delay = self
            .free_turn
            .clamp(wait, wait + QUEUE_SECONDS.max(QUEUE_TURNS * turn));
        self.free_turn = delay + turn;
        Some(Duration::from_secs_f64(delay))
    }

    fn charge(&mut self, cost: f64) {
        self.debt += cost;
        self.last_cost = cost;
    }
}

struct Buckets<const N: usize> {
    all: [Bucket; N],
    updated: Instant,
}

impl<const N: usize> Buckets<N> {
    fn new(rates: [u64; N]) -> Self {
        Self {
            all: rates.map(|rate| Bucket {
                rate: rate as f64,
                ..Bucket::default()
            }),
            updated: Instant::now(),
        }
    }

    /// The buckets, brought up to date.
    fn now(&mut self) -> &mut [Bucket; N] {
        let now = Instant::now();
        for bucket in &mut self.all {
            bucket.pass((now - self.updated).as_secs_f64());
        }
        self.updated = now;
        &mut self.all
    }
}

struct Meter {
    buckets: Buckets<{ Quota::RATES }>,
    /// This gateway has one of so many parts of each rate.
    parts: Vec<u32>,
    unreported: Traffic,
    was_hungry: bool,
}

impl Meter {
    /// Until the service has answered, as if every gateway were hungry.
    fn new(map: &ClusterMap) -> Self {
        let gateways = map.gateways().count();
        Self {
            buckets: Buckets::new([0; Quota::RATES]),
            parts: vec![gateways as u32; Quota::RATES],
            unreported: Traffic::default(),
            was_hungry: false,
        }
    }

    fn follow(&mut self, map: &ClusterMap, account: &str) {
        let quota = map
            .account(account)
            .and_then(|account| account.settings.quota)
            .unwrap_or_default();
        for ((bucket, rate), parts) in self
            .buckets
            .now()
            .iter_mut()
            .zip(quota.rates())
            .zip(&self.parts)
        {
            bucket.rate = rate as f64 / f64::from(*parts).max(1.0);
        }
    }

    fn report(&mut self) -> Option<AccountReport> {
        let buckets = (0..).zip(self.buckets.now());
        let hungry = buckets
            .map(|(bit, bucket)| u32::from(bucket.debt > 0.0) << bit)
            .sum();
        let report = AccountReport {
            traffic: std::mem::take(&mut self.unreported),
            hungry,
        };
        let was_hungry = std::mem::replace(&mut self.was_hungry, hungry != 0);
        (was_hungry || report != AccountReport::default()).then_some(report)
    }
}

pub struct Throttle(Mutex<State>);

struct State {
    gateway: Buckets<2>,
    accounts: HashMap<String, Meter>,
}

impl Throttle {
    pub fn new(max_calls: u64, max_bytes: u64) -> Self {
        Self(Mutex::new(State {
            gateway: Buckets::new([max_calls, max_bytes]),
            accounts: HashMap::new(),
        }))
    }

    /// Counts a call, or refuses it.
    pub fn admit(&self, map: &ClusterMap, account: &str, need: Need) -> Result<()> {
        let State { gateway, accounts } = &mut *self.0.lock();
        let meter = accounts
            .entry(account.into())
            .or_insert_with(|| Meter::new(map));
        meter.follow(map, account);
        let (calls, bytes) = match need {
            Need::Read => (READS, Some(Direction::Read as usize)),
            Need::Write => (WRITES, Some(Direction::Write as usize)),
            Need::Change | Need::Renew => (WRITES, None),
            _ => (READS, None),
        };
        let own = &mut meter.buckets.all;
        let shared = gateway.now();
        if need != Need::Renew {
            let of_account = bytes.into_iter().chain([calls]).find_map(|rate| {
                let delay = own[rate].refusal()?;
                Some(Error::throttled(
                    format_args!(
                        "the account {account} is over its quota of {} a second",
                        RATE_NAMES[rate]
                    ),
                    delay,
                ))
            });
            let of_gateway = || {
                let delay = shared[CALLS]
                    .refusal()
                    .or_else(|| bytes.and_then(|_| shared[BYTES].refusal()))?;
                Some(Error::throttled("the gateway is at its limit", delay))
            };
            let by = if of_account.is_some() {
                "account"
            } else {
                "gateway"
            };
            if let Some(refusal) = of_account.or_else(of_gateway) {
                metrics::THROTTLED.with_label_values(&[by]).inc();
                meter.unreported.throttled += 1;
                return Err(refusal);
            }
        }
        own[calls].charge(1.0);
        shared[CALLS].charge(1.0);
        if calls == READS {
            meter.unreported.reads += 1;
        } else {
            meter.unreported.writes += 1;
        }
        Ok(())
    }

    /// Counts bytes of a call that was admitted.
    pub fn charge(&self, account: &str, direction: Direction, bytes: usize) {
        let label = ["read", "written"][direction as usize];
        metrics::BYTES
            .with_label_values(&[label])
            .inc_by(bytes as u64);
        let State { gateway, accounts } = &mut *self.0.lock();
        gateway.now()[BYTES].charge(bytes as f64);
        if let Some(meter) = accounts.get_mut(account) {
            meter.buckets.now()[direction as usize].charge(bytes as f64);
            match direction {
                Direction::Read => meter.unreported.read_bytes += bytes as u64,
                Direction::Write => meter.unreported.write_bytes += bytes as u64,
            }
        }
    }

    /// When a stream that was admitted is to ask again, unless it may go on now.
    pub fn delay_of_stream(&self, account: &str, direction: Direction) -> Option<Duration> {
        let State { gateway, accounts } = &mut *self.0.lock();
        let own = accounts
            .get_mut(account)
            .and_then(|meter| meter.buckets.now()[direction as usize].refusal());
        own.or_else(|| gateway.now()[BYTES].refusal())
    }
}

/// Tells the throttling service what the accounts have used, and learns their shares.
pub struct Reporter {
    gateway: Arc<Gateway>,
    service: Option<NodeId>,
    /// It is sent until it is answered.
    report: Option<ReportTraffic>,
}

impl Reporter {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self {
            gateway,
            service: None,
            report: None,
        }
    }
}

impl Job for Reporter {
    const NAME: &'static str = "report traffic";

    fn pause(&self) -> Duration {
        Duration::from_millis(50)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let Gateway {
            peers,
            rings,
            admission,
            ..
        } = &*self.gateway;
        let report = self.report.get_or_insert_with(|| {
            let meters = &mut admission.throttle.0.lock().accounts;
            let accounts = meters.iter_mut().filter_map(|(account, meter)| {
                meter.report().map(|report| (account.clone(), report))
            });
            ReportTraffic {
                gateway: peers.me(),
                serial: rand::random(),
                accounts: accounts.collect(),
            }
        });
        if !report.accounts.is_empty() {
            let service = match self.service.take() {
                Some(node) => node,
                None => rings.leader(RingId::CLUSTER).await?,
            };
            let answer = transport::within(transport::SILENCE, peers.call(service, report)).await?;
            let map = peers.map();
            let meters = &mut admission.throttle.0.lock().accounts;
            for (account, allowance) in answer.accounts {
                if let Some(meter) = meters.get_mut(&account) {
                    meter.parts = allowance.parts;
                    meter.follow(&map, &account);
                }
            }
            self.service = Some(service);
            progress.advance(1);
        }
        self.report = None;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_offered_the_rate_is_what_passes() {
        for cost in [1.0, 30.0, 500.0] {
            let mut bucket = Bucket {
                rate: 100.0,
                ..Bucket::default()
            };
            let mut passed = 0.0;
            for _ in 0..100_000 {
                if bucket.refusal().is_none() {
                    bucket.charge(cost);
                    passed += cost;
                }
                bucket.pass(0.001);
            }
            assert!((10_000.0..=10_026.0 + cost).contains(&passed), "{passed}");
        }
    }

    #[test]
    fn those_who_are_refused_get_a_turn_each() {
        let mut bucket = Bucket {
            rate: 100.0,
            ..Bucket::default()
        };
        bucket.charge(50.0);
        assert_eq!(
            [(); 3].map(|()| bucket.refusal().unwrap().as_millis()),
            [250, 750, 1250]
        );
        bucket.pass(0.25);
        assert_eq!(bucket.refusal(), None);
    }
}
