//! A replica that takes blocks: they queue in order of offset, and one fsync serves all that wait.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_proto::block::Block;
use tarn_proto::wire::PrimaryDuties;
use tarn_proto::{Error, Result, transport};
use tokio::sync::watch;

use crate::disk::Disk;
use crate::primary::Order;
use crate::replica::Replica;
use crate::threads::Threads;

/// How long a secondary waits for the blocks before the one it was sent.
const TURN: Duration = Duration::from_secs(10);

pub fn fenced() -> Error {
    Error::unavailable("the replica is fenced")
}

pub struct Live {
    pub replica: Arc<Replica>,
    pub disk: Arc<Disk>,
    threads: Arc<Threads>,
    /// Present on the primary.
    pub duties: Option<PrimaryDuties>,
    pub state: watch::Sender<State>,
}

pub struct State {
    /// The length with every block that has its place, written or not.
    pub accepted: u64,
    durable: u64,
    queue: Vec<Block>,
    /// When the primary took the last block.
    time: u64,
    touched: Instant,
    flushing: bool,
    /// Why it takes no more blocks.
    pub ended: Option<Error>,
    /// A write failed and could not be undone, so the file proves nothing.
    spoiled: bool,
    pub order: Order,
}

struct FailedWrite {
    error: Error,
    /// It could not be undone.
    spoiled: bool,
}

impl FailedWrite {
    fn without_trace(error: Error) -> Self {
        Self {
            error,
            spoiled: false,
        }
    }
}

impl State {
    pub fn require_open(&self) -> Result<()> {
        self.ended.clone().map_or(Ok(()), Err)
    }
}

impl Live {
    pub fn new(
        replica: Arc<Replica>,
        disk: Arc<Disk>,
        threads: Arc<Threads>,
        duties: Option<PrimaryDuties>,
    ) -> Arc<Self> {
        let state = State {
            accepted: 0,
            durable: 0,
            queue: Vec::new(),
            time: 0,
            touched: Instant::now(),
            flushing: false,
            ended: None,
            spoiled: false,
            order: Order::default(),
        };
        Arc::new(Self {
            replica,
            disk,
            threads,
            duties,
            state: watch::Sender::new(state),
        })
    }

    /// How long ago it took its last block.
    pub fn idle_for(&self) -> Duration {
        self.state.borrow().touched.elapsed()
    }

    /// Takes a block from the primary, and returns when it is durable.
    pub async fn replicate(self: Arc<Self>, block: Block, offset: u64, time: u64) -> Result<()> {
        transport::within(TURN, self.until(|state| state.accepted >= offset)).await?;
        let end = self.change(|state| {
            state.require_open()?;
            if state.accepted == offset {
                Ok(self.accept(state, block, time))
            } else {
                Err(Error::internal(
                    "the primary sent two blocks for one offset",
                ))
            }
        })?;
        self.until_durable(end).await
    }

    /// Queues a block at the end, and returns the new end.
    pub fn accept(self: &Arc<Self>, state: &mut State, block: Block, time: u64) -> u64 {
        state.accepted += block.label().length() as u64;
        state.queue.push(block);
        state.time = time;
        state.touched = Instant::now();
        if !state.flushing {
            state.flushing = true;
            tokio::spawn(self.clone().flush());
        }
        state.accepted
    }

    async fn flush(self: Arc<Self>) {
        let mut outcome = Ok(());
        loop {
            let (blocks, time) = self.change(|state| {
                state.durable = self.replica.length();
                if let Err(FailedWrite { error, spoiled }) = outcome {
                    let extent = self.replica.name().id;
                    tracing::warn!(%extent, %error, "cannot write a replica");
                    state.ended = Some(error);
                    state.spoiled = spoiled;
                    state.queue.clear();
                }
                state.flushing = !state.queue.is_empty();
                (std::mem::take(&mut state.queue), state.time)
            });
            if blocks.is_empty() {
                return;
            }
            outcome = self.write(blocks, time).await;
        }
    }

    async fn write(&self, blocks: Vec<Block>, time: u64) -> Result<(), FailedWrite> {
        if self.replica.is_logged() && self.disk.had_room_just_now() {
            let outcome = self.replica.append_logged(&blocks, time).await;
            return outcome.map_err(FailedWrite::without_trace);
        }
        let replica = self.replica.clone();
        let disk = self.disk.clone();
        let write = move || {
            disk.require_room().map_err(FailedWrite::without_trace)?;
            replica.append(&blocks, time).map_err(|error| FailedWrite {
                error,
                spoiled: replica.roll_back(0).is_err(),
            })
        };
        self.threads.run(write).await.map_err(|error| FailedWrite {
            error,
            spoiled: true,
        })?
    }

    /// Refuses further blocks, and returns when the file has stopped changing.
    pub async fn stop(&self) -> Result<()> {
        self.end(fenced());
        let mut changes = self.state.subscribe();
        let is_sound = async {
            let idle = changes.wait_for(|state| !state.flushing).await;
            idle.is_ok_and(|state| !state.spoiled)
        };
        if self.disk.while_working(is_sound).await? {
            Ok(())
        } else {
            Err(Error::unavailable("the replica's disk has failed"))
        }
    }

    /// Refuses further blocks. The first cause stands.
    pub fn end(&self, cause: Error) {
        self.change(|state| state.ended = state.ended.take().or(Some(cause)));
    }

    pub async fn until_durable(&self, length: u64) -> Result<()> {
        self.until(|state| state.durable >= length).await
    }

    /// Waits until `reached`, and fails if the replica ends first.
    pub async fn until(&self, reached: impl Fn(&State) -> bool) -> Result<()> {
        let mut changes = self.state.subscribe();
        let state = changes
            .wait_for(|state| reached(state) || state.ended.is_some())
            .await
            .map_err(Error::internal)?;
        if reached(&state) {
            Ok(())
        } else {
            state.require_open()
        }
    }

    /// Changes the state, and wakes whoever waits for it.
    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = None;
        self.state.send_modify(|state| result = Some(change(state)));
        result.expect("send_modify calls its closure")
    }
}
