//! The values that the cluster's settings must not have, in a node's file or in `tarn admin set`.

use super::ClusterSettings;
use crate::{Error, Result, limits};

const DAY: u64 = 86_400;

fn require(holds: bool, message: impl Into<String>) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::invalid(message))
    }
}

impl ClusterSettings {
    /// Refuses a value that is out of range, or that contradicts another.
    pub fn check(&self) -> Result<()> {
        require(
            (64 << 10..=4 << 30).contains(&self.extent_bytes),
            "extent.max_size must be from 64KiB to 4GiB",
        )?;
        require(
            (1..=limits::REPLICAS).contains(&self.replicas) && self.min_replicas > 0,
            "an extent must have from 1 to 16 replicas; check extent.replicas and extent.min_replicas",
        )?;
        require(
            self.small_bytes <= 1 << 20,
            "small.max_size must be at most 1MiB",
        )?;
        require(
            (1..=1 << 30).contains(&self.pack_bytes),
            "pack.max_size must be from 1 to 1GiB",
        )?;
        require(
            self.scrub_every.as_secs() > 0,
            "scrub.every must be at least 1s",
        )?;
        require(
            self.retention.as_secs() <= 3650 * DAY,
            "gc.retention must be at most 3650d",
        )?;
        // Below two shipments, a move could overshoot and call for moving back.
        require(
            self.size_gap >= 1000,
            "balancer.size_gap must be at least 1000",
        )?;
        require(self.load_gap >= 50, "balancer.load_gap must be at least 50")?;
        let times_and_most_days = [
            ("remote.delete_after", self.delete_after, 365),
            ("transient.keep_succeeded", self.keep_succeeded, 365),
            ("transient.keep_failed", self.keep_failed, 365),
            ("writer.lease_timeout", self.lease_timeout, 1),
            ("writer.tail_idle", self.tail_idle, 1),
            ("balancer.every", self.balance_every, 1),
            ("keys.cache_for", self.keys_cached_for, 1),
            ("tier.every", self.tier_every, 1),
            ("small.coalesce_after", self.coalesce_after, 1),
        ];
        for (key, time, days) in times_and_most_days {
            require(
                (1..=days * DAY).contains(&time.as_secs()),
                format!("{key} must be from 1s to {days}d"),
            )?;
        }
        self.check_index_times()
    }

    /// Refuses times with which a read-only gateway would serve an index whose packs may be deleted.
    ///
    /// The cluster ring applies this rule in its commands, so it can change only with the format.
    pub fn check_index_times(&self) -> Result<()> {
        require(
            self.index_every.is_zero()
                || self.index_every < self.max_stale && self.max_stale < self.delete_after,
            "index.every must be 0 or less than index.max_stale, and that less than remote.delete_after",
        )
    }
}
