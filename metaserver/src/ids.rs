//! Leases on ranges of ids.
//!
//! A gateway takes ids in bulk, so that creating something costs no commit for its id. An id counts
//! only while its lease lasts: an extent that is unregistered by then, or an intent that is
//! undecided, never will be. That is positive knowledge, on which it is safe to clean up.

use tarn_proto::ids::{COUNTER_LIMIT, counter_of, epoch_start};
use tarn_proto::wire::{IdCounters, IdLease, LeaseIds, Nothing};
use tarn_proto::{Error, Obstacle, Result, limits};

use crate::ring::{Scan, Table, Transaction, View};

const COUNTERS: Table<(), IdCounters> = Table::new(16);
/// By first id. Leases end in this order.
const LEASES: Table<u64, IdLease> = Table::new(17);

pub const LEASE_MS: u64 = 20 * 60 * 1000;
const LARGEST_LEASE: usize = 1 << 20;

pub fn counters(view: &View) -> Result<IdCounters> {
    // Counter 0 is never issued, which leaves it for fixed ids.
    Ok(view.get(COUNTERS, &())?.unwrap_or(IdCounters {
        issued: 1,
        leased_from: 1,
        decided_from: 1,
    }))
}

pub fn set_counters(tx: &mut Transaction, counters: &IdCounters) {
    tx.put(COUNTERS, &(), counters);
}

/// The first of `count` new ids.
pub fn issue(tx: &mut Transaction, count: u64) -> Result<u64> {
    let mut counters = counters(tx)?;
    let first = tx.ring().id(counters.issued);
    limits::check(
        (counters.issued % COUNTER_LIMIT + count) as usize,
        COUNTER_LIMIT as usize - 1,
        "ids issued by one ring",
    )?;
    counters.issued += count;
    set_counters(tx, &counters);
    Ok(first)
}

pub fn lease(tx: &mut Transaction, LeaseIds { count }: LeaseIds) -> Result<IdLease> {
    limits::check(count as usize, LARGEST_LEASE, "ids in one lease")?;
    let lease = IdLease {
        first: issue(tx, count)?,
        count,
        expires: tx.now() + LEASE_MS,
    };
    tx.put(LEASES, &lease.first, &lease);
    Ok(lease)
}

pub fn is_leased(view: &View, id: u64) -> Result<bool> {
    let counters = counters(view)?;
    Ok((view.ring().id(counters.leased_from)..view.ring().id(counters.issued)).contains(&id))
}

pub fn require_leased(view: &View, id: u64) -> Result<()> {
    if is_leased(view, id)? {
        Ok(())
    } else {
        Err(Error::blocked(Obstacle::IdExpired(Nothing {})))
    }
}

/// The oldest leases, as far as they are over at `now`.
pub fn expired_leases(view: &View, now: u64) -> Result<Vec<IdLease>> {
    let mut expired = Vec::new();
    for row in view
        .scan(LEASES, view.ring().id(counters(view)?.leased_from)..)
        .take(limits::PAGE)
    {
        let (_, lease) = row?;
        // One from a clock that had jumped ahead would otherwise hold up all later ones.
        if (now..now.saturating_add(2 * LEASE_MS)).contains(&lease.expires) {
            break;
        }
        expired.push(lease);
    }
    Ok(expired)
}

pub fn end_leases(tx: &mut Transaction, now: u64) -> Result<()> {
    let mut counters = counters(tx)?;
    for lease in expired_leases(tx, now)? {
        tx.delete(LEASES, &lease.first);
        counters.leased_from = counter_of(lease.first) + lease.count;
    }
    set_counters(tx, &counters);
    Ok(())
}

/// Ends every lease, and issues ids from `epoch` from now on.
pub fn start_epoch(tx: &mut Transaction, epoch: u32) -> Result<()> {
    for first in tx.scan(LEASES, ..).into_keys()? {
        tx.delete(LEASES, &first);
    }
    let first = epoch_start(epoch) + 1;
    set_counters(
        tx,
        &IdCounters {
            issued: first,
            leased_from: first,
            ..counters(tx)?
        },
    );
    Ok(())
}
