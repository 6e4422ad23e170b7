//! Standard output, as text or JSON, and progress on a terminal.

use std::io::{self, BufWriter, IsTerminal, Write};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

use super::terminal::Printable;
use crate::cli::Units;

pub struct Output {
    pub json: bool,
    stdout: BufWriter<Box<dyn Write>>,
    /// For each JSON array that is open, whether it has an item yet.
    arrays: Vec<bool>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        let stdout: Box<dyn Write> = match io::stdout().lock() {
            stdout if stdout.is_terminal() => Box::new(Printable::new(stdout)),
            stdout => Box::new(stdout),
        };
        Self {
            json,
            stdout: BufWriter::with_capacity(64 << 10, stdout),
            arrays: Vec::new(),
        }
    }

    /// Prints `text` as lines, or `value` as JSON.
    pub fn item(
        &mut self,
        value: impl FnOnce() -> Value,
        text: impl FnOnce() -> String,
    ) -> io::Result<()> {
        if !self.json {
            return writeln!(self, "{}", text());
        }
        self.separate()?;
        write!(self, "{}", value())?;
        self.end_value()
    }

    /// Starts a JSON array whose items are printed as they come, after `prefix`.
    pub fn open_array(&mut self, prefix: &str) -> io::Result<()> {
        if self.json {
            self.separate()?;
            write!(self, "{prefix}[")?;
            self.arrays.push(false);
        }
        Ok(())
    }

    pub fn close_array(&mut self, suffix: &str) -> io::Result<()> {
        if self.arrays.pop().is_some() {
            write!(self, "]{suffix}")?;
            self.end_value()?;
        }
        Ok(())
    }

    fn separate(&mut self) -> io::Result<()> {
        let Some(has_items) = self.arrays.last_mut() else {
            return Ok(());
        };
        if *has_items {
            return self.write_all(b",\n");
        }
        *has_items = true;
        Ok(())
    }

    fn end_value(&mut self) -> io::Result<()> {
        if self.arrays.is_empty() {
            writeln!(self)
        } else {
            Ok(())
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stdout.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// Rows with their columns aligned.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heading.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .collect();
    let widths: [_; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn size(bytes: u64, units: Units) -> String {
    if units.human_readable {
        HumanBytes(bytes).to_string()
    } else {
        bytes.to_string()
    }
}

/// In the local time zone.
pub fn time(millis: u64) -> String {
    match i64::try_from(millis)
        .ok()
        .and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok())
    {
        Some(time) => time
            .to_zoned_datetime(jiff::tz::TimeZone::system())
            .strftime("%F %T")
            .to_string(),
        None => millis.to_string(),
    }
}

/// A bar for bytes, which shows only on a terminal. Its length grows as files are found.
pub fn progress() -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
    );
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

/// For a wait of unknown length. It shows only on a terminal.
pub fn spinner() -> ProgressBar {
    ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear)
}
