//! Bounds on a request's message, which are checked as its bytes arrive. Decoded, a list of short items takes many
//! times its length in memory.

use tarn_proto::{Error, ErrorKind, Result, limits};

/// What gRPC puts before a message: a byte that says whether it is compressed, and four of its length.
const PREFIX_BYTES: usize = 5;
/// More than the fields that a request has besides its list.
const OTHER_FIELDS: usize = 16;

// Protobuf's wire types.
const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

/// Follows one request's body.
pub struct MessageMeter {
    most_bytes: usize,
    received: usize,
    /// The message's length, once the prefix has come.
    announced: usize,
    fields: Fields,
}

impl MessageMeter {
    pub fn of(method: &str) -> Self {
        let most_bytes = match method {
            "Put" | "Write" | "Append" | "WriteTransient" | "Concat" | "Publish" => {
                limits::MESSAGE_BYTES
            }
            _ => limits::PLAIN_REQUEST_BYTES,
        };
        Self {
            most_bytes,
            received: 0,
            announced: 0,
            fields: Fields::default(),
        }
    }

    /// The bytes that the body has in all, as far as is known.
    pub fn expected(&self) -> usize {
        self.received.max(PREFIX_BYTES + self.announced)
    }

    /// Takes the next bytes of the body, unless they pass a limit.
    pub fn add(&mut self, mut data: &[u8]) -> Result<()> {
        while self.received < PREFIX_BYTES {
            let Some(byte) = data.split_off_first() else {
                return Ok(());
            };
            if self.received > 0 {
                self.announced |= usize::from(*byte) << (8 * (PREFIX_BYTES - 1 - self.received));
            }
            self.received += 1;
        }
        self.received += data.len();
        let bytes = self.expected() - PREFIX_BYTES;
        limits::check(bytes, self.most_bytes, "bytes in the request")?;
        self.fields.add(data)
    }
}

/// Counts the fields at the top of a message, where each item of a list is one.
#[derive(Default)]
struct Fields {
    count: usize,
    /// The wire type of the field whose value or length is being read. Absent: a field's key is being read.
    within: Option<u64>,
    /// The varint that is being read, and how many of its bits have come.
    number: u64,
    bits: u32,
    /// What is left of a value that is passed over.
    skip: u64,
}

impl Fields {
    fn add(&mut self, mut data: &[u8]) -> Result<()> {
        loop {
            let skipped = self.skip.min(data.len() as u64);
            self.skip -= skipped;
            let Some((byte, rest)) = data[skipped as usize..].split_first() else {
                return Ok(());
            };
            data = rest;
            self.number |= u64::from(byte & 0x7f).unbounded_shl(self.bits);
            self.bits = self.bits.saturating_add(7);
            if byte & 0x80 == 0 {
                self.bits = 0;
                let number = std::mem::take(&mut self.number);
                self.after_varint(number)?;
            }
        }
    }

    fn after_varint(&mut self, number: u64) -> Result<()> {
        match (self.within.take(), number & 7) {
            (Some(DELIMITED), _) => self.skip = number,
            (Some(_), _) => {}
            (None, kind) => {
                self.count += 1;
                match kind {
                    VARINT | DELIMITED => self.within = Some(kind),
                    FIXED_64 => self.skip = 8,
                    FIXED_32 => self.skip = 4,
                    // A group's start or end has no value, and the decoder refuses any other type.
                    _ => {}
                }
            }
        }
        if self.count <= limits::CONCAT_SOURCES + OTHER_FIELDS {
            return Ok(());
        }
        let message = format!(
            "too many sources, parts or other items in the request; the limit is {}",
            limits::CONCAT_SOURCES
        );
        Err(Error::new(ErrorKind::LimitExceeded, message))
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use tarn_proto::v1::ConcatRequest;

    use super::*;

    fn measure(sources: usize, chunk: usize) -> Result<usize> {
        let request = ConcatRequest {
            target: "/t".repeat(100),
            sources: vec!["/\u{1a}é".into(); sources],
            ..ConcatRequest::default()
        };
        let length = (request.encoded_len() as u32).to_be_bytes();
        let body = [&[0][..], &length, &request.encode_to_vec()].concat();
        let mut meter = MessageMeter::of("Concat");
        body.chunks(chunk).try_for_each(|data| meter.add(data))?;
        assert_eq!(meter.expected(), body.len());
        Ok(meter.fields.count)
    }

    #[test]
    fn items_are_counted_wherever_the_frames_end() {
        for chunk in [1, 3, 1 << 20] {
            assert_eq!(measure(100_000, chunk).unwrap(), 100_001);
            assert!(measure(100_100, chunk).is_err());
        }
    }
}
