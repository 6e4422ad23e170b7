//! Keeps what users have written from steering a terminal.

use std::io::{self, Write};

use tarn_proto::text::is_steering;

/// Passes on lines, tabs and printable text, and writes everything else as an escape.
pub struct Printable<W: Write> {
    terminal: W,
    /// The end of the last write, whose meaning depends on the next: part of a character, or of a CRLF.
    held: Vec<u8>,
}

impl<W: Write> Printable<W> {
    pub fn new(terminal: W) -> Self {
        Self {
            terminal,
            held: Vec::new(),
        }
    }

    fn show(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut shown = String::new();
        for chunk in bytes.utf8_chunks() {
            for c in chunk.valid().replace("\r\n", "\n").chars() {
                if is_steering(c) && !matches!(c, '\n' | '\t') {
                    shown.extend(c.escape_default())
                } else {
                    shown.push(c)
                }
            }
            shown.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
        }
        self.terminal.write_all(shown.as_bytes())
    }
}

impl<W: Write> Write for Printable<W> {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        let mut bytes = std::mem::take(&mut self.held);
        bytes.extend(more);
        let unfinished = bytes
            .utf8_chunks()
            .last()
            .map_or(0, |chunk| chunk.invalid().len());
        let held = if bytes.ends_with(b"\r") {
            1
        } else {
            unfinished
        };
        self.held = bytes.split_off(bytes.len() - held);
        self.show(&bytes).map(|()| more.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.terminal.flush()
    }
}

impl<W: Write> Drop for Printable<W> {
    fn drop(&mut self) {
        let rest = std::mem::take(&mut self.held);
        self.show(&rest).and_then(|()| self.flush()).ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_however_it_is_cut() {
        let bytes = [
            "é\t日本\r\n\x1b[2J\r\u{9b}\u{202e}".as_bytes(),
            b"\xff\xe6\x97",
        ]
        .concat();
        for size in 1..=bytes.len() {
            let mut shown = Vec::new();
            let mut terminal = Printable::new(&mut shown);
            bytes
                .chunks(size)
                .for_each(|chunk| terminal.write_all(chunk).unwrap());
            drop(terminal);
            assert_eq!(
                String::from_utf8(shown).unwrap(),
                "é\t日本\n\\u{1b}[2J\\r\\u{9b}\\u{202e}\\xff\\xe6\\x97"
            );
        }
    }
}
