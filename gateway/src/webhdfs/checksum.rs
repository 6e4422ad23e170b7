//! A file's checksum as HDFS makes it: the MD5 of each of its blocks' MD5 of its CRCs.

use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use s3s::crypto::{Checksum, Crc32c, Md5};
use serde_json::{Value, json};
use tarn_proto::text::hex;
use tarn_proto::{Error, Result};

use super::Call;
use super::exception::Thrown;
use crate::messages::{Response, outgoing, with_type};
use crate::store::Body;

/// Hadoop hangs up after a minute of silence.
const SIGN_OF_LIFE: Duration = Duration::from_secs(10);
/// HDFS's defaults, with which a file has the same checksum in both.
pub const CRC_BYTES: usize = 512;
const CRCS_PER_BLOCK: u64 = (128 << 20) / CRC_BYTES as u64;

impl Call {
    /// Has to read the whole file, and sends spaces meanwhile.
    pub(super) async fn checksum(&self) -> Thrown<Response> {
        let (file, handle) = self.store.open_stream(&self.path).await?;
        let bytes = self.store.read_stream(handle, 0..file.length).await?;
        let work = checksum(bytes, file.length).boxed();
        let text = stream::try_unfold(Some(work), |work| async move {
            let Some(mut work) = work else {
                return Ok(None);
            };
            match tokio::time::timeout(SIGN_OF_LIFE, &mut work).await {
                Ok(value) => Ok(Some((value?.to_string().into(), None))),
                Err(_) => Ok(Some((" ".into(), Some(work)))),
            }
        });
        Ok(with_type("application/json", outgoing(text.boxed())))
    }
}

async fn checksum(bytes: Body<'static>, length: u64) -> Result<Value> {
    let crcs = length.div_ceil(CRC_BYTES as u64);
    let mut md5s = md5s_of_blocks(bytes, crcs).await?;
    // HDFS takes the digest of its whole buffer, which starts at 32 bytes and doubles.
    md5s.resize(md5s.len().next_power_of_two().max(32), 0);
    let (crc_bytes, crc) = if crcs == 0 {
        (0, "CRC32")
    } else {
        (CRC_BYTES as u32, "CRC32C")
    };
    let per_block = if crcs > CRCS_PER_BLOCK {
        CRCS_PER_BLOCK
    } else {
        0
    };
    let value = [
        &crc_bytes.to_be_bytes()[..],
        &per_block.to_be_bytes(),
        &Md5::checksum(&md5s),
    ]
    .concat();
    let algorithm = format!("MD5-of-{per_block}MD5-of-{crc_bytes}{crc}");
    Ok(
        json!({"FileChecksum": {"algorithm": algorithm, "bytes": hex(&value), "length": value.len()}}),
    )
}

/// One after the other, for a file that has `crcs` CRCs in all.
async fn md5s_of_blocks(mut bytes: Body<'static>, crcs: u64) -> Result<Vec<u8>> {
    let mut rest = Vec::new();
    let mut count = 0;
    let mut block = Md5::new();
    let mut md5s = Vec::new();
    while count < crcs {
        let ready = match bytes.try_next().await? {
            Some(chunk) => {
                rest.extend_from_slice(&chunk);
                rest.len() - rest.len() % CRC_BYTES
            }
            None if rest.is_empty() => return Err(Error::internal("the file has ended early")),
            None => rest.len(),
        };
        for piece in rest[..ready].chunks(CRC_BYTES) {
            block.update(&Crc32c::checksum(piece));
            count += 1;
            if count % CRCS_PER_BLOCK == 0 || count == crcs {
                md5s.extend(std::mem::replace(&mut block, Md5::new()).finalize());
            }
        }
        rest.drain(..ready);
    }
    Ok(md5s)
}
