//! The settings that must be the same on every node of a cluster.
//!
//! Each node's configuration file has a value for each of them. In format 1, nodes ask each other for those values and
//! use the safest. From format 2 on, the cluster's map holds the values in force: see
//! `metaserver/src/cluster/settings.rs`.

mod check;
#[cfg(test)]
mod tests;
mod value;

use std::time::Duration;

pub use self::value::Grouping;
use self::value::{Bytes, Kind, Named, Number, Time};
use crate::block::Compression;
use crate::text::Escaped;
use crate::v1::Tier;
use crate::wire::SettingValues;
use crate::{Error, Result, limits};

/// Which of two values of a setting is the safer one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Safest {
    /// The smaller or shorter value.
    Smallest,
    /// The larger or longer value.
    Largest,
    /// The longer time, because the setting says how long data is kept. Lowering it frees data for good.
    LongestKept,
}

/// One setting. Its value is a number in the map and between nodes, whatever its type.
pub struct Key {
    /// Stands for the setting in the map, so it never changes.
    pub number: u32,
    /// As in a node's configuration file.
    pub name: &'static str,
    /// Which value decides where nodes disagree.
    pub safest: Safest,
    /// Reads a value as people type it.
    pub parse: fn(&str) -> Result<u64>,
    /// Writes a value as people type it.
    pub show: fn(u64) -> String,
}

impl Key {
    /// The setting with this name.
    pub fn named(name: &str) -> Result<&'static Self> {
        if let Some(key) = KEYS.iter().find(|key| key.name == name) {
            return Ok(key);
        }
        let shown = format!("{:.100}", Escaped(name).to_string());
        let nearest = crate::settings::nearest(&shown, KEYS.iter().map(|key| key.name));
        Err(Error::invalid(format!(
            "{shown} is not a setting of the whole cluster; did you mean {nearest}? `tarn admin settings` lists them all"
        )))
    }

    /// This setting's value among `values`.
    pub fn value_in(&self, values: &SettingValues) -> Option<u64> {
        values.values.get(&self.number).copied()
    }
}

