//! Lets whoever looks through several rings know that no row has slipped past.
//!
//! They count each ring's arrivals before and after, having finished the moves that are decided. If the
//! counts agree, whatever they looked for was in one ring all the time, or in none.

use tarn_proto::Result;
use tarn_proto::ids::{IntentId, RingId};
use tarn_proto::wire::{GetMoves, Moves};

use crate::ring::{Table, Transaction, View};

const MOVES: Table<(), Moves> = Table::new(21);

/// Notes that `intent` brings rows or takes them away, `to` a ring.
pub fn begin(tx: &mut Transaction, intent: IntentId, to: RingId) -> Result<()> {
    let mut moves = tx.get(MOVES, &())?.unwrap_or_default();
    if !moves.intents.contains(&intent) {
        moves.intents.push(intent);
    }
    moves.newest = moves.newest.max(to);
    tx.put(MOVES, &(), &moves);
    Ok(())
}

pub(super) fn end(tx: &mut Transaction, intent: IntentId) -> Result<()> {
    let mut moves = tx.get(MOVES, &())?.unwrap_or_default();
    if moves.intents.contains(&intent) {
        moves.intents.retain(|other| *other != intent);
        tx.put(MOVES, &(), &moves);
    }
    Ok(())
}

pub fn count_arrival(tx: &mut Transaction) -> Result<()> {
    let mut moves = tx.get(MOVES, &())?.unwrap_or_default();
    moves.arrivals += 1;
    tx.put(MOVES, &(), &moves);
    Ok(())
}

pub fn get(view: &View, _: GetMoves) -> Result<Moves> {
    Ok(view.get(MOVES, &())?.unwrap_or_default())
}
