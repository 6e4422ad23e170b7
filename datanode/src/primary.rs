//! What only the primary does: it gives each block its offset, and says what every replica holds.
//!
//! Many blocks are in flight at once. Each replica writes them in order, so when one block is durable
//! everywhere, so are all before it. Any failure ends the extent: the gateway seals it and goes on in
//! another.
//!
//! A block that has its offset goes to every replica even if its caller goes away. A retry is answered with
//! the offset of the first attempt.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{try_join, try_join_all};
use tarn_proto::block::Block;
use tarn_proto::ids::RequestId;
use tarn_proto::keys::Key;
use tarn_proto::peer::Peers;
use tarn_proto::wire::append_block::Place;
use tarn_proto::wire::block_appended::Outcome;
use tarn_proto::wire::{Measurement, PrimaryDuties, ReplicateBlock};
use tarn_proto::{Error, Result, faults, limits, trace};

use crate::live::{Live, State};

/// Bounds the memory that an extent of tiny blocks takes.
const BLOCKS_PER_EXTENT: usize = 1 << 16;
/// How long a writer's block waits for the ones that it has overtaken.
const TURN: Duration = Duration::from_secs(1);
/// Bounds what a seal has to copy out of the log.
const LOGGED_BYTES: u64 = 64 << 20;
/// After so many small appends in a row, a file moves to the log.
const SMALL_RUN: u32 = 256;

/// What the primary knows of its extent's blocks.
#[derive(Default)]
pub struct Order {
    /// Where each append went, so that a retry finds itself.
    appends: HashMap<RequestId, Range<u64>>,
    /// What every replica holds, and when the last of it came.
    committed: Measurement,
    /// One block did not fit. No smaller one may slip in behind it.
    full: bool,
    /// How many of the last blocks were small.
    small_run: u32,
    /// The bytes of all blocks that were not small.
    large_bytes: u64,
}

impl Order {
    /// Notes a block that would end at `end`, and tells whether the extent's engine is still the one for its file.
    fn suits_engine(&mut self, length: u64, end: u64, is_small: bool, is_logged: bool) -> bool {
        if is_small {
            self.small_run += 1;
        } else {
            self.small_run = 0;
            self.large_bytes += length;
        }
        if is_logged {
            end <= LOGGED_BYTES
                && (is_small || self.large_bytes <= (end / 2).max(limits::BLOCK_BYTES as u64))
        } else {
            self.small_run <= SMALL_RUN
        }
    }
}

impl Live {
    pub async fn append(
        self: Arc<Self>,
        peers: &Arc<Peers>,
        block: Block,
        place: Place,
        pipelined: bool,
    ) -> Result<Outcome> {
        let PrimaryDuties {
            max_length,
            small_bytes,
            ..
        } = *self.duties()?;
        let (offset, placing_key) = match place {
            Place::Offset(offset) => (Some(offset), None),
            Place::PlacingKey(key) => (
                None,
                Some(Key::from_bytes(&key).ok_or_else(|| Error::internal("that is no key"))?),
            ),
        };
        if let Some(offset) = offset.filter(|_| pipelined) {
            let turn = self.until(|state| state.accepted >= offset || state.order.full);
            tokio::time::timeout(TURN, turn).await.ok();
        }
        faults::point("append.at-primary").await?;
        let append = block
            .label()
            .append()
            .ok_or_else(|| Error::internal("the block is of no append"))?;
        let length = block.label().length() as u64;
        // Whatever the answer, it is given only once the blocks that it depends on are committed.
        let (outcome, depends_on) = self.change(|state| -> Result<_> {
            state.require_open()?;
            let start = state.accepted;
            let end = start + length;
            let order = &mut state.order;
            if let Some(earlier) = order.appends.get(&append)
                && !faults::is_on("forget-requests")
            {
                return Ok((Outcome::Offset(earlier.start), earlier.end));
            }
            if !order.full && offset.is_some_and(|offset| offset != start) {
                return Ok((Outcome::Length(start), start));
            }
            let is_small = length <= small_bytes;
            let fits = order.suits_engine(length, end, is_small, self.replica.is_logged())
                && end <= max_length;
            order.full |= (start > 0 && !fits) || order.appends.len() == BLOCKS_PER_EXTENT;
            if order.full {
                return Ok((Outcome::Full(true), start));
            }
            order.appends.insert(append, start..end);
            let block = match &placing_key {
                Some(key) => block.placed(key, start),
                None => block,
            };
            self.send_to_all(state, peers, block);
            Ok((Outcome::Offset(start), end))
        })?;
        self.until(|state| state.order.committed.length >= depends_on)
            .await?;
        faults::point("append.committed").await?;
        Ok(outcome)
    }

    /// Puts `block` at the end of this replica and of the secondaries.
    fn send_to_all(self: &Arc<Self>, state: &mut State, peers: &Arc<Peers>, block: Block) {
        let time = tarn_proto::now();
        let copy = ReplicateBlock {
            extent: self.replica.name().id,
            block: block.stored().clone(),
            offset: state.accepted,
            time,
        };
        let end = self.accept(state, block, time);
        // A task of its own, since later blocks depend on this one even if its caller goes away.
        let commit = self.clone().commit(peers.clone(), copy, end);
        tokio::spawn(trace::inherit(commit));
    }

    async fn commit(self: Arc<Self>, peers: Arc<Peers>, copy: ReplicateBlock, end: u64) {
        let secondaries = self.duties.iter().flat_map(|duties| &duties.secondaries);
        let copies = try_join_all(secondaries.map(|node| peers.call(*node, &copy)));
        match try_join(copies, self.until_durable(end)).await {
            Ok(_) => self.change(|state| {
                let committed = &mut state.order.committed;
                *committed = Measurement {
                    length: committed.length.max(end),
                    modified: committed.modified.max(copy.time),
                };
            }),
            Err(error) => self.end(error),
        }
    }

    /// A primary that is cut off does not know that its extent was sealed, so the caller must check.
    pub fn measure(&self) -> Result<Measurement> {
        self.duties()?;
        let state = self.state.borrow();
        state.require_open().map(|()| state.order.committed)
    }

    fn duties(&self) -> Result<&PrimaryDuties> {
        self.duties
            .as_ref()
            .ok_or_else(|| Error::internal("the replica is not the primary"))
    }
}
