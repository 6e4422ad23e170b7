//! The format in which a ring applies its commands.
//!
//! Members learn of an upgrade at different times, so applying a command never depends on the cluster's map. Instead a
//! ring switches formats by a command in its own log, which every member applies at the same index.

use std::sync::atomic::Ordering;

use prost::Message;
use tarn_proto::Result;
use tarn_proto::peer::RingOperation;
use tarn_proto::version::Format;
use tarn_proto::wire::{Command, Count, SwitchFormat};

use super::{Ring, Table, Transaction, View};

/// Has no row in format 1. Backups include this table.
const FORMAT: Table<(), Count> = Table::new(30);

impl View<'_> {
    /// The ring's format. In an older format, a command must give exactly the result that the older release gives.
    pub fn format(&self) -> Result<Format> {
        let row = self.get(FORMAT, &())?;
        Ok(Format::from_field(row.map(|row| row.value as u32)))
    }
}

impl Transaction<'_> {
    /// Has the ring apply all later commands in `format`, unless its format is as new already.
    pub fn switch_format(&mut self, format: Format) -> Result<()> {
        if format > self.format()? {
            let value = format.0.into();
            self.put(FORMAT, &(), &Count { value });
        }
        Ok(())
    }
}

impl Ring {
    /// The newest format that this member has applied the switch to.
    pub fn format(&self) -> Format {
        let stored = self.peek(|view| view.format());
        stored.unwrap_or(Format::V1)
    }

    /// Returns once the ring is in `format`, which the caller knows to be active in the cluster.
    pub(super) async fn require_format(&self, format: Format) -> Result<()> {
        if format.0 <= self.known_format.load(Ordering::Acquire) {
            return Ok(());
        }
        if format > self.format() {
            self.exports.pass().await;
            self.stir().await?;
            let switch = Command {
                operation: SwitchFormat::NUMBER,
                body: SwitchFormat { format: format.0 }.encode_to_vec().into(),
                ..Command::default()
            };
            if let Some(fault) = self.proposer.propose(switch).await?.fault {
                return Err(fault.into());
            }
        }
        self.known_format.fetch_max(format.0, Ordering::AcqRel);
        Ok(())
    }
}
