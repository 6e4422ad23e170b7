//! A service's commands and queries, and what makes a command take effect once.
//!
//! The answer to a command with a request id is stored with its writes, as a *receipt*, and a retry gets that
//! answer again from any leader. An error that may pass leaves no receipt, so the retry runs anew, unless the
//! command is `single`. Receipts are kept for at least the retry window.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tarn_proto::ids::RequestId;
use tarn_proto::peer::RingOperation;
use tarn_proto::version::Format;
use tarn_proto::wire::{Command, Receipt, Refuse, RingAnswer, SteadyClock, SwitchFormat};
use tarn_proto::{Error, Obstacle, Result, limits};

use super::{Table, Transaction, View};

const CLOCK: Table<(), SteadyClock> = Table::new(0);
/// By period of the steady clock, so that a whole period's receipts are dropped at once. Those of
/// the current period and the one before are kept.
const RECEIPTS: Table<(u64, RequestId), Receipt> = Table::uncached(1);

/// The tables below this are the ring's own.
pub(super) const FIRST_SHARED_TABLE: u8 = 16;

const PERIOD_MS: u64 = limits::RETRY_WINDOW.as_millis() as u64;
/// The most that one command moves the steady clock, so that a jump of the wall clock drops nothing.
const LONGEST_TICK_MS: u64 = 2000;

pub(super) type Query = Arc<dyn Fn(&View, Bytes) -> Result<Bytes> + Send + Sync>;
type Mutation = Box<dyn Fn(&mut Transaction, Bytes) -> Result<Bytes> + Send + Sync>;

pub(super) enum Handler {
    Command(Mutation),
    Query { run: Query, slow: bool },
}

/// What a ring can be asked to do. This is all that tells one service from another.
pub struct Operations(HashMap<u32, Handler>);

impl Default for Operations {
    fn default() -> Self {
        let mut operations = Self(HashMap::new());
        operations.command(|_, refusal: Refuse| Err(refusal.fault.into()));
        operations.command(|tx, SwitchFormat { format }| tx.switch_format(Format(format)));
        operations.query(|_, _: tarn_proto::wire::Nothing| Ok(()));
        operations
    }
}

impl Operations {
    /// Adds an operation that writes.
    pub fn command<O: RingOperation>(
        &mut self,
        run: fn(&mut Transaction, O) -> Result<O::Reply>,
    ) -> &mut Self {
        let run =
            move |tx: &mut Transaction, body| Ok(run(tx, O::decode(body)?)?.encode_to_vec().into());
        self.add(O::NUMBER, Handler::Command(Box::new(run)))
    }

    /// Adds an operation that reads a few rows.
    pub fn query<O: RingOperation>(
        &mut self,
        run: impl Fn(&View, O) -> Result<O::Reply> + Send + Sync + 'static,
    ) -> &mut Self {
        self.add(
            O::NUMBER,
            Handler::Query {
                run: erase(run),
                slow: false,
            },
        )
    }

    /// Adds an operation that reads many rows, and so gets a thread of its own.
    pub fn scan<O: RingOperation>(&mut self, run: fn(&View, O) -> Result<O::Reply>) -> &mut Self {
        self.add(
            O::NUMBER,
            Handler::Query {
                run: erase(run),
                slow: true,
            },
        )
    }

    fn add(&mut self, number: u32, handler: Handler) -> &mut Self {
        assert!(
            self.0.insert(number, handler).is_none(),
            "two handlers for operation {number}"
        );
        self
    }

    pub(super) fn get(&self, number: u32) -> Option<&Handler> {
        self.0.get(&number)
    }

    /// Runs a committed command, or repeats the answer that its request got before.
    pub(super) fn apply(&self, tx: &mut Transaction, command: Command) -> io::Result<RingAnswer> {
        let Command {
            operation,
            body,
            request,
            time,
            single,
            caller,
        } = command;
        tx.set_caller(caller);
        let Some(Handler::Command(run)) = self.get(operation) else {
            return Err(io::Error::other(format!(
                "the log holds operation {operation}, which only a newer Tarn knows"
            )));
        };
        let Some(request) = request else {
            return Ok(answer(tx.run(time, |tx| run(tx, body))));
        };
        // A refusal stands in for the operation that it refuses.
        let operation = match operation {
            Refuse::NUMBER => Refuse::decode(body.clone()).unwrap_or_default().operation,
            other => other,
        };
        let period = tick(tx, time)?;
        for period in period.saturating_sub(1)..=period {
            match tx.get(RECEIPTS, &(period, request))? {
                Some(receipt) if receipt.operation == operation => {
                    return Ok(RingAnswer {
                        body: receipt.body,
                        fault: receipt.fault,
                        locks: Vec::new(),
                    });
                }
                Some(_) => {
                    return Ok(answer(Err(Error::invalid(
                        "the request id belongs to another request",
                    ))));
                }
                None => {}
            }
        }
        let result = tx.run(time, |tx| run(tx, body));
        // A final refusal is remembered too, or a delayed attempt could succeed after it.
        let may_repeat = |error: &Error| {
            error.is_transient() && !matches!(error.obstacle(), Some(Obstacle::PassedOn(_)))
        };
        let is_final = single == Some(true) || !result.as_ref().is_err_and(may_repeat);
        let answer = answer(result);
        if is_final {
            let receipt = Receipt {
                operation,
                body: answer.body.clone(),
                fault: answer.fault.clone(),
            };
            tx.put(RECEIPTS, &(period, request), &receipt);
        }
        Ok(answer)
    }
}

/// Moves the steady clock on, and returns its period.
fn tick(tx: &mut Transaction, time: u64) -> Result<u64> {
    let clock = tx.get(CLOCK, &())?.unwrap_or_default();
    let elapsed = clock.elapsed + time.saturating_sub(clock.last_seen).min(LONGEST_TICK_MS);
    if time != clock.last_seen {
        tx.put(
            CLOCK,
            &(),
            &SteadyClock {
                elapsed,
                last_seen: time,
            },
        );
    }
    let period = elapsed / PERIOD_MS;
    if period > clock.elapsed / PERIOD_MS && period > 1 {
        tx.discard(RECEIPTS, ..(period - 1, RequestId::default()));
    }
    Ok(period)
}

fn erase<O: RingOperation>(
    run: impl Fn(&View, O) -> Result<O::Reply> + Send + Sync + 'static,
) -> Query {
    Arc::new(move |view, body| Ok(run(view, O::decode(body)?)?.encode_to_vec().into()))
}

pub(super) fn answer(result: Result<Bytes>) -> RingAnswer {
    match result {
        Ok(body) => RingAnswer {
            body,
            ..Default::default()
        },
        Err(error) => RingAnswer {
            fault: Some(error.into()),
            ..Default::default()
        },
    }
}
