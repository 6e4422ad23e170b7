//! The throttling service, which runs wherever the cluster ring's leader is and keeps nothing that matters.
//!
//! Each gateway holds an account to a share of its rates, and reports every 50 ms what it has used and of
//! which rates it is using all. A rate is split equally among those *hungry* gateways. One that needs less
//! is hungry only part of the time, so what it leaves goes to the others and the sum stays at the quota.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_proto::ids::{NodeId, RequestId, RingId};
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::Rings;
use tarn_proto::v1::{Quota, Traffic};
use tarn_proto::wire::{AddTraffic, Allowance, Allowances, ReportTraffic};
use tarn_proto::{Error, Result};

use crate::ring::Ring;

/// After this, a silent gateway's share goes to the others.
const SILENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Throttle {
    /// This node's member of the cluster ring.
    pub ring: OnceLock<Arc<Ring>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By account and gateway.
    hungry: HashMap<String, HashMap<NodeId, Hunger>>,
    /// The serial of each gateway's last report.
    serials: HashMap<NodeId, u64>,
    unsaved: BTreeMap<String, Traffic>,
}

struct Hunger {
    /// A bit for each rate of which the gateway is using its whole share.
    rates: u32,
    reported: Instant,
}

impl Throttle {
    pub async fn report(self: Arc<Self>, report: ReportTraffic) -> Result<Allowances> {
        if self.ring.get().is_some_and(|ring| ring.is_leader()) {
            Ok(self.state.lock().note(report, Instant::now()))
        } else {
            Err(Error::unavailable("the throttling service has moved"))
        }
    }
}

impl State {
    fn note(
        &mut self,
        ReportTraffic {
            gateway,
            serial,
            accounts,
        }: ReportTraffic,
        now: Instant,
    ) -> Allowances {
        let is_new = self.serials.insert(gateway, serial) != Some(serial);
        let mut answer = Allowances::default();
        for (account, report) in accounts {
            if is_new && report.traffic != Traffic::default() {
                *self.unsaved.entry(account.clone()).or_default() += report.traffic;
            }
            let hungry = self.hungry.entry(account.clone()).or_default();
            hungry.retain(|other, hunger| *other != gateway && now - hunger.reported < SILENCE);
            let rivals = |rate| {
                hungry
                    .values()
                    .map(|hunger| hunger.rates >> rate & 1)
                    .sum::<u32>()
            };
            let parts = (0..Quota::RATES).map(|rate| 1 + rivals(rate)).collect();
            if report.hungry != 0 {
                hungry.insert(
                    gateway,
                    Hunger {
                        rates: report.hungry,
                        reported: now,
                    },
                );
            }
            answer.accounts.insert(account, Allowance { parts });
        }
        answer
    }
}

/// Adds what the gateways have reported to the accounts' totals.
pub struct Meter {
    throttle: Arc<Throttle>,
    rings: Arc<Rings>,
    /// A command whose answer has not come.
    pending: Option<(RequestId, AddTraffic)>,
}

impl Meter {
    pub fn new(throttle: Arc<Throttle>, rings: Arc<Rings>) -> Self {
        Self {
            throttle,
            rings,
            pending: None,
        }
    }
}

impl Job for Meter {
    const NAME: &'static str = "meter";

    fn pause(&self) -> Duration {
        Duration::from_secs(2)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let take = || AddTraffic {
            accounts: std::mem::take(&mut self.throttle.state.lock().unsaved),
        };
        let (id, command) = self
            .pending
            .get_or_insert_with(|| (RequestId::random(), take()));
        if !command.accounts.is_empty() {
            self.rings.once(RingId::CLUSTER, *id, command).await?;
            progress.advance(command.accounts.len());
        }
        self.pending = None;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tarn_proto::wire::AccountReport;

    use super::*;

    fn report(gateway: u64, serial: u64, hungry: u32) -> ReportTraffic {
        let traffic = Traffic {
            reads: 1,
            ..Traffic::default()
        };
        ReportTraffic {
            gateway: NodeId(gateway),
            serial,
            accounts: [("a".into(), AccountReport { traffic, hungry })].into(),
        }
    }

    #[test]
    fn each_rate_is_split_among_the_gateways_that_are_hungry_for_it_and_alive() {
        let mut state = State::default();
        let start = Instant::now();
        let mut parts = |gateway, hungry, after| {
            state
                .note(report(gateway, 0, hungry), start + after)
                .accounts["a"]
                .parts
                .clone()
        };
        assert_eq!(parts(1, 0b0011, Duration::ZERO), [1, 1, 1, 1]);
        assert_eq!(parts(2, 0b0001, SILENCE / 2), [2, 2, 1, 1]);
        assert_eq!(parts(3, 0, SILENCE / 2), [3, 2, 1, 1]);
        assert_eq!(parts(3, 0, SILENCE), [2, 1, 1, 1]);
    }

    #[test]
    fn a_report_that_is_sent_again_counts_once() {
        let mut state = State::default();
        for serial in [1, 1, 2] {
            state.note(report(1, serial, 0), Instant::now());
        }
        assert_eq!(state.unsaved["a"].reads, 2);
    }
}
