//! Which releases can share a folder or a cluster: those that use the same format.

use crate::wire::Version;
use crate::{Error, Result, faults};

/// This release.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// Of everything that a node stores, and sends to others. It rises with any change that an earlier
/// release would misread or drop.
pub const FORMAT: u32 = 1;

impl Version {
    /// This node's.
    pub fn own() -> Self {
        Self {
            release: RELEASE.into(),
            format: FORMAT.saturating_add_signed(faults::number("format") as i32),
        }
    }
}

/// Refuses what is in another `format`. `subject` is such as "the folder".
pub fn require_format(subject: &str, format: i64) -> Result<()> {
    let own = Version::own().format;
    let (age, remedy) = match format.cmp(&own.into()) {
        std::cmp::Ordering::Equal => return Ok(()),
        std::cmp::Ordering::Greater => ("a newer", "; upgrade Tarn here"),
        std::cmp::Ordering::Less => ("an older", ""),
    };
    Err(Error::invalid(format!(
        "{subject} uses format {format}, which is {age} Tarn's; this is Tarn {RELEASE}, with format {own}{remedy}"
    )))
}
