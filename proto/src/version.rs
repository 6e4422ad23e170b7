//! Releases, and the formats that they read and write.
//!
//! A release supports a range of formats, and a cluster has one *active* format. Until `tarn admin upgrade` makes a
//! newer format active, no node writes or sends anything that needs it. docs/upgrades.md has the procedure, and
//! `metaserver/src/cluster/upgrade.rs` the protocol.
//!
//! Code that applies a ring's command asks `View::format`. All other code asks `Peers::format`.

use std::fmt;

use crate::wire::{ClusterMap, Greeting, NodeReport};
use crate::{Error, Result, faults};

/// This release.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The number of the newest format that this release supports.
pub const FORMAT: u32 = Format::V2.0;

/// The version of everything that nodes store and send to each other. It rises with any change that an
/// earlier release would misread or drop.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(transparent)]
pub struct Format(pub u32);

impl Format {
    /// The format of the first release. Whatever names no format is in this one.
    pub const V1: Self = Self(1);
    /// Adds settings to the cluster's map. docs/formats.md lists the rest.
    pub const V2: Self = Self(2);

    /// The newest format that this release supports.
    pub fn newest() -> Self {
        match faults::number("newest-format") {
            0 => Self(FORMAT),
            pretended => Self(pretended as u32),
        }
    }

    /// Reads a field that format 1 does not have.
    pub fn from_field(field: Option<u32>) -> Self {
        field.map_or(Self::V1, Self)
    }

    /// The value for such a field, which stays absent in format 1.
    pub fn to_field(self) -> Option<u32> {
        (self > Self::V1).then_some(self.0)
    }

    /// Refuses a `feature` that needs the format `needed`, if this active format is older.
    pub fn require(self, needed: Self, feature: &str) -> Result<()> {
        if self >= needed {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{feature} needs format {needed}, and the cluster uses format {self}; run `tarn admin upgrade` first"
        )))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Refuses a format that this release does not support. `subject` is such as "the folder".
pub fn require_format(subject: &str, format: i64) -> Result<()> {
    let newest = Format::newest();
    let (age, remedy) = if format > newest.0.into() {
        ("a newer", "; upgrade Tarn here")
    } else if format < Format::V1.0.into() {
        ("an older", "")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!(
        "{subject} uses format {format}, which is {age} Tarn's; this is Tarn {RELEASE}, with formats up to {newest}{remedy}"
    )))
}

/// Refuses another node whose release supports formats only up to `newest`, if the `active` format is newer.
pub fn require_support(subject: &str, newest: Format, active: Format) -> Result<()> {
    if newest >= active {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{subject} runs an older Tarn, with formats up to {newest}, and the cluster uses format {active}; upgrade Tarn there"
    )))
}

impl ClusterMap {
    /// The cluster's active format.
    pub fn active_format(&self) -> Format {
        Format::from_field(self.format)
    }

    /// The format that an unfinished upgrade leads to: the newest that any node has marked its folders with.
    pub fn pending_format(&self) -> Option<Format> {
        let marked = self.present().map(|node| Format(node.version.format));
        marked.max().filter(|format| *format > self.active_format())
    }
}

impl Greeting {
    /// The active format, as far as the node knows.
    pub fn active_format(&self) -> Format {
        Format(self.version.format)
    }

    /// The newest format that the node's release supports.
    pub fn supported_format(&self) -> Format {
        Format::from_field(self.newest_format)
    }
}

impl NodeReport {
    /// The newest format that the node's release supports.
    pub fn supported_format(&self) -> Format {
        Format::from_field(self.newest_format)
    }
}
