//! A *line* is a stream to a gateway that small calls share, which makes each several times cheaper.
//!
//! When a line breaks, every call on it fails and the next opens another. A call that is dropped is not
//! sent unless it has been already.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tarn_proto::v1::{Answer, Call};
use tarn_proto::{Error, Result};
use tokio::sync::{mpsc, oneshot};

use crate::calls::api;
use crate::credentials::{Connection, Headers};

const QUEUE: usize = 256;
/// An open stream has its gateway pinged, and a new one costs no more than a call alone.
const IDLE: Duration = Duration::from_millis(200);

/// By gateway and caller.
#[derive(Default)]
pub struct Lines(Mutex<HashMap<(String, Headers), Arc<Line>>>);

struct Line {
    queue: mpsc::Sender<Call>,
    state: Mutex<State>,
}

enum State {
    Open {
        serial: u64,
        waiting: HashMap<u64, oneshot::Sender<Result<Answer>>>,
    },
    Idle,
    Failed(Error),
}

impl Lines {
    /// One attempt. `connect` is for when there is no line yet.
    pub async fn call(
        &self,
        gateway: &str,
        headers: Headers,
        connect: impl Fn() -> Result<Connection>,
        call: Call,
    ) -> Result<Answer> {
        let key = (gateway.to_owned(), headers);
        let answer = loop {
            let line = self.line(&key, &connect)?;
            let place = line.queue.reserve().await;
            match (&mut *line.state.lock(), place) {
                (State::Open { serial, waiting }, Ok(place)) => {
                    let (caller, answer) = oneshot::channel();
                    *serial += 1;
                    waiting.insert(*serial, caller);
                    place.send(Call {
                        serial: *serial,
                        ..call
                    });
                    break answer;
                }
                (State::Open { .. }, Err(_)) => return Err(lost()),
                (State::Failed(error), _) => return Err(error.clone()),
                (State::Idle, _) => {}
            }
        };
        answer.await.map_err(|_| lost())?
    }

    fn line(
        &self,
        key: &(String, Headers),
        connect: impl Fn() -> Result<Connection>,
    ) -> Result<Arc<Line>> {
        let mut lines = self.0.lock();
        if let Some(line) = lines.get(key).filter(|line| line.is_open()) {
            return Ok(line.clone());
        }
        lines.retain(|_, line| line.is_open());
        let (queue, calls) = mpsc::channel(QUEUE);
        let state = Mutex::new(State::Open {
            serial: 0,
            waiting: HashMap::new(),
        });
        let line = Arc::new(Line { queue, state });
        tokio::spawn(line.clone().run(connect()?, calls));
        lines.insert(key.clone(), line.clone());
        Ok(line)
    }
}

fn lost() -> Error {
    Error::unavailable("the connection was lost")
}

impl Line {
    fn is_open(&self) -> bool {
        matches!(*self.state.lock(), State::Open { .. }) && !self.queue.is_closed()
    }

    /// A caller that has given up may have gone on to do something that its call must not follow.
    fn is_wanted(&self, serial: u64) -> bool {
        let State::Open { waiting, .. } = &mut *self.state.lock() else {
            return false;
        };
        let is_wanted = waiting
            .get(&serial)
            .is_some_and(|caller| !caller.is_closed());
        if !is_wanted {
            waiting.remove(&serial);
        }
        is_wanted
    }

    async fn run(self: Arc<Self>, connection: Connection, mut calls: mpsc::Receiver<Call>) {
        let (_open, closed) = oneshot::channel::<()>();
        // It ends with this function, so that the gateway sees the stream closed and not cut off.
        let calls = stream::poll_fn(move |context| calls.poll_recv(context)).take_until(closed);
        let line = self.clone();
        let calls = calls.filter(move |call| std::future::ready(line.is_wanted(call.serial)));
        let Err(error) = self.carry(connection, calls).await else {
            return;
        };
        if let State::Open { waiting, .. } =
            std::mem::replace(&mut *self.state.lock(), State::Failed(error.clone()))
        {
            for caller in waiting.into_values() {
                caller.send(Err(error.clone())).ok();
            }
        }
    }

    /// Hands answers to their callers, until none has been waiting for a while.
    async fn carry(
        &self,
        connection: Connection,
        calls: impl Stream<Item = Call> + Send + 'static,
    ) -> Result<()> {
        let mut answers = api(connection).calls(calls).await?.into_inner();
        loop {
            let next = tokio::time::timeout(IDLE, answers.message()).await;
            let mut state = self.state.lock();
            let State::Open { waiting, .. } = &mut *state else {
                return Ok(());
            };
            match next {
                Ok(answer) => {
                    let answer = answer?.ok_or_else(lost)?;
                    if let Some(caller) = waiting.remove(&answer.serial) {
                        caller.send(Ok(answer)).ok();
                    }
                }
                Err(_) if waiting.values().all(oneshot::Sender::is_closed) => {
                    *state = State::Idle;
                    return Ok(());
                }
                Err(_) => {}
            }
        }
    }
}