/// Declares each setting: its number, its name, its field with type and default, and which value is the safest.
macro_rules! cluster_settings {
    ($($(#[$doc:meta])* $number:literal $name:literal $field:ident: $kind:ty = $default:expr, $safest:ident;)*) => {
        /// A value for every setting.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct ClusterSettings {
            $($(#[$doc])* pub $field: <$kind as Kind>::Value,)*
        }

        /// Every setting.
        pub const KEYS: &[Key] = &[$(Key {
            number: $number,
            name: $name,
            safest: Safest::$safest,
            parse: <$kind>::parse,
            show: <$kind>::show,
        },)*];

        impl ClusterSettings {
            /// For a configuration file that sets none of them.
            pub const DEFAULT: Self = Self { $($field: $default,)* };

            /// The values as they are stored and sent.
            pub fn values(&self) -> SettingValues {
                let values = [$(($number, <$kind>::encode(self.$field)),)*].into();
                SettingValues { values }
            }

            /// These settings, with each one that `values` has replaced.
            #[must_use]
            pub fn with(&self, values: &SettingValues) -> Self {
                let get = |number: u32| values.values.get(&number).copied();
                Self { $($field: get($number).and_then(<$kind>::decode).unwrap_or(self.$field),)* }
            }
        }
    };
}

cluster_settings! {
    /// The most bytes in an extent, unless it is a single append.
    1 "extent.max_size" extent_bytes: Bytes = 256 << 20, Smallest;
    /// How many replicas an extent should have.
    2 "extent.replicas" replicas: Number = 3, Largest;
    /// Use [`Self::required_replicas`], which also allows for a lower `replicas`.
    3 "extent.min_replicas" min_replicas: Number = 2, Largest;
    /// Where new extents go on a node that has a choice.
    4 "extent.tier" tier: Named<Tier> = Tier::Ssd, Smallest;
    /// For new blocks.
    5 "extent.compression" compression: Named<Compression> = Compression::Lz4, Largest;
    /// The longest append or sealed replica that goes to a disk's shared log. 0: none does.
    6 "small.max_size" small_bytes: Bytes = 128 << 10, Smallest;
    /// How long after its seal an extent of small blocks is coalesced.
    7 "small.coalesce_after" coalesce_after: Time = limits::RETRY_WINDOW, Largest;
    /// The least pause between two looks at what has a tier policy.
    8 "tier.every" tier_every: Time = Duration::from_mins(1), Smallest;
    /// How long a pack stays after its last extent has left.
    9 "remote.delete_after" delete_after: Time = Duration::from_hours(2), LongestKept;
    /// The pause between two checkpoints. 0: no index is published.
    10 "index.every" index_every: Time = Duration::from_mins(15), Smallest;
    /// How long a checkpoint may be served.
    11 "index.max_stale" max_stale: Time = Duration::from_hours(1), Smallest;
    /// A pack takes no more extents past this size.
    12 "pack.max_size" pack_bytes: Bytes = 1 << 30, Smallest;
    /// How long extents wait for their pack to fill.
    13 "pack.max_wait" pack_wait: Time = Duration::from_mins(10), Smallest;
    /// Which extents lie together in a pack.
    14 "pack.group_by" grouping: Named<Grouping> = Grouping::Folder, Smallest;
    /// How long a job's transient files stay after its success.
    15 "transient.keep_succeeded" keep_succeeded: Time = Duration::from_hours(3), LongestKept;
    /// How long a job's transient files stay after its failure.
    16 "transient.keep_failed" keep_failed: Time = Duration::from_hours(3 * 24), LongestKept;
    /// How long a writer may go without renewing its lease.
    17 "writer.lease_timeout" lease_timeout: Time = Duration::from_secs(20), Largest;
    /// How long appenders may leave a tail unused.
    18 "writer.tail_idle" tail_idle: Time = Duration::from_secs(30), Smallest;
    /// How long a node is down before its replicas are made again elsewhere.
    19 "repair.dead_after" dead_after: Time = Duration::from_mins(5), Smallest;
    /// The sum of the scrubber's pauses in one pass over a node's replicas.
    20 "scrub.every" scrub_every: Time = Duration::from_hours(7 * 24), Smallest;
    /// How long deleted files can be brought back, and quarantined bytes are kept.
    21 "gc.retention" retention: Time = Duration::from_hours(24), LongestKept;
    /// The pause between two looks of the balancer.
    22 "balancer.every" balance_every: Time = Duration::from_secs(10), Largest;
    /// The balancer leaves naming rings alone while their entries differ by less than this.
    23 "balancer.size_gap" size_gap: Number = 1_000_000, Largest;
    /// The balancer leaves naming rings alone while their calls in a second differ by less than this.
    24 "balancer.load_gap" load_gap: Number = 2000, Largest;
    /// How long a gateway uses an account's keys without asking its master key again.
    25 "keys.cache_for" keys_cached_for: Time = Duration::from_mins(5), Smallest;
}

impl ClusterSettings {
    /// With fewer storage nodes than this, a write fails.
    pub fn required_replicas(&self) -> usize {
        self.min_replicas.min(self.replicas)
    }

    /// For each setting, the safer of its values here and in `other`.
    #[must_use]
    pub fn safest(self, other: Self) -> Self {
        let mut values = self.values();
        let others = other.values();
        for key in KEYS {
            let pair = key
                .value_in(&values)
                .into_iter()
                .chain(key.value_in(&others));
            let safest = match key.safest {
                Safest::Smallest => pair.min(),
                Safest::Largest | Safest::LongestKept => pair.max(),
            };
            values
                .values
                .extend(safest.map(|value| (key.number, value)));
        }
        let mut safest = self.with(&values);
        // An `index.every` of 0 is not the shortest pause: it turns the index off, and `index.max_stale` with it.
        let publisher = match (self.index_every.is_zero(), other.index_every.is_zero()) {
            (false, true) => self,
            (true, false) => other,
            _ => return safest,
        };
        safest.index_every = publisher.index_every;
        safest.max_stale = publisher.max_stale;
        safest
    }
}
