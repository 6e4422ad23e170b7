//! Answering for rings from a checkpoint, with no Raft and no store.
//!
//! A checkpoint is the cluster after a crash of every gateway, so even reading takes a few commands: an intent
//! has to be finished, or a grant issued. Their writes lie over the checkpoint's rows, in memory.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tarn_proto::ids::RingId;
use tarn_proto::peer::{FrozenRings, FrozenRows};
use tarn_proto::wire::checkpoint_directory::Run;
use tarn_proto::wire::{Command, RingAnswer, RingCall, ServiceKind};
use tarn_proto::{Error, Result};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::load::Load;
use super::operations::{Handler, answer};
use super::state::Space;
use super::view::{Stored, StoredRow, Writes};
use super::{Operations, Transaction, View};

/// Each call has a thread, which waits for object storage.
const CALLS_AT_ONCE: usize = 64;

/// One ring's rows in a checkpoint.
#[derive(Clone, Copy)]
pub struct FrozenRing<'a> {
    checkpoint: &'a dyn FrozenRows,
    runs: &'a [Run],
}

impl<'a> FrozenRing<'a> {
    /// The rows in a range of keys, as a store would give them: with the prefix of their space. This blocks.
    pub fn rows(
        self,
        Range { mut start, mut end }: Range<Vec<u8>>,
        backwards: bool,
    ) -> Box<dyn Iterator<Item = StoredRow> + 'a> {
        let from = start.split_off(Space::BYTES);
        let to = end.split_off(Space::BYTES);
        let runs = &self.runs[..self.runs.partition_point(|run| run.first_key < to)];
        let runs = &runs[runs
            .partition_point(|run| run.first_key <= from)
            .saturating_sub(1)..];
        let read = move |run: &Run| -> Box<dyn DoubleEndedIterator<Item = StoredRow>> {
            let (run, space) = match Handle::current().block_on(self.checkpoint.read(run)) {
                Ok(run) => (run, start.clone()),
                Err(error) => return Box::new(std::iter::once(Err(error.to_string()))),
            };
            let [first, last] =
                [&from, &to].map(|bound| run.rows.partition_point(|row| row.key < *bound));
            Box::new((first..last).map(move |index| {
                let row = &run.rows[index];
                Ok(([&space[..], &row.key].concat().into(), row.value[..].into()))
            }))
        };
        if backwards {
            Box::new(runs.iter().flat_map(read).rev())
        } else {
            Box::new(runs.iter().flat_map(read))
        }
    }
}

struct Member {
    /// In the checkpoint's directory.
    place: usize,
    operations: Operations,
    writes: Mutex<Writes>,
    load: Load,
}

pub struct Frozen {
    checkpoint: Arc<dyn FrozenRows>,
    members: HashMap<RingId, Member>,
    threads: Arc<Semaphore>,
}

impl Frozen {
    pub fn new(checkpoint: Arc<dyn FrozenRows>, operations: fn(ServiceKind) -> Operations) -> Self {
        let rings = checkpoint.directory().rings.iter().enumerate();
        let members = rings.map(|(place, ring)| {
            (
                ring.id,
                Member {
                    place,
                    operations: operations(ring.service()),
                    writes: Mutex::default(),
                    load: Load::default(),
                },
            )
        });
        Self {
            members: members.collect(),
            threads: Arc::new(Semaphore::new(CALLS_AT_ONCE)),
            checkpoint,
        }
    }

    fn run(
        &self,
        RingCall {
            ring,
            operation,
            body,
            caller,
            ..
        }: RingCall,
    ) -> Result<RingAnswer> {
        let member = self
            .members
            .get(&ring)
            .ok_or_else(|| Error::internal(format!("the checkpoint has no {ring}")))?;
        let rows = FrozenRing {
            checkpoint: &*self.checkpoint,
            runs: &self.checkpoint.directory().rings[member.place].runs,
        };
        let view = |writes| {
            View::new(
                Stored::Frozen(rows),
                writes,
                Space::first(ring),
                &member.load,
            )
        };
        if let Some(Handler::Query { run, .. }) = member.operations.get(operation) {
            let mut view = view(member.writes.lock().clone());
            view.caller = caller;
            let answer = answer(run(&view, body));
            view.require_sound()?;
            return Ok(RingAnswer {
                locks: view.into_locks(),
                ..answer
            });
        }
        let mut writes = member.writes.lock();
        let mut tx = Transaction::new(view(writes.clone()));
        // No answer is ever lost, so none is remembered.
        let answer = member.operations.apply(
            &mut tx,
            Command {
                operation,
                body,
                caller,
                request: None,
                single: None,
                time: tarn_proto::now(),
            },
        )?;
        *writes = tx.into_writes()?;
        Ok(answer)
    }
}

impl FrozenRings for Frozen {
    fn answer(self: Arc<Self>, call: RingCall) -> BoxFuture<'static, Result<RingAnswer>> {
        async move {
            let thread = self.threads.clone().acquire_owned().await;
            let answer = tokio::task::spawn_blocking(move || {
                let _thread = thread;
                self.run(call)
            })
            .await?;
            answer.map_err(|error| Error::unavailable(error.to_string()))
        }
        .boxed()
    }
}
