//! Bounds on the XML in a request's body. Parsed, a list of short elements takes many times its length in memory, so
//! the elements are counted as the bytes arrive.

use tarn_proto::{Result, limits};

/// Enough for the longest keys, or the most parts with all their checksums, however they are escaped.
const LIST_BYTES: usize = 8 << 20;
/// For a body that has no list.
const OTHER_BYTES: usize = 64 << 10;

/// Follows one body.
pub struct XmlMeter {
    most_bytes: usize,
    /// How each element of the body's list starts, how many there may be, and what they are.
    list: Option<(&'static [u8], usize, &'static str)>,
    bytes: usize,
    elements: usize,
    /// How much of the start of an element the last bytes were.
    matched: usize,
}

impl XmlMeter {
    /// There is none for an operation whose body is not XML.
    pub fn of(operation: &str) -> Option<Self> {
        let list = match operation {
            "DeleteObjects" => Some((&b"<Object"[..], limits::PAGE, "keys in one request")),
            "CompleteMultipartUpload" => Some((&b"<Part"[..], limits::UPLOAD_PARTS, "parts")),
            "CreateBucket" => None,
            _ => return None,
        };
        Some(Self {
            most_bytes: list.map_or(OTHER_BYTES, |_| LIST_BYTES),
            list,
            bytes: 0,
            elements: 0,
            matched: 0,
        })
    }

    pub fn check_length(&self, bytes: usize) -> Result<()> {
        limits::check(bytes, self.most_bytes, "bytes of XML")
    }

    /// Takes the next bytes of the body, unless they pass a limit.
    pub fn add(&mut self, chunk: &[u8]) -> Result<()> {
        self.bytes += chunk.len();
        self.check_length(self.bytes)?;
        let Some((start, most, what)) = self.list else {
            return Ok(());
        };
        for byte in chunk {
            if self.matched == start.len() && !byte.is_ascii_alphanumeric() {
                self.elements += 1;
            }
            self.matched = if start.get(self.matched) == Some(byte) {
                self.matched + 1
            } else {
                usize::from(*byte == b'<')
            };
        }
        limits::check(self.elements, most, what)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_are_counted_wherever_the_chunks_end() {
        let parts = "<Part><PartNumber>1</PartNumber></Part>".repeat(limits::UPLOAD_PARTS);
        for size in [1, 7, parts.len()] {
            let mut meter = XmlMeter::of("CompleteMultipartUpload").unwrap();
            for chunk in parts.as_bytes().chunks(size) {
                meter.add(chunk).unwrap();
            }
            assert!(meter.add(b"<Part/>").is_err());
        }
    }
}
