//! The types that a setting can have, as text and as the number that is stored.

use std::marker::PhantomData;
use std::time::Duration;

use crate::block::Compression;
use crate::text::{self, Escaped};
use crate::v1::Tier;
use crate::{Error, Result};

/// Which extents lie next to each other in packs.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Grouping {
    /// The extents of one folder, in order of name.
    Folder,
    /// The extents that were written at about the same time.
    Arrival,
}

/// A type of setting.
pub trait Kind {
    type Value;

    fn encode(value: Self::Value) -> u64;
    fn decode(number: u64) -> Option<Self::Value>;
    fn parse(text: &str) -> Result<u64>;
    fn show(number: u64) -> String;
}

/// A size.
pub struct Bytes;

impl Kind for Bytes {
    type Value = u64;

    fn encode(value: u64) -> u64 {
        value
    }

    fn decode(number: u64) -> Option<u64> {
        Some(number)
    }

    fn parse(text: &str) -> Result<u64> {
        text::parse_size(text)
    }

    fn show(number: u64) -> String {
        text::show_size(number)
    }
}

/// A count.
pub struct Number;

impl Kind for Number {
    type Value = usize;

    fn encode(value: usize) -> u64 {
        value as u64
    }

    fn decode(number: u64) -> Option<usize> {
        number.try_into().ok()
    }

    fn parse(text: &str) -> Result<u64> {
        // TOML allows underscores between digits, so values that are copied from a file have them.
        let number = text.replace('_', "").parse();
        number.map_err(|_| Error::invalid(format!("\"{}\" is not a whole number", Escaped(text))))
    }

    fn show(number: u64) -> String {
        number.to_string()
    }
}

/// A duration, stored in milliseconds.
pub struct Time;

impl Kind for Time {
    type Value = Duration;

    fn encode(value: Duration) -> u64 {
        value.as_millis().try_into().unwrap_or(u64::MAX)
    }

    fn decode(number: u64) -> Option<Duration> {
        Some(Duration::from_millis(number))
    }

    fn parse(text: &str) -> Result<u64> {
        text::parse_duration(text).map(Self::encode)
    }

    fn show(number: u64) -> String {
        text::show_duration(Duration::from_millis(number))
    }
}

/// One of a few choices, stored as its position in [`Choice::ALL`].
pub struct Named<T>(PhantomData<T>);

pub trait Choice: Copy + PartialEq + 'static {
    /// The positions are stored, so new choices go at the end.
    const ALL: &[(&str, Self)];
}

impl Choice for Tier {
    const ALL: &[(&str, Self)] = &[("ssd", Self::Ssd), ("hdd", Self::Hdd)];
}

impl Choice for Compression {
    const ALL: &[(&str, Self)] = &[("none", Self::None), ("lz4", Self::Lz4)];
}

impl Choice for Grouping {
    const ALL: &[(&str, Self)] = &[("folder", Self::Folder), ("arrival", Self::Arrival)];
}

impl<T: Choice> Kind for Named<T> {
    type Value = T;

    fn encode(value: T) -> u64 {
        let position = T::ALL.iter().position(|(_, choice)| *choice == value);
        position.unwrap_or(0) as u64
    }

    fn decode(number: u64) -> Option<T> {
        T::ALL.get(number as usize).map(|(_, choice)| *choice)
    }

    fn parse(text: &str) -> Result<u64> {
        let names = Vec::from_iter(T::ALL.iter().map(|(name, _)| *name));
        match names
            .iter()
            .position(|name| name.eq_ignore_ascii_case(text))
        {
            Some(position) => Ok(position as u64),
            None => Err(Error::invalid(format!(
                "\"{}\" is not {}",
                Escaped(text),
                names.join(" or ")
            ))),
        }
    }

    fn show(number: u64) -> String {
        let choice = T::ALL.get(number as usize);
        choice.map_or_else(|| number.to_string(), |(name, _)| (*name).to_owned())
    }
}
