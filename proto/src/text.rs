//! Text that people type or read: sizes, durations and names.

use std::fmt::{self, Write};
use std::time::Duration;

use crate::{Error, Result};

/// Whether `c` acts on the text around it: a control character, or one that changes the direction of writing.
pub fn is_steering(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Displays text with its control characters escaped, so that it cannot forge a line of a log or
/// steer a terminal.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            if is_steering(c) {
                write!(f, "{}", c.escape_default())
            } else {
                f.write_char(c)
            }
        })
    }
}

/// Reads a size such as `4096`, `64MiB`, `64M` or `1.5 gb`. Every unit is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64> {
    let scale = |unit: &str| {
        let letter = ["ib", "b", "i"]
            .iter()
            .find_map(|end| unit.strip_suffix(end))
            .unwrap_or(unit);
        let power = ["", "k", "m", "g", "t", "p"]
            .iter()
            .position(|known| *known == letter)?;
        (!unit.starts_with('i')).then_some(1 << (10 * power))
    };
    quantity(text, scale).ok_or_else(|| {
        Error::invalid(format!(
            "\"{}\" is not a size such as 4096 or 64MiB",
            Escaped(text)
        ))
    })
}

/// A size as [`parse_size`] reads it, in the largest unit that is exact.
pub fn show_size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let is_exact = |(shift, _): &(u32, _)| bytes > 0 && bytes.trailing_zeros() >= *shift;
    let (shift, unit) = units.into_iter().find(is_exact).unwrap_or((0, ""));
    format!("{}{unit}", bytes >> shift)
}

/// Reads a duration such as `250ms`, `30s`, `1.5 hours` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let scale = |unit: &str| match unit {
        "ms" => Some(1),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1000),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60_000),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3_600_000),
        "d" | "day" | "days" => Some(86_400_000),
        "w" | "week" | "weeks" => Some(604_800_000),
        _ => (text.trim() == "0").then_some(0),
    };
    quantity(text, scale)
        .map(Duration::from_millis)
        .ok_or_else(|| {
            Error::invalid(format!(
                "\"{}\" is not a duration such as 30s or 7d",
                Escaped(text)
            ))
        })
}

/// A duration as [`parse_duration`] reads it, in the largest unit that is exact.
pub fn show_duration(duration: Duration) -> String {
    let millis = duration.as_millis();
    let units = [
        (86_400_000, "d"),
        (3_600_000, "h"),
        (60_000, "m"),
        (1000, "s"),
    ];
    let (scale, unit) = units
        .into_iter()
        .find(|(scale, _)| millis.is_multiple_of(*scale) && (millis > 0 || *scale == 1000))
        .unwrap_or((1, "ms"));
    format!("{}{unit}", millis / scale)
}

/// As in "a, b and c". Of more than five items, the last are only counted. `None` if there are none.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> Option<String> {
    const NAMED: usize = 5;
    let mut items = Vec::from_iter(items.into_iter().map(|item| item.to_string()));
    if items.len() > NAMED {
        let more = items.split_off(NAMED - 1).len();
        items.push(format!("{more} more"));
    }
    let last = items.pop()?;
    Some(if items.is_empty() {
        last
    } else {
        format!("{} and {last}", items.join(", "))
    })
}

/// Two lowercase digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A decimal number times the scale of its unit, in integers so that large sizes stay exact.
fn quantity(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().to_lowercase();
    let digits = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let numerator: u128 = format!("{whole}{fraction}").parse().ok()?;
    let denominator = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let scaled = numerator.checked_mul(scale(unit.trim())?.into())?;
    // "1.000" is one to some people and a thousand to others.
    if unit.is_empty() && number.contains('.') {
        return None;
    }
    (scaled / denominator).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for text in [
            "64MiB",
            "64M",
            "64 mb",
            " 64Mi ",
            "65536k",
            "67108864",
            "0.0625 GB",
        ] {
            assert_eq!(parse_size(text).unwrap(), 64 << 20, "{text}");
        }
        assert_eq!(parse_size("18446744073709551615").unwrap(), u64::MAX);
        for text in [
            "",
            "M",
            "-1",
            "1.000",
            "1,000",
            "1.2.3k",
            "64 bananas",
            "5ib",
            "99999999P",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit_unless_zero() {
        for (text, seconds) in [("30s", 30), ("7d", 604_800), ("1.5 Hours", 5400), ("0", 0)] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_secs(seconds));
        }
        assert!(parse_duration("30").is_err());
    }
}
