//! Lets whoever looks through several rings know that no row has slipped past.
//!
//! If no ring has finished a move between two [`GetMoves`], each row was in one ring all the time.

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
    if let Some(mut moves) = tx
        .get(MOVES, &())?
        .filter(|moves| moves.intents.contains(&intent))
    {
        moves.intents.retain(|other| *other != intent);
        moves.finished += 1;
        tx.put(MOVES, &(), &moves);
    }
    Ok(())
}

/// Makes a query's answer hold only once every move that has committed is finished here.
pub fn get(view: &View, _: GetMoves) -> Result<Moves> {
    let moves = view.get(MOVES, &())?.unwrap_or_default();
    moves
        .intents
        .iter()
        .for_each(|intent| view.pass_lock(Some(*intent)));
    Ok(moves)
}
