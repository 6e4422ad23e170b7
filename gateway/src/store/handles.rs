//! Handles and cursors: state that the client carries, so that any gateway can go on with its work.
//!
//! They name files by id, so they stand for a check of permissions that was passed. A tag keeps anyone
//! from making one up, changing one, or using another user's.

use bytes::Bytes;
use prost::Message;
use tarn_proto::keys::TAG_BYTES;
use tarn_proto::wire::{AppendCursor, HandleEnvelope, ReadHandle, WriteHandle};
use tarn_proto::{Error, Path, Result};

use super::Store;

const PURPOSE: &str = "handle";

pub trait Handle: Message + Default {
    const KIND: u32;
    const NAME: &str;
}

impl Handle for ReadHandle {
    const KIND: u32 = 1;
    const NAME: &str = "a handle from Locate";
}

impl Handle for WriteHandle {
    const KIND: u32 = 2;
    const NAME: &str = "a writer's handle";
}

impl Handle for AppendCursor {
    const KIND: u32 = 3;
    const NAME: &str = "a cursor from OpenAppend";
}

impl Store {
    fn tagged<'a>(&'a self, envelope: &'a [u8]) -> [&'a [u8]; 3] {
        [
            self.caller.account.as_bytes(),
            self.caller.user.as_bytes(),
            envelope,
        ]
    }

    pub(super) fn pack<H: Handle>(&self, handle: &H, path: Option<&Path>) -> Bytes {
        let path = path.map(Path::as_str).unwrap_or_default().into();
        let mut bytes = HandleEnvelope {
            handle: handle.encode_to_vec().into(),
            kind: H::KIND,
            path,
        }
        .encode_to_vec();
        bytes.extend(self.options.cluster_key.tag(PURPOSE, &self.tagged(&bytes)));
        bytes.into()
    }

    /// Checks that the caller was given this handle, and returns it with the path that it was packed with.
    pub(super) fn unpack<H: Handle>(&self, bytes: &[u8]) -> Result<(H, Option<Path>)> {
        let malformed = || Error::invalid(format!("that is not {}", H::NAME));
        let (body, tag) = bytes
            .split_last_chunk::<TAG_BYTES>()
            .ok_or_else(malformed)?;
        let envelope = HandleEnvelope::decode(body)
            .ok()
            .filter(|envelope| envelope.kind == H::KIND)
            .ok_or_else(malformed)?;
        if !self
            .options
            .cluster_key
            .has_tagged(PURPOSE, &self.tagged(body), tag)
        {
            return Err(Error::denied(format!(
                "permission denied: that is not {} that {} was given",
                H::NAME,
                self.caller.user
            )));
        }
        Ok((H::decode(envelope.handle)?, self.path(&envelope.path).ok()))
    }
}
